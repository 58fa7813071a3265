"""Hypothesis strategies for inputs in every memory layout, shared by the C and Triton tests."""

import torch
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.kernels import _compiled, _portable
from torch_vsa.kernels._tables import BIND, UNBIND_B

FORMULAS = {
    "bind": "ijk,...i,...j->...k",
    "unbind_a": "ijk,...k,...j->...i",
    "unbind_b": "ijk,...k,...i->...j",
}


@st.composite
def strided(draw, lead, width, dtype):
    """A tensor with arbitrary strides whose leading axes broadcast to ``lead``.

    Its last element ends its storage, so that AddressSanitizer catches any read beyond it.
    """
    kept = lead[draw(st.integers(0, len(lead) - 1)) :]
    shape = [draw(st.sampled_from([size, size, 1])) for size in kept] + [width]
    order = range(len(shape))
    if draw(st.booleans()):
        order = draw(st.permutations(order))
    strides, reach = [0] * len(shape), 1
    for axis in reversed(order):
        strides[axis] = reach * draw(st.sampled_from([1, 1, 1, 1, 2, 0]))
        reach = max(reach, strides[axis] * shape[axis])
    offset = draw(st.integers(0, 3))
    last = sum(stride * max(0, size - 1) for stride, size in zip(strides, shape, strict=True))
    return torch.randn(offset + last + 1).to(dtype).as_strided(shape, strides, offset)


@st.composite
def problems(draw, dims, sizes, scale):
    """A layer, the name of a method, and operands whose leading axes have these sizes."""
    block, copies = draw(st.sampled_from([1, 2, 4, 8, 8])), draw(st.sampled_from([1, 1, 2, 3]))
    dim = draw(dims)
    if copies > 1:
        dim = block * max(copies, dim // block)
    layer = vsa.CayleyDicksonBind(dim, copies * dim, block=block, scale=scale)
    method = draw(st.sampled_from(["bind", "unbind_a", "unbind_b", "bundle"]))
    lead = draw(st.lists(st.sampled_from(sizes), min_size=1, max_size=3))
    dtype = draw(st.sampled_from(list(_compiled.DTYPES)))
    x = draw(strided(lead, layer.bound_dim if "unbind" in method else dim, dtype))
    return layer, method, x, draw(strided(lead, dim, dtype))


@st.composite
def scans(draw, dims, lengths):
    """A layer and the arguments of a scan, each with its own strides and leading axes."""
    dim, dtype = draw(dims), draw(st.sampled_from([torch.float32, torch.float64]))
    layer = vsa.CayleyDicksonBind(dim, block=draw(st.sampled_from([1, 2, 4, 8, 8])), scale="mmse")
    lead, steps = draw(st.sampled_from([[1], [3], [2, 2]])), draw(st.sampled_from(lengths))
    arguments = {"a": torch.randn(steps, dim, dtype=dtype)}
    for name in ("b", *(x for x in ("left", "gates", "initial") if draw(st.booleans()))):
        arguments[name] = draw(strided(lead if name == "initial" else [*lead, steps], dim, dtype))
    return layer, arguments


def check_scan(layer, arguments, move=lambda x: x):
    """Compares the states and all gradients with a loop in float64 of plain torch operations."""
    inputs = {name: move(x).detach().requires_grad_() for name, x in arguments.items()}
    h = layer.scan(**inputs)
    grad = torch.randn(h.shape[::-1], dtype=h.dtype).permute(*reversed(range(h.ndim)))
    found = [h, *torch.autograd.grad(h, [*inputs.values()], grad.to(h.device))]
    inputs = {name: x.detach().double().requires_grad_() for name, x in arguments.items()}
    expected = _looped(layer, h.shape, **inputs)
    expected = [expected, *torch.autograd.grad(expected, [*inputs.values()], grad.double())]
    for ours, theirs in zip(found, expected, strict=True):
        assert_equal_up_to_rounding(ours, theirs, h.dtype)


def _looped(layer, shape, a, b, left=None, gates=None, initial=None):
    def product(x, y, mode):
        return _portable.traceable_product(x, y, mode, layer._blocks, ())

    h, states = torch.zeros_like(a[0]) if initial is None else initial, []
    for t in range(shape[-2]):
        h = product(h, b.expand(shape)[..., t, :], BIND)
        h = h if left is None else product(left.expand(shape)[..., t, :], h, UNBIND_B)
        states.append(h := a[t] + (h if gates is None else gates.expand(shape)[..., t, :] * h))
    return torch.stack(states, -2)


def assert_equal_up_to_rounding(found, expected, dtype):
    size = max(1.0, float(expected.detach().abs().max())) if expected.numel() else 1.0
    eps = torch.finfo(dtype).eps
    assert found.dtype == dtype
    assert_close(
        found.cpu().double(), expected, rtol=0, atol=size * eps * (2 if eps > 1e-4 else 30)
    )
