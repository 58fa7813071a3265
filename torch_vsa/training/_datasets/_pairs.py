"""Where the pairs (a, b) come from: Gaussian noise, files, a subclass's `sample` or a loader."""

import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from ..._pickled_names import keeps_pickled_name
from ..._utils import _checks, _dtypes
from ...layers._binding import Binding
from ...layers._quadratic import StoredBind
from .._seeding import seeded_generator
from ._matrix_files import read_matrix

_MIN_ROWS = 10
_TEST_BUNDLES, _TEST_BATCH = 4096, 256
NOISE_STREAM = 2**20  # No other generator is seeded with this number.

# With at most this many keys per dimension, a layer does not generalise: on held-out keys it does
# worse than predicting their mean. So by default, no key of such a small set is held out.
_MAX_ROLES_PER_DIM = 2

Pair = tuple[Tensor, Tensor]
Shape = tuple[int, ...]  # The bundles, the pairs, and the sizes of a and b, or one size for both.
Estimator = Callable[[Tensor, Tensor], Pair]


def round_trip(
    layer: Binding,
    a: Tensor,
    b: Tensor,
    noise: float = 0.0,
    generator: torch.Generator | None = None,
) -> Pair:
    """Bundles the pairs, adds this share of noise, and then unbinds every a and every b."""
    c = layer.bundle(a, b).unsqueeze(-2)
    if noise:
        # The power is not detached. Otherwise the gradient would favour an ever larger bundle.
        dtype = _dtypes.at_least_single(c.dtype)
        deviation = torch.linalg.vector_norm(c, dtype=dtype) * (noise / c.numel()) ** 0.5
        device = c.device if generator is None else generator.device
        gaussian = torch.randn(c.shape, generator=generator, device=device, dtype=dtype)
        c = c + (deviation * gaussian.to(c.device)).to(c.dtype)
    return layer.unbind_a(c, b), layer.unbind_b(c, a)


def repeatable_round_trip(layer: Binding, noise: float) -> Estimator:
    """A `round_trip` whose calls draw the same sequence of noise as those of any other."""
    return partial(round_trip, layer, noise=noise, generator=seeded_generator(0, NOISE_STREAM))


@keeps_pickled_name
@dataclass(frozen=True)
class VectorDataset:
    """A user's vectors, divided by ``scale`` to a mean square of 1, and split for validation."""

    training: Tensor
    held_out: Tensor
    scale: float
    variance: float  # The variance of the held-out rows.
    checksum: int
    # Whether the rows are roles: a fixed set of keys. Both splits then hold all of them, and a
    # bundle only repeats a role if it has more pairs than there are roles.
    are_roles: bool = False

    @cached_property
    def mean(self) -> Tensor:
        return self.training.mean(0)

    def draw(self, bundles: int, pairs: int, generator: torch.Generator, held_out: bool) -> Tensor:
        pool, device = self.held_out if held_out else self.training, generator.device
        drawing: dict[str, Any] = {"generator": generator, "device": device}
        if self.are_roles:  # Each bundle takes consecutive entries of one permutation.
            starts = torch.randint(len(pool), (bundles, 1), **drawing)
            runs = (starts + torch.arange(pairs, device=device)) % len(pool)
            picks = torch.randperm(len(pool), **drawing)[runs]
        else:
            picks = torch.randint(len(pool), (bundles, pairs), **drawing)
        return pool[picks.cpu()].to(device)


def _split_rows(matrix: Tensor, path: str, key: str, holdout: float) -> VectorDataset:
    """Normalises and splits the rows. With a ``holdout`` of 0, they are treated as roles.

    ``key`` is the name of the setting that gave ``holdout``, for error messages.
    """
    held = round(len(matrix) * holdout)
    if holdout and (len(matrix) < _MIN_ROWS or min(held, len(matrix) - held) < 2):
        raise ValueError(
            f"{path} has too few rows: {len(matrix)}. It needs at least {_MIN_ROWS}, and "
            f"{key}={holdout} must leave at least 2 for training and 2 held out. Each row is one "
            "vector."
        )
    if not holdout and not matrix.any():
        raise ValueError(f"All keys in {path} are zero. Each row must be one key.")
    scale = float(matrix.norm()) / matrix.numel() ** 0.5
    if scale and not 1e-15 < scale < 1e15:
        raise ValueError(
            f"The entries of {path} have a typical size of {scale:.0e}. Rescale them to be nearer "
            "to 1."
        )
    checksum = zlib.crc32(matrix.numpy().data)
    order = torch.randperm(len(matrix), generator=seeded_generator())
    matrix = matrix.div_(scale or 1).float()[order]
    held_out = matrix[:held] if holdout else matrix
    variance = float(held_out.var(0, correction=0).mean())
    if variance < 1e-12:
        if holdout:
            raise ValueError(
                f"The held-out rows of {path} are all equal: there is nothing to learn."
            )
        variance = 1  # A single key has no variance, so its mean square is used.
    return VectorDataset(matrix[held:], held_out, scale, variance, checksum, are_roles=not holdout)


@keeps_pickled_name
@dataclass(frozen=True)
class PairSource:
    """Samples values and keys, and measures errors on them. A side that is None is Gaussian."""

    values: VectorDataset | None = None
    keys: VectorDataset | None = None

    @property
    def is_gaussian(self) -> bool:
        return self.values is None

    @property
    def dim(self) -> int | None:
        """The width of the user's vectors, if there are any."""
        return self.values.training.shape[1] if self.values else None

    @property
    def key_dim(self) -> int | None:
        return self.keys.training.shape[1] if self.keys else None

    def draw(self, shape: Shape, generator: torch.Generator, *, held_out: bool = False) -> Pair:
        """Draws a and b on the generator's device."""
        bundles, pairs, *sizes = shape

        def draw_side(rows: VectorDataset | None, size: int) -> Tensor:
            if rows is None:
                return torch.randn(
                    bundles, pairs, size, generator=generator, device=generator.device
                )
            return rows.draw(bundles, pairs, generator, held_out)

        return draw_side(self.values, sizes[0]), draw_side(self.keys, sizes[-1])

    def with_splits_swapped(self) -> "PairSource":
        """A source that trains on the held-out rows, and measures on the training rows."""
        sides = self.values, self.keys
        return PairSource(
            *(x and replace(x, training=x.held_out, held_out=x.training) for x in sides)
        )

    def errors(self, estimates: Sequence[Tensor], a: Tensor, b: Tensor) -> Tensor:
        """Both mean squared errors, each divided by the variance of its side."""
        sides = zip(estimates, (a, b), "ab", strict=True)
        return torch.stack([mse_loss(x, truth) / self.variance(side) for x, truth, side in sides])

    def rows(self, side: str) -> VectorDataset | None:
        return self.values if side == "a" else self.keys

    def variance(self, side: str) -> float:
        return rows.variance if (rows := self.rows(side)) else 1

    @torch.no_grad()
    def held_out_errors(
        self, estimator: Estimator, pairs: int, layer: Binding, like: Tensor | None = None
    ) -> tuple[float, float]:
        """Both errors, always on the same bundles, so that small differences are not noise."""
        errors, shape = [], (_TEST_BATCH, pairs, *layer._abc_dims[:2])
        for batch in range(_TEST_BUNDLES // _TEST_BATCH):
            a, b = self.draw(shape, seeded_generator(batch), held_out=True)
            a, b = (a, b) if like is None else (a.to(like), b.to(like))
            errors.append(self.errors(estimator(a, b), a, b))
        error_a, error_b = torch.stack(errors).mean(0).tolist()
        return error_a, error_b

    @property
    def checksums(self) -> list[int | None]:
        return [rows.checksum if rows else None for rows in (self.values, self.keys)]


@keeps_pickled_name
@dataclass(frozen=True, kw_only=True)
class HookPairSource(PairSource):
    """Pairs from a subclass's `sample` hook, which may in turn sample the user's vectors."""

    sample: Callable[[int, torch.Generator, bool], Pair]

    @property
    def is_gaussian(self) -> bool:
        return False

    @torch.no_grad()
    def draw(self, shape: Shape, generator: torch.Generator, *, held_out: bool = False) -> Pair:
        a, b = self.sample(shape[0], generator, held_out)
        return a.detach(), b.detach()


def load_pairs(settings: Mapping[str, Any]) -> PairSource:
    if _checks.choice("data.kind", settings["data.kind"], ("gaussian", "vectors")) == "gaussian":
        if any(settings.get(f"data.{key}") is not None for key in ("path", "keys")):
            raise ValueError(
                "data.path and data.keys are only read with data=vectors. Add that setting."
            )
        return PairSource()
    if (path := settings["data.path"]) is None:
        raise ValueError("data=vectors needs data.path=FILE, a matrix with one vector per row.")
    holdout = _checks.non_negative("data.holdout", settings["data.holdout"])
    if not 0 < holdout < 1:
        raise ValueError(f"data.holdout must lie between 0 and 1, but got {holdout}.")
    matrix = read_matrix("data.path", path, "data.name", settings["data.name"])
    values = _split_rows(matrix, path, "data.holdout", holdout)
    if settings["data.keys"] is None and settings["data.keys_name"] is None:
        return PairSource(values)
    return PairSource(values, _load_keys(settings))


def _load_keys(settings: Mapping[str, Any]) -> VectorDataset:
    path = settings["data.keys"] or settings["data.path"]
    matrix = read_matrix("data.keys", path, "data.keys_name", settings["data.keys_name"])
    if (holdout := settings.get("data.keys_holdout")) is None:
        are_few = len(matrix) < _MIN_ROWS or len(matrix) <= _MAX_ROLES_PER_DIM * matrix.shape[1]
        holdout = 0 if are_few else settings["data.holdout"]
    elif _checks.non_negative("data.keys_holdout", holdout) >= 1:
        raise ValueError(f"data.keys_holdout must be below 1, but got {holdout}.")
    return _split_rows(matrix, path, "data.keys_holdout", holdout)


def loaded_pairs(batch: Any, layer: StoredBind, pairs: int, otherwise: str) -> Pair | None:
    """A loader's batch as `(a, b)`, or None if it holds something else.

    In that case there is a warning, which ends with ``otherwise``: what the caller does instead.
    """
    if not _are_two_arrays(batch) or not all(_holds_vectors(x, layer) for x in batch):
        warnings.warn(
            "The loader's items are not pairs (a, b), each of shape (bundles, pairs, dim), so "
            f"{otherwise}.",
            stacklevel=2,
        )
        return None
    return checked_pairs(batch, layer, pairs, "The loader")


def checked_pairs(batch: Any, layer: StoredBind, pairs: int, origin: str) -> Pair:
    """Both sides as `(bundles, pairs, size)`, on the layer's device and in its dtype.

    ``origin`` names the loader or hook that gave the batch, for error messages.
    """
    if not _are_two_arrays(batch):
        raise TypeError(f"{origin} must give two tensors (a, b), but gave {type(batch).__name__}.")
    a, b = (torch.as_tensor(x) for x in batch)
    # A side that all bundles share may lack the first axis.
    counts = {len(x) for x in (a, b) if x.ndim == 3}
    sides = zip((a, b), layer._abc_dims, strict=False)
    is_shaped = all(x.ndim < 4 and x.shape[-2:] == (pairs, size) for x, size in sides)
    if not is_shaped or not counts or 0 in counts or len(counts - {1}) > 1:
        for_b = f" (for b, key_dim={layer._b_dim})" if layer._key_option() else ""
        raise ValueError(
            f"{origin} must give a and b of shape (bundles, pairs, dim), with pairs={pairs} and "
            f"dim={layer.dim}{for_b}, but gave {tuple(a.shape)} and {tuple(b.shape)}. Reshape "
            "them, or change the module's pairs or its layer to match."
        )
    if a.is_complex() or b.is_complex():
        raise TypeError(f"{origin} must give real numbers, but gave {a.dtype} and {b.dtype}.")
    a, b = (x.to(layer.P).expand(max(counts), -1, -1) for x in (a, b))
    if not (a.isfinite().all() and b.isfinite().all()):
        raise ValueError(f"{origin} gave NaN or infinity, which would ruin the layer. Remove them.")
    return a, b


def _are_two_arrays(batch: Any) -> bool:
    is_two = isinstance(batch, list | tuple) and len(batch) == 2
    return is_two and all(isinstance(x, Tensor | np.ndarray) for x in batch)


def _holds_vectors(x: Tensor, layer: Binding) -> bool:
    """Also true for nearly right shapes, so that those raise an error instead of a warning."""
    return x.ndim == 3 or (x.ndim > 1 and x.shape[-1] in layer._abc_dims[:2])
