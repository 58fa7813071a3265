"""Bindings that hold their tensors: ``c[k] = sum_ij P[i, j, k] a[i] b[j]``."""

import math
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._utils import _checks, _dtypes
from .._utils._interop import FillsPlaceholders
from ..kernels import _stored
from ..kernels._stored_portable import A, B, C, apply_matrices, join, outer_sums, split
from ._aggregate._arguments import Edges
from ._binding import Binding, Device, Tensors
from ._guards import other_side
from ._measurement import BlockMeasurement, Measurement, whitening_gains
from ._moments import Moments, ScoreMoments, noise_gains, score_moments, tensor_moments

# Whitening needs an eigendecomposition for each block of c, which is too slow for longer blocks.
_MAX_WHITENED = 2048


class StoredBind(Binding, FillsPlaceholders):
    """Contracts with stored tensors, dense or block-diagonal. A missing Q or R is P.

    Dense tensors are ``(dim, key_dim, bound_dim)``. Block-diagonal ones are ``(groups, a, b, c)``,
    where each group owns the same share of all three vectors, and the last group is padded if
    ``block`` does not divide ``dim``. A group's entries are contiguous, except where ``bound_dim``
    is a multiple of ``dim``. Then c holds runs of ``dim`` entries, with one block for each group.
    """

    P: Tensor
    Q: Tensor
    R: Tensor
    block: int | None = None

    # Which of Q and R are aliases, and of which tensor. Storing it only once keeps it shared
    # through .to(), loading, copying and pruning.
    _shared: tuple[str, ...] = ()
    _original = "P"

    @property
    def _R_scale(self) -> float:
        """If R is an alias, it is this multiple of the original. Both sides then have one gain."""
        return self._b_dim / self.dim

    def __getattr__(self, name: str) -> Any:
        if name not in self._shared:
            return super().__getattr__(name)
        original = getattr(self, self._original)
        return original * self._R_scale if name == "R" and self._R_scale != 1 else original

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Early releases pickled no _shared.
        own = {*state, *state["_parameters"], *state["_buffers"]}
        super().__setstate__({"_shared": tuple(sorted({"Q", "R"} - own)), **state})

    def _store(self, tensors: dict[str, Tensor]) -> None:
        self._shared = tuple(name for name in "QR" if name not in tensors)
        for name, tensor in tensors.items():
            if isinstance(tensor, nn.Parameter):
                self.register_parameter(name, tensor)
            else:
                self.register_buffer(name, tensor)
        if self.block and self.dim % self.block:
            # With padding, different dims have the same tensor shape. The shape of this empty
            # buffer makes loading a state dict of another dim fail.
            last_block = tensors["P"].new_empty(self.dim % self.block, 0, dtype=torch.uint8)
            self.register_buffer("last_block", last_block)

    def bind(self, a: Tensor, b: Tensor) -> Tensor:
        a, b, P = self._promoted(a, b, self.P)
        if self.block is None:
            return (a.unsqueeze(-1) * b.unsqueeze(-2)).flatten(-2) @ P.flatten(0, 1)
        return _stored.product(a, b, P, C, self.bound_dim, self._copies)

    def unbind_a(self, c: Tensor, b: Tensor) -> Tensor:
        return self._recover(c, b, "a", self.Q)

    def unbind_b(self, c: Tensor, a: Tensor) -> Tensor:
        return self._recover(c, a, "b", self.R)

    def frozen(self) -> "QuadraticBind":
        """A fixed copy with the same products, blocks and speed, and nothing to train or reset.

        It holds the tensors as they are now, after any pruning or parametrization.

        Raises:
            TypeError: If a subclass overrides a product, since the copy would not.

        Examples:
            >>> from torch_vsa import LearnableQuadraticBind
            >>> LearnableQuadraticBind(1024, block=8).frozen()
            QuadraticBind(dim=1024, bound_dim=1024, block=8)
        """
        if not self._follows_tensors():
            raise TypeError(
                f"{type(self).__name__} overrides a product, which a frozen copy would lose. To "
                "freeze only its tensors, use QuadraticBind(layer.P, layer.Q, layer.R, "
                "dim=layer.dim)."
            )
        self._refresh()
        aliases_of_P = set(self._shared if self._original == "P" else ())
        tensors = {name: getattr(self, name) for name in "PQR" if name not in aliases_of_P}
        return QuadraticBind(**tensors, dim=self.dim).train(self.training)

    def _adjoint(self, c: Tensor, key: Tensor, side: str) -> Tensor:
        self._refresh()
        return self._recover(c, key, side, self.P)

    def _bundle(self, a: Tensor, b: Tensor) -> Tensor:
        a, b, P = self._promoted(a, b, self.P)
        if self.block is None:
            return outer_sums(a, b, self.dim, self._b_dim).flatten(-3) @ P.flatten(0, 1)
        return _stored.bundle(a, b, P, self.bound_dim, self._copies)

    def _aggregate(self, a: Tensor, b: Tensor, weights: Tensor | None, edges: Edges) -> Tensor:
        if self.block is not None:
            self._refresh()
            x, y, P = self._promoted(a, b, self.P)
            layout = edges.indices(), edges.size, self.bound_dim, self._copies
            if (out := _stored.aggregate(x, y, P, weights, *layout)) is not None:
                return out
        return super()._aggregate(a, b, weights, edges)

    def _recover(self, c: Tensor, key: Tensor, side: str, tensor: Tensor) -> Tensor:
        c, key, tensor = self._promoted(c, key, tensor)
        wanted = A if side == "a" else B
        if self.block is not None:
            return _stored.product(key, c, tensor, wanted, self._size_of(side), self._copies)
        # Contracting c first shares the large product among all the keys that query it.
        matrix = nn.functional.linear(c, tensor.flatten(0, 1))
        matrix = matrix.unflatten(-1, (1, self.dim, self._b_dim))
        return self._join(apply_matrices(matrix, self._split(key, other_side(side)), wanted), side)

    def _promoted(self, x: Tensor, y: Tensor, tensor: Tensor) -> Tensors:
        _checks.same_device("The input", x, "the layer", tensor)
        if x.dtype == y.dtype == tensor.dtype:
            return x, y, tensor
        dtype = _dtypes.common_dtype(x, tensor)
        return x.to(dtype), y.to(dtype), tensor.to(dtype)

    @property
    def _copies(self) -> int:
        return 1 if self.block is None or self.bound_dim % self.dim else self.bound_dim // self.dim

    def _block_of(self, side: str) -> int:
        """How many entries of a, b or c belong to one group."""
        return self._size_of(side) * (self.block or self.dim) // self.dim

    def _split(self, x: Tensor, side: str) -> Tensor:
        """Cuts a, b or c into ``(..., groups, entries)``."""
        return split(x, self._block_of(side), self._copies if side == "c" else 1)

    def _join(self, x: Tensor, side: str) -> Tensor:
        return join(x, self._size_of(side), self._copies if side == "c" else 1)

    def _grouped(self, tensor: Tensor) -> Tensor:
        """``(groups, a, b, c)``, with zeros in the padding."""
        if self.block is None:
            return tensor.unsqueeze(0)
        if self.dim % self.block == 0:
            return tensor
        a, b, c = (self._split(tensor.new_ones(self._size_of(side)), side) for side in "abc")
        return tensor * (a[:, :, None, None] * b[:, None, :, None] * c[:, None, None])

    def _block_tensors(self) -> Tensors:
        """P, Q and R as ``(groups, a, b, c)``, whatever the layout. For training."""
        self._refresh()
        return self._grouped(self.P), self._grouped(self.Q), self._grouped(self.R)

    def _follows_tensors(self) -> bool:
        """Whether P, Q and R fully describe the layer, because no product has been overridden."""
        methods = ("bind", "unbind_a", "unbind_b", "bundle")
        return not any(_checks.is_overridden(self, name, StoredBind) for name in methods)

    def _with_tensor(self, P: Tensor) -> "StoredBind":
        """A layer of this layout that binds with another P."""
        layer = StoredBind(self.dim, self.bound_dim, key_dim=self._b_dim)
        layer.block = self.block
        layer._store({"P": P.view_as(self.P)})
        return layer

    def _tensors(self, device: torch.device, dtype: torch.dtype) -> Tensors:
        if self.block is None:
            return self.P, self.Q, self.R
        return super()._tensors(device, dtype)

    def _moments(self) -> tuple[Moments, Moments]:
        return tensor_moments(*self._block_tensors(), self._abc_dims)

    def _noise_gains(self) -> tuple[float, float]:
        P, Q, R = (tensor.detach().cpu().double() for tensor in self._block_tensors())
        gain_a, gain_b = noise_gains(P, Q, R, self._abc_dims).tolist()
        return gain_a, gain_b

    def _score_moments(self) -> ScoreMoments:
        return score_moments(*self._block_tensors()[:2], self.dim)

    def _measurement(self, keys: Tensor, side: str) -> Measurement:
        return StoredMeasurement(self, keys, side)

    def _mixing_width(self) -> int:
        return self._block_of("a")

    def _takes_any_dtype(self) -> bool:
        return True

    def _must_recover(self) -> bool:
        return False

    def _scratch_size(self) -> int:
        return self.dim * self._block_of("b")


class StoredMeasurement(BlockMeasurement[StoredBind]):
    """The measurement of a layer with stored tensors. A dense layer is a single block."""

    def whitened(self, c: Tensor) -> tuple[Self, Tensor]:
        """Whitens P instead of the keys, since training may scale the directions of c unevenly."""
        P = self._tensor()
        if P.shape[-1] > _MAX_WHITENED:
            return self, c
        rows = P.flatten(1, 2)
        energies, axes = torch.linalg.eigh(rows.mT @ rows)
        gains = whitening_gains(energies.flatten()).view_as(energies)
        mixing = axes * gains.unsqueeze(1) @ axes.mT
        c = torch.einsum("...gk,gkl->...gl", self._bound_in_blocks(c), mixing)
        c = self.layer._join(c, "c")
        return type(self)(self.layer._with_tensor(rows @ mixing), self.keys, self.side), c

    @property
    def _block(self) -> int:
        return self.layer._block_of(self.side)

    def _bound_in_blocks(self, c: Tensor) -> Tensor:
        return self.layer._split(c, "c")

    def _matrices(self) -> Tensor:
        equation = "gijk,...gj->...gki" if self.side == "a" else "gijk,...gi->...gkj"
        keys = self.layer._split(self.keys, other_side(self.side))
        return torch.einsum(equation, self._tensor(), keys)

    def _tensor(self) -> Tensor:
        self.layer._refresh()
        return self.layer._grouped(self.layer.P).to(self.keys.dtype)


def floating(dtype: torch.dtype | None) -> torch.dtype:
    dtype = dtype or torch.get_default_dtype()
    if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
        raise TypeError(f"dtype must be a real floating type such as torch.float32, not {dtype!r}.")
    return dtype


def draw(tensor: Tensor, generator: torch.Generator | None) -> Tensor:
    """Fills a tensor with Gaussian numbers, at the variance that makes P = Q unbiased."""
    _checks.generator(generator)
    if tensor.is_meta:
        return tensor
    device = tensor.device if generator is None else generator.device
    noise = torch.randn(tensor.shape, generator=generator, device=device, dtype=tensor.dtype)
    return tensor.copy_(noise.div_((tensor.shape[-2] * tensor.shape[-1]) ** 0.5))


def check_tensors(P: Tensor, *, allow_blocks: bool = False, **others: Tensor) -> None:
    for name, tensor in {"P": P, **others}.items():
        _checks.real_tensor(name, tensor)
        shape = tuple(tensor.shape)
        in_blocks = allow_blocks and len(shape) == 4
        if len(shape) != 3 + in_blocks or 0 in shape:
            or_blocks = ", with or without a first axis for blocks" if allow_blocks else ""
            raise ValueError(
                f"{name} must have shape (dim, key_dim, bound_dim), indexed by a, b and c"
                f"{or_blocks}, but has shape {shape}."
            )
        if shape != P.shape:
            raise ValueError(f"{name} must have P's shape {tuple(P.shape)}, but has {shape}.")


class QuadraticBind(StoredBind):
    """A binding by fixed tensors of your own, of which it keeps copies as buffers.

    Args:
        P: `(dim, key_dim, bound_dim)`. It binds: `c[k] = sum(P[i, j, k] * a[i] * b[j])`. For a
            block-diagonal layer it has a first axis for the blocks, as in
            `LearnableQuadraticBind`, and the other axes have the three sizes of one block.
        Q: The same shape, by default P. It unbinds: `a[i] = sum(Q[i, j, k] * b[j] * c[k])`.
        R: The same for b: `b[j] = sum(R[i, j, k] * a[i] * c[k])`. By default it is
            `key_dim / dim` times P, which is unbiased whenever Q = P is.
        dim: The size of a, if the last block is shorter than the others.
        device: Where the tensors are held.
        dtype: Their floating-point type.

    Examples:
        >>> QuadraticBind(torch.ones(2, 2, 1))(torch.tensor([1, 2]), torch.tensor([3, 4]))
        tensor([21.])
        >>> QuadraticBind(torch.ones(3, 4, 4, 8), dim=10)
        QuadraticBind(dim=10, bound_dim=20, block=4)
    """

    def __init__(
        self,
        P: Tensor,
        Q: Tensor | None = None,
        R: Tensor | None = None,
        *,
        dim: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        others = {name: tensor for name, tensor in (("Q", Q), ("R", R)) if tensor is not None}
        check_tensors(P, allow_blocks=True, **others)
        dim = _checked_dim(dim, P)
        key_dim, bound_dim = (size * dim // P.shape[-3] for size in P.shape[-2:])
        super().__init__(dim, bound_dim, key_dim=key_dim)
        self.block = P.shape[1] if P.ndim == 4 else None
        dtype = floating(dtype or _dtypes.common_dtype(P, *others.values()))
        device = P.device if device is None else device
        given = {name: _checks.plain(x).detach() for name, x in {"P": P, **others}.items()}
        self._store({name: _copied(tensor, device, dtype) for name, tensor in given.items()})

    def _options(self) -> dict[str, Any]:
        return super()._options() | ({"block": self.block} if self.block else {})


def _checked_dim(dim: int | None, P: Tensor) -> int:
    most = P.shape[:-2].numel()
    least = most - P.shape[1] + 1 if P.ndim == 4 else most
    dim = most if dim is None else _checks.count("dim", dim)
    if not least <= dim <= most:
        allowed = f"from {least} to {most}" if least < most else most
        raise ValueError(f"For P of shape {tuple(P.shape)}, dim must be {allowed}, but got {dim}.")
    if dim % (step := P.shape[-3] // math.gcd(*P.shape[-3:])):
        raise ValueError(
            f"For P of shape {tuple(P.shape)}, dim must be a multiple of {step}, so that the last "
            f"block has whole sizes for b and c too, but got {dim}."
        )
    return dim


def _copied(tensor: Tensor, device: Device, dtype: torch.dtype) -> Tensor:
    return _dtypes.moved(tensor, device, dtype).clone(memory_format=torch.contiguous_format)


class RandomQuadraticBind(StoredBind):
    """One tensor, drawn once from `N(0, 1 / (key_dim * bound_dim))` and kept in the state dict.

    It is both P and Q. R is `key_dim / dim` times as large, so that both sides are unbiased.

    Args:
        dim: The size of a.
        bound_dim: The size of c. By default `dim`.
        key_dim: The size of b. By default `dim`.
        generator: Draws the tensors. By default, torch's global generator does.
        device: Where the tensors are held.
        dtype: Their floating-point type.

    Examples:
        >>> list(RandomQuadraticBind(8, generator=torch.Generator().manual_seed(0)).state_dict())
        ['P']
    """

    _marked = "P"

    def __init__(
        self,
        dim: int,
        bound_dim: int | None = None,
        *,
        key_dim: int | None = None,
        generator: torch.Generator | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(dim, bound_dim, key_dim=key_dim)
        dtype = floating(dtype)
        _checks.size_limit(
            f"RandomQuadraticBind({self.dim}, {self.bound_dim})",
            math.prod(self._abc_dims),
            "Use OctonionBind or LearnableQuadraticBind with block=8",
            dtype,
        )
        P = torch.empty(self._abc_dims, device=device, dtype=dtype)
        self._store({"P": draw(P, generator)})

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draws P if `to_empty` has left it without values. Otherwise P stays as it is."""
        if not self.P.is_meta and self.P.isnan().all():
            draw(self.P, None)

    def _first_value(self, name: str, like: Tensor) -> Tensor:
        return draw(like, None)
