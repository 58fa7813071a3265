"""The paper's matrix Gamma, the quadratic form of one unbinding error in one of the tensors.

With the tensor Y fixed, ``dim * error = dim - 2 <X, Y> + <X, Gamma X>``, where for each slice X[l]

    Gamma X[l] = pairs * X[l] G + sum_i <X[l], Y[i]> Y[i] + sum_i Y[i] X[l].T Y[i]

and ``G = sum_i Y[i].T Y[i]``. For ``error_a``, X and Y are P and Q, in either order. For
``error_b`` they are P and R, with their first two axes swapped. Noise on the bundle adds a
multiple of the identity to G, since it raises the error by a multiple of ``|X|^2 |Y|^2``.
"""

import torch
from torch import Tensor

from .._utils import _checks
from .._utils._chunks import rows_per_chunk
from .._utils._linalg import composition_gram, matrix_power


class Gamma:
    """Gamma as a linear map, for Y = ``given`` and the error of ``side`` "a" or "b"."""

    def __init__(self, given: Tensor, pairs: int, side: str, ridge: float = 0.0) -> None:
        """``ridge`` is the share of noise, divided by the size of the whole of c."""
        self.side, self.pairs = side, pairs
        self.target = given
        self.slices = self._oriented(given).contiguous()
        self.gram = composition_gram(given)
        if ridge:
            self.gram.diagonal().add_(ridge * float(self.gram.trace()))
        self._swap_matrix: Tensor | None = None

    def __call__(self, tensor: Tensor) -> Tensor:
        X, Y = self._oriented(tensor).contiguous(), self.slices
        traces = X.flatten(1) @ Y.flatten(1).mT
        image = X @ (self.pairs * self.gram) + (traces @ Y.flatten(1)).view_as(X) + self._swap(X)
        return self._oriented(image)

    def error(self, tensor: Tensor, image: Tensor | None = None) -> float:
        """The error with ``tensor`` as X. ``image`` is Gamma X, if that is known."""
        image = self(tensor) if image is None else image
        return 1 - float((tensor * (2 * self.target - image)).sum()) / len(self.slices)

    def solve(self, right_side: Tensor) -> Tensor:
        """Solves ``Gamma X = right_side``, with one Cholesky factorisation for all slices.

        Whitening the axis of c first brings the eigenvalues near 1, except in directions that do
        not change the error. A small ridge keeps the matrix positive definite in those.
        """
        _, key_dim, bound_dim = self.slices.shape
        whiten = matrix_power(self.gram, -0.5)
        Y = self.slices @ whiten
        products = (Y.flatten(1).mT @ Y.flatten(1)).view(key_dim, bound_dim, key_dim, -1)
        matrix = products + products.transpose(1, 3)
        del products
        matrix.diagonal(dim1=0, dim2=2).add_(
            self.pairs * (whiten @ self.gram @ whiten).unsqueeze(-1)
        )
        matrix = matrix.reshape(key_dim * bound_dim, -1)
        matrix.diagonal().add_(1e-9)
        columns = (self._oriented(right_side) @ whiten).flatten(1).mT
        factor = torch.linalg.cholesky(matrix)
        columns = torch.linalg.solve_triangular(factor, columns, upper=False)
        columns = torch.linalg.solve_triangular(factor.mT, columns, upper=True)
        return self._oriented(columns.mT.reshape(Y.shape) @ whiten)

    def _oriented(self, tensor: Tensor) -> Tensor:
        """Puts the axis of the recovered vector first. A second call undoes it."""
        return tensor if self.side == "a" else tensor.transpose(0, 1)

    def _swap(self, X: Tensor) -> Tensor:
        """The last term of Gamma X, ``sum_i Y[i] X[l].T Y[i]``."""
        Y = self.slices
        dim, key_dim, bound_dim = Y.shape
        if bound_dim <= 2 * dim and (key_dim * bound_dim) ** 2 <= _checks.max_elements():
            # Caching the sum over i halves the cost of each later call.
            if self._swap_matrix is None:
                self._swap_matrix = (Y.flatten(1).mT @ Y.flatten(1)).view(key_dim, -1, bound_dim)
            rows = X.mT.flatten(1).expand(key_dim, -1, -1)
            return torch.bmm(rows, self._swap_matrix).transpose(0, 1)
        rows, parts = Y.flatten(0, 1), []
        for part in X.split(rows_per_chunk(dim * key_dim**2)):
            M = (part @ rows.mT).view(-1, key_dim, dim, key_dim)
            parts.append(M.transpose(1, 3).flatten(2) @ rows)
        return torch.cat(parts)
