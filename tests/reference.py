"""The definitions, written as naively as possible and sharing no code with the package."""

import itertools

import numpy as np
import torch
from torch.nn.functional import pad

import torch_vsa as vsa


def conjugate(x):
    return np.concatenate([x[:1], -x[1:]])


def multiply(x, y):
    if len(x) == 1:
        return x * y
    (p, q), (r, s) = np.split(x, 2), np.split(y, 2)
    return np.concatenate(
        [multiply(p, r) - multiply(conjugate(s), q), multiply(s, p) + multiply(q, conjugate(r))]
    )


def block_tensor(dim, block, copies=1):
    P, start = np.zeros((dim, dim, copies * dim)), 0
    while start < dim:
        while start + block > dim:
            block //= 2
        units = np.eye(block)
        products = multiply(units[:, :, None], units[:, None, :]) / np.sqrt(block * copies)
        for m, i, j in itertools.product(range(copies), range(block), range(block)):
            at = m * dim + start
            P[(start - m * block) % dim + i, start + j, at : at + block] = products[:, i, j]
        start += block
    return torch.from_numpy(P)


def hurwitz_radon_matrices(block):
    """(rho, block, block): doubles the octonions and an algebra that commutes with them."""
    if block <= 8:
        units = np.eye(block, dtype=int)
        return multiply(units[:, :, None], units[:, None, :]).transpose(2, 0, 1)
    n = block // 16
    units, zero = np.eye(n, dtype=int), np.zeros((8 * n, 8 * n), int)
    rights = [np.kron(units, x) for x in hurwitz_radon_matrices(8)]
    lefts = multiply(units[:, :, None], units[:, None, :]).transpose(1, 0, 2)
    lefts = [np.kron(y, np.eye(8, dtype=int)) for y in lefts]
    return np.stack(
        [np.block([[x, zero], [zero, x.T]]) for x in rights]
        + [np.block([[zero, -y.T], [y, zero]]) for y in lefts]
    )


def hrr_tensor(dim, copies=1):
    P = torch.zeros(dim, dim, copies * dim, dtype=torch.float64)
    for i, j in itertools.product(range(dim), repeat=2):
        P[i, j, (i * copies + j) % (copies * dim)] = dim**-0.5
    return P


def loss(P, Q, pairs):
    """The paper's full expression for error_a."""
    M = torch.einsum("lmk,ijk->limj", P, Q)
    mean = torch.einsum("lijj->li", M)
    noise = (M * (pairs * M + M.transpose(2, 3))).sum()
    return 1 + (-2 * mean.trace() + mean.square().sum() + noise) / len(P)


def losses(P, Q, R, pairs):
    return loss(P, Q, pairs), loss(P.transpose(0, 1), R.transpose(0, 1), pairs)


def sizes(layer, side):
    """The size of the vectors of `side`, and that of their keys."""
    return (layer.dim, layer.key_dim) if side == "a" else (layer.key_dim, layer.dim)


def measurement_matrix(layer, keys, side):
    """(..., bound_dim, pairs * the size of `side`)."""
    P = layer.tensors(dtype=torch.float64)[0].detach()
    P = P if side == "a" else P.transpose(0, 1)
    return torch.einsum("ijk,...pj->...kpi", P, keys.double()).flatten(-2)


def disguised(layer):
    """The same binding in random orthonormal bases."""
    sizes = layer.dim, layer.key_dim, layer.bound_dim
    U, V, W = (torch.linalg.qr(torch.randn(n, n, dtype=torch.float64)).Q for n in sizes)
    P = layer.tensors(dtype=torch.float64)[0]
    return vsa.QuadraticBind(torch.einsum("ijk,ia,jb,kc->abc", P, U, V, W))


class Shifted(vsa.Binding):
    """A user's layer, whose unbinding is not the adjoint of its binding."""

    def bind(self, a, b):
        return a.roll(1, -1) * b + 0.5 * a * b.flip(-1)

    def unbind_a(self, c, b):
        return (c * b).roll(-1, -1)

    def unbind_b(self, c, a):
        return c * a.roll(1, -1)


class Convolution(vsa.Binding):
    """A user's layer with three different sizes: the full convolution of a with a shorter b."""

    def __init__(self, dim, key_dim):
        super().__init__(dim, dim + key_dim - 1, key_dim=key_dim)

    def bind(self, a, b):
        last = self.key_dim - 1
        return sum(pad(a * b.narrow(-1, j, 1), (j, last - j)) for j in range(self.key_dim))

    def unbind_a(self, c, b):
        terms = (c.narrow(-1, j, self.dim) * b.narrow(-1, j, 1) for j in range(self.key_dim))
        return sum(terms) / self.key_dim

    def unbind_b(self, c, a):
        return torch.stack(
            [(c.narrow(-1, j, self.dim) * a).mean(-1) for j in range(self.key_dim)], -1
        )


def _untied(dim, bound_dim, **options):
    layer = vsa.LearnableQuadraticBind(dim, bound_dim, **options)
    for parameter in layer.parameters():
        parameter.detach().add_(0.05 * torch.randn_like(parameter))
    return layer


BLOCK_LAYERS = {
    "octonion": lambda: vsa.OctonionBind(16),
    "octonion-mixed": lambda: vsa.OctonionBind(15, scale="mmse", pairs=2),
    "octonion-extended": lambda: vsa.OctonionBind(24, 72),
    "quaternion": lambda: vsa.QuaternionBind(12, 24, scale="mmse"),
    "complex": lambda: vsa.ComplexBind(7),
    "hadamard": lambda: vsa.HadamardBind(1),
    "sedenion": lambda: vsa.CayleyDicksonBind(18, block=16),
}
OTHER_LAYERS = {
    "hrr": lambda: vsa.HRRBind(8, scale="mmse"),
    "hrr-odd": lambda: vsa.HRRBind(9),
    "hrr-one": lambda: vsa.HRRBind(1),
    "tensor-hrr": lambda: vsa.HRRBind(7, 21),
    "outer": lambda: vsa.TensorProductBind(4, scale="mmse", pairs=3),
    "vtb": lambda: vsa.VTBBind(9),
    "sum": lambda: vsa.SumBind(5),
    "random": lambda: vsa.RandomQuadraticBind(5, 7),
    "quadratic": lambda: vsa.QuadraticBind(*torch.randn(3, 4, 4, 3) / 4),
    "learnable": lambda: _untied(6, 20),
    "learnable-tied": lambda: vsa.LearnableQuadraticBind(6, tied=True),
    "learnable-blocks": lambda: _untied(7, 14, block=3),
    "learnable-tied-QR": lambda: _untied(8, 8, block=4, tied="QR"),
    "quadratic-blocks": lambda: vsa.QuadraticBind(*torch.randn(2, 2, 4, 4, 8) / 6, dim=7),
    "users": lambda: Shifted(6),
}
UNEQUAL_LAYERS = {
    "hurwitz-radon": lambda: vsa.HurwitzRadonBind(64, block=32, scale="mmse", pairs=2),
    "outer-unequal": lambda: vsa.TensorProductBind(5, key_dim=3, scale="mmse"),
    "random-unequal": lambda: vsa.RandomQuadraticBind(5, 7, key_dim=3),
    "learnable-unequal": lambda: _untied(10, 5, key_dim=15, block=4),
    "users-unequal": lambda: Convolution(6, 2),
}
LAYERS = BLOCK_LAYERS | OTHER_LAYERS | UNEQUAL_LAYERS
BILINEAR = [name for name in LAYERS if name != "sum"]


def naive_scan(layer, a, b, left=None, gates=None, initial=None):
    """The recurrence, by contracting with the layer's dense tensors."""
    given = [x for x in (a, b, left, gates) if x is not None]
    shape = torch.broadcast_shapes(*(x.shape for x in given))
    P, _, R = layer.tensors(dtype=torch.float64)
    h, states = torch.zeros(layer.dim).double() if initial is None else initial, []
    for t in range(shape[-2]):
        h = torch.einsum("ijk,...i,...j->...k", P, h, b.expand(shape)[..., t, :])
        if left is not None:
            h = torch.einsum("ijk,...k,...i->...j", R, h, left.expand(shape)[..., t, :])
        h = (h if gates is None else gates.expand(shape)[..., t, :] * h) + a.expand(shape)[
            ..., t, :
        ]
        states.append(h)
    return torch.stack(states, -2)


class Product(vsa.Binding):
    """The least that a user's own layer must write."""

    def bind(self, a, b):
        return a * b

    def unbind_a(self, c, b):
        return c * b

    def unbind_b(self, c, a):
        return c * a
