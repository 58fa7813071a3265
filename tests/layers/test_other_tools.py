"""Layers under tools that rewrite parameters, with others' tensors, and under global settings."""

import copy
import io
import pickle
from contextlib import nullcontext

import pytest
import torch
from reference import BILINEAR, LAYERS
from torch import nn
from torch._subclasses import FakeTensor, FakeTensorMode
from torch.nn.utils import parametrizations, parametrize, prune
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_vsa as vsa
from torch_vsa.testing._inputs import Host

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

# Each tool, and what it makes of the tensors that it stores under a name.
REWRITERS = {
    "prune": (
        lambda layer, name: prune.l1_unstructured(layer, name, 0.5),
        lambda state, name: state[f"{name}_orig"] * state[f"{name}_mask"],
    ),
    "weight_norm": (
        nn.utils.weight_norm,
        lambda state, name: _rescaled(state[f"{name}_g"], state[f"{name}_v"]),
    ),
    "parametrized weight_norm": (
        parametrizations.weight_norm,
        lambda state, name: _rescaled(
            *(state[f"parametrizations.{name}.original{n}"] for n in "01")
        ),
    ),
    "parametrize": (
        lambda layer, name: parametrize.register_parametrization(layer, name, nn.Tanh()),
        lambda state, name: state[f"parametrizations.{name}.original"].tanh(),
    ),
}


def _rescaled(length, direction):
    return length * direction / direction.square().sum((1, 2), keepdim=True).sqrt()


@pytest.mark.parametrize("tool", REWRITERS)
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize(
    ("method", "name", "equation"),
    [
        ("bundle", "P", "ijk,pi,pj->k"),
        ("unbind_a", "Q", "ijk,pk,pj->pi"),
        ("unbind_b", "R", "ijk,pk,pi->pj"),
    ],
)
def test_training_through_one_method_alone(tool, tied, method, name, equation):
    layer, (x, y) = vsa.LearnableQuadraticBind(4, tied=tied), torch.randn(2, 3, 4)
    (rewrite, effective), stored = REWRITERS[tool], "P" if tied else name
    rewrite(layer, stored)
    parameters = list(layer.parameters())
    optimizer = torch.optim.SGD(parameters, 0.1)
    for _ in range(3):
        tensor = effective(layer.state_dict(keep_vars=True), stored)
        found, expected = getattr(layer, method)(x, y), torch.einsum(equation, tensor, x, y)
        assert_close(found, expected)
        optimizer.zero_grad()
        found.sin().sum().backward()
        gradients = torch.autograd.grad(expected.sin().sum(), parameters, allow_unused=True)
        assert_close([parameter.grad for parameter in parameters], list(gradients))
        optimizer.step()


@pytest.mark.parametrize("tool", REWRITERS)
@pytest.mark.parametrize(
    "read",
    [
        lambda layer: layer.tensors(),
        vsa.theory.expected_errors,
        lambda layer: vsa.theory.cleanup_error(layer, 2, 10),
        lambda layer: vsa.LearnableQuadraticBind.from_binding(layer, block=4).P,
        lambda layer: vsa.decode.least_squares(layer, torch.ones(4), torch.ones(1, 4), noise=1),
    ],
)
def test_what_reads_the_tensors_sees_the_latest(tool, read):
    layer, (rewrite, effective) = vsa.LearnableQuadraticBind(4, tied=True), REWRITERS[tool]
    rewrite(layer, "P")
    before = effective(layer.state_dict(), "P")
    layer.reset_parameters()
    P = effective(layer.state_dict(), "P")
    assert not torch.allclose(P, before)
    assert_close(read(layer), read(vsa.QuadraticBind(P)), rtol=1e-4, atol=1e-5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("tool", REWRITERS)
@pytest.mark.parametrize("loss", ["exact", "sampled"])
def test_lightning_trains_and_measures_a_rewritten_layer(tool, loss):
    import lightning

    from torch_vsa.training import BindingModule

    layer, (rewrite, effective) = vsa.LearnableQuadraticBind(4, tied=True), REWRITERS[tool]
    rewrite(layer, "P")
    module = BindingModule(layer, loss=loss, steps=20)
    before = module.errors()
    lightning.Trainer(accelerator="cpu", max_steps=module.steps, barebones=True).fit(module)
    expected = vsa.theory.expected_errors(vsa.QuadraticBind(effective(layer.state_dict(), "P")))
    assert module.errors() == pytest.approx(expected, rel=1e-4)
    assert sum(expected) < sum(before)


@pytest.mark.parametrize("tool", REWRITERS)
def test_a_rewritten_layer_is_saved_as_advised(tool, tmp_path):
    layer, (a, b) = vsa.LearnableQuadraticBind(4), torch.randn(2, 4)
    REWRITERS[tool][0](layer, "Q")
    with pytest.raises((TypeError, ValueError), match=r"QuadraticBind\(\*layer.tensors\(\)\)"):
        vsa.save(layer, tmp_path / "layer.pt")
    for fixed in (layer.frozen(), vsa.QuadraticBind(*layer.tensors())):
        vsa.save(fixed, tmp_path / "layer.pt")
        assert_close(vsa.load(tmp_path / "layer.pt").unbind_a(a, b), layer.unbind_a(a, b))


@pytest.mark.parametrize("name", ["learnable", "learnable-tied", "quadratic", "random"])
def test_layers_pickled_without_the_list_of_shared_tensors(name):
    layer = LAYERS[name]()
    earlier = copy.deepcopy(layer)
    del earlier._shared
    assert_close(pickle.loads(pickle.dumps(earlier)).tensors(), layer.tensors())


@pytest.mark.parametrize("name", ["learnable", "learnable-blocks", "quadratic", "random"])
def test_tensors_are_registered_in_the_ordinary_way(name, monkeypatch):
    """As accelerate's init_empty_weights relies on."""
    parameter, buffer = nn.Module.register_parameter, nn.Module.register_buffer
    monkeypatch.setattr(
        nn.Module, "register_parameter", lambda m, n, x: parameter(m, n, nn.Parameter(x.to("meta")))
    )
    monkeypatch.setattr(nn.Module, "register_buffer", lambda m, n, x: buffer(m, n, x.to("meta")))
    assert {tensor.device.type for tensor in LAYERS[name]().state_dict().values()} == {"meta"}


def test_torchhds_tensors_go_in_and_plain_ones_come_out(monkeypatch):
    torchhd = pytest.importorskip("torchhd")
    monkeypatch.delattr(vsa.kernels._portable, "traceable_product")
    layer, a = vsa.OctonionBind(16), nn.Parameter(torchhd.random(3, 16, "MAP"))
    b = torchhd.random(3, 16, "HRR")
    c = layer(a, b)
    assert type(c) is torch.Tensor
    c.backward(c.detach())
    assert_close(a.grad.as_subclass(torch.Tensor), layer.unbind_a(c, b))
    assert type(torch.vmap(layer)(a, b)) is torch.Tensor

    P = torchhd.random(16, 4, "HRR").view(4, 4, 4)
    assert {type(error) for error in vsa.theory.quadratic_errors(P, P, P)} == {torch.Tensor}
    file = io.BytesIO()
    torch.save(vsa.QuadraticBind(P).state_dict(), file)
    assert type(torch.load(io.BytesIO(file.getvalue()), weights_only=True)["P"]) is torch.Tensor


@pytest.mark.parametrize("name", LAYERS)
def test_fake_tensors(name):
    host = Host(LAYERS[name](), keys=True)
    inputs = host.inputs()
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        found = host(*map(mode.from_tensor, inputs))
    assert isinstance(found, FakeTensor)
    expected = host(*inputs)
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="older DTensors may lack unbind")
def test_distributed_tensors():
    from torch import distributed
    from torch.distributed.tensor import DTensor, Shard, distribute_tensor

    distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    try:
        mesh = distributed.device_mesh.init_device_mesh("cpu", (1,))
        layer, (a, b) = vsa.QuaternionBind(6), torch.randn(2, 2, 3, 6)
        found = layer.bundle(*(distribute_tensor(x, mesh, [Shard(0)]) for x in (a, b)))
        assert isinstance(found, DTensor)
        assert_close(found.full_tensor(), layer.bundle(a, b))
    finally:
        distributed.destroy_process_group()


@pytest.mark.parametrize("tied", [False, "QR"])
def test_tied_QR_leaves_no_parameter_unused_under_ddp(tied):
    class OneSided(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = vsa.LearnableQuadraticBind(16, block=8, tied=tied)

        def forward(self, a, b):
            return (self.layer.unbind_a(self.layer(a, b), b) - a).square().mean()

    store = torch.distributed.HashStore()
    torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        model, pair = torch.nn.parallel.DistributedDataParallel(OneSided()), torch.randn(2, 5, 16)
        model(*pair).backward()
        with nullcontext() if tied else pytest.raises(RuntimeError, match="finished reduction"):
            model(*pair).backward()
            assert model.module.layer.R.grad.any()
    finally:
        torch.distributed.destroy_process_group()


def _exact_results(layer):
    tensors = layer.tensors(device="cpu")
    copied = (
        vsa.LearnableQuadraticBind.from_binding(layer, block=layer.dim, device="cpu")
        if layer.bound_dim % layer.dim == 0
        else layer
    )
    return [
        *tensors,
        *copied.tensors(device="cpu"),
        *vsa.theory.quadratic_errors(*tensors),
        *vsa.theory.expected_errors(layer),
        vsa.theory.cleanup_error(layer, 2, 10),
    ]


SETTINGS = [lambda: torch.autocast("cpu", torch.bfloat16), lambda: torch.device("meta")]


@pytest.mark.parametrize("name", BILINEAR)
@pytest.mark.parametrize("setting", SETTINGS, ids=["autocast", "default device"])
def test_exact_results_ignore_the_settings(name, setting):
    layer = LAYERS[name]()
    with setting():
        found = _exact_results(layer)
    assert_close(found, _exact_results(layer), rtol=0, atol=0)


@pytest.mark.parametrize("method", ["fast", "exact"])
@pytest.mark.parametrize("setting", SETTINGS, ids=["autocast", "default device"])
def test_the_solver_ignores_the_settings(method, setting):
    def solve():
        seeded = torch.Generator().manual_seed(0)
        return vsa.solver.fixed_point(
            4, method=method, iterations=3, generator=seeded, device="cpu"
        )

    with setting():
        found = solve()
    assert_close(found.layer.tensors(), solve().layer.tensors(), rtol=0, atol=0)


def test_a_layer_without_tensors_is_never_stuck_on_the_meta_device():
    with torch.device("meta"):
        layer = vsa.OctonionBind(8).double()
        assert vsa.measure_errors(layer, samples=2000).error_a == pytest.approx(0.25, abs=0.03)
    assert_close(layer.to("cpu").tensors(), vsa.OctonionBind(8).double().tensors())


class _Precisions(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function.__name__ in ("mm.default", "bmm.default"):
            self.seen.add(torch.get_float32_matmul_precision())
        return function(*arguments, **options or {})


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (torch.backends.cuda.matmul, "allow_tf32", True),
        (torch.backends.cuda.matmul, "fp32_precision", "tf32"),
        (torch.backends, "fp32_precision", "tf32"),
    ],
)
def test_exact_results_ignore_tf32_and_leave_it_on(owner, name, value):
    if not hasattr(owner, name):
        pytest.skip("this torch has no such setting")
    layer, watcher, before = vsa.VTBBind(9), _Precisions(), getattr(owner, name)
    watcher.seen = set()
    setattr(owner, name, value)
    try:
        with watcher:
            _exact_results(layer)
            layer.dual(layer.unitary(torch.randn(9)))
        assert getattr(owner, name) == value
    finally:
        setattr(owner, name, before)
    assert watcher.seen == {"highest"}
    assert torch.get_float32_matmul_precision() == "highest"


class _NoFloat64OnMeta(TorchDispatchMode):
    """The meta device in the role of Apple's MPS."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        tensors = [x for x in (*arguments, result) if isinstance(x, torch.Tensor)]
        assert not (
            any(x.is_meta for x in tensors) and any(x.dtype == torch.float64 for x in tensors)
        )
        return result


@pytest.mark.parametrize("name", ["vtb", "learnable", "learnable-blocks"])
def test_float64_is_rounded_before_it_goes_to_a_device_without_it(name):
    layer = LAYERS[name]().double()
    tensors = layer.tensors()
    with _NoFloat64OnMeta():
        assert layer.tensors(device="meta", dtype=torch.float32)[0].is_meta
        assert vsa.QuadraticBind(*tensors, device="meta", dtype=torch.float32).P.is_meta
