"""`aggregate` against a dense sum over the edges, for every layer and in every setting."""

from functools import cached_property, partial

import numpy as np
import pytest
import torch
from conftest import peak_bytes
from reference import LAYERS
from torch import func, nn
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.nn.utils import parametrize, prune
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_vsa as vsa
from torch_vsa._utils import _chunks

SOME = ["octonion", "hrr", "learnable-unequal", "sum"]
NOISE = np.random.default_rng(0)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(_chunks, "rows_per_chunk", lambda *_: 7)


def graph(edges=30, nodes=5, types=3, size=None):
    """So few nodes give repeated edges and self-loops."""
    source, target, kind = (torch.randint(n, (edges,)) for n in (nodes, size or nodes, types))
    return torch.stack([source, target]), kind


def naive(layer, a, b, edge_index, edge_type, weights=None, size=None):
    messages = layer.bind(a[..., edge_index[0], :], b[..., edge_type, :])
    messages = messages if weights is None else messages * weights[..., None]
    into = torch.arange(a.shape[-2] if size is None else size)[:, None] == edge_index[1]
    return into.to(messages.dtype) @ messages


def leaves(*shapes, dtype=torch.float64):
    return [torch.randn(shape, dtype=dtype, requires_grad=True) for shape in shapes]


def assert_same_with_gradients(found, expected, inputs, **tolerances):
    assert_close(found, expected, **tolerances)
    slopes = [
        torch.autograd.grad(x.sin().sum(), inputs, materialize_grads=True, retain_graph=True)
        for x in (found, expected)
    ]
    assert_close(*slopes, **tolerances)


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("leads", [[(), (), None], [(2, 1), (3,), ()], [(), (1,), (2,)]])
def test_values_and_gradients(name, leads, small_chunks):
    layer, edges = LAYERS[name]().double(), graph(size=8)
    inputs = leaves((*leads[0], 5, layer.dim), (*leads[1], 3, layer.key_dim))
    options = {"size": 8, "weights": None if leads[2] is None else leaves((*leads[2], 30))[0]}
    found = layer.aggregate(*inputs, *(x.int() for x in edges), **options)
    expected = naive(layer, *inputs, *edges, **options)
    inputs += [*layer.parameters(), *[options["weights"]] * (leads[2] is not None)]
    assert_same_with_gradients(found, expected, inputs)


@pytest.mark.parametrize("name", SOME)
def test_second_derivatives_and_transforms(name, small_chunks):
    layer, edges = LAYERS[name]().double(), graph(10)
    inputs = leaves((5, layer.dim), (3, layer.key_dim), (10,))

    def run(a, b, weights, *parameters):
        return layer.aggregate(layer.unbind_a(layer(a, b[0]), b[1]), b, *edges, weights=weights)

    everything = [*inputs, *list(layer.parameters())[:1]]
    torch.autograd.gradcheck(run, inputs, fast_mode=True, check_forward_ad=True)
    torch.autograd.gradgradcheck(run, everything, fast_mode=True)
    slopes = [torch.autograd.grad(run(*inputs).sum(), everything, create_graph=x) for x in (0, 1)]
    assert_close(*slopes)
    assert_close(func.grad(lambda a: run(a, *inputs[1:]).sum())(inputs[0]), slopes[0][0])
    jacobian = partial(torch.autograd.functional.jacobian, run, tuple(inputs))
    assert_close(jacobian(vectorize=True), jacobian())
    batch = torch.stack([inputs[0], -inputs[0]])
    assert_close(func.vmap(run, (0, None, None))(batch, *inputs[1:])[0], run(*inputs))


def by_forward_ad(function, x):
    with forward_ad.dual_level():
        return [forward_ad.unpack_dual(y).tangent for y in function(forward_ad.make_dual(x, -x))]


TRANSFORMS = {
    "jvp": lambda f, x: func.jvp(f, (x,), (x.cos(),)),
    "forward_ad": by_forward_ad,
    "vmap": lambda f, x: func.vmap(f)(torch.stack([x, x.cos()])),
    "grad": lambda f, x: func.grad(lambda x: sum(y.square().sum() for y in f(x)))(x),
    "make_fx": lambda f, x: make_fx(f)(x)(x.cos()),
}


@pytest.mark.parametrize("name", [*SOME, "octonion-extended"])
@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("masked", [False, True])
def test_transforms_of_the_backward_pass(name, transform, masked, small_chunks):
    layer, (edge_index, kind) = LAYERS[name]().double(), graph(10, size=4)
    a, b, weights = leaves((2, 5, layer.dim), (3, layer.key_dim), (10,))
    weights = weights > 0 if masked else weights
    wanted = [a, b, *[weights] * (not masked), *list(layer.parameters())[:1]]
    expected = naive(layer, a, b, edge_index[:, 1:], kind[1:], weights[1:], 4)
    kind = kind.index_fill(0, torch.tensor(0), -1)
    found, grad = (
        layer.aggregate(a, b, edge_index, kind, weights=weights, size=4),
        expected.detach(),
    )

    def transformed(out):
        def backward(grad):
            return torch.autograd.grad(out, wanted, grad, create_graph=True)

        return TRANSFORMS[transform](backward, grad)

    assert_close(transformed(found), transformed(expected))


def test_the_tangent_of_a_gradient():
    a, edges = torch.ones(2, 1, requires_grad=True), torch.tensor([[0], [1], [0]])
    out = vsa.HadamardBind(1).aggregate(a, torch.tensor([[3.0]]), edges[:2], edges[2])
    ones = (torch.ones(2, 1),)
    tangent = func.jvp(lambda grad: torch.autograd.grad(out, a, grad)[0], ones, ones)[1]
    assert tangent.tolist() == [[3], [0]]


@pytest.mark.parametrize("name", SOME)
def test_make_fx_records_both_passes_for_other_edges(name):
    layer = LAYERS[name]()

    def both(run, a, *others):
        out = run(a, *others)
        return out, torch.autograd.grad(out.sin().sum(), a)[0]

    example, inputs = (conv_inputs(layer.dim, key_dim=layer.key_dim) for _ in range(2))
    traced = make_fx(lambda *inputs: both(Conv(layer), *inputs))(*example)
    assert_close(traced(*inputs), both(partial(naive, layer), *inputs), atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", SOME)
@pytest.mark.parametrize(
    ("batch", "nodes", "size", "edges"), [(1, 5, 5, 0), (1, 0, 0, 0), (1, 0, 2, 0), (0, 5, 5, 4)]
)
def test_empty_graphs_give_zeros(name, batch, nodes, size, edges):
    layer = LAYERS[name]().double()
    inputs = leaves((batch, nodes, layer.dim), (3, layer.key_dim), (edges,))
    out = layer.aggregate(*inputs[:2], *graph(edges), weights=inputs[2], size=size)
    assert_close(out, torch.zeros(batch, size, layer.bound_dim).double())
    for slope, x in zip(torch.autograd.grad(out.sum(), inputs), inputs, strict=True):
        assert_close(slope, torch.zeros_like(x))


@pytest.mark.parametrize("name", SOME)
@pytest.mark.parametrize("how", ["source", "target", "type", "mask", "masks", "vmap"])
def test_padding_and_masks_keep_out_nan(name, how, small_chunks):
    layer, (edge_index, kind) = LAYERS[name]().double(), graph()
    a, b = leaves((5, layer.dim), (3, layer.key_dim))
    kept = (edge_index[0] != 0) & (kind != 0)
    expected = naive(layer, a, b, edge_index[:, kept], kind[kept])
    spoiled = [x + torch.tensor([torch.nan] + [0] * (len(x) - 1))[:, None] for x in (a, b)]
    weights = {"mask": kept, "masks": kept.expand(2, -1)}.get(how)
    if weights is None:
        {"source": edge_index[0], "target": edge_index[1]}.get(how, kind)[~kept] = -1

    def run(a):
        return layer.aggregate(a, spoiled[1], edge_index, kind, weights=weights)

    found = func.vmap(run)(spoiled[0][None]) if how == "vmap" else run(spoiled[0])
    found = found[-1] if found.ndim == 3 else found
    assert_same_with_gradients(found, expected, [a, b, *layer.parameters()])


@pytest.mark.parametrize("name", SOME)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_16_bits_are_summed_in_32(name, dtype, kernel):
    layer, edges = LAYERS[name]().to(dtype), graph(6000, nodes=2)
    inputs = [
        (torch.rand(n) / 8).to(dtype).requires_grad_() for n in ((2, layer.dim), (3, layer.key_dim))
    ]
    found = layer.aggregate(*inputs, *edges)
    found = [found, *torch.autograd.grad(found.sum(), inputs)]
    expected = naive(layer.double(), *(x.double() for x in inputs), *edges)
    expected = [expected.to(dtype), *torch.autograd.grad(expected.sum(), inputs)]
    for x, y in zip(found, expected, strict=True):
        assert_close(x, y, rtol=0, atol=4 * torch.finfo(dtype).eps * y.abs().max().item())


@pytest.mark.parametrize("name", ["octonion", "hrr"])
@pytest.mark.parametrize("row", range(3))
@pytest.mark.parametrize("value", [5, -2, 2**32, -(2**63)])
def test_an_index_out_of_range_is_refused(name, row, value):
    layer, indices = LAYERS[name](), torch.zeros(3, 4, dtype=torch.long)
    indices[row, 2] = value
    a = torch.randn(5, layer.dim)
    place = [r"edge_index\[0\]", r"edge_index\[1\]", "edge_type"][row]
    with pytest.raises(IndexError, match=f"{place} must be below 5.* holds {value}"):
        layer.aggregate(a, a, indices[:2], indices[2])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edge_index": torch.zeros(30, 2).long()}, "its transpose, edge_index.T"),
        ({"edge_index": torch.zeros(2, 30)}, "must be integers"),
        ({"edge_index": [[0], [1]]}, "must be a torch.Tensor"),
        ({"edge_type": torch.zeros(29).long()}, "edges=30"),
        ({"weights": torch.ones(30, 1)}, "edges=30"),
        ({"weights": torch.ones(3, 30)}, "batch axes of a"),
        ({"b": torch.ones(8)}, r"\(\.\.\., types, dim\)"),
        ({"b": torch.ones(3, 8, device="meta")}, "b is on meta"),
        ({"size": (5, 5)}, "the number of targets"),
    ],
)
def test_bad_arguments(change, message):
    names = "a", "b", "edge_index", "edge_type"
    arguments = dict(zip(names, (torch.ones(2, 5, 8), torch.ones(3, 8), *graph()), strict=True))
    with pytest.raises((TypeError, ValueError), match=message):
        vsa.OctonionBind(8).aggregate(**arguments | change)


class Clamped(vsa.OctonionBind):
    def bind(self, a, b):
        return super().bind(a, b).clamp(-0.5, 0.5)


class Scaled(vsa.OctonionBind):
    def bind(self, a, b):
        return super().bind(a, b) * self.gain


class Dropped(vsa.HadamardBind):
    def bind(self, a, b):
        return nn.functional.dropout(super().bind(a, b))


@pytest.mark.parametrize("how", ["clamped", "parameter", "attribute"])
def test_a_subclass_binds_each_edge_with_its_own_code(how, small_chunks):
    layer, edges = (Clamped if how == "clamped" else Scaled)(8), graph()
    a, b, weights, gain = leaves((5, 8), (3, 8), (30,), (8,))
    layer.gain = nn.Parameter(gain) if how == "parameter" else gain
    found = layer.aggregate(a, b, *edges, weights=weights)
    expected = naive(layer, a, b, *edges, weights)
    assert_same_with_gradients(found, expected, [a, b, weights, layer.gain])


class OwnNoise(vsa.HadamardBind):
    def __init__(self, dim):
        super().__init__(dim)
        self.generator = torch.Generator().manual_seed(0)

    def bind(self, a, b):
        return super().bind(a, b) * torch.rand(a.shape, generator=self.generator)


class Fading(vsa.HadamardBind):
    def __init__(self, dim):
        super().__init__(dim)
        self.register_buffer("gain", torch.ones(()))

    def bind(self, a, b):
        return super().bind(a, b) * self.gain.mul_(0.9).clone()


class NumPyNoise(vsa.HadamardBind):
    def bind(self, a, b):
        return super().bind(a, b) * torch.tensor(NOISE.random(a.shape), dtype=a.dtype)


@pytest.mark.parametrize("family", [Dropped, OwnNoise, Fading, NumPyNoise])
def test_a_bind_that_does_not_repeat_gets_the_gradient_of_its_result(family, small_chunks):
    a, b, edges = torch.ones(5, 8, requires_grad=True), torch.ones(3, 8), graph()
    torch.manual_seed(1)
    out = family(8).aggregate(a, b, *edges)
    torch.rand(1)
    state = torch.get_rng_state()
    out.sum().backward()
    assert_close(a.grad.sum(0), out.sum(0))
    assert torch.equal(state, torch.get_rng_state())
    torch.manual_seed(1)
    with torch.no_grad():  # Reentrant checkpoints count on the same draws.
        assert family is NumPyNoise or torch.allclose(family(8).aggregate(a, b, *edges), out)


class Closed(vsa.HadamardBind):
    """It reaches its parameter through a closure, which a copy of the layer does not change."""

    __slots__ = ("offset",)

    def __init__(self, dim):
        super().__init__(dim)
        self.gain, self.offset = nn.Parameter(torch.ones(dim), requires_grad=False), 0.5
        self.scaled = lambda c: c * self.gain

    def bind(self, a, b):
        return self.scaled(super().bind(a, b)) + self.offset


def test_swapped_tensors_behind_a_closure_are_used_or_refused(small_chunks):
    conv, twin, inputs = Conv(Closed(4)), Closed(4), conv_inputs(4)
    twin.gain.mul_(3)
    found = func.functional_call(conv, {"layer.gain": twin.gain.detach()}, inputs)
    assert_same_with_gradients(found / 8, naive(twin, *inputs) / 8, inputs[:2])
    with pytest.raises(RuntimeError, match="Closed.bind gives other values"):
        func.functional_call(conv, {"layer.gain": twin.gain}, inputs).sum().backward()


def test_draws_elsewhere_do_not_change_what_a_checkpoint_saves(small_chunks):
    class Cached(vsa.HadamardBind):
        @cached_property
        def signs(self):
            return torch.randn(4).sign()

        def bind(self, a, b):
            return super().bind(a, b) * self.signs

    conv, inputs = Conv(Cached(4)), conv_inputs(4)
    found = checkpoint(conv, *inputs, use_reentrant=False)
    assert_same_with_gradients(found / 8, naive(conv.layer, *inputs) / 8, inputs[:2])


def test_the_backward_pass_ignores_later_changes_to_the_layer(small_chunks):
    layer, edges, (a, b) = Scaled(8), graph(), leaves((5, 8), (3, 8))
    layer.gain = 2
    found, expected = layer.aggregate(a, b, *edges), naive(layer, a, b, *edges)
    layer.gain = 3
    assert_same_with_gradients(found, expected, [a, b])


class Conv(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, a, b, edge_index, edge_type, weights):
        return self.layer.aggregate(a, b, edge_index, edge_type, weights=weights, size=a.shape[0])


def conv_inputs(dim, nodes=5, edges=30, key_dim=None):
    a, b, weights = leaves((nodes, dim), (3, key_dim or dim), (edges,), dtype=torch.float32)
    return a, b, *graph(edges, nodes), weights


@pytest.mark.parametrize("how", ["swapped", "pruned", "cached", "checkpoint", "autocast"])
def test_gradients_reach_the_parameters_in_use(how, small_chunks):
    conv, inputs = Conv(vsa.LearnableQuadraticBind(4, tied=True)), conv_inputs(4)
    layer, tolerance = conv.layer, 1e-4
    if how == "swapped":
        layer = vsa.LearnableQuadraticBind(4, tied=True)
        found = func.functional_call(conv, {"layer.P": layer.P}, inputs)
    elif how == "pruned":
        prune.random_unstructured(layer, "P", 0.5)
        found = conv(*inputs)
        assert layer.P.requires_grad
    elif how == "cached":
        nn.utils.parametrizations.weight_norm(layer, "P")
        with parametrize.cached():
            found = (conv(*inputs) + conv(*inputs)) / 2
    elif how == "checkpoint":
        found = checkpoint(conv, *inputs, use_reentrant=False)
    else:
        with torch.autocast("cpu", torch.bfloat16):
            found, tolerance = conv(*inputs), 0.2
    expected, wanted = naive(layer, *inputs), [inputs[0], *layer.parameters()]
    assert_same_with_gradients(found / 8, expected / 8, wanted, atol=tolerance, rtol=0)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["octonion", "learnable-blocks"])
@pytest.mark.parametrize("tool", ["compile", "export", "fx"])
def test_captured_graphs_take_other_sizes(name, tool):
    conv = Conv(LAYERS[name]())
    example, inputs = (
        conv_inputs(conv.layer.dim, *x, conv.layer.key_dim) for x in ((5, 30), (9, 17))
    )
    if tool == "compile":
        captured = torch.compile(conv, backend="aot_eager", dynamic=True)
    elif tool == "export":
        free = torch.export.Dim.DYNAMIC
        shapes = {0: free}, None, {1: free}, {0: free}, {0: free}
        captured = torch.export.export(conv, example, dynamic_shapes=shapes).module()
    else:
        captured = torch.fx.symbolic_trace(conv)
    wanted = [x for x in inputs if x.requires_grad]
    expected = naive(conv.layer, *inputs)
    assert_same_with_gradients(captured(*inputs), expected, wanted, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", SOME)
def test_meta_tensors_and_inference_mode(name):
    conv = Conv(LAYERS[name]())
    inputs = conv_inputs(conv.layer.dim, key_dim=conv.layer.key_dim)
    with torch.inference_mode():
        found = conv(*inputs)
    assert_close(found, conv(*inputs), rtol=0, atol=0)
    assert conv.to("meta")(*(x.to("meta") for x in inputs)).shape == found.shape


@pytest.mark.parametrize(
    "make",
    [vsa.OctonionBind, vsa.HRRBind, Clamped, lambda n: vsa.LearnableQuadraticBind(n, block=4)],
)
def test_memory_does_not_grow_with_edges_times_dim(make, monkeypatch, kernel):
    monkeypatch.setattr(_chunks, "CACHED", 2**16)
    monkeypatch.setattr(_chunks, "USUAL", 2**17)
    conv, inputs = Conv(make(256)), conv_inputs(256, 50, 12_000)
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        conv(*inputs).sum().backward()
    one_message_per_edge = 12_000 * 256 * 4
    assert 0 < peak_bytes(profile) < one_message_per_edge / 2


def test_edges_may_come_in_numpy():
    layer, (a, b), edges = vsa.OctonionBind(8), torch.randn(2, 3, 8), torch.randint(3, (3, 20))
    found = layer.aggregate(a, b, edges[:2].numpy()[:, ::-1], edges[2].numpy()[::-1])
    assert_close(found, layer.aggregate(a, b, edges[:2], edges[2]))
