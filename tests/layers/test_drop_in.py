"""Layers among the rest of torch."""

import copy
import itertools

import pytest
import torch
from reference import LAYERS
from torch import nn
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.testing._inputs import Host, key_methods
from torch_vsa.testing._integration import _ANY_BATCH, SLOW

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

# One of each code path. Building kernels with Inductor is slow, so it gets the smaller set.
# The graph of a block product grows with the square of the block, so blocks of 2 stand for all.
PATHS = ["complex", "hrr-odd", "tensor-hrr", "outer", "vtb", "sum"]
EXPORTED = {name: LAYERS[name] for name in (*PATHS, "learnable-tied", "learnable-blocks")}
EXPORTED |= {name: LAYERS[name] for name in ("learnable-unequal", "hurwitz-radon")}
EXPORTED["complex-extended"] = lambda: vsa.ComplexBind(6, 12)
COMPILED = ["octonion-extended", "hrr-odd", "learnable-blocks", "learnable-unequal"]


@pytest.mark.parametrize("name", EXPORTED)
@pytest.mark.parametrize("check", ["export", "onnx"])
def test_exporting(check, name, one_onnx_registry):
    SLOW[check](EXPORTED[name]().double())


@pytest.mark.parametrize("name", COMPILED)
def test_compiling(name):
    SLOW["compile"](LAYERS[name]().double())


def test_compiling_the_portable_path_at_changing_batch_sizes():
    vsa.kernels._compiled.select("portable")
    layer = vsa.QuaternionBind(10)
    compiled = torch.compile(layer, fullgraph=True)
    for batch in (2, 3, 4):
        a, b = torch.randn(2, batch, layer.dim)
        assert_close(compiled(a, b), layer(a, b))


@pytest.mark.parametrize("name", sorted(LAYERS.keys() - {*COMPILED, "sedenion"}))
def test_tracing_needs_one_graph_for_all_batch_sizes(name):
    if "hrr" in name and torch.__version__ < "2.7":
        pytest.skip("this torch cannot trace an FFT at an unknown batch size")
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    torch.compiler.reset()
    host = Host(LAYERS[name]())
    compiled = torch.compile(host, fullgraph=True, dynamic=True, backend=backend)
    for batch in (11, 13):
        inputs = host.inputs(batch)
        assert_close(compiled(*inputs), host(*inputs))
    assert len(graphs) == 1


@pytest.mark.parametrize("name", ["hrr", "hrr-odd", "tensor-hrr"])
def test_the_expanded_gradient_of_a_sum_reaches_the_fft(name):
    layer = LAYERS[name]()
    key = torch.randn(3, 2, layer.dim, requires_grad=True)
    for method in (*key_methods(layer), lambda key: layer(key, key)):
        expected = torch.autograd.grad(result := method(key), key, torch.ones_like(result))
        assert_close(torch.autograd.grad(method(key).sum(), key), expected)


def test_transforms_inside_compile():
    layer, (a, b) = vsa.QuaternionBind(8), torch.randn(2, 3, 8)
    gradient = torch.func.vmap(torch.func.grad(lambda a, b: layer(a, b).square().sum()))
    found = torch.compile(gradient, fullgraph=True, backend="aot_eager")(a, b)
    assert_close(found, 2 * layer.unbind_a(layer(a, b), b))


def test_exported_octonions_run_in_onnx_and_without_the_package(
    tmp_path, script, one_onnx_registry
):
    layer = vsa.OctonionBind(16).eval()
    shapes = {0: torch.export.Dim.DYNAMIC} if _ANY_BATCH else None, None
    program = torch.export.export(layer, (torch.ones(3, 16), torch.ones(16)), dynamic_shapes=shapes)
    inputs = torch.randn(5 if _ANY_BATCH else 3, 16), torch.randn(16)
    assert_close(torch.onnx.export(program, dynamo=True, verbose=False)(*inputs)[0], layer(*inputs))
    torch.export.save(program, tmp_path / "bind.pt2")
    torch.save(inputs, tmp_path / "inputs.pt")
    script(
        "-c",
        "import sys, torch; sys.modules['torch_vsa'] = None\n"
        "torch.save(torch.export.load('bind.pt2').module()(*torch.load('inputs.pt')), 'out.pt')",
    )
    assert_close(torch.load(tmp_path / "out.pt"), layer(*inputs))


@pytest.mark.parametrize("name", ["octonion-mixed", "hrr", "vtb", "outer"])
def test_parameter_free_layers_survive_a_trip_through_half(name):
    layer = LAYERS[name]()
    a, b = torch.randn(2, layer.dim, dtype=torch.float64)
    assert torch.equal(copy.deepcopy(layer).half().double()(a, b), layer(a, b))
    assert not layer.state_dict()


@pytest.mark.parametrize("family", [vsa.RandomQuadraticBind, vsa.LearnableQuadraticBind])
def test_an_own_generator_leaves_the_global_one_alone(family):
    state = torch.get_rng_state()
    first, second, other = (
        family(4, generator=torch.Generator().manual_seed(n)) for n in (0, 0, 1)
    )
    vsa.LearnableQuadraticBind.from_binding(first, tied=True)
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(first.P, second.P)
    assert not torch.allclose(first.P, other.P)


def test_a_reset_sweep_redraws_only_what_is_learned():
    model = nn.ModuleList([vsa.RandomQuadraticBind(4), vsa.LearnableQuadraticBind(4)])
    before = [layer.P.clone() for layer in model]
    model.apply(lambda module: getattr(module, "reset_parameters", lambda: None)())
    assert [torch.equal(layer.P, P) for layer, P in zip(model, before, strict=True)] == [
        True,
        False,
    ]


def test_weights_of_another_shape_or_tying_are_refused():
    with pytest.raises(RuntimeError, match="size mismatch for P"):
        vsa.RandomQuadraticBind(4).load_state_dict(vsa.RandomQuadraticBind(5).state_dict())
    padded = {dim: vsa.LearnableQuadraticBind(dim, block=8) for dim in (12, 13, 16)}
    for source, target in itertools.permutations(padded.values(), 2):
        with pytest.raises(RuntimeError, match="last_block"):
            target.load_state_dict(source.state_dict())
    with pytest.raises(RuntimeError, match="Unexpected key"):
        LAYERS["learnable-tied"]().load_state_dict(vsa.LearnableQuadraticBind(6).state_dict())


def test_tied_tensors_stay_tied():
    layer = vsa.LearnableQuadraticBind(4, tied=True, device="meta").to_empty(device="cpu").double()
    assert layer.P is layer.Q is layer.R
    assert len(list(layer.parameters())) == 1


def test_hrr_is_torchhds_over_the_root_of_dim():
    torchhd = pytest.importorskip("torchhd")
    a, b = torch.randn(2, 3, 64)

    def theirs(model, x, y):
        return torchhd.bind(*(torchhd.ensure_vsa_tensor(v, model) for v in (x, y))).as_subclass(
            torch.Tensor
        )

    assert_close(vsa.HRRBind(64)(a, b) * 8, theirs("HRR", a, b))
    inverse = torchhd.inverse(torchhd.ensure_vsa_tensor(b, "HRR"))
    assert_close(vsa.HRRBind(64).unbind_a(a, b) * 8, theirs("HRR", a, inverse))
    assert_close(vsa.VTBBind(64)(a, b) * 8, theirs("VTB", a, b))
    assert_close(vsa.HadamardBind(64)(a, b), theirs("MAP", a, b))
