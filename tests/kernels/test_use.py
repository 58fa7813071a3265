"""Which kernel is selected, and how it works with autograd, threads and forked processes."""

import pytest
import torch
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.kernels import _compiled

needs_extension = pytest.mark.skipif(_compiled.native is None, reason="not built")


@needs_extension
def test_forward_and_backward_run_on_the_compiled_kernel(monkeypatch):
    calls, product = [], _compiled.native.product
    monkeypatch.setattr(
        _compiled.native, "product", lambda *args: calls.append(args) or product(*args)
    )
    a, b = (torch.randn(4, 1024, requires_grad=True) for _ in range(2))
    torch.set_num_threads(3)
    vsa.OctonionBind(1024)(a, b).sum().backward()
    assert [(args[1], args[3]) for args in calls] == [(3, 0), (3, 1), (3, 2)]  # Threads and mode.
    assert vsa.kernels.info().compiled


def test_backward_saves_only_the_inputs(kernel):
    a, b = (torch.randn(4, 64, requires_grad=True) for _ in range(2))
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x) or x, lambda x: x):
        vsa.OctonionBind(64, 128)(a, b)
    assert [tensor.data_ptr() for tensor in saved] == [a.data_ptr(), b.data_ptr()]


@pytest.mark.parametrize(("mode", "widths"), [(0, (16, 16)), (1, (32, 16)), (2, (16, 32))])
def test_opcheck(mode, widths, kernel):
    x, y = (torch.randn(n, 3, w, requires_grad=True) for n, w in zip((2, 1), widths, strict=True))
    arguments = x, y, mode, 8, 2, [1.0, 0.7, 0.5, 0.3], [-2]
    results = torch.library.opcheck(torch.ops.torch_vsa.block_product.default, arguments)
    assert set(results.values()) == {"SUCCESS"}


def test_batched_gradients(kernel):
    layer, (a, b) = vsa.OctonionBind(8), torch.randn(2, 8)
    jacobian = torch.autograd.functional.jacobian(lambda a: layer(a, b), a, vectorize=True)
    assert_close(jacobian, layer(torch.eye(8), b).T)


@pytest.mark.parametrize("extension", ["None", "type(sys)('stale')"])
def test_a_missing_or_stale_extension_is_explained(extension, script):
    code = (
        f"import sys; sys.modules['torch_vsa.kernels._native'] = {extension}\n"
        "import torch, torch_vsa as vsa\n"
        "print(vsa.kernels.info(), vsa.HadamardBind(1)(torch.tensor([2]), torch.tensor([3])))\n"
        "print(sorted({'lightning', 'hydra', 'matplotlib', 'triton'} & set(sys.modules)))"
    )
    kernel_line, heavy_imports = script("-c", code).stdout.splitlines()
    assert kernel_line.startswith("portable: the C extension is missing")
    assert kernel_line.endswith("tensor([6.])")
    assert heavy_imports == "[]"


def test_an_unknown_kernel_is_refused():
    with pytest.raises(ValueError, match="choose from portable"):
        _compiled.select("avx9")


@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_workers_after_the_parent_used_threads():
    layer, (a, b) = vsa.OctonionBind(1024), torch.randn(2, 256, 1024)
    torch.set_num_threads(2)
    expected = layer(a, b)
    loader = torch.utils.data.DataLoader(
        [0, 1],
        collate_fn=lambda _: layer(a, b),
        num_workers=2,
        multiprocessing_context="fork",
        timeout=60,
    )
    assert_close(list(loader), [expected, expected], rtol=0, atol=0)
