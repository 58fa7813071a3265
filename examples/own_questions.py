"""Three questions, each asked by overriding one hook of BindingModule.

Is the best binding sparse? Is it still the octonion for binary vectors? And is it still the
octonion if all that counts is to pick the right word from a dictionary?

The classes also run from the command line: python train.py module=examples.own_questions.Sparse
"""

from typing import Any

import lightning
import torch
from matplotlib.figure import Figure
from rich.progress import track
from torch import Tensor

import torch_vsa as vsa
from torch_vsa.analysis import block_structure
from torch_vsa.training import BindingModule


class Sparse(BindingModule):
    """Adds an L1 penalty on the entries of P, Q and R."""

    def __init__(self, *arguments: Any, strength: float = 0.01, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.strength = strength

    def penalty(self) -> Tensor:
        return self.strength * torch.stack(self.layer.tensors()).abs().sum() / self.layer.dim


class Binary(BindingModule):
    """Binds vectors of +1 and -1."""

    def sample(self, bundles: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        a, b = super().sample(bundles, generator)
        return a.sign(), b.sign()


class Dictionary(BindingModule):
    """Scores each word by its dot product with the unbound value, as the paper's decoder does.

    The batch's own values are the dictionary, and cross-entropy is a proxy for the error rate.
    """

    def batch_loss(self, a: Tensor, b: Tensor) -> Tensor:
        found = self.layer.unbind_a(self.layer.bundle(a, b).unsqueeze(-2), b)
        scores = found.flatten(0, 1) @ a.flatten(0, 1).T
        return torch.nn.functional.cross_entropy(scores, torch.arange(len(scores), device=a.device))


HEADER = ["binding", "Gaussian error", "binary error", "wrong words", "connections", "blocks"]
WORDS, DICTIONARIES = 100, 1000


@torch.no_grad()
def describe(layer: vsa.Binding, pairs: int) -> list[object]:
    """A row of the table: the layer's errors on each of the three tasks, and its structure."""
    shape = 2, DICTIONARIES, WORDS // pairs, pairs, layer.dim
    a, b = torch.randn(shape, generator=torch.Generator().manual_seed(1))

    def recovered(a: Tensor, b: Tensor) -> Tensor:
        return layer.unbind_a(layer.bundle(a, b).unsqueeze(-2), b)

    binary = (recovered(a.sign(), b.sign()) - a.sign()).square().mean()
    picks = (recovered(a, b).flatten(1, 2) @ a.flatten(1, 2).mT).argmax(-1)
    wrong = (picks != torch.arange(picks.shape[-1])).float().mean()
    weights = layer.tensors()[0].abs()
    connections = int((weights > 0.05 * weights.max()).sum())
    found = block_structure(layer)
    blocks = " + ".join(
        "octonion"
        if (size, bound) == (8, 8) and distance is not None and distance < 0.1
        else str(size)
        for size, bound, distance in zip(found.sizes, found.bound_sizes, found.hurwitz, strict=True)
    )
    gaussian = vsa.theory.expected_errors(layer, pairs)[0]
    return [gaussian, float(binary), f"{wrong:.1%}", connections, blocks]


def main() -> None:
    import _shared  # Here, so that train.py can import the classes from any directory.

    parser = _shared.parser(__doc__)
    parser.add_argument("--dim", type=int, default=16, help="default: %(default)s")
    parser.add_argument("--pairs", type=int, default=2, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    args = parser.parse_args()
    _shared.silence_lightning()
    dim, steps = (8, 400) if args.quick else (args.dim, None)

    layers: dict[str, vsa.Binding] = {}
    layers["octonion"] = vsa.OctonionBind(dim, scale="mmse", pairs=args.pairs)
    for question in track([Sparse, Binary, Dictionary], "Training"):
        layer = vsa.LearnableQuadraticBind(dim, generator=torch.Generator().manual_seed(args.seed))
        module = question(layer, args.pairs, steps=steps, seed=args.seed)
        lightning.Trainer(accelerator="cpu", barebones=True).fit(module)
        layers[question.__name__] = layer
    _shared.print_table(HEADER, ([name, *describe(x, args.pairs)] for name, x in layers.items()))

    figure = Figure(figsize=(10, 3), layout="constrained")
    for axes, (name, each) in zip(figure.subplots(1, len(layers)), layers.items(), strict=True):
        axes.imshow(each.tensors()[0].detach().square().sum(0).sqrt(), "Greys", vmin=0)
        axes.set(title=name, xlabel="bundle", ylabel="key", xticks=[], yticks=[])
    figure.suptitle("How strongly P joins each coordinate of the key to each of the bundle")
    _shared.save(figure, args.output / "own_questions.png")


if __name__ == "__main__":
    main()
