"""Predicts the next character of English text with one recurrent layer, and scores it in bits.

The text is the English part of Rahimi, Kanerva and Rabaey's collection, in 26 letters and a space,
from github.com/abbas-rahimi/HDC-Language-Recognition.
"""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import _language_data
import _shared
import torch
from _language_data import ALPHABET
from torch import Tensor, nn

import torch_vsa as vsa

FEATURES, STATE, BATCH, LENGTH = 64, 256, 32, 64
RATE = 0.01


class Elementwise(nn.Module):
    """``h = gate * h + (1 - gate) * value``, with a gate for each number, as in minGRU."""

    def __init__(self) -> None:
        super().__init__()
        self.project, self.layer = nn.Linear(FEATURES, 2 * STATE), vsa.HadamardBind(STATE)
        self.gate_bias = nn.Parameter(torch.linspace(-2, 3, STATE))

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        gates, values = self.project(x).chunk(2, -1)
        gates = (gates + self.gate_bias).sigmoid()
        h = self.layer.scan((1 - gates) * values, gates)
        return h, h[:, -1]


def binding(layer: Callable[[int], vsa.Binding], **options: Any) -> Callable[[], nn.Module]:
    return lambda: vsa.BindingRNN(FEATURES, layer(STATE), turns=1, **options)


MODELS: dict[str, Callable[[], nn.Module]] = {
    "octonion": binding(vsa.OctonionBind, gate_biases=(-2, 3)),
    "octonion, default gates": binding(vsa.OctonionBind),
    "complex": binding(vsa.ComplexBind, gate_biases=(-2, 3)),
    "elementwise": Elementwise,
    "LSTM": lambda: nn.LSTM(FEATURES, STATE, batch_first=True),
}


class Predictor(nn.Module):
    def __init__(self, rnn: nn.Module) -> None:
        super().__init__()
        self.embedding, self.rnn = nn.Embedding(len(ALPHABET), FEATURES), rnn
        self.head = nn.Sequential(
            nn.Linear(STATE, STATE), nn.GELU(), nn.Linear(STATE, len(ALPHABET))
        )

    def forward(self, texts: Tensor) -> Tensor:
        """The mean number of bits for each character after the first."""
        scores = self.head(self.rnn(self.embedding(texts[:, :-1]))[0])
        nats = nn.functional.cross_entropy(scores.flatten(0, 1), texts[:, 1:].flatten())
        return nats / math.log(2)


def train(make: Callable[[], nn.Module], text: Tensor, updates: int) -> Predictor:
    model, windows = Predictor(make()), text.unfold(0, LENGTH + 1, 1)
    _shared.fit(
        model, lambda _: model(windows[torch.randint(len(windows), (BATCH,))]), updates, RATE
    )
    return model


def load(source: Path) -> tuple[Tensor, Tensor, Tensor]:
    """The first 90% of the text to train on, the next 5% to choose settings, and 5% to test."""
    lines = _language_data.load(source)[0][list(_language_data.LANGUAGES).index("en")]
    text = torch.tensor([ALPHABET.index(letter) for letter in " ".join(lines)])
    training, validation, test = text.tensor_split([len(text) * 18 // 20, len(text) * 19 // 20])
    return training, validation, test


def main() -> None:
    parser = _shared.parser(__doc__)
    _language_data.add_options(parser)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    training, *held_out = load(_language_data.source(args))
    rows = []
    for name, make in MODELS.items():
        torch.manual_seed(args.seed)
        start = time.perf_counter()
        model = train(make, training, 3 if args.quick else 2000)
        seconds = time.perf_counter() - start
        with torch.no_grad():
            bits = [f"{model(text[None]):.2f}" for text in held_out]  # Each is one long sequence.
        parameters = sum(x.numel() for x in model.rnn.parameters())
        rows.append([name, f"{parameters:,}", *bits, f"{seconds:.0f}"])
    print(f"Bits a character, after training on {len(training):,} characters:")
    _shared.print_table(["layer", "its parameters", "validation", "test", "seconds"], rows)


if __name__ == "__main__":
    main()
