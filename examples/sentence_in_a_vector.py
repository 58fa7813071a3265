"""Stores a sentence in one vector the size of one word's embedding, and reads it back.

With --corpus, it stores the embeddings of three whole sentences in one vector instead. No
dictionary lists those, and concatenating their principal components beats binding them.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import _minilm
import _shared
import torch
from torch import Tensor

import torch_vsa as vsa

SENTENCE = (
    "A lighthouse keeper on a small northern island wrote down every ship that passed, "
    "and the weather, for nearly forty years."
)
SLOTS = 3  # Sentence embeddings in each vector.
FEWEST_LINES = 30


def read_words_back(sentence: str, model: str) -> None:
    try:
        from tokenizers import Tokenizer
    except ImportError:
        sys.exit(_minilm.MISSING_EXTRA)

    tokenizer: Any = Tokenizer.from_file(_minilm.model_file(model, "tokenizer.json"))
    if hasattr(tokenizer, "compile"):  # tokenizers 1.0 and later take these options in encode.
        tokenizer, whole = tokenizer.compile(), {"padding": None, "truncation": None}
    else:
        tokenizer.no_padding()
        tokenizer.no_truncation()
        whole = {}
    pieces = tokenizer.encode(sentence, add_special_tokens=False, **whole)
    tokens = torch.tensor(pieces.ids)
    if len(tokens) == 0:
        sys.exit("The sentence holds no words.")
    codebook = _minilm.word_embeddings(model)
    (words, dim), pairs = codebook.shape, len(tokens)

    def show(decoder: str, indices: Tensor, note: str = "") -> None:
        print(f"\n{decoder}: {int((indices == tokens).sum())} of {pairs} right{note}")
        print("   ", tokenizer.decode(indices.tolist(), skip_special_tokens=False))

    layer = vsa.OctonionBind(dim)
    positions = torch.randn(pairs, dim, generator=torch.Generator().manual_seed(0))
    c = layer.bundle(codebook[tokens], positions)
    print(f"{pairs} word pieces from a vocabulary of {words:,}, stored in {dim} numbers.")

    cleanup = vsa.Cleanup(codebook, metric="cosine")
    show("Unbind one at a time, then the nearest word", cleanup(layer.unbind_a(c, positions)))
    show(
        "Least squares, then the nearest word",
        cleanup(vsa.decode.least_squares(layer, c, positions)),
    )
    found = vsa.decode.lookup(layer, c, positions, codebook)
    show("Lookup", found.indices, f", residual {found.residual:.1e}")

    weights = vsa.decode.capacity_weights(pairs, dim, words)
    c = layer.bundle(codebook[tokens], positions, weights)
    found = vsa.decode.lookup(layer, c, positions, codebook, weights=weights)
    show("Lookup with capacity weights", found.indices, f", residual {found.residual:.1e}")


def packing_errors(embeddings: Tensor) -> dict[str, float]:
    """The error of each way to store SLOTS embeddings in the space of one.

    The mean and the principal components are fitted on a random four fifths of the rows. Errors
    are mean squared errors on the other rows, relative to their variance.
    """
    generator = torch.Generator().manual_seed(0)
    rows, dim = embeddings.shape
    shuffled = embeddings.double()[torch.randperm(rows, generator=generator)]
    held_out, training = shuffled.tensor_split([rows // 5 // SLOTS * SLOTS])
    values = (held_out - training.mean(0)).view(-1, SLOTS, dim)
    width = dim // SLOTS
    components = torch.linalg.eigh(training.T.cov()).eigenvectors[:, -width:]

    def bound_and_decoded(x: Tensor) -> Tensor:
        layer = vsa.OctonionBind(x.shape[-1], dim)
        keys = torch.randn(x.shape, generator=generator, dtype=x.dtype)
        return vsa.decode.least_squares(layer, layer.bundle(x, keys), keys)

    # A concatenation gives its parts back exactly, so only what was cut off is lost.
    compressed = values @ components
    estimates = {
        "bind the whole embeddings": bound_and_decoded(values),
        "concatenate their first coordinates": values * (torch.arange(dim) < width),
        "concatenate their principal components": compressed @ components.T,
        "bind their principal components": bound_and_decoded(compressed) @ components.T,
    }
    variance = values.square().mean()
    return {name: float((x - values).square().mean() / variance) for name, x in estimates.items()}


def compare_with_concatenation(corpus: Path, model: str) -> None:
    try:
        lines = corpus.read_text(encoding="utf-8").splitlines()
    except (OSError, UnicodeDecodeError) as error:
        sys.exit(f"Cannot read {corpus} as UTF-8 text: {error}")
    # A repeated line could be among both the training rows and the held-out ones.
    sentences = sorted({line.strip() for line in lines} - {""})
    if len(sentences) < FEWEST_LINES:
        sys.exit(f"{corpus} needs {FEWEST_LINES} different lines, and has {len(sentences)}.")
    embeddings = _minilm.sentence_embeddings(model, sentences)
    print(
        f"{len(sentences):,} sentences, stored {SLOTS} at a time in {embeddings.shape[1]} numbers:"
    )
    _shared.print_table(["method", "held-out error"], packing_errors(embeddings).items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    source = parser.add_mutually_exclusive_group()
    source.add_argument("sentence", nargs="?", default=SENTENCE)
    source.add_argument("--corpus", type=Path, help="a text file with one sentence on each line")
    parser.add_argument("--model", default=_minilm.MODEL, help="default: %(default)s")
    args = parser.parse_args()
    if args.corpus:
        compare_with_concatenation(args.corpus, args.model)
    else:
        read_words_back(args.sentence, args.model)


if __name__ == "__main__":
    main()
