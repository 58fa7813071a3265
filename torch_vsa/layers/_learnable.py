"""A binding whose tensors are parameters."""

import functools
import math
import re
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

    All three start as the same random tensor, so the layer unbinds from the first step. R is
    `key_dim / dim` times that tensor, also if it is tied, so that both sides start unbiased.

    Args:
        dim: The size of a.
        bound_dim: The size of c. By default `dim`.
        key_dim: The size of b. By default `dim`.
        block: If given, each block of that many coordinates of a has tensors of its own, which
            makes a large `dim` affordable. It gets the same share of b and of c, so
            `block * key_dim / dim` and `block * bound_dim / dim` must be whole numbers.
        tied: `True` makes P, Q and R one parameter. `"QR"` makes only Q and R one, for a model that
            unbinds just one side, and would otherwise leave a parameter unused.
        generator: Draws the tensors. By default, torch's global generator does.
        device: Where the tensors are held.
        dtype: Their floating-point type.

    Shape:
        - Input: a is `(..., dim)` and b is `(..., key_dim)`. Leading axes broadcast.
        - Output: `(..., bound_dim)`.

    Raises:
        ValueError: If a tensor would hold more than 2**28 numbers.

    Examples:
        >>> LearnableQuadraticBind(16).P.shape
        torch.Size([16, 16, 16])
        >>> LearnableQuadraticBind(1024, block=8).P.shape
        torch.Size([128, 8, 8, 8])
        >>> LearnableQuadraticBind(384, 192, key_dim=96, block=16).P.shape
        torch.Size([24, 16, 4, 8])
    """

    _start: tuple[Binding, ...] = ()  # The source of a `from_binding` on the meta device.

    def __init__(
        self,
        dim: int,
        bound_dim: int | None = None,
        *,
        key_dim: int | None = None,
        block: int | None = None,
        tied: Tied = False,
        generator: torch.Generator | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(dim, bound_dim, key_dim=key_dim)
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
        dim, block = self.dim, self.block
        if block is None:
            return self._abc_dims
        step = dim // math.gcd(dim, block)
        for name, size in ("bound_dim", self.bound_dim), ("key_dim", self._b_dim):
            if size % step:
                blocks = nearest_multiples(block, dim // math.gcd(*self._abc_dims), dim)
                raise ValueError(
                    f"With dim={dim} and block={block}, {name} must be a multiple of {step}, so "
                    f"that each block gets a whole share of it, but got {size}. The nearest "
                    f"possible is {nearest_multiples(size, step, size + step)}. These sizes allow "
                    f"block={blocks}. Without block, any sizes are allowed."
                )
        return -(-dim // block), *map(self._block_of, "abc")

    @torch.no_grad()
    def reset_parameters(self, generator: torch.Generator | None = None) -> None:
        """Draws a new random start.

        Args:
            generator: Draws the tensors. By default, torch's global generator does.
        """
        # Pruning and parametrizations rename P, Q and R, and may add parameters of other shapes.
        shape = self._parameter_shape()
        own = {name: tensor for name, tensor in self.named_parameters() if tensor.shape == shape}
        first, *others = own.values()
        draw(first, generator)
        for tensor in others:
            tensor.copy_(first)
        for name, tensor in own.items():
            tensor.mul_(self._start_scale(name))

    def _start_scale(self, name: str) -> float:
        return self._R_scale if "R" in re.split(r"[._]", name) else 1.0

    def _first_value(self, name: str, like: torch.Tensor) -> torch.Tensor:
        if name == "last_block":
            return like
        if self._start and self._start[0]._placement(like.device)[0].type != "meta":
            options: Any = {"block": self.block, "tied": self.tied, "dtype": like.dtype}
            return getattr(self.from_binding(self._start[0], device=like.device, **options), name)
        filled = [x / self._start_scale(n) for n, x in self.named_parameters() if not x.is_meta]
        return (filled[0] if filled else draw(like, None)) * self._start_scale(name)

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
        options = {"block": block, "tied": tied, **layer._key_option()}
        new = cls(layer.dim, layer.bound_dim, **options, device="meta", dtype=dtype)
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
        if math.prod(self._abc_dims) > _checks.max_elements():
            fix = f"A dense copy is over the size limit. For a random start, use {self}."
        return f"{layer} cannot be copied into a layer with {' and '.join(needs.values())}. {fix}"

    def _probe_blocks(self, layer: Binding) -> Tensors:
        """Reads all blocks at once, with inputs that hold the same unit vector in each block."""
        held = layer._held_tensor()
        like = self.P if held is None else held

        def repeated_units(side: str) -> torch.Tensor:
            units = like.new_ones(self._block_of(side)).diag()
            return self._join(units[:, None].expand(-1, len(self.P), -1), side)

        a, b, c = map(repeated_units, "abc")
        P = self._split(layer.bind(a[:, None], b), "c").permute(2, 0, 1, 3)
        Q = self._split(layer.unbind_a(c, b[:, None]), "a").permute(2, 3, 0, 1)
        R = self._split(layer.unbind_b(c, a[:, None]), "b").permute(2, 0, 3, 1)
        return P, Q, R

    def _acts_like(self, layer: Binding) -> bool:
        device, dtype = layer._placement(self.P.device)
        shape = 3, 4, max(self._abc_dims)
        noise = torch.randn(shape, generator=torch.Generator(), device="cpu")
        a, b, c = _dtypes.moved(noise, device, dtype)
        a, b, c = a[:, : self.dim], b[:, : self._b_dim], c[:, : self.bound_dim]
        results = [
            torch.cat([each.bind(a, b), unbind(each, c, b, "a"), unbind(each, c, a, "b")], -1)
            for each in (self, layer)
        ]
        tolerance = max(torch.finfo(dtype).eps, torch.finfo(self.P.dtype).eps) ** 0.5
        return bool((results[0] - results[1]).norm() <= tolerance * results[1].norm())

    def _options(self) -> dict[str, Any]:
        return {**super()._options(), "block": self.block, "tied": self.tied}
