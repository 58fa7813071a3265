"""`encode.Table`: the time and memory of encoding, and how many rows it reads back exactly.

For the Adult census data, set ADULT to a folder with adult-train.csv of
github.com/jbrownlee/Datasets. Without it, synthetic rows with the same column types are used.
examples/classification.py measures the accuracy of classifiers.
"""

import os
import tracemalloc
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from harness import Bench, duration, import_torchhd, print_table
from torch import Tensor

import torch_vsa as vsa

_LEVELS, _BATCH = 64, 4096
_ADULT_CATEGORIES = (8, 16, 7, 14, 6, 5, 2, 41)  # The number in each categorical column.


def run(bench: Bench) -> None:
    from sklearn.datasets import load_digits

    adult = _adult()
    name, rows = ("synthetic", _synthetic(32_561)) if adult is None else ("Adult", adult)
    digits = load_digits(as_frame=True).data
    if bench.quick:
        rows, digits = rows[:50], digits[:50]
    _speed(bench, {name: rows[:8192], "digits": digits})
    _scaling(bench, name, rows)
    _reading(bench, name, rows)


def _adult() -> Any:
    """The training rows without their labels, or None if ADULT is not set."""
    import pandas as pd

    if "ADULT" not in os.environ:
        print("\nADULT is not set, so the rows are synthetic. See benchmarks/tables.py.")
        return None
    path = Path(os.environ["ADULT"], "adult-train.csv")
    return pd.read_csv(path, header=None, skipinitialspace=True, na_values="?").iloc[:, :-1]


def _synthetic(count: int) -> Any:
    import pandas as pd

    draw = np.random.default_rng(0)
    words = [draw.integers(size, size=count).astype(str) for size in _ADULT_CATEGORIES]
    return pd.DataFrame(dict(enumerate([*draw.lognormal(size=(6, count)), *words])))


def _table(bench: Bench, rows: Any, dim: int) -> vsa.encode.Table:
    return vsa.encode.Table.from_data(vsa.OctonionBind(dim).to(bench.device), rows, _LEVELS)


def _speed(bench: Bench, tables: dict[str, Any]) -> None:
    """`Table` starts from the frame. torchhd starts from a tensor, at its fastest batch size."""
    torchhd, dim = import_torchhd(), 2048
    level = torchhd.embeddings.Level(_LEVELS, dim, low=0, high=_LEVELS, device=bench.device)

    def theirs(numbers: Tensor, keys: Tensor, batch: int) -> None:
        c = torch.empty(len(numbers), dim, device=bench.device)
        for part, out in zip(numbers.split(batch), c.split(batch), strict=True):
            out.copy_(torchhd.hash_table(keys, level(part)))

    lines = []
    for name, rows in tables.items():
        table, (count, columns) = _table(bench, rows, dim), rows.shape
        keys, numbers = torchhd.random(columns, dim, device=bench.device), table.indices(rows)
        peers = [partial(theirs, numbers.float(), keys, batch) for batch in (4, 8, 16, 64)]
        own, *others = bench.race(partial(table, rows), *peers, rounds=9)
        peak = bench.peak_mebibytes(partial(table, rows)) * 2**20 / (4 * count * dim)
        times = duration(own), duration(min(others)), f"{min(others) / own:.1f}"
        lines.append([f"{name}, {count:,} x {columns}", *times, f"{peak:.2f}"])
    header = [f"dim {dim:,}", "`Table`", "torchhd's MAP", "times as fast", "peak / output size"]
    print_table(header, lines)


def _scaling(bench: Bench, name: str, rows: Any) -> None:
    def work(many: Any) -> None:
        table = _table(bench, many, 1024)
        for start in range(0, len(many), _BATCH):
            table(many[start : start + _BATCH])

    lines = []
    for count in (100, 1000) if bench.quick else (100_000, 1_000_000):
        many = rows.sample(count, replace=True, random_state=0)
        seconds = bench.seconds(partial(work, many))
        tracemalloc.start()  # Sees NumPy's arrays and Python's objects, but no tensors.
        table = _table(bench, many, 1024)
        fitting = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        batch = bench.peak_mebibytes(partial(table, many[:_BATCH]))
        each = f"{seconds / count * 1e6:.1f}"
        lines.append([f"{count:,}", duration(seconds), each, f"{fitting:.0f}", f"{batch:.0f}"])
    print(f"\n`from_data`, then batches of {_BATCH:,} at dim 1,024")
    print_table([f"{name} rows", "time", "µs a row", "MiB, `from_data`", "MiB, a batch"], lines)


def _reading(bench: Bench, name: str, rows: Any) -> None:
    with_ids = rows.assign(id=[f"id {n % 5000}" for n in range(len(rows))])
    lines = []
    for title, whole in {name: rows, "with 5,000 ids": with_ids}.items():
        table, some = _table(bench, whole, 1024), whole.sample(min(len(rows), 3000), random_state=0)
        c, exact = table(some), []
        for given in (c, torch.nn.functional.normalize(c, dim=-1)):
            found = table.indices(table.read(given, progress=False).value)
            exact.append(f"{(found == table.indices(some)).all(1).float().mean():.2%}")
        seconds = bench.seconds(partial(table.read, c[:512], progress=False)) / len(c[:512])
        lines.append([f"{title}, {len(some):,} rows", *exact, duration(seconds)])
    print_table(["`read`, dim 1,024", "rows exact", "after normalising", "time a row"], lines)
