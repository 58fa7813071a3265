"""The loss for `batches=grid`: every sampled value is paired with every sampled key.

For a key b, binding and unbinding are matrices P(b) and Q(b). Forming them is the expensive part,
so applying the matrices of S keys to S values gives S**2 pairs at about the cost of S. No bundle is
formed. Its other L - 1 pairs are independent of the queried pair, so only the mean m and the
covariance C of a bound pair matter:

    error_a = mean |(a P(b) + (L - 1) m) Q(b).T - a|**2 + (L - 1) trace(C mean(Q(b).T Q(b)))

The second term is the crosstalk, and takes the same time for any L. Noise on the bundle adds its
variance to the diagonal of (L - 1) C. For error_b, a and b swap places, and R replaces Q.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from .._utils import _dtypes
from ..layers._guards import other_side
from ..layers._quadratic import StoredBind
from ._datasets._pairs import PairSource, VectorDataset


def grid_errors(
    layer: StoredBind,
    source: PairSource,
    pairs: int,
    size: int,
    generator: torch.Generator,
    rank: int = 0,
    ranks: int = 1,
    *,
    sides: str = "ab",
    noise: float = 0.0,
) -> Tensor:
    """An unbiased estimate of the errors of these ``sides``, from ``size`` values and as many keys.

    Each rank takes its own share of the values. If all ranks pass generators in the same state, the
    mean of their results equals the result of a single process.
    """
    P, Q, R = layer._block_tensors()  # (groups, a, b, c). A dense layer has one group.
    dtype = _dtypes.at_least_single(P.dtype)

    def draw(side: str) -> Tensor:
        return _draw_vectors(layer, side, source.rows(side), size, generator)

    a, b = draw("a").to(P)[:, rank::ranks], draw("b").to(P)  # (groups, vectors, block)
    c = b[:, None] @ _matrices(P, a)  # (groups, values, keys, c)
    bundle, centred, mean = c, c, c.new_zeros(())
    if source.values and source.keys and pairs > 1:  # Otherwise m is 0.
        mean_a = _grouped(layer, "a", source.values.mean[None]).to(P)
        mean = _grouped(layer, "b", source.keys.mean[None]).to(P)[:, None] @ _matrices(P, mean_a)
        bundle, centred = c + (pairs - 1) * mean, c - mean
    # The covariance of all that the queried pair's bundle holds besides it, summed over the grid.
    others = None
    if pairs > 1 or noise:
        with _dtypes.without_autocast(P.device):  # A Gram matrix of size**2 rows overflows float16.
            covariance = _Gram.apply(centred.to(dtype))
            others = (pairs - 1) * covariance
            if noise:
                energy = pairs * covariance.diagonal(dim1=1, dim2=2).sum()
                energy = energy + c.shape[1:3].numel() * (pairs * mean.to(dtype)).square().sum()
                identity = torch.eye(c.shape[-1], device=c.device, dtype=dtype)
                others = others + noise * energy / layer.bound_dim * identity

    def error(side: str) -> Tensor:
        # The operands are ordered so that no large tensor has to be copied.
        if side == "a":
            found, truth = bundle.transpose(1, 2) @ (b[:, None] @ Q).permute(0, 2, 3, 1), a
        else:
            found, truth = bundle @ _matrices(R, a).mT, b
        total = mse_loss(
            found.to(dtype), truth[:, None].to(dtype).expand_as(found), reduction="sum"
        )
        if others is not None:
            with _dtypes.without_autocast(P.device):
                total = total + (others * _Gram.apply(mean_unbinding(side))).sum()
        return total / source.variance(side) * (ranks / (size**2 * layer._size_of(side)))

    def mean_unbinding(side: str) -> Tensor:
        # For Gaussian keys, the mean of Q(b).T Q(b) is the Gram matrix of Q itself. For a user's
        # keys it is estimated on a fresh sample, because reusing the keys that gave the covariance
        # would bias the product.
        tensor = (Q if side == "a" else R).to(dtype)
        if not source.rows(other_side(side)):
            return tensor
        keys = draw(other_side(side)).to(tensor) / size**0.5
        return keys[:, None] @ tensor if side == "a" else _matrices(tensor, keys)

    return torch.stack([error(side) for side in sides])


def _draw_vectors(
    layer: StoredBind, side: str, rows: VectorDataset | None, size: int, generator: torch.Generator
) -> Tensor:
    if rows:
        vectors = rows.training[torch.randint(len(rows.training), (size,), generator=generator)]
    else:
        vectors = gaussian_frames(size, layer._size_of(side), layer._block_of(side), generator)
    return _grouped(layer, side, vectors)


def gaussian_frames(size: int, dim: int, block: int, generator: torch.Generator) -> Tensor:
    """``size`` Gaussian vectors that are orthogonal in sets of ``block``, within each block.

    Independent vectors would cover the directions unevenly, and the resulting gradient noise keeps
    blocks from forming.
    """
    shape = -(-size // block), -(-dim // block), block, block
    # QR does not support 16-bit floats.
    noise = torch.randn(shape, generator=generator, dtype=torch.float32)
    directions, triangle = torch.linalg.qr(noise)
    # The columns' lengths are chi-distributed and independent of the directions, so each rescaled
    # direction is Gaussian again.
    lengths = noise.norm(dim=-2).copysign(triangle.diagonal(dim1=-2, dim2=-1))
    rows = (directions * lengths[..., None, :]).permute(0, 3, 1, 2)
    return rows.flatten(2).flatten(0, 1)[:size, :dim]


def _grouped(layer: StoredBind, side: str, vectors: Tensor) -> Tensor:
    return layer._split(vectors, side).transpose(0, 1)


def _matrices(tensor: Tensor, values: Tensor) -> Tensor:
    """P(a) or R(a) for each value: ``(groups, values, b, c)``."""
    return (values @ tensor.flatten(2)).unflatten(2, tensor.shape[2:])


class _Gram(torch.autograd.Function):
    """Each group's Gram matrix along c. By symmetry, its gradient takes one product, not two."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return x.flatten(1, 2).mT @ x.flatten(1, 2)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        (x,) = ctx.saved_tensors
        return (x.flatten(1, 2) @ (gradient + gradient.mT)).view(x.shape)
