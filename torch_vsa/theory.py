"""Exact errors on Gaussian pairs, and the paper's estimates.

An error here is the mean of ``(a_hat - a)**2`` over coordinates, for unit-variance inputs.
`noise` is the variance of Gaussian noise on the bundle, as a share of the bundle's mean power.
"""

import math
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from ._best_known import SIDES, best_formula
from ._utils import _checks, _dtypes
from .layers._binding import Binding, require_bilinear, require_binding
from .layers._moments import moment_sums, noise_gains
from .layers._quadratic import check_tensors

__all__ = [
    "best_known_errors",
    "cleanup_error",
    "expected_errors",
    "lower_bound",
    "quadratic_errors",
]


def expected_errors(layer: Binding, pairs: int = 1, *, noise: float = 0.0) -> tuple[float, float]:
    """The exact mean squared errors of `unbind_a` and `unbind_b`, on Gaussian pairs.

    Args:
        layer: A binding of this package, or a bilinear one of your own.
        pairs: The number of pairs in the bundle.
        noise: The variance of Gaussian noise on the bundle, as a share of its mean power.

    Examples:
        >>> from torch_vsa import OctonionBind
        >>> expected_errors(OctonionBind(10_000), pairs=3)
        (2.25, 2.25)
    """
    require_binding(layer)
    pairs, noise = _checks.count("pairs", pairs), _checks.non_negative("noise", noise)
    side_a, side_b = layer._moments()
    gain_a, gain_b = layer._noise_gains() if noise else (0, 0)
    power = noise * pairs
    return side_a.error(pairs) + power * gain_a, side_b.error(pairs) + power * gain_b


def quadratic_errors(
    P: Tensor, Q: Tensor, R: Tensor, pairs: int = 1, *, noise: float = 0.0
) -> tuple[Tensor, Tensor]:
    """The two errors of `expected_errors`, as a differentiable function of P, Q and R.

    Args:
        P: The binding tensor, of shape `(dim, key_dim, bound_dim)`.
        Q: The tensor that unbinds a, of the same shape.
        R: The tensor that unbinds b, of the same shape.
        pairs: The number of pairs in the bundle.
        noise: The variance of Gaussian noise on the bundle, as a share of its mean power.

    Examples:
        >>> ones = torch.ones(1, 1, 1)
        >>> quadratic_errors(ones, ones, ones)
        (tensor(2.), tensor(2.))
    """
    check_tensors(P, Q=Q, R=R)
    dtype = _dtypes.at_least_single(_dtypes.common_dtype(P, Q, R))
    P, Q, R = (_checks.plain(tensor).to(dtype) for tensor in (P, Q, R))
    pairs, noise = _checks.count("pairs", pairs), _checks.non_negative("noise", noise)
    error_a, error_b = _differentiable_errors(P, Q, R, P.shape, pairs, noise)
    return error_a, error_b


def _differentiable_errors(
    P: Tensor,
    Q: Tensor,
    R: Tensor,
    sizes: Sequence[int],
    pairs: int,
    noise: float = 0.0,
    sides: str = "ab",
) -> Tensor:
    """The errors of these ``sides``. The tensors may have a first axis for blocks."""

    def error(side: str) -> Tensor:
        tensors = (P, Q) if side == "a" else (P.transpose(-3, -2), R.transpose(-3, -2))
        n = "ab".index(side)
        signal, gain, cross, swap = moment_sums(*tensors) / sizes[n]
        clean = 1 - 2 * signal + gain + pairs * cross + swap
        return clean + noise * pairs * noise_gains(P, Q, R, sizes)[n] if noise else clean

    with _dtypes.without_autocast(P.device):
        return torch.stack([error(side) for side in sides])


def best_known_errors(
    dim: int,
    bound_dim: int | None = None,
    pairs: int = 1,
    *,
    key_dim: int | None = None,
    sides: Literal["both", "a", "b"] = "both",
    noise: float = 0.0,
) -> tuple[float, float]:
    """The errors of a and b for the best binding of this shape that we have a formula for.

    The candidates are made of blocks that multiply as octonions, smaller algebras or Hurwitz and
    Radon's matrices do. A wide c holds several products of each block, and a narrow c holds sums of
    them. HRR is a candidate too. Each estimate is scaled to its least error, as in training. A real
    binding has at most these errors. They are not proved to be the least, and training may win.

    Args:
        dim: The size of a.
        bound_dim: The size of c. By default `dim`.
        pairs: The number of pairs in the bundle.
        key_dim: The size of b. By default `dim`.
        sides: Whether to choose by the sum of both errors, or only by that of `"a"` or `"b"`.
        noise: The variance of Gaussian noise on the bundle, as a share of its mean power.

    Examples:
        >>> [round(error, 4) for error in best_known_errors(32)]
        [0.2, 0.2]
        >>> round(best_known_errors(32, key_dim=10)[0], 4)  # 2 / 12
        0.1667
    """
    dim = _checks.count("dim", dim)
    key_dim = dim if key_dim is None else _checks.count("key_dim", key_dim)
    bound_dim = dim if bound_dim is None else _checks.count("bound_dim", bound_dim)
    sizes, pairs = (dim, key_dim, bound_dim), _checks.count("pairs", pairs)
    _checks.size_limit("best_known_errors", 32 * max(sizes), "Use smaller sizes", torch.float64)
    _checks.choice("sides", sides, list(SIDES))
    return best_formula(sizes, pairs, sides, _checks.non_negative("noise", noise))[:2]


def lower_bound(
    dim: int, bound_dim: int | None = None, pairs: int = 1, *, noise: float = 0.0
) -> float:
    """`pairs * dim / bound_dim`, the leading term of an unbiased binding's error at many pairs.

    An error can lie below it. The paper's bound adds a constant, which is -3/4 for the octonion,
    and does not apply to a biased binding, such as a layer with `scale="mmse"`. Noise multiplies
    it by `1 + noise`.

    Args:
        dim: The size of the vector to recover: the layer's `dim` for a, and its `key_dim` for b.
        bound_dim: The size of c. By default `dim`.
        pairs: The number of pairs in the bundle.
        noise: The variance of Gaussian noise on the bundle, as a share of its mean power.

    Examples:
        >>> lower_bound(128, 512, pairs=10)
        2.5
    """
    dim = _checks.count("dim", dim)
    bound_dim = dim if bound_dim is None else _checks.count("bound_dim", bound_dim)
    noise = _checks.non_negative("noise", noise)
    return _checks.count("pairs", pairs) * dim / bound_dim * (1 + noise)


def cleanup_error(layer: Binding, pairs: int, words: int, *, noise: float = 0.0) -> float:
    """The paper's Gaussian estimate of how often `Cleanup` picks a wrong word for a.

    It assumes a large `dim`, and overestimates small error rates.

    Args:
        layer: A bilinear binding.
        pairs: The number of pairs in the bundle.
        words: The size of the codebook.
        noise: The variance of Gaussian noise on the bundle, as a share of its mean power.

    Examples:
        >>> from torch_vsa import OctonionBind
        >>> round(cleanup_error(OctonionBind(96), pairs=5, words=5000), 4)
        0.3016
    """
    require_bilinear(layer, "is outside the paper's estimate")
    pairs = _checks.count("pairs", pairs)
    words = _checks.count("words", words, minimum=pairs)
    over_keys, over_words, mirrored = layer._score_moments()
    # The variances of the scores of a word outside the bundle, of another word in it, and of the
    # right word.
    absent = pairs * over_keys.cross + over_keys.gain + over_keys.swap
    if noise := _checks.non_negative("noise", noise):
        absent += noise * pairs * layer._noise_gains()[0]
    present = absent + over_words.gain + over_words.swap
    target = max(0.0, present + mirrored - 2 * over_keys.signal**2)
    absent, present, target = (variance / layer.dim for variance in (absent, present, target))
    if absent == 0:  # All scores are zero.
        return 1 - 1 / words
    # Integrate, over the right word's score, the probability that another word scores higher.
    z = torch.linspace(-38, 38, 30_001, dtype=torch.float64, device="cpu")
    score = over_keys.signal + z * math.sqrt(target)
    log_correct = (pairs - 1) * torch.special.log_ndtr(score / math.sqrt(present))
    log_correct += float(words - pairs) * torch.special.log_ndtr(score / math.sqrt(absent))
    return float(torch.softmax(-z.square() / 2, 0) @ -torch.expm1(log_correct))
