"""Where pairs come from, and how a layer's errors on them are measured."""

import warnings
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._utils import _checks
from ...layers._binding import Binding
from ...layers._quadratic import StoredBind
from .._seeding import seeded_generator
from ._matrix_files import read_matrix

_MIN_ROWS = 10
_TEST_BUNDLES, _TEST_BATCH = 4096, 256

# With so few keys for each coordinate, a layer does worse on held-out ones than their mean does.
_MAX_ROLES_PER_DIM = 2

Pair = tuple[Tensor, Tensor]
Estimator = Callable[[Tensor, Tensor], Pair]


def round_trip(layer: Binding, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Bundles the pairs, then queries every one of them from both sides."""
    c = layer.bundle(a, b).unsqueeze(-2)
    return layer.unbind_a(c, b), layer.unbind_b(c, a)


@dataclass(frozen=True)
class VectorDataset:
    """A user's matrix, divided by ``scale`` to a mean square of 1, and split."""

    training: Tensor
    held_out: Tensor
    scale: float
    variance: float  # of the held-out rows, about their mean
    checksum: int
    are_roles: bool = False  # A closed set: none is held out, and a bundle repeats none needlessly.

    @cached_property
    def mean(self) -> Tensor:
        return self.training.mean(0)

    def draw(self, bundles: int, pairs: int, generator: torch.Generator, held_out: bool) -> Tensor:
        pool, device = self.held_out if held_out else self.training, generator.device
        drawing: dict[str, Any] = {"generator": generator, "device": device}
        if self.are_roles:  # Each bundle takes a run of one shuffled order.
            starts = torch.randint(len(pool), (bundles, 1), **drawing)
            runs = (starts + torch.arange(pairs, device=device)) % len(pool)
            picks = torch.randperm(len(pool), **drawing)[runs]
        else:
            picks = torch.randint(len(pool), (bundles, pairs), **drawing)
        return pool[picks.cpu()].to(device)


def _split_rows(matrix: Tensor, path: str, key: str, holdout: float) -> VectorDataset:
    """``key`` is the setting that gave ``holdout``. With 0, the rows are roles."""
    held = round(len(matrix) * holdout)
    if holdout and (len(matrix) < _MIN_ROWS or min(held, len(matrix) - held) < 2):
        raise ValueError(
            f"{path} has too few rows: {len(matrix)}. It needs at least {_MIN_ROWS}, and 2 on each "
            f"side of {key}={holdout}. Each row is one vector."
        )
    if not holdout and not matrix.any():
        raise ValueError(f"{path} holds no key other than zero. Each row is one key.")
    scale = float(matrix.norm()) / matrix.numel() ** 0.5
    if scale and not 1e-15 < scale < 1e15:
        raise ValueError(f"{path} has entries near {scale:.0e}, too far from 1. Rescale them.")
    checksum = zlib.crc32(matrix.numpy().data)
    matrix = matrix.div_(scale or 1).float()[
        torch.randperm(len(matrix), generator=seeded_generator())
    ]
    held_out = matrix[:held] if holdout else matrix
    variance = float(held_out.var(0, correction=0).mean())
    if variance < 1e-12:
        if holdout:
            raise ValueError(
                f"The held-out rows of {path} are all equal: there is nothing to learn."
            )
        variance = 1  # A single key has none, so its mean square stands in.
    return VectorDataset(matrix[held:], held_out, scale, variance, checksum, are_roles=not holdout)


@dataclass(frozen=True)
class PairSource:
    """The source of a and of b. None stands for Gaussian vectors."""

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
        """``shape`` is (bundles, pairs, dim). The tensors come on the generator's device."""

        def draw_side(rows: VectorDataset | None) -> Tensor:
            if rows is None:
                return torch.randn(shape, generator=generator, device=generator.device)
            return rows.draw(*shape[:2], generator, held_out)

        return draw_side(self.values), draw_side(self.keys)

    def with_splits_swapped(self) -> "PairSource":
        """With the training rows and the held-out rows in each other's place."""
        sides = self.values, self.keys
        return PairSource(
            *(x and replace(x, training=x.held_out, held_out=x.training) for x in sides)
        )

    def errors(self, estimates: tuple[Tensor, Tensor], a: Tensor, b: Tensor) -> Tensor:
        """Both mean squared errors, relative to the variance."""
        return self.relative(list(map(torch.nn.functional.mse_loss, estimates, (a, b))))

    def relative(self, errors: list[Tensor]) -> Tensor:
        sides = zip(errors, (self.values, self.keys), strict=True)
        return torch.stack([error / (rows.variance if rows else 1) for error, rows in sides])

    @torch.no_grad()
    def held_out_errors(
        self, estimator: Estimator, pairs: int, dim: int, like: Tensor | None = None
    ) -> tuple[float, float]:
        """Always on the same bundles, so that bindings can be compared closely."""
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


@dataclass(frozen=True, kw_only=True)
class HookPairSource(PairSource):
    """Pairs from a module's own `sample`, which may itself draw on the rows."""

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
            raise ValueError("A file of vectors is only read with data=vectors. Add that.")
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
            f"The keys have {matrix.shape[1]} entries and the values {dim}. A binding needs both "
            "of one size."
        )
    if (holdout := settings.get("data.keys_holdout")) is None:
        are_few = len(matrix) < _MIN_ROWS or len(matrix) <= _MAX_ROLES_PER_DIM * dim
        holdout = 0 if are_few else settings["data.holdout"]
    elif _checks.non_negative("data.keys_holdout", holdout) >= 1:
        raise ValueError(f"data.keys_holdout must be below 1, but got {holdout}.")
    return _split_rows(matrix, path, "data.keys_holdout", holdout)


def loaded_pairs(batch: Any, layer: StoredBind, pairs: int, otherwise: str) -> Pair | None:
    """A loader's batch as `(a, b)`. If it is something else, warns that ``otherwise`` happens."""
    if not _are_two_arrays(batch) or not all(_holds_vectors(x, layer.dim) for x in batch):
        warnings.warn(
            "The loader's items are not pairs (a, b), each of shape (bundles, pairs, dim), so "
            f"{otherwise}.",
            stacklevel=2,
        )
        return None
    return checked_pairs(batch, layer, pairs, "The loader")


def checked_pairs(batch: Any, layer: StoredBind, pairs: int, origin: str) -> Pair:
    """Both sides as `(bundles, pairs, dim)`, on the layer's device and in its dtype."""
    if not _are_two_arrays(batch):
        raise TypeError(f"{origin} must give two tensors (a, b), but gave {type(batch).__name__}.")
    a, b = (torch.as_tensor(x) for x in batch)
    # Keys that all bundles share need no first axis, and neither do such values.
    counts = {len(x) for x in (a, b) if x.ndim == 3}
    is_shaped = all(x.ndim < 4 and x.shape[-2:] == (pairs, layer.dim) for x in (a, b))
    if not is_shaped or not counts or 0 in counts or len(counts - {1}) > 1:
        raise ValueError(
            f"{origin} must give a and b of shape (bundles, pairs, dim), with pairs={pairs} and "
            f"dim={layer.dim}, but gave {tuple(a.shape)} and {tuple(b.shape)}. Reshape them, or "
            "make the module with other pairs or another layer."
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
    """True also for some wrong shapes, so that a slip gets an error and not only a warning."""
    return x.ndim == 3 or (x.ndim > 1 and x.shape[-1] == dim)
