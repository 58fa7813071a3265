"""The time and memory to load an embedding file, against gensim, and to build a vocabulary."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import Bench, duration, print_table

import torch_vsa as vsa

_LOADERS = {
    "torch_vsa": ("import torch_vsa", "torch_vsa.Vocabulary.from_file(path, progress=False)"),
    "gensim": (
        "from gensim.models import KeyedVectors",
        "KeyedVectors.load_word2vec_format(path, binary=path.endswith('.bin'))",
    ),
}
# Each loader runs in a new process, because a process's peak memory never goes down. Unlike
# Bench.peak_mebibytes, this also counts memory outside tensors, which gensim uses.
_MEASURE = """
import json, pathlib, re, sys, time
{0}
def kibibytes(field):
    status = pathlib.Path("/proc/self/status")
    return int(re.search(field + r":\\s*(\\d+)", status.read_text())[1]) if status.exists() else 0
path, before, start = sys.argv[1], kibibytes("VmRSS"), time.perf_counter()
words = {1}
seconds, peak = time.perf_counter() - start, 1024 * (kibibytes("VmHWM") - before)
print(json.dumps([seconds, peak, len(words), words.vectors[-1].tolist()]))
"""


def _write(path: Path, words: int, dim: int) -> None:
    """Writes a word2vec file. As text, each number has five digits, as in GloVe.

    The rows repeat, which neither reader can exploit.
    """
    matrix = np.random.default_rng(0).normal(0, 0.4, (1000, dim)).astype("<f4")
    if path.suffix == ".bin":
        rows = [row.tobytes() for row in matrix]
    else:
        rows = [" ".join(f"{number:.5g}" for number in row).encode() for row in matrix]
    with path.open("wb") as file:
        file.write(b"%d %d\n" % (words, dim))
        file.writelines(b"word%d %b\n" % (n, rows[n % len(rows)]) for n in range(words))


def _load(loader: str, path: Path) -> list:
    command = [sys.executable, "-c", _MEASURE.format(*_LOADERS[loader]), str(path)]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=False)
    if done.returncode:
        sys.exit(f"{loader} failed. If it is missing, run: pip install '.[benchmarks]'")
    return json.loads(done.stdout)


def compare_readers(words: int, dim: int, suffixes: tuple[str, ...]) -> None:
    rows = []
    for suffix in suffixes:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "words" + suffix)
            _write(path, words, dim)
            ours, theirs = (_load(loader, path) for loader in _LOADERS)
        if ours[2:] != theirs[2:]:
            sys.exit("torch_vsa and gensim read different word counts or vectors from one file.")
        peaks = [f"{own[1] / (4 * words * dim):.2f}" if own[1] else "" for own in (ours, theirs)]
        times = [duration(ours[0]), duration(theirs[0]), f"{theirs[0] / ours[0]:.1f}"]
        rows.append([suffix, *times, *peaks])
    header = ["from_file", "gensim", "speed-up", "peak memory / matrix size: ours", "gensim"]
    print_table([f"{words:,} x {dim}", *header], rows)


def _add_one_by_one(bench: Bench, count: int) -> float:
    words, names = vsa.Vocabulary(256, device=bench.device), iter(range(count))
    return bench.seconds(lambda: words.add(str(next(names))), count)


def run(bench: Bench) -> None:
    if bench.quick:
        compare_readers(1000, 30, (".vec",))
    else:
        compare_readers(100_000, 300, (".vec", ".bin"))
    few, many, most = (10, 100, 1000) if bench.quick else (1000, 50_000, 1_000_000)
    rows = [[f"one `add`, mean of {n:,}", duration(_add_one_by_one(bench, n))] for n in (few, many)]
    seconds = bench.seconds(lambda: vsa.Vocabulary(256, map(str, range(most)), device=bench.device))
    print_table(["Vocabulary(256)", "time"], [*rows, [f"{most:,} names", duration(seconds)]])
