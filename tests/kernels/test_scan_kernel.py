"""The scan's C kernel and its portable path. CI also runs this file under AddressSanitizer."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_cases import check_scan, scans
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.kernels import _compiled, _scan_portable


@pytest.mark.parametrize("name", _compiled.available())
@settings(max_examples=30)
@given(problem=scans(st.integers(1, 40) | st.sampled_from([128, 263, 1031]), [1, 2, 4]))
def test_values_and_gradients_match_a_loop(name, problem):
    _compiled.select(name)
    check_scan(*problem)


@pytest.mark.parametrize("name", _compiled.available()[1:])
@pytest.mark.parametrize("rows", [1, 5])
def test_threads_do_not_change_the_result(name, rows):
    _compiled.select(name)
    layer, results = vsa.OctonionBind(647), []
    x = torch.rand(4, rows, 60, 647, requires_grad=True)
    for threads in (1, 3):
        torch.set_num_threads(threads)
        h = layer.scan(x[0], x[1], left=x[2], gates=x[3])
        results.append([h, *torch.autograd.grad(h.square().sum(), x)])
    assert_close(*results, rtol=0, atol=0)


@pytest.mark.parametrize(("dim", "block", "steps"), [(15, 8, 23), (4, 4, 16), (3, 1, 50)])
@pytest.mark.parametrize("optional", [(), ("left", "gates")])
def test_the_portable_path_in_chunks(dim, block, steps, optional, monkeypatch):
    _compiled.select("portable")
    lengths, loop = [], _scan_portable.step_by_step
    monkeypatch.setattr(
        _scan_portable, "step_by_step", lambda *x: lengths.append(x[1].shape[-2]) or loop(*x)
    )
    layer = vsa.CayleyDicksonBind(dim, block=block)
    arguments = {name: layer.unitary(torch.randn(2, steps, dim)) for name in ("b", *optional)}
    arguments |= {"a": torch.randn(steps, dim), "initial": torch.randn(2, dim)}
    check_scan(layer, {name: x.double() for name, x in arguments.items()})
    assert 0 < max(lengths) <= steps**0.5 + 2


def test_the_operators_obey_torchs_rules(kernel):
    a, b, left = (torch.randn(2, 3, 6, requires_grad=True) for _ in range(3))
    operands = b, left, None, torch.randn(2, 6), 4, [1.0, 0.7, 0.5]
    torch.library.opcheck(torch.ops.torch_vsa.scan.default, (a, *operands))
    detached = [x.detach() if torch.is_tensor(x) else x for x in (a, a, *operands)]
    checks = "test_schema", "test_faketensor"
    torch.library.opcheck(torch.ops.torch_vsa.scan_backward.default, detached, test_utils=checks)


@pytest.mark.skipif(_compiled.native is None, reason="the C extension was not built")
def test_operands_of_other_sizes_are_refused_before_they_are_read():
    a = torch.ones(2, 3, 8)
    for b, initial in [(a[:, :2], a[:, 0]), (a[:1], a[:, 0]), (a, a[:, 0, :4])]:
        with pytest.raises(ValueError, match="does not fit"):
            torch.ops.torch_vsa.scan(a, b, None, None, initial, 2, [1.0, 1.0])
