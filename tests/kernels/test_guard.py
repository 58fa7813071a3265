"""The Triton kernel's self-test and fallback, with the CPU as the GPU and a fake launch."""

import sys
import warnings
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.kernels import _compiled, _gpu, _portable, _scan_portable

CPU = torch.device("cpu")
LAYER = vsa.OctonionBind(16)


class FakeLaunch:
    """Computes each product on the portable path, and passes the result through ``fault``."""

    def __init__(self):
        self.calls, self.fault = 0, lambda out: out

    def __call__(self, x, y, plan):
        self.calls += 1
        return self.fault(_portable.product(x, y, *plan))


@pytest.fixture
def triton(monkeypatch):
    launch = FakeLaunch()
    monkeypatch.setattr(_compiled, "enabled", False)
    monkeypatch.setattr(_gpu, "DEVICE_TYPE", "cpu")
    monkeypatch.setattr(_gpu, "_tested_kernels", {})
    monkeypatch.setattr(_gpu, "_why_triton_is_unusable", lambda: "")
    monkeypatch.setattr(_gpu, "_plan", lambda x, y, *options: options)
    monkeypatch.setattr(_gpu, "_launch", launch)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.filterwarnings("ignore", "Guards may run slower")  # Dynamo on Python 3.13.0.
        yield launch


def assert_right_products(times=1, dtype=torch.float32):
    """Checks that ``e_1 e_2 = e_3`` in both blocks."""
    units = torch.eye(8, dtype=dtype).repeat(1, 2)
    for _ in range(times):
        assert_close(LAYER(units[1], units[2]), units[3] / 8**0.5)


def fail(out):
    raise RuntimeError("no compiler")


def test_the_self_test_runs_once_for_each_dtype(triton):
    for dtype in _compiled.DTYPES:
        assert_right_products(2, dtype)
        assert _gpu.kernel_for(CPU, dtype).name == "triton"
    assert triton.calls == len(_compiled.DTYPES) * (len(_gpu._SELF_TEST_CASES) + 2)


def test_the_self_test_ignores_and_keeps_torchs_global_state(triton):
    state = torch.get_rng_state()
    with torch.device("meta"), torch.autocast("cpu"), torch.inference_mode():
        assert _gpu.kernel_for(CPU, torch.float32).compiled
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda out: out * 1.001, "differs"),
        (lambda out: out * torch.nan, "differs"),
        (fail, "no compiler"),
    ],
)
def test_a_mismatch_or_an_error_falls_back_with_one_warning(triton, fault, cause):
    triton.fault = fault
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        assert_right_products(3)
    assert (len(caught), triton.calls) == (1, 1)
    assert cause in _gpu.kernel_for(CPU, torch.float32).reason


@pytest.mark.parametrize("works", [True, False])
def test_aggregate_goes_through_the_same_self_test(triton, works, recwarn):
    triton.fault = lambda out: out * (1 if works else 2)
    units, edge_index = torch.eye(8).repeat(1, 2), torch.tensor([[1, 1], [0, 0]])
    out = LAYER.aggregate(units, units, edge_index, torch.tensor([2, 2]), size=1)
    assert_close(out[0], 2 * units[3] / 8**0.5)
    assert (triton.calls, len(recwarn)) == (
        (len(_gpu._SELF_TEST_CASES) + 1, 0) if works else (1, 1)
    )


def test_a_later_error_falls_back_too(triton):
    assert_right_products()
    triton.fault = fail
    with pytest.warns(RuntimeWarning, match="no compiler") as caught:
        assert_right_products(3)
    assert len(caught) == 1


def test_running_out_of_memory_is_not_the_kernels_fault(triton):
    def exhaust(out):
        raise torch.OutOfMemoryError

    for _ in ("in the self-test", "after it"):
        triton.fault = exhaust
        with pytest.raises(torch.OutOfMemoryError):
            assert_right_products()
        triton.fault = lambda out: out
        assert _gpu.kernel_for(CPU, torch.float32).compiled


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("module", "reason"),
    [(None, "Triton is not installed"), (SimpleNamespace(__version__="3.5.1+git1f"), "is 3.5.1")],
)
def test_without_a_recent_triton_there_is_no_warning(module, reason, monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", module)
    found = _gpu._choose_kernel(CPU, torch.float32)
    assert found.name == "portable"
    assert reason in found.reason


def test_the_first_use_may_be_inside_a_transform(triton):
    a, b = torch.randn(2, 3, 16)
    found = torch.vmap(torch.func.grad(lambda a, b: LAYER(a, b).sum()))(a, b)
    assert triton.calls == len(_gpu._SELF_TEST_CASES) + 2
    assert_close(found, LAYER.unbind_a(torch.ones(16), b))


def test_the_self_test_waits_until_a_capture_is_over(triton, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_gpu, "_is_capturing", lambda device: True)
        assert_right_products()
    assert (triton.calls, _gpu._tested_kernels) == (0, {})
    assert _gpu.kernel_for(CPU, torch.float32).compiled


def test_a_compiled_model_runs_no_self_test(triton):
    a, b = torch.randn(2, 16)
    found = torch.compile(LAYER, backend="aot_eager", fullgraph=True)(a, b)
    assert triton.calls == 0
    assert_close(found, LAYER(a, b))


def test_choosing_portable_turns_triton_off(triton):
    _compiled.select("portable")
    assert_right_products()
    assert triton.calls == 0
    assert str(vsa.kernels.info("cuda")) == "portable: chosen by TORCH_VSA_KERNEL"


def test_info_reports_the_current_device(monkeypatch):
    passed = vsa.kernels.KernelInfo(True, "triton", "it agreed")
    monkeypatch.setattr(_gpu, "_tested_kernels", {(torch.device("cuda:1"), torch.float16): passed})
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 1)
    assert vsa.kernels.info("cuda", torch.float16) == passed
    assert str(vsa.kernels.info("cuda:2")) == "portable: torch finds no cuda:2 device"


@pytest.mark.parametrize("error", [0, 0.001])
def test_the_scan_has_a_self_test_of_its_own(triton, error, monkeypatch):
    calls = []

    def launch(operands, blocks):
        calls.append(blocks)
        return _scan_portable.in_chunks(*operands, blocks) * (1 + error)

    monkeypatch.setattr(_gpu, "_tested_scans", set())
    monkeypatch.setattr(_gpu, "_launch_scan", launch)
    with pytest.warns(RuntimeWarning, match="differs") if error else nullcontext():
        for _ in range(2):
            h = vsa.HadamardBind(1).scan(torch.ones(3, 1), torch.tensor([2.0]))
            assert h.tolist() == [[1], [3], [7]]
    assert len(calls) == (1 if error else 3)
