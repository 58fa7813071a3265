"""The time, error and peak memory of complete runs of train.py with its default recipe.

The excess error is the larger of the two exact unbinding errors, minus the octonion's error. A
second table gives the value's error, by seed, for short keys, one side and noise. A third gives
the cost of logging when `BindingModule` runs in a user's own trainer.
"""

import argparse
import json
import logging
import os
import random
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from harness import Bench, duration, print_table

import torch_vsa as vsa

COMMAND = sys.executable, str(Path(__file__).parents[1] / "train.py")

SETTINGS = ["L=3", "N=48 L=3", "N=48", "N=48 L=10", "N=48 N_c=96 L=3", "N=96 L=3"]
PROBLEMS = ["N=32 N_b=10", "N=64 N_b=12", "N=16 N_b=9", "N=32 sides=a", "N=16 noise=1"]
SEEDS = 5
RANDOM_RUNS, TOLERANCE = 30, 0.002
# N=8 with N_c=16 is left out, because there is no octonion binding of that shape to compare with.
SIZES = [f"N={n} N_c={n_c}" for n in range(8, 57, 8) for n_c in (n, 2 * n) if (n, n_c) != (8, 16)]


def _excess(result: dict[str, Any]) -> float:
    return max(result["error_a"], result["error_b"]) - result["octonion"]


def _train(bench: Bench, keys: str) -> tuple[dict[str, Any], float, float]:
    """A run's result, seconds and peak GiB."""
    environment = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    with tempfile.TemporaryDirectory() as directory:
        settings = f"trainer.accelerator={bench.device.type}", f"hydra.run.dir={directory}"
        command = [*COMMAND, *keys.split(), *settings]
        run = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL)
        (_, run.returncode, usage), seconds = bench.timed(lambda: os.wait4(run.pid, 0))
        result = json.loads(Path(directory, "result.json").read_text())
    return result, seconds, usage.ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)


def _row(bench: Bench, keys: str) -> list[object]:
    result, seconds, gib = _train(bench, keys)
    excess = "no octonion" if result["octonion"] is None else f"{_excess(result):.5f}"
    return [f"`{keys}`", result["steps"], excess, duration(seconds), f"{gib:.2f}", result["sizes"]]


def _problem_row(bench: Bench, keys: str) -> list[object]:
    runs = [_train(bench, f"{keys} seed={seed}") for seed in range(SEEDS)]
    results, seconds, _ = zip(*runs, strict=True)
    errors = ", ".join(f"{result['error_a']:.4f}" for result in results)
    formula = f"{results[0]['best_known_errors'][0]:.4f}"
    return [f"`{keys}`", formula, errors, duration(statistics.median(seconds))]


def _print_rows(bench: Bench, rows: list[str]) -> None:
    header = ["settings", "steps", "excess error", "time", "peak GiB", "block sizes"]
    print_table(header, (_row(bench, keys) for keys in rows))


def _logging_row(bench: Bench, dim: int, steps: int) -> list[object]:
    import lightning
    from lightning.pytorch.loggers import CSVLogger

    from torch_vsa.training import BindingModule

    def fit(**options: Any) -> None:
        module = BindingModule(vsa.LearnableQuadraticBind(dim), 3, steps=steps)
        lightning.Trainer(accelerator=bench.device.type, devices=1, **options).fit(module)

    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    off = ("enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    quiet = partial(fit, **dict.fromkeys(off, False))
    with tempfile.TemporaryDirectory() as directory, warnings.catch_warnings(action="ignore"):
        bare, *others = bench.race(
            partial(fit, barebones=True),
            partial(quiet, logger=False),
            lambda: quiet(logger=CSVLogger(directory)),
            rounds=3,
        )
    return [dim, duration(bare), *(f"{seconds / bare:.2f}" for seconds in others)]


def _print_logging(bench: Bench) -> None:
    rows = [(8, 5)] if bench.quick else [(16, 500), (48, 300), (96, 150)]
    header = ["N", "barebones time", "no logger / barebones", "CSVLogger / barebones"]
    print_table(header, (_logging_row(bench, *row) for row in rows))


def run(bench: Bench) -> None:
    _print_rows(bench, ["N=8 steps=10"] if bench.quick else SETTINGS)
    if not bench.quick:
        header = ["settings", "best formula", "error_a by seed", "median time"]
        print_table(header, (_problem_row(bench, keys) for keys in PROBLEMS))
    _print_logging(bench)


def _print_random_runs(seed: int) -> None:
    from torch_vsa.training import config, train

    draw, excesses = random.Random(seed), []

    def rows() -> Iterator[list[object]]:
        for _ in range(RANDOM_RUNS):
            keys = f"{draw.choice(SIZES)} L={draw.randint(1, 16)} seed={draw.randrange(10**6)}"
            with tempfile.TemporaryDirectory() as directory:
                result = train(config(*keys.split()), directory, verbose=False)
            excesses.append(_excess(result))
            yield [f"`{keys}`", f"{excesses[-1]:.5f}", result["plateau"], result["sizes"]]

    print_table(["settings", "excess error", "plateau", "block sizes"], rows())
    passed = sum(excess <= TOLERANCE for excess in excesses)
    print(f"\n{passed} of {RANDOM_RUNS} runs end within {TOLERANCE} of the octonion's error.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("keys", nargs="*", help="one quoted string of settings for each run")
    parser.add_argument("--draw", type=int, metavar="SEED", help=f"run {RANDOM_RUNS} random shapes")
    args = parser.parse_args()
    if args.draw is None:
        _print_rows(Bench(torch.device("cpu"), False, Path()), args.keys or SETTINGS)
    else:
        _print_random_runs(args.draw)


if __name__ == "__main__":
    main()
