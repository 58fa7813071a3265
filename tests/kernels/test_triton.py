"""The Triton kernel against the naive reference: on a GPU, or else under TRITON_INTERPRET=1."""

import os

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from kernel_cases import FORMULAS, assert_equal_up_to_rounding, check_scan, problems, scans
from reference import BLOCK_LAYERS, LAYERS, block_tensor
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.kernels import _compiled, _gpu, _launches

INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
DEVICE = "cpu" if INTERPRETED else "cuda"

if not INTERPRETED:
    if not torch.cuda.is_available():
        pytest.skip("needs a GPU; .ci/check-triton interprets it", allow_module_level=True)
    pytest.importorskip("triton", _gpu.OLDEST_TRITON)

# A fallback to the portable path would pass every comparison, so its warning is made an error.
pytestmark = pytest.mark.filterwarnings("error:torch_vsa uses its slower portable path")
needs_gpu = pytest.mark.skipif(INTERPRETED, reason="needs a GPU")


@pytest.fixture(autouse=True)
def launches(monkeypatch):
    """Sends the products on DEVICE to Triton, and lists their plans."""
    monkeypatch.setattr(_gpu, "DEVICE_TYPE", DEVICE)
    monkeypatch.setattr(_compiled, "enabled", False)
    plans, launch = [], _gpu._launch
    monkeypatch.setattr(_gpu, "_launch", lambda *args: plans.append(args[2]) or launch(*args))
    return plans


def naive(layer, method, x, y):
    P = block_tensor(layer.dim, layer.block, layer.bound_dim // layer.dim)
    out = torch.einsum(FORMULAS.get(method, FORMULAS["bind"]), P, x, y)
    return out.sum(-2) if method == "bundle" else out


def on_device(x):
    """Copies x to DEVICE with the same strides, offset and storage size."""
    memory = x.new_empty(0).set_(x.untyped_storage()).to(DEVICE)
    return memory.as_strided(x.shape, x.stride(), x.storage_offset())


def check(layer, method, x, y):
    """Compares the result and both gradients with the naive formula."""
    inputs = [on_device(each).requires_grad_() for each in (x, y)]
    out = getattr(layer, method)(*inputs)
    grad = torch.randn(out.shape).to(out.dtype)
    found = [out, *torch.autograd.grad(out, inputs, grad.to(DEVICE))]
    inputs = [each.double().requires_grad_() for each in (x, y)]
    out = naive(layer, method, *inputs)
    expected = [out, *torch.autograd.grad(out, inputs, grad.double())]
    for ours, theirs in zip(found, expected, strict=True):
        assert_equal_up_to_rounding(ours, theirs, x.dtype)


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(problem=problems(st.integers(1, 40), [1, 2, 3], scale="unbiased"))
def test_values_and_gradients_match_the_definition(problem, launches):
    launches.clear()
    check(*problem)
    assert len(launches) >= 3


@pytest.mark.parametrize("bound_dim", [24, 48])
def test_rows_that_span_several_programs(bound_dim, launches):
    check(vsa.OctonionBind(24, bound_dim), "bind", *torch.randn(2, 101, 24))
    assert launches[-1].launches[0].grid[0] > 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_long_sum_is_split_into_partial_sums(dtype, launches):
    check(vsa.ComplexBind(5), "bind", torch.randn(51, 5).to(dtype), torch.randn(5).to(dtype))
    assert launches[-1].splits == 3


@pytest.mark.parametrize("pairs", [5, 2 * _launches.MIN_TERMS])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_16_bit_sums_accumulate_in_float32(dtype, pairs):
    a = torch.ones(pairs, 1, dtype=dtype, device=DEVICE)
    a[0], a[-1] = 4096, -4096
    assert vsa.HadamardBind(1).bundle(a, torch.ones_like(a)).tolist() == [pairs - 2]


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(problem=scans(st.integers(1, 40), [1, 2, 4]))
def test_scans_match_the_definition(problem, monkeypatch):
    calls, launch = [], _gpu._launch_scan
    with monkeypatch.context() as patch:
        patch.setattr(_gpu, "_launch_scan", lambda *args: calls.append(args) or launch(*args))
        check_scan(*problem, on_device)
    assert len(calls) >= 2  # The gradient is a second scan.


def test_a_scan_that_spans_several_programs():
    a, b = torch.randn(2, 12), torch.randn(101, 2, 12)
    check_scan(vsa.QuaternionBind(12), {"a": a, "b": b}, on_device)


def test_empty_operands():
    layer, none = vsa.OctonionBind(8), torch.ones(3, 0, 8, device=DEVICE)
    assert layer(none, none).shape == (3, 0, 8)
    assert layer.bundle(none, none).tolist() == [[0] * 8] * 3


def test_a_nan_stays_in_its_block():
    a = torch.ones(3, 8, device=DEVICE)
    a[1, 5] = torch.nan
    assert vsa.QuaternionBind(8)(a, a).isnan().nonzero().tolist() == [[1, n] for n in range(4, 8)]


@pytest.mark.parametrize("name", BLOCK_LAYERS if INTERPRETED else LAYERS)
def test_layers_agree_with_the_cpu(name, launches, monkeypatch):
    layer = LAYERS[name]()
    a, b = torch.randn(2, 3, layer.dim), torch.randn(2, 3, layer.key_dim)
    found = layer.to(DEVICE).unbind_a(layer(a.to(DEVICE), b.to(DEVICE)), b.to(DEVICE))
    assert bool(launches) == (name in {*BLOCK_LAYERS, "hurwitz-radon"} - {"sedenion"})
    monkeypatch.setattr(_gpu, "DEVICE_TYPE", None)
    assert_close(found.cpu(), layer.cpu().unbind_a(layer(a, b), b), rtol=1e-4, atol=1e-4)


@needs_gpu
def test_info_names_the_kernel():
    assert vsa.kernels.info("cuda").name == "triton"


@needs_gpu
@pytest.mark.parametrize("first_use", [False, True])
def test_cuda_graphs(first_use, monkeypatch):
    layer, (a, b) = vsa.OctonionBind(64), torch.randn(2, 4, 64, device=DEVICE)
    layer(a, b)
    if first_use:
        monkeypatch.setattr(_gpu, "_tested_kernels", {})
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        c = layer(a, b)
    a.normal_()
    graph.replay()
    assert_close(c.cpu(), layer(a.cpu(), b.cpu()))
