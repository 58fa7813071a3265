"""Exact errors on Gaussian pairs, and the paper's estimates.

An error here is the mean of ``(a_hat - a)**2`` over coordinates, for unit-variance inputs.
"""

import math

import torch
from torch import Tensor

from ._utils import _checks, _dtypes
from .layers._binding import Binding, require_bilinear, require_binding
from .layers._moments import moment_sums
from .layers._quadratic import check_tensors

__all__ = ["cleanup_error", "expected_errors", "lower_bound", "quadratic_errors"]


def expected_errors(layer: Binding, pairs: int = 1) -> tuple[float, float]:
    """The exact mean squared errors of `unbind_a` and `unbind_b`, on Gaussian pairs.

    Args:
        layer: A binding of this package, or a bilinear one of your own.
        pairs: The number of pairs in the bundle.

    Examples:
        >>> from torch_vsa import OctonionBind
        >>> expected_errors(OctonionBind(10_000), pairs=3)
        (2.25, 2.25)
    """
    require_binding(layer)
    pairs = _checks.count("pairs", pairs)
    side_a, side_b = layer._moments()
    return side_a.error(pairs), side_b.error(pairs)


def quadratic_errors(P: Tensor, Q: Tensor, R: Tensor, pairs: int = 1) -> tuple[Tensor, Tensor]:
    """The two errors of `expected_errors`, as a differentiable function of P, Q and R.

    Args:
        P: The binding tensor, of shape `(dim, dim, bound_dim)`.
        Q: The tensor that unbinds a, of the same shape.
        R: The tensor that unbinds b, of the same shape.
        pairs: The number of pairs in the bundle.

    Examples:
        >>> ones = torch.ones(1, 1, 1)
        >>> quadratic_errors(ones, ones, ones)
        (tensor(2.), tensor(2.))
    """
    check_tensors(P, Q=Q, R=R)
    dtype = _dtypes.at_least_single(_dtypes.common_dtype(P, Q, R))
    P, Q, R = (_checks.plain(tensor).to(dtype) for tensor in (P, Q, R))
    return _differentiable_errors(P, Q, R, len(P), _checks.count("pairs", pairs))


def _differentiable_errors(
    P: Tensor, Q: Tensor, R: Tensor, dim: int, pairs: int
) -> tuple[Tensor, Tensor]:
    def error(binding: Tensor, unbinding: Tensor) -> Tensor:
        signal, gain, cross, swap = moment_sums(binding, unbinding) / dim
        return 1 - 2 * signal + gain + pairs * cross + swap

    with _dtypes.without_autocast(P.device):
        return error(P, Q), error(P.transpose(-3, -2), R.transpose(-3, -2))


def lower_bound(dim: int, bound_dim: int | None = None, pairs: int = 1) -> float:
    """`pairs * dim / bound_dim`, the leading term of an unbiased binding's error at many pairs.

    An error can lie below it. The paper's bound adds a constant, which is -3/4 for the octonion,
    and does not apply to a biased binding, such as a layer with `scale="mmse"`.

    Args:
        dim: The size of a and b.
        bound_dim: The size of c. By default `dim`.
        pairs: The number of pairs in the bundle.

    Examples:
        >>> lower_bound(128, 512, pairs=10)
        2.5
    """
    dim = _checks.count("dim", dim)
    bound_dim = dim if bound_dim is None else _checks.count("bound_dim", bound_dim)
    return _checks.count("pairs", pairs) * dim / bound_dim


def cleanup_error(layer: Binding, pairs: int, words: int) -> float:
    """The paper's Gaussian estimate of how often `Cleanup` picks a wrong word for a.

    It assumes a large `dim`, and overestimates small error rates.

    Args:
        layer: A bilinear binding.
        pairs: The number of pairs in the bundle.
        words: The size of the codebook.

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
