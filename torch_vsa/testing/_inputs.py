"""What the checks share: random inputs, assertions, and a model that wraps a layer."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from contextvars import ContextVar

import torch
from torch import Tensor, nn

from .._utils import _dtypes
from ..layers._binding import Binding

Method = Callable[[Tensor, Tensor], Tensor]

# A context variable, so that checks in different threads do not share a generator.
_generator: ContextVar[torch.Generator | None] = ContextVar("generator", default=None)


def restart_random() -> None:
    _generator.set(torch.Generator().manual_seed(0))


def random_input(layer: Binding, *shape: int) -> Tensor:
    noise = torch.randn(shape, generator=_generator.get(), dtype=torch.float64, device="cpu")
    return _dtypes.moved(noise, *layer._placement())


def random_pair(layer: Binding, *lead: int) -> tuple[Tensor, Tensor]:
    """Values and keys with these leading axes."""
    return random_input(layer, *lead, layer.dim), random_input(layer, *lead, layer._b_dim)


def has_small_tensors(layer: Binding) -> bool:
    return layer.bilinear and math.prod(layer._abc_dims) <= 2**22


def key_methods(layer: Binding) -> list[Callable[[Tensor], Tensor]]:
    """Those of the methods ``unitary`` and ``dual`` that the layer implements."""
    found: list[Callable[[Tensor], Tensor]] = []
    for method in (layer.unitary, layer.dual):
        with suppress(NotImplementedError):
            method(random_input(layer, layer._b_dim))
            found.append(method)
    return found


def method_calls(
    layer: Binding, x_lead: tuple[int, ...] = (3,), y_lead: tuple[int, ...] = (3,)
) -> Iterator[tuple[Method, Tensor, Tensor]]:
    """Yields ``bind``, ``unbind_a`` and ``unbind_b``, each with two random arguments."""
    a, b, c = layer._abc_dims
    for method, x, y in (layer.bind, a, b), (layer.unbind_a, c, b), (layer.unbind_b, c, a):
        yield method, random_input(layer, *x_lead, x), random_input(layer, *y_lead, y)


def assert_same(actual: Tensor, expected: Tensor, tolerance: float = 1e-10) -> None:
    """Asserts equal shapes, dtypes and values. The tolerance is relative to the largest entry."""
    size = float(expected.detach().abs().max()) if expected.numel() else 0.0
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * max(size, 1e-3))


def assert_true(condition: object, message: str) -> None:
    if not condition:
        raise AssertionError(message)


class Host(nn.Module):
    """A model that binds, bundles and unbinds with a layer, on ``(batch, pairs, dim)`` inputs.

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
        return random_pair(self.layer, batch, 2)
