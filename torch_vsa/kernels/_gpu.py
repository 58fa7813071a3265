"""Runs each Triton kernel on a GPU, after a self-test that compares it with the portable path.

If the self-test or a later launch fails, that device and dtype fall back to the portable path.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.torch_version import TorchVersion

from .._utils import _dtypes, _tracing
from . import _compiled, _launches, _portable, _scan_portable
from ._compiled import KernelInfo
from ._launches import LaunchPlan
from ._tables import BIND, UNBIND_A, UNBIND_B, Blocks

# Tests set this to "cpu" to run the kernel in Triton's interpreter.
DEVICE_TYPE = "cuda"

# This version comes with torch 2.10. Older ones cannot compile the kernel's tuples and recursion.
OLDEST_TRITON = "3.6"

# Each case has the shapes of x and y, the mode, the number of copies and the leading axes of the
# result. Together they cover rows that end in a smaller block, broadcasting, several copies, and
# both short and long sums.
_SELF_TEST_CASES = (
    ((5, 272), (5, 272), BIND, 1, (5,)),
    ((3, 1, 12), (2, 12), UNBIND_A, 1, (3, 2)),
    ((40, 32), (40, 96), UNBIND_B, 3, (1,)),
)

_tested_kernels: dict[tuple[torch.device, torch.dtype], KernelInfo] = {}
_tested_scans: set[tuple[torch.device, torch.dtype]] = set()


def covers(x: Tensor, y: Tensor) -> bool:
    """Whether `product` handles these operands, which must be on one GPU and of one dtype."""
    alike = x.device == y.device and x.dtype == y.dtype and x.dtype in _compiled.DTYPES
    return x.device.type == DEVICE_TYPE and alike and _compiled.chosen != "portable"


def product(x: Tensor, y: Tensor, mode: int, blocks: Blocks, lead: Sequence[int]) -> Tensor:
    if 0 in (*x.shape, *y.shape, *lead):
        return x.new_zeros(*lead, blocks.width(mode, x.shape[-1], y.shape[-1]))
    if kernel_for(x.device, x.dtype).compiled:
        plan = _plan(x, y, mode, blocks, lead)
        try:
            return _launch(x, y, plan)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # A new layout triggers a new compilation, which can fail.
            _fall_back(x.device, x.dtype, error)
    return _portable.product(x, y, mode, blocks, lead)


def scan(operands: Sequence[Any], blocks: Blocks) -> Tensor:
    """Runs the recurrence of _scan.py. Its kernel has a self-test of its own, on first use."""
    device, dtype = place = operands[0].device, operands[0].dtype
    if kernel_for(*place).compiled and (place in _tested_scans or not _is_capturing(device)):
        try:
            if place not in _tested_scans:
                _run_scan_self_test(device, dtype)
                _tested_scans.add(place)
            return _launch_scan(operands, blocks)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            _fall_back(device, dtype, error)
    a, b, left, gates, initial = operands
    return _scan_portable.in_chunks(a, b, left, gates, initial, blocks)


def kernel_for(device: torch.device, dtype: torch.dtype) -> KernelInfo:
    """The kernel in use for this device and dtype. The first call runs the self-test."""
    if (device, dtype) not in _tested_kernels:
        if _is_capturing(device):
            # The self-test synchronises with the device, and would be recorded in the graph.
            return KernelInfo(False, "portable", "Triton cannot be tested during graph capture")
        _tested_kernels[device, dtype] = _choose_kernel(device, dtype)
    return _tested_kernels[device, dtype]


def _is_capturing(device: torch.device) -> bool:
    if _tracing.is_compiling():
        return True
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def _choose_kernel(device: torch.device, dtype: torch.dtype) -> KernelInfo:
    try:
        if reason := _why_triton_is_unusable():
            return KernelInfo(False, "portable", reason)
        _run_self_test(device, dtype)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        return _fall_back(device, dtype, error)
    return KernelInfo(True, "triton", f"it agreed with the portable path on {device} in {dtype}")


def _why_triton_is_unusable() -> str:
    try:
        import triton
    except ModuleNotFoundError:
        return "Triton is not installed"
    if TorchVersion(triton.__version__) < OLDEST_TRITON:
        return f"the kernel needs Triton {OLDEST_TRITON}, but this is {triton.__version__}"
    return ""


def _run_self_test(device: torch.device, dtype: torch.dtype) -> None:
    generator = torch.Generator("cpu").manual_seed(0)
    for x_shape, y_shape, mode, copies, lead in _SELF_TEST_CASES:
        x, y = (
            torch.randn(shape, generator=generator, device="cpu", dtype=dtype)
            for shape in (x_shape, y_shape)
        )
        blocks = Blocks(8, copies, (1.0, 0.7, 0.6, 0.3))
        expected = _portable.product(x.double(), y.double(), mode, blocks, lead)
        x, y = x.to(device), y.to(device)
        _require_close(_launch(x, y, _plan(x, y, mode, blocks, lead)), expected)


def _run_scan_self_test(device: torch.device, dtype: torch.dtype) -> None:
    generator = torch.Generator("cpu").manual_seed(0)
    *steps, first = torch.randn(5, 3, 4, 20, generator=generator, device="cpu", dtype=dtype)
    blocks, operands = Blocks(8, 1, (1.0, 0.7, 0.5, 0.3)), [*steps, first[:, 0]]
    a, b, left, gates, initial = (x.double() for x in operands)
    expected = _scan_portable.in_chunks(a, b, left, gates, initial, blocks)
    _require_close(_launch_scan([x.to(device) for x in operands], blocks), expected)


def _require_close(found: Tensor, expected: Tensor) -> None:
    error = float((found.cpu() - expected).abs().max() / expected.abs().max())
    if not error <= torch.finfo(found.dtype).eps * (2 if found.itemsize < 4 else 32):
        raise ArithmeticError(f"its result differs from the portable path's by {error:.1e}")


def _fall_back(device: torch.device, dtype: torch.dtype, error: Exception) -> KernelInfo:
    reason = f"the Triton kernel failed on {device} in {dtype} ({type(error).__name__}: {error})"
    # Record the failure before warning, because the warning may be raised as an error.
    _tested_kernels[device, dtype] = KernelInfo(False, "portable", reason)
    warnings.warn(
        f"torch_vsa uses its slower portable path, because {reason}. "
        "Set TORCH_VSA_KERNEL=portable to skip the attempt.",
        RuntimeWarning,
        stacklevel=2,
    )
    return _tested_kernels[device, dtype]


def _plan(x: Tensor, y: Tensor, mode: int, blocks: Blocks, lead: Sequence[int]) -> LaunchPlan:
    return _launches.plan(x.shape, x.stride(), y.shape, y.stride(), mode, blocks, tuple(lead))


def _new_output(x: Tensor, plan: LaunchPlan) -> Tensor:
    if plan.splits == 1:
        return x.new_empty(plan.shape)
    return x.new_empty(plan.splits, *plan.shape, dtype=_dtypes.at_least_single(x.dtype))


def _launch(x: Tensor, y: Tensor, plan: LaunchPlan) -> Tensor:
    from ._triton import kernel

    out = _new_output(x, plan)
    with torch.cuda.device(x.get_device()):  # Triton launches on the current device.
        for grid, arguments in plan.launches:
            # Partial sums of 16-bit operands are float32, but are passed as the 16-bit type. The
            # kernel casts the pointer back, so one compiled kernel serves both cases.
            kernel[grid](out.view(x.dtype), x, y, **arguments)
    return out if plan.splits == 1 else out.sum(0).to(x.dtype)


def _launch_scan(operands: Sequence[Any], blocks: Blocks) -> Tensor:
    from ._triton import scan_kernel

    operands = [x if x is None else x.contiguous() for x in operands]
    out = torch.empty_like(operands[0])
    with torch.cuda.device(out.get_device()):
        for grid, arguments in _launches.plan_scan(out.shape, blocks):
            scan_kernel[grid](out, *operands, **arguments)
    return out
