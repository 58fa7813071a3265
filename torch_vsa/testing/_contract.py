"""Checks of values and shapes. Each gets its own float64 copy of the layer."""

import torch

from ..layers._binding import Binding
from ._inputs import (
    assert_same,
    assert_true,
    has_small_tensors,
    method_calls,
    random_input,
    random_pair,
)


def shapes(layer: Binding) -> None:
    """A result must have the leading axes of its inputs, and the size of c, a or b."""
    for lead in [(), (1,), (2, 3), (0,), (2, 0)]:
        widths = layer.bound_dim, layer.dim, layer._b_dim
        for (method, x, y), width in zip(method_calls(layer, lead, lead), widths, strict=True):
            found, wanted = tuple(method(x, y).shape), (*lead, width)
            assert_true(found == wanted, f"{method.__name__} gave {found}, not {wanted}.")


def broadcasting(layer: Binding) -> None:
    """Leading axes must broadcast, and each sample must be treated on its own."""
    for method, x, y in method_calls(layer, (2, 1), (1, 3)):
        rows = [torch.stack([method(left, right) for right in y[0]]) for left in x[:, 0]]
        assert_same(method(x, y), torch.stack(rows))
        assert_same(method(x[0, 0], y[0]), rows[0])


def strides(layer: Binding) -> None:
    """Sliced, transposed and expanded inputs must work, and no input may be modified."""
    for method, x, y in method_calls(layer):
        before = x.clone(), y.clone()
        expected = method(x, y)
        assert_same(x, before[0], 0)
        assert_same(y, before[1], 0)
        assert_same(method(x.mT.contiguous().mT, y.repeat_interleave(2, -1)[:, 1::2]), expected)
        assert_same(method(x[:1].expand_as(x), y), method(x[:1].repeat(3, 1), y))


def isolation(layer: Binding) -> None:
    """A NaN in one sample must not affect the other samples."""
    for method, x, y in method_calls(layer):
        expected = method(x, y)
        x[1, 0] = torch.nan
        assert_same(method(x, y)[::2], expected[::2])


def bundling(layer: Binding) -> None:
    """bundle must be the weighted sum of the bindings, and zero for no pairs."""
    a, b = random_input(layer, 2, 3, layer.dim), random_input(layer, 3, layer._b_dim)
    weights, bound = random_input(layer, 2, 3), layer.bind(a, b)
    assert_same(layer(a, b), bound)
    assert_same(layer.bundle(a, b), bound.sum(-2))
    assert_same(layer.bundle(a, b[:1]), layer.bind(a, b[:1]).sum(-2))
    assert_same(layer.bundle(a, b, weights), (bound * weights[..., None]).sum(-2))
    assert_same(layer.bundle(a, b, weights > 0), (bound * (weights > 0)[..., None]).sum(-2))
    assert_same(layer.bundle(a[:, :0], b[:0]), a.new_zeros(2, layer.bound_dim))


def aggregation(layer: Binding) -> None:
    """aggregate must be the weighted sum of the bindings at each target."""
    a, b = random_input(layer, 2, 3, layer.dim), random_input(layer, 2, layer._b_dim)
    weights = random_input(layer, 5)
    indices = torch.tensor([[0, 2, 1, 0, 1], [3, 0, 3, 3, 1], [1, 0, 1, 0, 0]], device=a.device)
    source, target, kind = indices
    into = (torch.arange(4, device=a.device)[:, None] == target) * weights
    expected = into @ layer.bind(a[:, source], b[kind])
    assert_same(layer.aggregate(a, b, indices[:2], kind, weights=weights, size=4), expected)


def bilinearity(layer: Binding) -> None:
    """Each method must be linear in each argument, unless the class sets bilinear = False."""
    if not layer.bilinear:
        return
    for method, x, y in method_calls(layer, (2,), (2,)):
        assert_same(method(x[0] - 3 * x[1], y), method(x[0], y) - 3 * method(x[1], y))
        assert_same(method(x, y[0] - 3 * y[1]), method(x, y[0]) - 3 * method(x, y[1]))


def tensors(layer: Binding) -> None:
    """bind, unbind_a and unbind_b must equal the contractions with the layer's P, Q and R."""
    if not has_small_tensors(layer):
        return
    equations = "ijk,ni,nj->nk", "ijk,nk,nj->ni", "ijk,nk,ni->nj"
    for (method, x, y), tensor, equation in zip(
        method_calls(layer), layer.tensors(), equations, strict=True
    ):
        assert_same(method(x, y), torch.einsum(equation, tensor, x, y))


def recovery(layer: Binding) -> None:
    """The result of unbinding must correlate with the vector that was bound."""
    if not layer._must_recover():
        return
    a, b = random_pair(layer, 256)
    c = layer.bind(a, b)
    for name, estimate, truth in (("a", layer.unbind_a(c, b), a), ("b", layer.unbind_b(c, a), b)):
        cosine = float(torch.cosine_similarity(estimate.flatten(), truth.flatten(), 0).detach())
        # This is half of the cosine that a random binding tensor reaches.
        least = 0.5 / (3 + truth.shape[-1] / layer.bound_dim) ** 0.5
        assert_true(
            cosine > least,
            f"unbind_{name} has a cosine similarity of only {cosine:.2f} with the true {name}.",
        )


def unitary(layer: Binding) -> None:
    """If the layer has unitary keys, they must unbind exactly, and be finite for a zero input."""
    a, b = random_pair(layer, 3)
    b[0] = 0
    try:
        key = layer.unitary(b.requires_grad_())
    except NotImplementedError:
        return
    assert_same(layer.unbind_a(layer.bind(a, key), key), a)
    assert_same(layer.unitary(key), key)
    gradient = torch.autograd.grad(key, b, random_input(layer, *b.shape))[0]
    assert_true(gradient.isfinite().all(), "The gradient of unitary is not finite.")


def dual(layer: Binding) -> None:
    """If the layer has dual keys, they must unbind a and b exactly, and be finite at zero."""
    a, b = random_pair(layer, 3)
    try:
        key = layer.dual(b)
    except NotImplementedError:
        return
    c = layer.bind(a, b)
    assert_same(layer.unbind_a(c, key), a, 1e-8)
    assert_same(layer.unbind_b(c, layer.dual(a)), b, 1e-8)
    b[0] = 0
    for noise in (0.0, 0.5):
        key = layer.dual(b.requires_grad_(), noise)
        gradient = torch.autograd.grad(key, b, random_input(layer, *b.shape))[0]
        assert_true(
            key.isfinite().all() and gradient.isfinite().all(), "dual is not finite at zero."
        )


def dtypes(layer: Binding) -> None:
    """Mixed float dtypes must be promoted as in torch, and integers must be treated as floats."""
    for method, x, y in method_calls(layer):
        assert_same(method(x.float(), y), method(x.float().double(), y))
    for method, x, y in method_calls(layer.to(torch.get_default_dtype())):
        expected = method(x.sign(), y.sign())
        assert_same(method(x.sign().long(), y.sign().to(torch.int8)), expected, 1e-5)


def refusals(layer: Binding) -> None:
    """A wrong last axis, a complex tensor or a list must raise a TypeError or ValueError."""
    for method, x, y in method_calls(layer):
        wrong = [torch.cat([y, y], -1), y.to(torch.complex128), y.tolist()]
        for argument in wrong + [y[:, :1]] * (y.shape[-1] > 1):
            try:
                method(x, argument)  # type: ignore[arg-type]
            except (TypeError, ValueError):
                continue
            raise AssertionError(f"{method.__name__} accepted a bad second argument.")


CONTRACT = {
    check.__name__: check
    for check in (
        shapes,
        broadcasting,
        strides,
        isolation,
        bilinearity,
        bundling,
        aggregation,
        tensors,
        recovery,
        unitary,
        dual,
        dtypes,
        refusals,
    )
}
