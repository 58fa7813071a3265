"""Finds the bases of b and c in which a binding's tensors are block-diagonal.

If such bases exist, then the map ``X -> sum_il P[i] P[l].T X P[l] P[i].T``, suitably normalised,
has the projector onto each block as a fixed point, and shrinks everything else. Power iteration
therefore turns a random matrix into a weighted sum of those projectors. We split its eigenvectors
at the widest gap between eigenvalues, and search each part for blocks in the same way.

The paper diagonalises ``P[0] Q[0].T`` instead. On noisy tensors that fails when the eigenvalues of
two blocks are close.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._utils import _checks, _dtypes
from .._utils._linalg import composition_gram, matrix_power
from ..layers._binding import Binding, require_binding
from ._hurwitz import hurwitz_distance

_POWER_STEPS = 100


@dataclass(frozen=True)
class BlockStructure:
    """A binding's tensors, in the bases that make them block-diagonal.

    Attributes:
        P: The binding tensor in those bases (the paper's P-bar), in float64 on the CPU.
        Q: The tensor that unbinds a, in the same bases (the paper's Q-bar).
        sizes: Each block's number of coordinates in b, largest first.
        bound_sizes: Each block's number of coordinates in c.
        off_block: The share of the sum of squares of P and Q that lies outside the blocks.
        hurwitz: Each block's distance from the paper's Hurwitz equations, from 0 to 1. It does not
            depend on the block's bases or scale. An 8 by 8 block at distance 0 multiplies as the
            octonions do. A block with fewer coordinates in c than in b cannot satisfy the
            equations, and gets None.
    """

    P: Tensor
    Q: Tensor
    sizes: list[int]
    bound_sizes: list[int]
    off_block: float
    hurwitz: list[float | None] = field(default_factory=list)


@torch.no_grad()
def block_structure(layer: Binding, *, tolerance: float = 0.15) -> BlockStructure:
    """Changes the bases of b and c so that all slices of P and Q are block-diagonal.

    The change leaves `error_a` as it is.

    Args:
        layer: A bilinear binding.
        tolerance: How much two blocks may be coupled. They are separated if at most this share of
            the signal leaks between them when it is mapped from b to c and back.

    Examples:
        >>> from torch_vsa import OctonionBind
        >>> structure = block_structure(OctonionBind(20))
        >>> structure.sizes, max(structure.hurwitz) < 1e-9
        ([8, 8, 4], True)
    """
    require_binding(layer)
    tolerance = _checks.non_negative("tolerance", tolerance)
    _checks.size_limit("block_structure", layer.bound_dim**2, "Use a smaller layer", torch.float64)
    with torch.device("cpu") as cpu, _dtypes.without_autocast(cpu):
        P, Q, _ = layer.tensors(device=cpu, dtype=torch.float64)
        return _structure_of(P, Q, tolerance)


def _structure_of(P: Tensor, Q: Tensor, tolerance: float) -> BlockStructure:
    if not all(tensor.isfinite().all() and tensor.any() for tensor in (P, Q)):
        raise ValueError("The layer's P or Q is zero or not finite, so it has no block structure.")
    P, Q = _balanced(P, Q)
    slices = torch.cat([P, Q])
    slices = slices @ matrix_power(composition_gram(slices), -0.5)
    generator = torch.Generator().manual_seed(0)
    blocks = _block_bases(slices, torch.eye(P.shape[1]).to(P), tolerance, generator)
    blocks.sort(key=lambda basis: -basis.shape[1])
    bound_blocks = _bound_bases(slices, blocks)
    for n, (basis, bound_basis) in enumerate(zip(blocks, bound_blocks, strict=True)):
        U, _, Vh = torch.linalg.svd(basis.mT @ P[0] @ bound_basis)  # Makes P[0] diagonal.
        blocks[n], bound_blocks[n] = basis @ U, bound_basis @ Vh.mT
    P, Q = (torch.cat(blocks, 1).mT @ tensor @ torch.cat(bound_blocks, 1) for tensor in (P, Q))
    sizes, bound_sizes = ([basis.shape[1] for basis in each] for each in (blocks, bound_blocks))
    inside = torch.block_diag(*map(P.new_ones, zip(sizes, bound_sizes, strict=True)))
    energy = (P.square() + Q.square()).sum(0)
    off_block = float((energy * (1 - inside)).sum() / energy.sum())
    hurwitz = [
        hurwitz_distance(rows.split(bound_sizes, 2)[n]) for n, rows in enumerate(P.split(sizes, 1))
    ]
    return BlockStructure(P, Q, sizes, bound_sizes, off_block, hurwitz)


def _balanced(P: Tensor, Q: Tensor) -> tuple[Tensor, Tensor]:
    """Changes the basis of c so that P and Q have the same Gram matrix.

    ``P A`` and ``Q inv(A).T`` recover the same a as P and Q do, for any invertible A.
    """
    gram = composition_gram(P)
    P, Q = P @ matrix_power(gram, -0.5), Q @ matrix_power(gram, 0.5)
    gram = composition_gram(Q)
    return P @ matrix_power(gram, 0.25), Q @ matrix_power(gram, -0.25)


def _block_bases(
    slices: Tensor, basis: Tensor, tolerance: float, generator: torch.Generator
) -> list[Tensor]:
    """Returns an orthonormal basis in b for each block within the span of ``basis``."""
    size = basis.shape[1]
    if size == 1:
        return [basis]
    rows = (basis.mT @ slices).transpose(0, 1).contiguous()  # (size, slices, bound_dim)
    identity = torch.eye(size).to(basis)

    def through_c(matrix: Tensor) -> Tensor:
        in_c = rows.flatten(0, 1).mT @ (matrix @ rows.flatten(1)).view_as(rows).flatten(0, 1)
        # The last term keeps the map from vanishing on directions of b that the layer ignores.
        return (rows @ in_c).flatten(1) @ rows.flatten(1).mT + 1e-9 * matrix

    normalise = matrix_power(through_c(identity), -0.5)
    matrix = torch.randn(size, size, generator=generator, dtype=torch.float32).to(basis)
    # The identity is always a fixed point, so each step removes the trace. If the eigenvalue of
    # what remains is still near 1, there is another fixed point, and so more than one block.
    eigenvalue = 0.0
    for _ in range(_POWER_STEPS):
        matrix = matrix + matrix.mT - 2 * matrix.trace() / size * identity
        previous = matrix / matrix.norm()
        matrix = normalise @ through_c(previous) @ normalise
        matrix -= matrix.trace() / size * identity
        eigenvalue = float(matrix.norm())
        if eigenvalue < 1e-6 or (matrix - eigenvalue * previous).norm() < 1e-9:
            break
    if eigenvalue < max(1 - tolerance, 1e-6):
        return [basis]
    values, vectors = torch.linalg.eigh(matrix)
    parts = (basis @ vectors).tensor_split([int(values.diff().argmax()) + 1], dim=1)
    return [block for part in parts for block in _block_bases(slices, part, tolerance, generator)]


def _bound_bases(slices: Tensor, blocks: list[Tensor]) -> list[Tensor]:
    """Assigns to each block the directions of c that get over half of their variance from it."""
    remaining, bases = torch.eye(slices.shape[-1]).to(slices), []
    for basis in blocks[:-1]:
        shares, vectors = torch.linalg.eigh(composition_gram(basis.mT @ slices @ remaining))
        bases.append(remaining @ vectors[:, shares > 0.5])
        remaining = remaining @ vectors[:, shares <= 0.5]
    return [*bases, remaining]
