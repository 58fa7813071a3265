"""Inputs and comparisons for the checks."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from contextvars import ContextVar

import torch
from torch import Tensor, nn

from .._utils import _dtypes
from ..layers._binding import Binding

Method = Callable[[Tensor, Tensor], Tensor]

# Each thread has its own.
_generator: ContextVar[torch.Generator | None] = ContextVar("generator", default=None)


def restart_random() -> None:
    _generator.set(torch.Generator().manual_seed(0))


def random(layer: Binding, *shape: int) -> Tensor:
    noise = torch.randn(shape, generator=_generator.get(), dtype=torch.float64, device="cpu")
    return _dtypes.moved(noise, *layer._placement())


def has_small_tensors(layer: Binding) -> bool:
    return layer.bilinear and layer.dim**2 * layer.bound_dim <= 2**22


def key_methods(layer: Binding) -> list[Callable[[Tensor], Tensor]]:
    """``unitary`` and ``dual``, as far as the layer has them."""
    found: list[Callable[[Tensor], Tensor]] = []
    for method in (layer.unitary, layer.dual):
        with suppress(NotImplementedError):
            method(random(layer, layer.dim))
            found.append(method)
    return found


def calls(
    layer: Binding, x_lead: tuple[int, ...] = (3,), y_lead: tuple[int, ...] = (3,)
) -> Iterator[tuple[Method, Tensor, Tensor]]:
    """Each of the three methods, with two fitting arguments."""
    for method, width in (
        (layer.bind, layer.dim),
        (layer.unbind_a, layer.bound_dim),
        (layer.unbind_b, layer.bound_dim),
    ):
        yield method, random(layer, *x_lead, width), random(layer, *y_lead, layer.dim)


def same(actual: Tensor, expected: Tensor, tolerance: float = 1e-10) -> None:
    """Equal in shape and dtype, and in value relative to the largest entry."""
    size = float(expected.detach().abs().max()) if expected.numel() else 0.0
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * max(size, 1e-3))


def require(condition: object, message: str) -> None:
    if not condition:
        raise AssertionError(message)


class Host(nn.Module):
    """A model that uses every product of a layer, on ``(batch, pairs, dim)`` inputs.

    With ``keys`` it also uses the layer's `key_methods`.
    """

    def __init__(self, layer: Binding, keys: bool = False) -> None:
        super().__init__()
        self.layer = layer
        self.key_methods = [method.__name__ for method in key_methods(layer)] if keys else []

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        layer = self.layer
        c = layer.bundle(a, b, a.select(-1, 0)).unsqueeze(-2)
        results = [layer(a, b), layer.unbind_a(c, b), layer.unbind_b(c, a)]
        results += [layer(a, getattr(layer, name)(b)) for name in self.key_methods]
        return torch.cat(results, -1)

    def inputs(self, batch: int = 3) -> tuple[Tensor, Tensor]:
        shape = batch, 2, self.layer.dim
        return random(self.layer, *shape), random(self.layer, *shape)
