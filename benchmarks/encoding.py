"""The encoders' time and memory, against torchhd and against the bare layer calls they make."""

from collections.abc import Callable
from functools import partial

import torch
from harness import Bench, Work, duration, import_torchhd, print_table
from torch import Tensor

import torch_vsa as vsa


def run(bench: Bench) -> None:
    _dense(bench)
    _table(bench)
    _from_indices(bench)


def _dense(bench: Bench) -> None:
    torchhd = import_torchhd()
    batch, slots, dim = (4 if bench.quick else 256), 40, 1024
    layer = vsa.OctonionBind(dim).to(bench.device)
    record, sequence = vsa.encode.Record(layer, slots), vsa.encode.Sequence(layer, slots)
    grams = vsa.encode.NGram(layer, 3)
    x, keys, mask = (
        bench.randn(batch, slots, dim),
        bench.randn(slots, dim),
        bench.randn(batch, slots) < 1,
    )
    padded = x.masked_fill(~mask.unsqueeze(-1), torch.nan)

    def two_products() -> object:
        return layer.bundle(layer(x[:, :-2], x[:, 1:-1]), x[:, 2:])

    one_product = partial(layer.bundle, x, keys)
    their_x, their_keys = torchhd.MAPTensor(x), torchhd.MAPTensor(keys)
    table, ngrams = (
        partial(torchhd.hash_table, their_keys, their_x),
        partial(torchhd.ngrams, their_x),
    )
    cases: list[tuple[str, Work, Work, Work]] = [
        ("`Record`", partial(record, x), one_product, table),
        ("`Record`, masked", partial(record, padded, mask), one_product, table),
        ("`Sequence`", partial(sequence, x), one_product, table),
        ("`Sequence`, masked", partial(sequence, padded, mask), one_product, table),
        ("`NGram`, n = 3", partial(grams, x), two_products, ngrams),
        ("`NGram`, masked", partial(grams, padded, mask), two_products, ngrams),
    ]
    rows = []
    for name, ours, bare, theirs in cases:
        own, products, rival = bench.race(ours, bare, theirs, rounds=21)
        memory = [f"{bench.peak_mebibytes(work):.1f}" for work in (ours, theirs)]
        rows.append([name, duration(own), f"{own / products:.2f}", f"{own / rival:.2f}", *memory])
    print(f"\n{batch} x {slots} x {dim} inputs, which take {x.nbytes / 2**20:.0f} MiB")
    header = ["encoder", "time", "time / bare layer calls", "time / torchhd MAP", "MiB", "MAP MiB"]
    print_table(header, rows)


def _table(bench: Bench) -> None:
    """A table with the shape of the digits data set.

    The methods that build a vector for each cell are timed at their fastest batch size.
    """
    torchhd = import_torchhd()
    count, columns, dim = (16, 64, 256) if bench.quick else (1797, 64, 4096)
    table = torch.randint(17, (count, columns), device=bench.device).float()
    level = vsa.encode.Level(dim, 0, 16, 17, device=bench.device)
    record = vsa.encode.Record(vsa.OctonionBind(dim).to(bench.device), columns)
    their_level = torchhd.embeddings.Level(17, dim, low=0, high=16, device=bench.device)
    keys = torchhd.random(columns, dim, device=bench.device)

    def in_batches(encode: Callable[[Tensor], Tensor]) -> list[Work]:
        def work(batch: int) -> Tensor:
            return torch.cat([encode(rows) for rows in table.split(batch)])

        return [partial(work, batch) for batch in (2, 4, 8, 32)]

    indexed, *others = bench.race(
        lambda: record.from_indices(level.indices(table), level.vectors),
        *in_batches(lambda rows: record(level(rows))),
        *in_batches(lambda rows: torchhd.hash_table(keys, their_level(rows))),
        rounds=3,
    )
    times = {
        "`record.from_indices`": indexed,
        "`record(level(x))`": min(others[:4]),
        "torchhd's MAP": (rival := min(others[4:])),
    }
    print_table(
        [f"{count:,} rows of {columns} numbers", "time", "time / torchhd MAP"],
        [[name, duration(own), f"{own / rival:.2f}"] for name, own in times.items()],
    )


def _from_indices(bench: Bench) -> None:
    dim, shrink = (64, 100) if bench.quick else (4096, 1)
    grams, letters = (
        vsa.encode.NGram(vsa.OctonionBind(dim).to(bench.device), 3),
        bench.randn(27, dim),
    )
    rows = []
    for texts, length in [(1, 1_000_000 // shrink), (2000 // shrink, 150)]:
        indices = torch.randint(27, (texts, length), device=bench.device)
        work = partial(grams.from_indices, indices, letters, power=0.5)
        seconds, memory = bench.race(work, rounds=3)[0], bench.peak_mebibytes(work)
        dense = indices.numel() * dim * letters.itemsize / 2**20
        rows.append(
            [f"{texts:,} x {length:,}", duration(seconds), f"{memory:.0f}", f"{dense:,.0f}"]
        )
    print_table(["`from_indices`: texts x letters", "time", "MiB", "MiB of dense inputs"], rows)
