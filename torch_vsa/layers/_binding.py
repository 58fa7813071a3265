"""The base class of all layers, and the methods that it derives from the three products."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from .._utils import _checks, _dtypes
from .._utils._attributes import offer_attributes
from ._aggregate import _chunked
from ._aggregate._arguments import Edges, checked
from ._guards import check_vectors, fitted, guard, is_symbolic, record, with_open_axes
from ._inheritance import in_training_mode, withhold_formulas
from ._measurement import Measurement
from ._moments import Moments, ScoreMoments, noise_gains, score_moments, tensor_moments
from ._scan import checked_scan, loop

Device = torch.device | str | int | None
Tensors = tuple[Tensor, Tensor, Tensor]

_HAVE_KEYS = (
    "Blocks of up to 8, HurwitzRadonBind, HRR at bound_dim=dim, VTB and the tensor product do. "
    "Any bilinear layer can use decode.least_squares."
)


class Powers(ABC):
    """Unitary keys that commute, and so have real powers.

    Each key is given by ``count`` angles, and ``bind(key(x), key(y)) == key(x + y)``.
    """

    count: int

    @abstractmethod
    def key(self, angles: Tensor) -> Tensor:
        """``(..., count)`` to ``(..., dim)``."""

    @abstractmethod
    def phasors(self, c: Tensor) -> tuple[Tensor, Tensor]:
        """``(..., dim)`` to a real and an imaginary part, each ``(..., count)``.

        For ``key(angles)`` they are the cosines and sines. For any c, the dot product with
        ``key(angles)`` grows with ``sum(real * cos(angles) + imaginary * sin(angles))``.
        """


class Binding(nn.Module, ABC):
    """Packs a pair of vectors into one, from which either can be recovered given the other.

    This is the base of all layers. A subclass writes `bind`, `unbind_a` and `unbind_b`, and
    inherits the rest. They are called with checked tensors of one floating dtype, whose leading
    axes broadcast.

    Args:
        dim: The size of a.
        bound_dim: The size of c. By default `dim`.
        key_dim: The size of b. By default `dim`.

    Attributes:
        bilinear: Set it to False in a subclass that is not linear in each argument.
        inherits_formulas: In a subclass of one of our layers that overrides a product, whether
            it keeps the parent's `unitary`, `dual`, error formulas and closed-form decoding. Set
            it to True if the subclass only logs, or adds dropout or noise while training. If it is
            None, the subclass keeps them while its products give the parent's results.

    Examples:
        >>> class Product(Binding):
        ...     def bind(self, a, b): return a * b
        ...     def unbind_a(self, c, b): return c * b
        ...     def unbind_b(self, c, a): return c * a
        >>> Product(4).bundle(torch.ones(3, 4), torch.ones(3, 4))
        tensor([3., 3., 3., 3.])
    """

    bilinear: ClassVar[bool] = True
    inherits_formulas: ClassVar[bool | None] = None

    key_dim: int
    _unequal_key_dim: int | None = None  # It is None if keys have the size `dim`.

    def __init__(
        self, dim: int, bound_dim: int | None = None, *, key_dim: int | None = None
    ) -> None:
        super().__init__()
        self.dim = _checks.count("dim", dim)
        self.bound_dim = self.dim if bound_dim is None else _checks.count("bound_dim", bound_dim)
        if key_dim is not None and (key_dim := _checks.count("key_dim", key_dim)) != self.dim:
            self._unequal_key_dim = key_dim
        offer_attributes(self, key_dim=self._b_dim)
        self._device: torch.device | None = None
        self._dtype: torch.dtype | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        offer_attributes(self, key_dim=self._b_dim)  # Early releases pickled no key_dim.

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        guard(cls)
        withhold_formulas(cls, Binding)  # type: ignore[type-abstract]

    @abstractmethod
    def bind(self, a: Tensor, b: Tensor) -> Tensor:
        """Packs a and b into c, `(..., bound_dim)`. Leading axes broadcast.

        Args:
            a: `(..., dim)`, such as a value.
            b: `(..., key_dim)`, such as its key.
        """

    @abstractmethod
    def unbind_a(self, c: Tensor, b: Tensor) -> Tensor:
        """Estimates the a that was bound to `b` in `c`, as `(..., dim)`.

        Args:
            c: `(..., bound_dim)`. For several keys, pass `c.unsqueeze(-2)`.
            b: `(..., key_dim)`.
        """

    @abstractmethod
    def unbind_b(self, c: Tensor, a: Tensor) -> Tensor:
        """Estimates the b that was bound to `a` in `c`, as `(..., key_dim)`.

        Args:
            c: `(..., bound_dim)`.
            a: `(..., dim)`.
        """

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        """The same as `bind`.

        Args:
            a: Values, `(..., dim)`.
            b: Keys, `(..., key_dim)`.
        """
        return self.bind(a, b)

    def bundle(self, a: Tensor, b: Tensor, weights: Tensor | None = None) -> Tensor:
        """Binds each pair and sums over the pairs, to `(..., bound_dim)`.

        Args:
            a: `(..., pairs, dim)`.
            b: `(..., pairs, key_dim)`.
            weights: `(..., pairs)`, to scale the pairs. Booleans mask them, even if they hold NaN.

        Examples:
            >>> from torch_vsa import OctonionBind
            >>> OctonionBind(64).bundle(torch.randn(5, 3, 64), torch.randn(3, 64)).shape
            torch.Size([5, 64])
        """
        if is_symbolic(a, b, weights):
            return record(self, Binding.bundle, a, b, weights)
        check_vectors(self, "a", a, "a", paired=True)
        check_vectors(self, "b", b, "b", paired=True)
        a, b = fitted("a", a, "b", b)
        self._refresh()
        if weights is None:
            return with_open_axes(self._bundle(a, b), a, b)
        _checks.pair_weights(
            weights, "a and b", (*_checks.leading_axes(a.shape, b.shape), self.dim)
        )
        weights = _checks.plain(weights)
        _checks.same_device("weights", weights, "a", a)
        if weights.dtype == torch.bool:
            return with_open_axes(self._masked_bundle(a, b, weights), a, b, weights.unsqueeze(-1))
        dtype = _dtypes.common_dtype(a, weights)
        a, b, weights = a.to(dtype), b.to(dtype), weights.to(dtype).unsqueeze(-1)
        if self.bilinear:
            return with_open_axes(self._bundle(a * weights, b), a, b, weights)
        return (self.bind(a, b) * weights).sum(-2)

    def aggregate(
        self,
        a: Tensor,
        b: Tensor,
        edge_index: Tensor,
        edge_type: Tensor,
        *,
        weights: Tensor | None = None,
        size: int | None = None,
    ) -> Tensor:
        """Binds each edge's source to its type, and sums at its target.

        `out[t]` is the sum of `weights[e] * bind(a[source[e]], b[edge_type[e]])` over the edges `e`
        into `t`. Neither the forward nor the backward pass stores a vector for each edge, unless
        `bind` is your own and draws random numbers or updates a buffer.

        Args:
            a: A vector for each source node.
            b: A vector for each type of edge.
            edge_index: The sources and then the targets, in any order of edges.
            edge_type: Each edge's row of `b`. An edge with -1 here or in `edge_index` is left out.
            weights: Scale the edges. Boolean ones mask them, even if their vectors hold NaN.
            size: The number of targets. By default it is that of the sources, or the one that a
                PyTorch Geometric `EdgeIndex` declares.

        Shape:
            - a: `(..., nodes, dim)`, b: `(..., types, key_dim)`, weights: `(..., edges)`
            - edge_index: `(2, edges)`, edge_type: `(edges,)`
            - Output: `(..., size, bound_dim)`

        Raises:
            IndexError: If an index is out of range.

        Examples:
            >>> from torch_vsa import HadamardBind
            >>> a, b = torch.tensor([[1.0], [2.0], [3.0]]), torch.tensor([[10.0], [100.0]])
            >>> edge_index = torch.tensor([[0, 1, 2], [2, 2, 0]])
            >>> HadamardBind(1).aggregate(a, b, edge_index, torch.tensor([0, 1, 0])).tolist()
            [[30.0], [0.0], [210.0]]
        """
        if is_symbolic(a, b) or is_symbolic(edge_index, edge_type):
            options = {"weights": weights, "size": size}
            return record(self, Binding.aggregate, a, b, edge_index, edge_type, **options)
        return self._aggregate(*checked(self, a, b, edge_index, edge_type, weights, size))

    def scan(
        self,
        a: Tensor,
        b: Tensor,
        *,
        left: Tensor | None = None,
        gates: Tensor | None = None,
        initial: Tensor | None = None,
    ) -> Tensor:
        """Runs the recurrence `h[t] = gates[t] * bind(h[t - 1], b[t]) + a[t]` along a sequence.

        The layer must have equal sizes. The state is accumulated in at least float32. Keys that are
        not `unitary` make it grow or shrink exponentially.

        Args:
            a: What is added to the state at each step.
            b: The keys that turn the state.
            left: Keys for the other side. The bind becomes `unbind_b(bind(h, b[t]), left[t])`.
            gates: Scale the turned state. By default they are 1.
            initial: The state before the first step, which is zero by default. To carry on from an
                earlier result `h`, pass `h[..., -1, :]`. With 16-bit inputs, start from a float32
                state. The results are then float32, and are not rounded between calls.

        Shape:
            - a, b and left: `(..., steps, dim)`. Gates broadcast to that.
            - initial: `(..., dim)`
            - Output: `(..., steps, dim)`, the state after each step.

        Examples:
            >>> from torch_vsa import HadamardBind
            >>> a, b = torch.ones(4, 1), torch.full((4, 1), 2.0)
            >>> HadamardBind(1).scan(a, b).tolist()
            [[1.0], [3.0], [7.0], [15.0]]
        """
        if is_symbolic(a, b) or is_symbolic(left, gates, initial):
            return record(self, Binding.scan, a, b, left=left, gates=gates, initial=initial)
        require_rebinding(self, "scan")
        self._refresh()
        return checked_scan(self, a, b, left, gates, initial)

    def tensors(self, *, device: Device = None, dtype: torch.dtype | None = None) -> Tensors:
        """The paper's P, Q and R, each `(dim, key_dim, bound_dim)` and indexed `[i, j, k]`.

        Args:
            device: By default the layer's.
            dtype: By default the layer's.

        Raises:
            ValueError: If each would hold more than 2**28 numbers.
        """
        require_bilinear(self, "has no tensors")
        own_device, own_dtype = self._placement(device)
        dtype = dtype or own_dtype
        _checks.size_limit(
            f"{type(self).__name__}({self.dim}).tensors()",
            math.prod(self._abc_dims),
            "The layer works without them. To learn at this size, use "
            f"LearnableQuadraticBind({self.dim}, block=8)",
            dtype,
        )
        self._refresh()
        with _dtypes.without_autocast(own_device):
            P, Q, R = (_dtypes.moved(x, device, dtype) for x in self._tensors(own_device, dtype))
        return P, Q, R

    def unitary(self, b: Tensor) -> Tensor:
        """The nearest key that unbinds exactly: `unbind_a(bind(a, key), key) == a`.

        Args:
            b: `(..., key_dim)`.

        Raises:
            NotImplementedError: Unless the layer is blocks of up to 8, `HurwitzRadonBind`, HRR at
                `bound_dim == dim`, VTB or the tensor product.
        """
        if is_symbolic(b):
            return record(self, Binding.unitary, b)
        check_vectors(self, "b", b, "b")
        b, dtype = _checks.plain(b), _dtypes.common_dtype(b)
        with _dtypes.without_autocast(b.device):
            key = self._unitary(b.to(_dtypes.at_least_single(dtype)))
        return with_open_axes(key.to(dtype), b)

    def dual(self, key: Tensor, noise: float = 0.0) -> Tensor:
        """The key that undoes binding with `key`, on either side.

        It exists for the same layers as `unitary`.

        Args:
            key: A b for `unbind_a`, `(..., key_dim)`, or an a for `unbind_b`, `(..., dim)`. A part
                of it that is zero has erased that part of the other, which is recovered as zero.
            noise: The variance of the noise on each entry of c, which is used as a ridge penalty.

        Examples:
            >>> from torch_vsa import OctonionBind
            >>> layer, (a, b) = OctonionBind(64), torch.randn(2, 64)
            >>> torch.allclose(layer.unbind_a(layer(a, b), layer.dual(b)), a, atol=1e-4)
            True
        """
        if is_symbolic(key):
            return record(self, Binding.dual, key, noise)
        _checks.real_tensor("key", key)
        check_vectors(self, "key", key, "a" if key.shape[-1:] == (self.dim,) else "b")
        key = _checks.plain(key)
        noise, dtype = _checks.non_negative("noise", noise), _dtypes.common_dtype(key)
        with _dtypes.without_autocast(key.device):
            dual = self._dual(key.to(_dtypes.at_least_single(dtype)), noise)
        return with_open_axes(dual.to(dtype), key)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._options().items())

    # A family MUST override the three products, and this method if it takes other arguments.

    def _options(self) -> dict[str, Any]:
        """The constructor's arguments as plain values, for `repr` and for layer files."""
        return {"dim": self.dim, "bound_dim": self.bound_dim, **self._key_option()}

    # A family MAY override these with faster code that gives the same results. The arguments have
    # been checked. A subclass that overrides a product gets these general versions back.

    def _bundle(self, a: Tensor, b: Tensor) -> Tensor:
        return self.bind(a, b).sum(-2)

    def _masked_bundle(self, a: Tensor, b: Tensor, mask: Tensor) -> Tensor:
        mask = mask.unsqueeze(-1)
        a, b = torch.where(mask, a, 0), torch.where(mask, b, 0)
        return self._bundle(a, b) if self.bilinear else (self.bind(a, b) * mask).sum(-2)

    def _aggregate(self, a: Tensor, b: Tensor, weights: Tensor | None, edges: Edges) -> Tensor:
        return _chunked.aggregate(self, a, b, weights, edges)

    def _scan_steps(
        self, a: Tensor, b: Tensor, left: Tensor | None, gates: Tensor | None, initial: Tensor
    ) -> Tensor:
        return loop(self, a, b, left, gates, initial)

    def _adjoint(self, c: Tensor, key: Tensor, side: str) -> Tensor:
        """The transpose of binding with ``key``, applied to ``c``. Unbinding may differ from it."""
        lead = _checks.leading_axes(c.shape, key.shape)

        def bind_to_key(value: Tensor) -> Tensor:
            return self.bind(value, key) if side == "a" else self.bind(key, value)

        with torch.inference_mode(False):
            key = key.clone()
            zeros = key.new_zeros(*lead, self._size_of(side))
            bound, transpose = torch.func.vjp(bind_to_key, zeros)[:2]
            return transpose(c.expand_as(bound).clone())[0]

    def _tensors(self, device: torch.device, dtype: torch.dtype) -> Tensors:
        held = self._held_tensor()
        dtype = dtype if held is None else held.dtype
        a, b, c = (torch.eye(size, device=device, dtype=dtype) for size in self._abc_dims)
        return (
            self.bind(a[:, None], b),
            self.unbind_a(c, b[:, None]).permute(2, 0, 1).contiguous(),
            self.unbind_b(c, a[:, None]).permute(0, 2, 1).contiguous(),
        )

    def _streams(self, a: Tensor, b: Tensor, mask: Tensor | None = None) -> bool:
        """Whether bundling these needs no temporaries, and never reads a pair that is masked."""
        return False

    def _scratch_size(self) -> int:
        """The size of the temporaries of one bundle, which callers use to choose chunk sizes."""
        return self.dim * self._b_dim

    # A family MAY override these where it has a formula. `_inheritance.py` decides whether a
    # subclass that overrides a product keeps them.

    def _unitary(self, b: Tensor) -> Tensor:
        raise NotImplementedError(
            f"{self} has no formula for keys that unbind exactly. {_HAVE_KEYS}"
        )

    def _dual(self, key: Tensor, noise: float) -> Tensor:
        raise NotImplementedError(f"{self} has no formula for the dual of a key. {_HAVE_KEYS}")

    def _powers(self, directions: Tensor) -> Powers:
        """Keys with real powers. The Gaussian ``directions`` pick any free axes of rotation."""
        raise NotImplementedError(
            f"{self} has no keys whose real powers commute. Use OctonionBind, QuaternionBind, "
            "ComplexBind or HRRBind, with bound_dim=dim and dim of at least 3."
        )

    def _measurement(self, keys: Tensor, side: str) -> Measurement:
        """The linear map from values to their bundle with ``keys``, which the decoders work on."""
        return Measurement(self, keys, side)

    def _moments(self) -> tuple[Moments, Moments]:
        """The sums that give the exact errors of recovering a and b."""
        with torch.no_grad():
            return tensor_moments(*self.tensors(device="cpu", dtype=torch.float64), self._abc_dims)

    def _noise_gains(self) -> tuple[float, float]:
        """What noise as strong as a bundle of one pair adds to the errors of a and b."""
        with torch.no_grad():
            tensors = self.tensors(device="cpu", dtype=torch.float64)
            gain_a, gain_b = noise_gains(*tensors, self._abc_dims).tolist()
        return gain_a, gain_b

    def _score_moments(self) -> ScoreMoments:
        """The sums that give the error rate of `Cleanup`."""
        with torch.no_grad():
            return score_moments(*self.tensors(device="cpu", dtype=torch.float64)[:2], self.dim)

    def _mixing_width(self) -> int:
        """The length of the runs of coordinates that the products never mix with other ones."""
        return self.dim

    def _takes_any_dtype(self) -> bool:
        """Whether inputs may differ in dtype from the layer's tensors."""
        return False

    def _must_recover(self) -> bool:
        """Whether `check_binding` may expect unbinding to work, whatever the stored tensors."""
        return True

    # A family MUST NOT override these. They are services for the rest of the package.

    @property
    def _b_dim(self) -> int:
        """`key_dim`, which the package never reads, since a subclass may use that name itself."""
        return self._unequal_key_dim or self.dim

    @property
    def _abc_dims(self) -> tuple[int, int, int]:
        """The sizes of a, b and c."""
        return self.dim, self._b_dim, self.bound_dim

    def _size_of(self, side: str) -> int:
        """The size of ``side``, which is "a", "b" or "c"."""
        return self._abc_dims["abc".index(side)]

    def _key_option(self) -> dict[str, Any]:
        """`key_dim` as a keyword argument, or nothing if it is the default."""
        return {"key_dim": self._unequal_key_dim} if self._unequal_key_dim else {}

    def _held_tensor(self) -> Tensor | None:
        for tensor in _dtypes.held_by(self):  # torch 2.6 cannot compile next() with a default.
            return tensor
        return None

    def _placement(self, wanted: Device = None) -> tuple[torch.device, torch.dtype]:
        """The layer's device and dtype. A layer without tensors takes the ``wanted`` device."""
        like = self._held_tensor()
        if like is not None:
            return like.device, like.dtype
        like = next(self.buffers(), None)  # Such as a permutation.
        if like is None:
            device = self._device if wanted is None else wanted
            like = torch.empty(0, device=device, dtype=torch.uint8)
        return like.device, self._dtype or torch.get_default_dtype()

    def _working_dtype(self, *tensors: Tensor) -> torch.dtype:
        """The dtype in which an algorithm should call this layer on such tensors."""
        held = self._held_tensor()
        if held is not None and not self._takes_any_dtype():
            return held.dtype
        return _dtypes.at_least_single(_dtypes.common_dtype(*tensors, *_dtypes.held_by(self)))

    def _refresh(self) -> None:
        """Recomputes pruned and weight-normalised tensors, as torch does only for ``forward``."""
        for hook in self._forward_pre_hooks.values():
            if isinstance(hook, (BasePruningMethod, SpectralNorm, WeightNorm)):
                hook(self, None)

    def _in_training_mode(self) -> "Binding":
        """The layer from which encoders get their keys, so that `eval()` cannot change them."""
        return in_training_mode(self)

    @property
    def _itself(self) -> Self:
        """Lets an fx graph that was traced from this very layer refer to it as an attribute."""
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # A layer without tensors remembers .to() and .double(), so that tensors() can follow them.
        if self._held_tensor() is None:
            try:
                like = fn(torch.empty(0, device=self._device, dtype=self._dtype))
            except NotImplementedError:  # Torch refuses to copy from the meta device.
                like = fn(torch.empty(0, device="cpu", dtype=self._dtype))
            self._device, self._dtype = like.device, like.dtype
        return super()._apply(fn, recurse)


def require_binding(layer: Any) -> None:
    if not isinstance(layer, Binding):
        raise TypeError(
            f"layer must be a Binding such as OctonionBind(512), but got {type(layer).__name__}."
        )


def require_bilinear(layer: Any, consequence: str) -> None:
    require_binding(layer)
    if not layer.bilinear:
        raise TypeError(
            f"{type(layer).__name__} is not bilinear, so it {consequence}. "
            "Use a bilinear layer such as OctonionBind."
        )


def require_rebinding(layer: Binding, user: str) -> None:
    if layer.bound_dim != layer.dim:
        raise ValueError(
            f"{user} binds the results of earlier binds, so it needs bound_dim == dim, but got "
            f"{layer}. Use a layer such as OctonionBind({layer.dim})."
        )
    if layer._b_dim != layer.dim:
        raise ValueError(
            f"{user} uses values or bound vectors as keys, so it needs key_dim == dim, but got "
            f"{layer}. Use a layer such as OctonionBind({layer.dim})."
        )
