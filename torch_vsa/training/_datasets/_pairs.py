"""Where the pairs (a, b) come from: Gaussian noise, files, a subclass's `sample` or a loader."""

import warnings
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._pickled_names import keeps_pickled_name
from ..._utils import _checks
from ...layers._binding import Binding
from ...layers._quadratic import StoredBind
from .._seeding import seeded_generator
from ._matrix_files import read_matrix

_MIN_ROWS = 10
_TEST_BUNDLES, _TEST_BATCH = 4096, 256

# With at most this many keys per dimension, a layer does not generalise: on held-out keys it does
# worse than predicting their mean. So by default, no key of such a small set is held out.
_MAX_ROLES_PER_DIM = 2

Pair = tuple[Tensor, Tensor]
Estimator = Callable[[Tensor, Tensor], Pair]


def round_trip(layer: Binding, a: Tensor, b: Tensor) -> Pair:
    """Bundles the pairs, and then unbinds every a and every b."""
    c = layer.bundle(a, b).unsqueeze(-2)
    return layer.unbind_a(c, b), layer.unbind_b(c, a)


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

    def draw(
        self, shape: tuple[int, int, int], generator: torch.Generator, *, held_out: bool = False
    ) -> Pair:
        """Draws a and b of ``shape``, which is (bundles, pairs, dim), on the generator's device."""

        def draw_side(rows: VectorDataset | None) -> Tensor:
            if rows is None:
                return torch.randn(shape, generator=generator, device=generator.device)
            return rows.draw(*shape[:2], generator, held_out)

        return draw_side(self.values), draw_side(self.keys)

    def with_splits_swapped(self) -> "PairSource":
        """A source that trains on the held-out rows, and measures on the training rows."""
        sides = self.values, self.keys
        return PairSource(
            *(x and replace(x, training=x.held_out, held_out=x.training) for x in sides)
        )

    def errors(self, estimates: tuple[Tensor, Tensor], a: Tensor, b: Tensor) -> Tensor:
        """Both mean squared errors, each divided by the variance of its side."""
        return self.relative(list(map(torch.nn.functional.mse_loss, estimates, (a, b))))

    def relative(self, errors: list[Tensor]) -> Tensor:
        sides = zip(errors, (self.values, self.keys), strict=True)
        return torch.stack([error / (rows.variance if rows else 1) for error, rows in sides])

    @torch.no_grad()
    def held_out_errors(
        self, estimator: Estimator, pairs: int, dim: int, like: Tensor | None = None
    ) -> tuple[float, float]:
        """Both errors, always on the same bundles, so that small differences are not noise."""
        errors = []
        for batch in range(_TEST_BUNDLES // _TEST_BATCH):
            a, b = self.draw((_TEST_BATCH, pairs, dim), seeded_generator(batch), held_out=True)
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
    def draw(
        self, shape: tuple[int, int, int], generator: torch.Generator, *, held_out: bool = False
    ) -> Pair:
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
    return PairSource(values, _load_keys(settings, matrix.shape[1]))


def _load_keys(settings: Mapping[str, Any], dim: int) -> VectorDataset:
    path = settings["data.keys"] or settings["data.path"]
    matrix = read_matrix("data.keys", path, "data.keys_name", settings["data.keys_name"])
    if matrix.shape[1] != dim:
        raise ValueError(
            f"The keys have {matrix.shape[1]} entries, but the values have {dim}. Pass keys and "
            "values of the same size."
        )
    if (holdout := settings.get("data.keys_holdout")) is None:
        are_few = len(matrix) < _MIN_ROWS or len(matrix) <= _MAX_ROLES_PER_DIM * dim
        holdout = 0 if are_few else settings["data.holdout"]
    elif _checks.non_negative("data.keys_holdout", holdout) >= 1:
        raise ValueError(f"data.keys_holdout must be below 1, but got {holdout}.")
    return _split_rows(matrix, path, "data.keys_holdout", holdout)


def loaded_pairs(batch: Any, layer: StoredBind, pairs: int, otherwise: str) -> Pair | None:
    """A loader's batch as `(a, b)`, or None if it holds something else.

    In that case there is a warning, which ends with ``otherwise``: what the caller does instead.
    """
    if not _are_two_arrays(batch) or not all(_holds_vectors(x, layer.dim) for x in batch):
        warnings.warn(
            "The loader's items are not pairs (a, b), each of shape (bundles, pairs, dim), so "
            f"{otherwise}.",
            stacklevel=2,
        )
        return None
    return checked_pairs(batch, layer, pairs, "The loader")


def checked_pairs(batch: Any, layer: StoredBind, pairs: int, origin: str) -> Pair:
    """Both sides as `(bundles, pairs, dim)`, on the layer's device and in its dtype.

    ``origin`` names the loader or hook that gave the batch, for error messages.
    """
    if not _are_two_arrays(batch):
        raise TypeError(f"{origin} must give two tensors (a, b), but gave {type(batch).__name__}.")
    a, b = (torch.as_tensor(x) for x in batch)
    # A side that all bundles share may lack the first axis.
    counts = {len(x) for x in (a, b) if x.ndim == 3}
    is_shaped = all(x.ndim < 4 and x.shape[-2:] == (pairs, layer.dim) for x in (a, b))
    if not is_shaped or not counts or 0 in counts or len(counts - {1}) > 1:
        raise ValueError(
            f"{origin} must give a and b of shape (bundles, pairs, dim), with pairs={pairs} and "
            f"dim={layer.dim}, but gave {tuple(a.shape)} and {tuple(b.shape)}. Reshape them, or "
            "change the module's pairs or its layer to match."
        )
    if a.is_complex() or b.is_complex():
        raise TypeError(f"{origin} must give real numbers, but gave {a.dtype} and {b.dtype}.")
    a, b = torch.broadcast_tensors(a.to(layer.P), b.to(layer.P))
    if not (a.isfinite().all() and b.isfinite().all()):
        raise ValueError(f"{origin} gave NaN or infinity, which would ruin the layer. Remove them.")
    return a, b


def _are_two_arrays(batch: Any) -> bool:
    is_two = isinstance(batch, list | tuple) and len(batch) == 2
    return is_two and all(isinstance(x, Tensor | np.ndarray) for x in batch)


def _holds_vectors(x: Tensor, dim: int) -> bool:
    """Also true for nearly right shapes, so that those raise an error instead of a warning."""
    return x.ndim == 3 or (x.ndim > 1 and x.shape[-1] == dim)
