"""The C kernel behind `aggregate`, in every variant and layout, against a sum by hand."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_cases import assert_equal_up_to_rounding, strided
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.kernels import _compiled
from torch_vsa.layers._aggregate import _chunked

pytestmark = pytest.mark.skipif(_compiled.native is None, reason="the C extension was not built")


@pytest.fixture(autouse=True)
def _no_fallback(monkeypatch):
    monkeypatch.delattr(_chunked, "aggregate")


def by_hand(layer, a, b, weights, source, target, kind, size):
    messages = layer(a[..., source, :], b[..., kind, :])
    messages = messages if weights is None else messages * weights[..., None]
    into = (torch.arange(size)[:, None] == target) & (source >= 0) & (kind >= 0)
    return into.double() @ messages


@st.composite
def graphs(draw):
    block, copies = draw(st.sampled_from([1, 2, 4, 8, 8])), draw(st.sampled_from([1, 1, 2, 3]))
    dim = draw(st.sampled_from([1, 7, 24, 47, 136, 2075]))
    if copies > 1:
        dim = block * max(copies, dim // block)
    layer = vsa.CayleyDicksonBind(dim, copies * dim, block=block)
    dtype = draw(st.sampled_from(list(_compiled.DTYPES)))
    lead = draw(st.lists(st.sampled_from([1, 2, 3]), max_size=2))
    a, b = (draw(strided([*lead, rows], dim, dtype)) for rows in (4, 3))
    a, b = (x if x.ndim > 1 else x[None] for x in (a, b))
    edges, size = draw(st.sampled_from([1, 6, 40])), draw(st.integers(1, 5))
    weights = draw(strided([1, *lead], edges, dtype))
    weights = draw(st.sampled_from([None, weights, weights, weights > 0]))
    lowest = draw(st.sampled_from([0, 0, -1]))
    indices = [torch.randint(lowest, n, (edges,)) for n in (a.shape[-2], size, b.shape[-2])]
    indices = torch.stack(indices, 1).T if draw(st.booleans()) else torch.stack(indices)
    edge_index = indices[:2].to(draw(st.sampled_from([torch.int32, torch.int64])))
    return layer, [a, b, weights], edge_index, indices[2], size


@pytest.mark.parametrize("variant", _compiled.available()[1:])
@settings(max_examples=60)
@given(problem=graphs(), flat=st.booleans())
def test_values_and_gradients(variant, problem, flat):
    layer, operands, edge_index, kind, size = problem
    learns = [x is not None and x.is_floating_point() for x in operands]
    wide = [x.double().clone() if own else x for x, own in zip(operands, learns, strict=True)]

    def with_gradients(out, inputs):
        # The gradient of a plain sum has strides of 0.
        return out, *torch.autograd.grad(out, inputs, grad.to(out.dtype).expand_as(out))

    inputs, wide_inputs = (
        [x.requires_grad_() for x, own in zip(each, learns, strict=True) if own]
        for each in (operands, wide)
    )
    _compiled.select(variant)
    out = layer.aggregate(*operands[:2], edge_index, kind, weights=operands[2], size=size)
    grad = out.new_ones(()) if flat else torch.randn_like(out)
    found = with_gradients(out, inputs)
    expected = with_gradients(by_hand(layer, *wide, *edge_index, kind, size), wide_inputs)
    for x, y in zip(found, expected, strict=True):
        assert_equal_up_to_rounding(x, y, out.dtype)


@pytest.mark.parametrize("nodes", [300, 50_000])
def test_the_number_of_threads_does_not_change_the_result(nodes):
    layer, edges = vsa.OctonionBind(16), 40_000
    source, target = torch.randint(-1, nodes, (2, edges))
    target[::2], kind = 7, torch.randint(5, (edges,))  # Half of all edges go to one node.
    inputs = [torch.randn(shape, requires_grad=True) for shape in ((nodes, 16), (5, 16), (edges,))]
    results = []
    for threads in 1, 2, 3:
        torch.set_num_threads(threads)
        out = layer.aggregate(*inputs[:2], torch.stack([source, target]), kind, weights=inputs[2])
        results.append([out, *torch.autograd.grad(out, inputs, out)])
        assert_close(results[-1], results[0], rtol=0, atol=0)
    a, b, weights = (x.double() for x in inputs)
    messages = layer(a[source], b[kind]) * (weights * (source >= 0) * (target >= 0))[:, None]
    expected = torch.zeros_like(a).index_add(0, target.clamp(min=0), messages)
    assert_close(out.double(), expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("batch", [0, 2])
def test_an_index_out_of_range_is_refused_beside_padding(batch):
    a, edge_index = torch.ones(batch, 3, 8), torch.tensor([[0, 3], [1, -1]])
    with pytest.raises(IndexError, match="holds 3"):
        vsa.OctonionBind(8).aggregate(a, a, edge_index, torch.tensor([0, 0]))


def test_one_compiled_graph_serves_every_size():
    layer, graphs = vsa.OctonionBind(16), []

    def keep(graph, inputs):
        graphs.append(graph)
        return graph

    compiled = torch.compile(layer.aggregate, backend=keep, fullgraph=True, dynamic=True)
    for nodes, edges in (5, 20), (9, 31):
        a, b, weights = torch.randn(nodes, 16), torch.randn(4, 16), torch.randn(3, edges)
        arguments = a, b, torch.randint(nodes, (2, edges)), torch.randint(4, (edges,))
        expected = layer.aggregate(*arguments, weights=weights)
        assert_close(compiled(*arguments, weights=weights), expected)
    assert len(graphs) == 1
