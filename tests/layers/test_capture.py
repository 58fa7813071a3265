"""Tracers, transforms and whatever else watches a layer's calls."""

import copy
import importlib.util
import io
import pickle

import pytest
import torch
from reference import LAYERS
from torch import func, nn
from torch.fx.experimental.proxy_tensor import make_fx
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_vsa as vsa
from torch_vsa._utils import _tracing
from torch_vsa.kernels import _compiled, _portable, _product
from torch_vsa.testing._inputs import Host

pytestmark = pytest.mark.filterwarnings("ignore")

# One of each code path.
BLOCKS = ["octonion-mixed", "octonion-extended"]
ALL_BUT_HRR = [*BLOCKS, "sedenion", "outer", "vtb", "learnable", "learnable-blocks"]
ALL_BUT_HRR += ["learnable-unequal", "hurwitz-radon"]


def draw(layer, *leads):
    sides = zip(leads, (layer.dim, layer.key_dim), strict=True)
    return tuple(torch.randn(*lead, size, dtype=torch.float64) for lead, size in sides)


@pytest.mark.skipif(not hasattr(torch.jit, "save"), reason="this torch has dropped TorchScript")
@pytest.mark.parametrize("name", [*ALL_BUT_HRR, "hrr", "tensor-hrr"])
def test_a_saved_trace_takes_other_numbers_of_axes(name):
    host, file = Host(LAYERS[name]().double()), io.BytesIO()
    torch.jit.save(torch.jit.trace(host, draw(host.layer, (1, 1), (1, 1)), check_trace=False), file)
    traced = torch.jit.load(io.BytesIO(file.getvalue()))
    for leads in [((4, 2, 3), (3,)), ((3,), (5, 1, 3)), ((2,), (2,))]:
        inputs = draw(host.layer, *leads)
        with torch.jit.optimized_execution(False):
            assert_close(traced(*inputs), host(*inputs))


@pytest.mark.parametrize("name", ALL_BUT_HRR)
@pytest.mark.parametrize("key_lead", [(1, 3), (3,)])
def test_the_older_onnx_exporter(name, key_lead):
    onnxruntime = pytest.importorskip("onnxruntime")
    host, file = Host(LAYERS[name](), keys=name != "vtb"), io.BytesIO()
    example = tuple(x.float() for x in draw(host.layer, (1, 3), key_lead))
    axes = {"a": {0: "batch"}, "b": {0: "keys"}}
    torch.onnx.export(host, example, file, dynamo=False, input_names=["a", "b"], dynamic_axes=axes)
    session = onnxruntime.InferenceSession(file.getvalue())
    for leads in [((5, 3), key_lead), ((1, 3), (5, 3)[-len(key_lead) :])]:
        a, b = (x.float() for x in draw(host.layer, *leads))
        found = session.run(None, {"a": a.numpy(), "b": b.numpy()})[0]
        assert_close(torch.from_numpy(found), host(a, b), rtol=1e-4, atol=1e-4)


class Averages(Host):
    """Reads the batch size from each result, as a model's next layer may."""

    def forward(self, a, b):
        layer, c = self.layer, self.layer(a, b)
        results = [c, layer.unbind_a(c, b), layer.unbind_b(c, a), layer.bundle(a, b)]
        results += [layer.bundle(b, b, a.select(-1, 0))]
        results += [getattr(layer, name)(a) for name in self.key_methods]
        return torch.cat([x.sum(0).flatten() / x.shape[0] for x in results])


@pytest.mark.parametrize("name", ["octonion-extended", "outer", "vtb", "learnable-blocks"])
def test_the_older_onnx_exporter_leaves_the_batch_size_of_results_open(name):
    onnxruntime = pytest.importorskip("onnxruntime")
    host, file = Averages(LAYERS[name](), keys=name != "vtb"), io.BytesIO()
    example = tuple(x.float() for x in draw(host.layer, (1, 3), (1, 3)))
    axes = {"a": {0: "batch"}}
    torch.onnx.export(host, example, file, dynamo=False, input_names=["a", "b"], dynamic_axes=axes)
    a, b = (x.float() for x in draw(host.layer, (5, 3), (1, 3)))
    session = onnxruntime.InferenceSession(file.getvalue())
    found = session.run(None, {"a": a.numpy(), "b": b.numpy()})
    assert_close(torch.from_numpy(found[0]), host(a, b), rtol=1e-4, atol=1e-4)


def test_onnx_takes_keys_with_fewer_axes_than_the_values(one_onnx_registry):
    host = Host(vsa.VTBBind(9)).eval()
    inputs = torch.randn(2, 3, 9), torch.randn(3, 9)
    program = torch.onnx.export(torch.export.export(host, inputs), dynamo=True, verbose=False)
    assert_close(program(*inputs)[0], host(*inputs))


@pytest.mark.parametrize("name", ["octonion", "learnable-blocks", "users"])
def test_fx_traces_a_layer_by_itself(name):
    layer = LAYERS[name]().double()
    graph, (a, b) = torch.fx.symbolic_trace(layer), draw(layer, (1,), (5,))
    assert set(graph.parameters()) == set(layer.parameters())
    for each in (graph, copy.deepcopy(graph), pickle.loads(pickle.dumps(graph))):
        assert_close(each(a, b), layer(a, b))
    with pytest.raises(ValueError, match="last axis"):
        graph(a, b[:, :1])


def test_fx_applies_an_override_once():
    class Halved(vsa.OctonionBind):
        def bundle(self, a, b, weights=None):
            return super().bundle(a, b, weights) / 2

    host = Host(Halved(8))
    inputs = host.inputs()
    assert_close(torch.fx.symbolic_trace(host)(*inputs), host(*inputs))


@pytest.mark.parametrize("pre_dispatch", [False, True])
def test_make_fx_records_a_product_that_broadcasts(pre_dispatch, kernel):
    layer = vsa.OctonionBind(16)
    graph = make_fx(layer, pre_dispatch=pre_dispatch)(*draw(layer, (1,), (1,)))
    a, b = draw(layer, (1,), (5,))
    assert_close(graph(a, b), layer(a, b))
    assert_close(torch.vmap(graph, (None, 0))(a, b), layer(a, b)[:, None])


class _Dispatches(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        self.seen.append(str(function))
        return function(*arguments, **options or {})


class _Functions(TorchFunctionMode):
    def __torch_function__(self, function, types, arguments=(), options=None):
        self.seen.append(str(function))
        return function(*arguments, **options or {})


@pytest.mark.parametrize("mode", [_Dispatches, _Functions])
def test_modes_see_the_product(mode):
    layer, (a, b), watcher = vsa.OctonionBind(8), torch.randn(2, 8), mode()
    watcher.seen = []
    with watcher:
        layer(a, b)
    assert "torch_vsa.block_product.default" in watcher.seen


def test_the_profiler_sees_the_product():
    with torch.autograd.profiler.profile() as profile:
        vsa.OctonionBind(8)(*torch.randn(2, 8))
    assert "torch_vsa::block_product" in {event.name for event in profile.function_events}


def test_tensors_without_values_in_memory():
    layer, (a, b) = vsa.OctonionBind(8), torch.randn(2, 3, 8)
    assert_close(layer(torch._efficientzerotensor(3, 8), b), torch.zeros(3, 8))
    assert_close(func.functionalize(layer)(a, b), layer(a, b))
    assert_close(func.functionalize(torch.vmap(layer))(a, b), layer(a, b))
    assert_close(
        torch._from_functional_tensor(layer(*map(torch._to_functional_tensor, (a, b)))), layer(a, b)
    )


@pytest.mark.skipif(_compiled.native is None, reason="not built")
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_unwatched_calls_skip_the_dispatcher(mode):
    with mode():
        assert _product.runs_directly(torch.ones(8), nn.Parameter(torch.ones(8), False))


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (torch._C, "_dispatch_keys"),
        (torch._C, "_dispatch_tls_local_include_set"),
        (torch._C, "DispatchKeySet"),
        (torch._C, "_are_functorch_transforms_active"),
        (torch._C._functorch, "get_interpreter_stack"),
        (torch._C._functorch, "_unwrap_batched"),
        (torch._C._autograd, "_profiler_enabled"),
    ],
)
def test_a_missing_private_function_costs_only_time(owner, name, monkeypatch):
    layer, (a, b) = vsa.OctonionBind(8), torch.randn(2, 3, 8)
    c = layer(a, b)
    gradient = 2 * layer.unbind_a(c, b)
    observers = importlib.util.module_from_spec(_tracing.__spec__)
    with monkeypatch.context() as patch:
        patch.delattr(owner, name)
        observers.__spec__.loader.exec_module(observers)
    monkeypatch.setattr(_product, "_tracing", observers)

    def loss(a, b):
        return layer(a, b).square().sum()

    assert_close(layer(a, b), c)
    assert_close(torch.vmap(layer)(a, b), c)
    assert_close(torch.vmap(func.grad(loss))(a, b), gradient)
    assert_close(make_fx(layer, pre_dispatch=True)(b, c)(a, b), c)
    assert_close(torch.autograd.grad(loss(a.requires_grad_(), b), a)[0], gradient)


@pytest.mark.parametrize("name", BLOCKS)
@pytest.mark.parametrize("in_dims", [(0, 0), (1, None), (None, -1), (-1, 1)])
def test_vmap_and_per_sample_gradients_stay_on_the_operator(name, in_dims, kernel, monkeypatch):
    host = Host(LAYERS[name]())
    samples = draw(host.layer, (4, 2, 3), (4, 3))
    inputs = [x[0] if n is None else x.movedim(0, n) for x, n in zip(samples, in_dims, strict=True)]

    def loss(a, b):
        return host(a, b).sin().sum()

    expected = []
    for row in range(4):
        a, b = (x[0 if n is None else row].clone() for x, n in zip(samples, in_dims, strict=True))
        gradients = torch.autograd.grad(loss(a.requires_grad_(), b.requires_grad_()), (a, b))
        expected.append((host(a, b), *gradients))
    monkeypatch.delattr(_portable, "traceable_product")
    found = (
        torch.vmap(host, in_dims)(*inputs),
        *torch.vmap(func.grad(loss, (0, 1)), in_dims)(*inputs),
    )
    assert_close(found, [torch.stack(each) for each in zip(*expected, strict=True)])


@pytest.mark.parametrize("outer", [func.jacrev, func.jacfwd])
@pytest.mark.parametrize("inner", [func.jacrev, func.jacfwd])
def test_second_derivatives_in_every_order_of_modes(outer, inner):
    layer, (a, weights) = vsa.OctonionBind(8), torch.randn(2, 8)
    half = layer.tensors()[0] @ weights
    assert_close(outer(inner(lambda a: layer(a, a) @ weights))(a), half + half.T)


def test_backward_through_vmap_and_vmap_of_an_earlier_backward():
    layer, (a, b) = vsa.OctonionBind(8), torch.randn(2, 3, 8)
    key = b[0].clone().requires_grad_()
    torch.vmap(layer, (0, None))(a, key).backward(b)
    assert_close(key.grad, layer.unbind_b(b, a).sum(0))
    c = layer(a[0], key)
    found = torch.vmap(lambda row: torch.autograd.grad(c, key, row)[0])(b)
    assert_close(found, layer.unbind_b(b, a[0]))
