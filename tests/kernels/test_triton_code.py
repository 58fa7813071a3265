"""Compiles the Triton kernel for several GPUs without running it, and inspects the assembly."""

import itertools
import os
import re
import subprocess
from types import SimpleNamespace

import pytest
import torch

import torch_vsa as vsa
from torch_vsa.kernels import _compiled, _gpu, _launches, _portable
from torch_vsa.kernels._tables import BIND, UNBIND_A, UNBIND_B, Blocks

triton = pytest.importorskip(
    "triton", _gpu.OLDEST_TRITON, reason=".ci/check-triton installs Triton"
)
pytestmark = pytest.mark.skipif(os.environ.get("TRITON_INTERPRET") == "1", reason="interpreted")

TARGETS = {"sm_80": ("cuda", 80, 32), "sm_90": ("cuda", 90, 32), "gfx942": ("hip", "gfx942", 64)}
each_target = pytest.mark.parametrize("kernel", TARGETS, indirect=True)

# The shapes of x and y, the mode, the block, the copies and the leading axes of the result.
PRODUCTS = {
    "bind": ((64, 1024), (64, 1024), BIND, 8, 1, (64,)),
    "one c, many keys": ((64, 1, 1000), (5, 1000), UNBIND_A, 8, 1, (64, 5)),
    "bundle": ((64, 9, 512), (9, 512), BIND, 8, 1, (64, 1)),
    "extended": ((64, 512), (64, 1536), UNBIND_B, 8, 3, (64,)),
    "split sum": ((4096, 512), (4096, 512), UNBIND_B, 4, 1, (1,)),
    "hadamard": ((64, 512), (512,), BIND, 1, 1, (64,)),
}


@pytest.fixture
def kernel(request, monkeypatch):
    """The kernel, with a fake driver that reports the target GPU."""
    from torch_vsa.kernels._triton import kernel

    target = triton.backends.compiler.GPUTarget(*TARGETS[request.param])
    driver = SimpleNamespace(
        get_current_target=lambda: target,
        get_current_device=lambda: request.param,
        get_current_stream=lambda device: 0,
    )
    monkeypatch.setattr(triton.runtime.driver, "_active", driver)
    kernel.device_caches.clear()
    return kernel


def compile_product(kernel, x, y, mode, block, copies, lead):
    """Compiles what a launch would, with Triton's own choice of what to specialise."""
    plan = _gpu._plan(x, y, mode, Blocks(block, copies, (1.0, 0.7, 0.5, 0.3)), lead)
    out = _gpu._new_output(x, plan).view(x.dtype)
    return [kernel.warmup(out, x, y, grid=grid, **arguments) for grid, arguments in plan.launches]


@pytest.fixture
def requested(kernel, monkeypatch):
    """Collects the cache keys of the kernels that Triton would compile, without running them."""
    keys = set()

    def product(x, y, *options):
        _gpu._launch(x, y, _gpu._plan(x, y, *options))
        return _portable.product(x, y, *options)

    # A true result tells Triton neither to compile nor to launch.
    monkeypatch.setattr(
        triton.knobs.runtime, "jit_cache_hook", lambda key, **_: keys.add(key) or True
    )
    monkeypatch.setattr(_compiled, "enabled", False)
    monkeypatch.setattr(_gpu, "DEVICE_TYPE", "cpu")
    monkeypatch.setattr(_gpu, "product", product)
    return keys


def access_bits(code):
    """The width of each load from, and each store to, global memory."""
    if "ptx" in code.asm:
        accesses = re.findall(
            r"\b(?:ld|st)\.global\S*?(?:\.v(\d))?\.[bfsu](\d+)\s", code.asm["ptx"]
        )
        return [int(count or 1) * int(bits) for count, bits in accesses]
    kinds = re.findall(r"\b(?:buffer|global|flat)_(?:load|store)_(\w+)", code.asm["amdgcn"])
    return [{"dwordx4": 128, "dwordx2": 64, "dword": 32}.get(kind, 16) for kind in kinds]


def spilled_bytes(code, directory):
    if "amdgcn" in code.asm:
        pattern = r"\.(?:private_segment_fixed_size|[sv]gpr_spill_count):\s+(\d+)"
        amounts = re.findall(pattern, code.asm["amdgcn"])
    else:
        (directory / "kernel.cubin").write_bytes(code.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", directory / "kernel.cubin"]
        amounts = re.findall(r"(?:STACK|LOCAL):(\d+)", subprocess.check_output(command, text=True))
    assert amounts
    return sum(map(int, amounts))


@each_target
@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, dtype) for name in PRODUCTS for dtype in (torch.float32, torch.bfloat16)]
    + [("bundle", torch.float16), ("bundle", torch.float64)],
)
def test_accesses_are_vectorised_and_all_stays_in_registers(name, dtype, kernel, tmp_path):
    x_shape, y_shape, *options = PRODUCTS[name]
    x, y = torch.empty(x_shape, dtype=dtype), torch.empty(y_shape, dtype=dtype)
    (code,) = compile_product(kernel, x, y, *options)
    assert set(access_bits(code)) == {128}
    assert spilled_bytes(code, tmp_path) == 0
    assert code.metadata.shared == 0


@each_target
def test_ragged_strided_rows_compile_without_spills(kernel, tmp_path):
    x, y = torch.empty(15, 7).T, torch.empty(()).expand(3, 7, 15)
    codes = compile_product(kernel, x, y, UNBIND_A, 8, 1, (3, 7))
    assert [spilled_bytes(code, tmp_path) for code in codes] == [0] * 4


@each_target
@pytest.mark.parametrize(("block", "is_full"), [(8, True), (8, False), (4, True)])
def test_a_scan_is_vectorised_and_stays_in_registers(block, is_full, kernel, tmp_path):
    from torch_vsa.kernels._triton import scan_kernel

    x, blocks = torch.empty(16, 512, 256), Blocks(block, 1, (1.0, 0.7, 0.5, 0.3))
    ((grid, arguments),) = _launches.plan_scan(x.shape, blocks)
    optional = x if is_full else None
    code = scan_kernel.warmup(x, x, x, optional, optional, x[:, 0], grid=grid, **arguments)
    assert set(access_bits(code)) == {128}
    assert spilled_bytes(code, tmp_path) == 0
    assert code.metadata.shared == 0


@each_target
def test_counts_past_32_bits_get_wider_indices(kernel):
    x = torch.empty(2**33, 8, device="meta")
    (code,) = compile_product(kernel, x, x, BIND, 8, 1, (2**33,))
    assert re.search(r"arith.cmpi slt, .* tensor<\d+xi64>", code.asm["ttir"])


@pytest.mark.parametrize(
    ("kernel", "dim", "bound_dim", "runs", "dtype"),
    [
        ("sm_80", 64, 64, 1, torch.float32),
        ("sm_90", 64, 192, 1, torch.float16),
        ("gfx942", 15, 15, 4, torch.bfloat16),
    ],
    indirect=["kernel"],
)
def test_one_kernel_for_each_mode_and_run_serves_all_batches(
    dim, bound_dim, runs, dtype, requested
):
    layer = vsa.OctonionBind(dim, bound_dim)
    for batch, pairs in itertools.product([1, 2, 7, 16, 33, 64], [1, 2, 5, 16, 48]):
        a = torch.ones(batch, pairs, dim, dtype=dtype, requires_grad=True)
        for keys in (a, a[0]):
            found = layer.unbind_a(layer.bundle(a, keys).unsqueeze(-2), keys)
            found.backward(torch.ones_like(found))
    assert len(requested) == 3 * runs


@pytest.mark.parametrize("kernel", ["sm_80"], indirect=True)
def test_lookup_needs_no_further_kernels_for_other_batches(requested):
    layer, words = vsa.OctonionBind(64), torch.randn(50, 64)
    for batch, pairs in [(1, 1), (3, 7), (16, 16), (33, 20)]:
        keys = torch.randn(batch, pairs, 64)
        c = layer.bundle(words[torch.randint(50, (batch, pairs))], keys)
        vsa.decode.lookup(layer, c, keys, words)
    assert len(requested) == 2  # A bind and an unbind.
