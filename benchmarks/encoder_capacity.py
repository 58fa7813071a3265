"""How many words a `Sequence` can hold, and how distinct the vectors of `NGram` are.

Nothing here is timed, so other load on the machine does not matter.
"""

import math

import torch
from harness import Bench, print_table
from torch import Tensor

import torch_vsa as vsa

_LENGTH_FACTORS = (1, 4)  # The encoder's max_length, as a multiple of the sequence's length.
# The search for the capacity starts at this low load and goes up, because failing reads are slow.
_START_BITS_PER_DIMENSION = 0.8


def run(bench: Bench) -> None:
    _every_length(bench)
    _capacities(bench)


def _misread(encoder: vsa.encode.Sequence, codebook: Tensor, length: int, trials: int) -> int:
    """How many random sequences are read back wrongly. Every fourth word repeats the first."""
    indices = torch.randint(len(codebook), (trials, length), device=codebook.device)
    indices[:, 3::4] = indices[:, :1]
    found = encoder.read(encoder(codebook[indices]), codebook).value
    return sum(got != row for got, row in zip(found, indices.tolist(), strict=True))


def _every_length(bench: Bench) -> None:
    dim, words, longest, trials = (128, 50, 4, 2) if bench.quick else (512, 5000, 40, 100)
    encoder = vsa.encode.Sequence(vsa.OctonionBind(dim).to(bench.device), longest)
    codebook = bench.randn(words, dim)
    wrong = [_misread(encoder, codebook, length, trials) for length in range(longest + 1)]
    print(
        f"\ndim {dim}, {words:,} words, {trials} sequences of each length from 0 to {longest}: "
        f"{sum(wrong)} misread in all, and at most {max(wrong)} of one length"
    )


def _capacities(bench: Bench) -> None:
    dims, vocabularies = ([64], [27]) if bench.quick else ([128, 256, 512], [27, 500, 5000])
    rows = (
        [dim, f"{words:,}", *(_capacity(bench, dim, words, factor) for factor in _LENGTH_FACTORS)]
        for dim in dims
        for words in vocabularies
    )
    print("\nThe greatest length at which at most 1% of the sequences are misread:")
    columns = (f"`max_length` = {factor} x length" for factor in _LENGTH_FACTORS)
    print_table(["dim", "words", *columns], rows)


def _capacity(bench: Bench, dim: int, words: int, factor: int) -> int:
    """The greatest length at which at most 1% of sequences are misread, found in steps of 5%."""
    layer, codebook = vsa.OctonionBind(dim).to(bench.device), bench.randn(words, dim)

    def fits(length: int, batches: list[int]) -> bool:
        encoder, wrong = vsa.encode.Sequence(layer, factor * length), 0
        for trials in [2] if bench.quick else batches:
            wrong += _misread(encoder, codebook, length, trials)
            if 100 * wrong > sum(batches):
                return False
        return True

    length = round(_START_BITS_PER_DIMENSION * dim / math.log2(words * factor))
    while fits(longer := length + max(1, length // 20), [1, 3]):
        length = longer
    while length > 1 and not fits(length, [10, 20, 30, 40]):
        length -= max(1, length // 20)
    return length


def run_trigrams(bench: Bench) -> None:
    """The largest similarity between the vectors of two different trigrams. Lower is better."""
    dim, letters = (256, 3) if bench.quick else (4096, 27)
    words = vsa.Vocabulary(dim, map(str, range(letters)), device=bench.device)
    indices = torch.cartesian_prod(*[torch.arange(letters, device=bench.device)] * 3)
    rows = []
    for family in (vsa.OctonionBind, vsa.HRRBind, vsa.HadamardBind):
        vectors = vsa.encode.NGram(family(dim).to(bench.device), 3).from_indices(indices, words)
        units = torch.nn.functional.normalize(vectors, dim=-1)
        largest = max(
            float((units[start : start + 1024] @ units[start:].mT).triu(1).abs().max())
            for start in range(0, len(units), 1024)
        )
        rows.append([family.__name__, f"{largest:.3f}"])
    print_table(["layer", f"largest absolute cosine among {len(indices):,} trigrams"], rows)
