"""A binding whose tensors are parameters."""

import functools
import math
from typing import Any, Literal, Self

import torch
from torch import nn

from .._utils import _checks, _dtypes
from ._binding import Binding, Device, Tensors, require_bilinear
from ._quadratic import StoredBind, draw, floating
from ._structured import nearest_multiples, unbind

Tied = bool | Literal["QR"]


class LearnableQuadraticBind(StoredBind):
    """A binding to train: `c[k] = sum(P[i, j, k] * a[i] * b[j])`. Q unbinds a, and R unbinds b.

    All three start as the same random tensor, so the layer unbinds from the first step.

    Args:
        dim: The size of a and b.
        bound_dim: The size of c. By default `dim`.
        block: If given, each block of that many coordinates has tensors of its own, which makes a
            large `dim` affordable. `bound_dim` must then be a multiple of `dim`.
        tied: `True` makes P, Q and R one parameter. `"QR"` makes only Q and R one, for a model that
            unbinds just one side, and would otherwise leave a parameter unused.
        generator: Draws the tensors. By default, torch's global generator does.
        device: Where the tensors are held.
        dtype: Their floating-point type.

    Shape:
        - Input: a and b, each `(..., dim)`. Leading axes broadcast.
        - Output: `(..., bound_dim)`.

    Raises:
        ValueError: If a tensor would hold more than 2**28 numbers.

    Examples:
        >>> LearnableQuadraticBind(16).P.shape
        torch.Size([16, 16, 16])
        >>> LearnableQuadraticBind(1024, block=8).P.shape
        torch.Size([128, 8, 8, 8])
    """

    _start: tuple[Binding, ...] = ()  # The source of a `from_binding` on the meta device.

    def __init__(
        self,
        dim: int,
        bound_dim: int | None = None,
        *,
        block: int | None = None,
        tied: Tied = False,
        generator: torch.Generator | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(dim, bound_dim)
        self.block = None if block is None else min(_checks.count("block", block), self.dim)
        if tied not in (True, False, "QR"):
            raise TypeError(
                f'tied must be True or False, or "QR" for only Q and R, but got {tied!r}.'
            )
        self.tied: Tied = "QR" if isinstance(tied, str) else bool(tied)
        shape, dtype = self._parameter_shape(), floating(dtype)
        _checks.size_limit(
            f"LearnableQuadraticBind({self.dim}, {self.bound_dim}, block={self.block})",
            math.prod(shape),
            "Pass block=8 or another small block for a block-diagonal layer",
            dtype,
        )
        empty = functools.partial(torch.empty, shape, device=device, dtype=dtype)
        names = {True: "P", "QR": "PQ", False: "PQR"}[self.tied]
        self._store({name: nn.Parameter(empty()) for name in names})
        if self.tied == "QR":
            self._original = "Q"
        self.reset_parameters(generator)

    def _parameter_shape(self) -> tuple[int, ...]:
        dim, bound_dim, block = self.dim, self.bound_dim, self.block
        if block is None:
            return dim, dim, bound_dim
        if bound_dim % dim:
            raise ValueError(
                f"With block={block}, bound_dim must be a multiple of dim={dim}, but got "
                f"{bound_dim}. The nearest possible is "
                f"{nearest_multiples(bound_dim, dim, bound_dim + dim)}. Without block, "
                "any bound_dim is allowed."
            )
        return -(-dim // block), block, block, block * (bound_dim // dim)

    @torch.no_grad()
    def reset_parameters(self, generator: torch.Generator | None = None) -> None:
        """Draws a new random start.

        Args:
            generator: Draws the tensors. By default, torch's global generator does.
        """
        # Pruning and parametrizations rename P, Q and R, and may add parameters of other shapes.
        shape = self._parameter_shape()
        first, *others = (tensor for tensor in self.parameters() if tensor.shape == shape)
        draw(first, generator)
        for tensor in others:
            tensor.copy_(first)

    def _first_value(self, name: str, like: torch.Tensor) -> torch.Tensor:
        if name == "last_block":
            return like
        if self._start and self._start[0]._placement(like.device)[0].type != "meta":
            options: Any = {"block": self.block, "tied": self.tied, "dtype": like.dtype}
            return getattr(self.from_binding(self._start[0], device=like.device, **options), name)
        filled = [tensor for tensor in self.parameters() if not tensor.is_meta]
        return filled[0] if filled else draw(like, None)

    @classmethod
    @torch.no_grad()
    def from_binding(
        cls,
        layer: Binding,
        *,
        block: int | None = None,
        tied: Tied = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> Self:
        """A learnable layer that starts out computing what `layer` does.

        Args:
            layer: A bilinear binding.
            block: The block size of the copy. `layer` must not mix coordinates of different blocks.
            tied: As in the constructor. `True` needs a `layer` with P = Q = R, and `"QR"` Q = R.
            device: Where the tensors are held.
            dtype: Their floating-point type.

        Examples:
            >>> from torch_vsa import OctonionBind
            >>> LearnableQuadraticBind.from_binding(OctonionBind(4096), block=8)
            LearnableQuadraticBind(dim=4096, bound_dim=4096, block=8, tied=False)
        """
        require_bilinear(layer, "has no tensors to start from")
        own_device, own_dtype = layer._placement(device)
        dtype = dtype or own_dtype
        new = cls(layer.dim, layer.bound_dim, block=block, tied=tied, device="meta", dtype=dtype)
        new.to_empty(device=own_device)
        with _dtypes.without_autocast(own_device):
            if block is None:
                tensors = layer.tensors(device=own_device, dtype=dtype)
            else:
                tensors = new._probe_blocks(layer)
            for parameter, tensor in zip(new.parameters(), tensors, strict=False):
                parameter.copy_(tensor)
            is_copy = (not tied and block is None) or new.P.is_meta or new._acts_like(layer)
        if not is_copy:
            raise ValueError(new._why_no_copy_of(layer))
        new._start = (layer,) if new.P.is_meta else ()
        return new.to(device)

    def _why_no_copy_of(self, layer: Binding) -> str:
        needs = {"tied": "Q = R" if self.tied == "QR" else "P = Q = R"} if self.tied else {}
        if self.block:
            needs["block"] = f"independent blocks of {self.block}"
        fix = f"Leave out {' and '.join(needs)}."
        if self.dim**2 * self.bound_dim > _checks.max_elements():
            fix = f"A dense copy is over the size limit. For a random start, use {self}."
        return f"{layer} cannot be copied into a layer with {' and '.join(needs.values())}. {fix}"

    def _probe_blocks(self, layer: Binding) -> Tensors:
        """Reads all blocks at once, with inputs that hold the same unit vector in each block."""
        groups, block, _, outputs = self.P.shape
        held = layer._held_tensor()
        like = self.P if held is None else held

        def repeated_units(size: int) -> torch.Tensor:
            return like.new_ones(size).diag()[:, None].expand(size, groups, size)

        units, bound_units = (
            self._join(repeated_units(block)),
            self._join_bound(repeated_units(outputs)),
        )
        P = self._split_bound(layer.bind(units[:, None], units)).permute(2, 0, 1, 3)
        Q = self._split(layer.unbind_a(bound_units, units[:, None])).permute(2, 3, 0, 1)
        R = self._split(layer.unbind_b(bound_units, units[:, None])).permute(2, 0, 3, 1)
        return P, Q, R

    def _acts_like(self, layer: Binding) -> bool:
        device, dtype = layer._placement(self.P.device)
        shape = 3, 4, max(self.dim, self.bound_dim)
        noise = torch.randn(shape, generator=torch.Generator(), device="cpu")
        a, b, c = _dtypes.moved(noise, device, dtype)
        a, b, c = a[:, : self.dim], b[:, : self.dim], c[:, : self.bound_dim]
        results = [
            torch.cat([each.bind(a, b), unbind(each, c, b, "a"), unbind(each, c, a, "b")], -1)
            for each in (self, layer)
        ]
        tolerance = max(torch.finfo(dtype).eps, torch.finfo(self.P.dtype).eps) ** 0.5
        return bool((results[0] - results[1]).norm() <= tolerance * results[1].norm())

    def _options(self) -> dict[str, Any]:
        return {**super()._options(), "block": self.block, "tied": self.tied}
