"""Identifies which of 21 European languages a sentence is in, with one vector per language.

A text is the sum of its bound n-grams, each weighted by its count or by that count's square root.
The texts are Rahimi, Kanerva and Rabaey's, from github.com/abbas-rahimi/HDC-Language-Recognition.
"""

import time
from collections.abc import Callable
from typing import Any

import _language_data
import _shared
import torch
from _language_data import ALPHABET, LANGUAGES
from matplotlib.figure import Figure
from rich.progress import track
from torch import Tensor, nn

import torch_vsa as vsa

POWERS = {"plain sum": 1.0, "square root": 0.5}

Encode = Callable[[Tensor, float], Tensor]


def as_indices(texts: list[str]) -> Tensor:
    """``(texts, length)``, padded with -1. A space at each end marks the word boundary there."""
    table = bytes.maketrans(ALPHABET.encode(), bytes(range(len(ALPHABET))))
    rows = [bytearray(f" {text} ", "ascii").translate(table) for text in texts]
    tensors = [torch.frombuffer(row, dtype=torch.int8) for row in rows]
    return nn.utils.rnn.pad_sequence(tensors, batch_first=True, padding_value=-1)


def ours(layer: vsa.Binding, n: int, seed: int) -> Encode:
    # With unitary letter vectors, each n-gram's energy is spread evenly over the coordinates, so
    # different n-grams are closer to orthogonal.
    letters = layer.unitary(vsa.Vocabulary(layer.dim, list(ALPHABET), seed=seed).vectors)
    grams = vsa.encode.NGram(layer, n, seed=seed)
    return lambda texts, power: grams.from_indices(texts, letters, power=power)


def theirs(torchhd: Any, dim: int, n: int, seed: int) -> Encode:
    """torchhd's n-grams of its default vectors, counted and weighted in the same way."""
    letters = torchhd.random(len(ALPHABET), dim, generator=torch.Generator().manual_seed(seed))
    places = len(ALPHABET) ** torch.arange(n)

    def encode(texts: Tensor, power: float) -> Tensor:
        runs = texts.unfold(1, n, 1)
        whole = runs[..., -1] >= 0
        codes = (runs[whole] * places).sum(-1) * len(texts) + whole.nonzero()[:, 0]
        pairs, counts = codes.unique(return_counts=True)
        grams, which = (pairs // len(texts)).unique_consecutive(return_inverse=True)
        tally = torch.sparse_coo_tensor(
            torch.stack([pairs % len(texts), which]), counts**power, check_invariants=False
        )
        total = torch.zeros(len(texts), dim)
        for some in torch.arange(len(grams)).split(4096):
            spelled = grams[some, None] // places % len(ALPHABET)
            table = torch.cat([torchhd.ngrams(letters[rows], n) for rows in spelled.split(32)])
            total.addmm_(tally.narrow_copy(1, int(some[0]), len(some)), table.as_subclass(Tensor))
        return total

    return encode


def classify(encode: Encode, training: Tensor, test: Tensor, power: float) -> Tensor:
    languages = encode(training, power)
    model = vsa.Centroids(languages.shape[-1], len(LANGUAGES))
    model.add(languages, torch.arange(len(LANGUAGES)))
    return model(encode(test, power)).argmax(-1)


def plot(right: dict[tuple[str, str], Tensor], lengths: Tensor) -> Figure:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    bins = lengths.argsort(stable=True).tensor_split(8)
    middles = [int(lengths[rows].median()) for rows in bins]
    panels = dict(zip(POWERS, figure.subplots(1, 2, sharey=True), strict=True))
    for (name, weights), hits in right.items():
        errors = [100 - 100 * float(hits[rows].float().mean()) for rows in bins]
        panels[weights].plot(middles, errors, ".-", color=_shared.COLOURS[name], label=name)
        panels[weights].set(title=weights, xlabel="letters in the sentence")
    panels["plain sum"].set(ylabel="wrong language, %", ylim=(0, None))
    panels["square root"].legend(frameon=False)
    return figure


def main() -> None:
    parser = _shared.parser(__doc__)
    _language_data.add_options(parser)
    parser.add_argument("--n", type=int, default=3, choices=range(2, 7), help="default: 3")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--validate", action="store_true", help="score held-out training lines, to choose settings"
    )
    args = parser.parse_args()
    training, test = _language_data.load(_language_data.source(args))
    if args.validate:
        training, test = [lines[200:] for lines in training], [lines[:200] for lines in training]
    if args.quick:
        training, test = [lines[:50] for lines in training], [lines[:20] for lines in test]
    dim = 512 if args.quick else 4096
    texts = as_indices([" ".join(lines) for lines in training])
    sentences = as_indices([line for lines in test for line in lines])
    labels = torch.tensor([language for language, lines in enumerate(test) for _ in lines])

    encoders = {name: ours(layer(dim), args.n, args.seed) for name, layer in _shared.LAYERS.items()}
    if torchhd := _shared.optional_torchhd():
        encoders["torchhd"] = theirs(torchhd, dim, args.n, args.seed)
    right, rows = {}, []
    for name, weights in track([(n, w) for w in POWERS for n in encoders], "Encoding"):
        start = time.perf_counter()
        right[name, weights] = classify(encoders[name], texts, sentences, POWERS[weights]) == labels
        seconds = time.perf_counter() - start
        rows.append([name, weights, f"{right[name, weights].float().mean():.2%}", f"{seconds:.1f}"])
    print(f"{len(labels):,} sentences, {args.n}-grams, dim {dim:,}:")
    _shared.print_table(["binding", "weights", "accuracy", "seconds"], rows)
    _shared.save(plot(right, (sentences >= 0).sum(1) - 2), args.output / "languages.png")


if __name__ == "__main__":
    main()
