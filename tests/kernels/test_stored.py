"""The kernel for stored blocks against dense tensors. CI also runs this under AddressSanitizer."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_cases import assert_equal_up_to_rounding, strided
from torch.testing import assert_close

from torch_vsa.kernels import _compiled, _stored, _stored_portable
from torch_vsa.kernels._stored_portable import A, B, C

pytestmark = pytest.mark.skipif(_compiled.native is None, reason="the C extension was not built")
each_instruction_set = pytest.mark.parametrize("name", _compiled.available()[1:])
EQUATIONS = {
    A: "gijk,...gj,...gk->...gi",
    B: "gijk,...gi,...gk->...gj",
    C: "gijk,...gi,...gj->...gk",
}


@pytest.fixture(autouse=True)
def _no_fallback(monkeypatch):
    monkeypatch.delattr(_stored_portable, "product")
    monkeypatch.delattr(_stored_portable, "bundle")


def places(groups, size, width, copies):
    """Where each group's numbers lie in a vector. Those that the last one lacks are at `width`."""
    block, length = size // copies, width // copies
    within = torch.arange(groups)[:, None] * block + torch.arange(size) % block
    return torch.where(within < length, torch.arange(size) // block * length + within, width)


def by_hand(x, y, tensor, wanted, widths, copies):
    at = [
        places(len(tensor), *own)
        for own in zip(tensor.shape[1:], widths, (1, 1, copies), strict=True)
    ]
    given = (
        torch.nn.functional.pad(z, (0, 1))[..., own]
        for z, own in zip((x, y), at[:wanted] + at[wanted + 1 :], strict=True)
    )
    out = torch.einsum(EQUATIONS[wanted], tensor, *given).flatten(-2)
    return out[..., at[wanted].flatten().argsort(stable=True)[: widths[wanted]]]


@st.composite
def tensors(draw, dtype):
    """A tensor, the widths of a, b and c, and the copies in c."""
    blocks = st.sampled_from([1, 2, 3, 4, 8, 8, 10, 16, 24])
    sizes = [draw(blocks)] * 3 if draw(st.booleans()) else [draw(blocks) for _ in range(3)]
    groups, copies = draw(st.sampled_from([1, 2, 5, 35])), draw(st.sampled_from([1, 1, 1, 2, 3]))
    groups = min(groups, 2**15 // (sizes[0] * sizes[1] * sizes[2] * copies) or 1)
    is_padded = draw(st.booleans())
    a, b, c = (groups * n - draw(st.integers(0, (n - 1) * is_padded)) for n in sizes)
    tensor = torch.randn(groups, *sizes[:2], copies * sizes[2]).div(sizes[0]).to(dtype)
    if draw(st.sampled_from([False, False, True])):
        tensor = draw(st.sampled_from([tensor.mT.contiguous().mT, tensor[:1].expand_as(tensor)]))
    return tensor, (a, b, copies * c), copies


def vectors(lead, width, dtype):
    contiguous = st.just(None).map(lambda _: torch.randn(*lead, width).to(dtype))
    return contiguous | strided(lead, width, dtype)


def check(ours, reference, operands):
    """Compares the results, and the gradients of all floating-point operands."""
    results = []
    for function, is_wide in (ours, False), (reference, True):
        own = [x.detach() if x is not None and x.is_floating_point() else None for x in operands]
        own = [x if x is None else (x.double() if is_wide else x).requires_grad_() for x in own]
        out = function(*(given if x is None else x for x, given in zip(own, operands, strict=True)))
        if not is_wide:
            grad = torch.randn_like(out)
        leaves = [x for x in own if x is not None]
        results.append([out, *torch.autograd.grad(out, leaves, grad.to(out.dtype))])
    for found, expected in zip(*results, strict=True):
        assert found.shape == expected.shape
        assert_equal_up_to_rounding(found, expected, operands[0].dtype)


@each_instruction_set
@settings(max_examples=150)
@given(data=st.data(), threads=st.sampled_from([1, 2, 3]))
def test_products_and_their_gradients(name, data, threads):
    _compiled.select(name)
    torch.set_num_threads(threads)
    dtype = data.draw(st.sampled_from([torch.float32, *_compiled.DTYPES]))
    tensor, widths, copies = data.draw(tensors(dtype))
    lead = data.draw(
        st.sampled_from([[1], [4], [37], [0], [3, 0], [2, 3], [19, 3], [2, 110], [2, 3, 5]])
    )
    wanted, sums = data.draw(st.sampled_from([(A, False), (B, False), (C, False), (C, True)]))
    x, y = (data.draw(vectors(lead, widths[n], dtype)) for n in (A, B, C) if n != wanted)

    def ours(x, y, tensor):
        if sums:
            return _stored.bundle(x, y, tensor, widths[C], copies)
        return _stored.product(x, y, tensor, wanted, widths[wanted], copies)

    def reference(*operands):
        out = by_hand(*operands, wanted, widths, copies)
        return out.sum(-2) if sums else out

    check(ours, reference, [x, y, tensor])


@each_instruction_set
@settings(max_examples=60)
@given(data=st.data(), threads=st.sampled_from([1, 2, 3]))
def test_sums_along_edges_and_their_gradients(name, data, threads):
    _compiled.select(name)
    torch.set_num_threads(threads)
    dtype = data.draw(st.sampled_from([torch.float32, *_compiled.DTYPES]))
    tensor, widths, copies = data.draw(tensors(dtype))
    lead = data.draw(st.lists(st.sampled_from([1, 2]), max_size=2))
    a, b = (
        data.draw(vectors([*lead, n], width, dtype))
        for n, width in ((20, widths[A]), (3, widths[B]))
    )
    edges, size = data.draw(st.sampled_from([0, 1, 6, 130])), data.draw(st.sampled_from([1, 2, 40]))
    weights = data.draw(vectors([1, *lead], edges, dtype))[..., None]
    weights = data.draw(st.sampled_from([None, weights, weights, weights > 0]))
    source, kind, target = (
        torch.randint(-1, n, (edges,)) for n in (a.shape[-2], b.shape[-2], size)
    )

    def ours(a, b, tensor, weights):
        indices = source, kind, target
        return _stored.aggregate(a, b, tensor, weights, indices, size, widths[C], copies)

    def reference(a, b, tensor, weights):
        messages = by_hand(a[..., source, :], b[..., kind, :], tensor, C, widths, copies)
        into = (torch.arange(size)[:, None] == target) & (source >= 0) & (kind >= 0)
        return into.double() @ (messages if weights is None else messages * weights)

    check(ours, reference, [a, b, tensor, weights])


@each_instruction_set
@pytest.mark.parametrize("block", [3, 8])
def test_a_nan_stays_in_its_own_row(name, block):
    _compiled.select(name)
    tensor, (a, b), dim = (
        torch.randn(4, block, block, block),
        torch.randn(2, 99, 4 * block - 1),
        4 * block - 1,
    )
    weights, spoilt, edges = torch.ones(99, 1), a.clone(), [torch.arange(99)] * 3
    weights[5], spoilt[5] = torch.nan, torch.nan
    expected = _stored.product(a, b, tensor, C, dim, 1).index_fill(0, torch.tensor(5), torch.nan)
    assert_close(_stored.product(spoilt, b, tensor, C, dim, 1), expected, equal_nan=True)
    assert_close(
        _stored.aggregate(a, b, tensor, weights, edges, 99, dim, 1), expected, equal_nan=True
    )
    masked = _stored.aggregate(spoilt, b, tensor, weights == 1, edges, 99, dim, 1)
    assert_close(masked, expected.nan_to_num(0))


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize("pairs", [1, 3, 9000])
def test_the_tensors_gradient_is_the_same_in_every_run(threads, pairs):
    torch.set_num_threads(threads)
    tensor, (a, b) = (
        torch.randn(2, 8, 8, 8, requires_grad=True),
        torch.randn(2, 9000 // pairs, pairs, 16),
    )
    out = _stored.bundle(a, b, tensor, 16, 1)
    first, *others = (torch.autograd.grad(out, tensor, out, retain_graph=True)[0] for _ in range(5))
    assert all(torch.equal(first, other) for other in others)
    blocks = (x.double().unflatten(-1, (2, 8)) for x in (a, b, out.detach()))
    assert_equal_up_to_rounding(first, torch.einsum("npgi,npgj,ngk->gijk", *blocks), torch.float32)


@pytest.mark.parametrize("widths", [(8, 8, 9), (8, 4, 8), (9, 8, 8)])
def test_vectors_that_do_not_fit_the_tensor_are_refused(widths):
    a, b = torch.ones(widths[A]), torch.ones(widths[B])
    with pytest.raises(ValueError, match="does not fit the tensor"):
        _stored.product(a, b, torch.ones(2, 4, 4, 4), C, widths[C], 1)
