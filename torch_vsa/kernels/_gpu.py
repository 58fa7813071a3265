"""Runs the Triton kernel on a GPU, once it has agreed there with the portable path."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.torch_version import TorchVersion

from .._utils import _tracing
from . import _compiled, _launches, _portable
from ._compiled import KernelInfo
from ._tables import BIND, UNBIND_A, UNBIND_B, Blocks

# The tests name the CPU here, for Triton's interpreter.
DEVICE_TYPE = "cuda"

# It comes with torch 2.10. Older ones cannot compile the kernel's tuples and recursion.
OLDEST_TRITON = "3.6"

# The shapes of x and y, the mode, the copies and the leading axes of the result. Between them are
# whole and ragged rows, broadcasts, the extended form, and short and long sums.
_TRIALS = (
    ((5, 272), (5, 272), BIND, 1, (5,)),
    ((3, 1, 12), (2, 12), UNBIND_A, 1, (3, 2)),
    ((40, 32), (40, 96), UNBIND_B, 3, (1,)),
)

_verdicts: dict[tuple[torch.device, torch.dtype], KernelInfo] = {}


def covers(x: Tensor, y: Tensor) -> bool:
    """Whether to hand these operands to ``product``."""
    alike = x.device == y.device and x.dtype == y.dtype and x.dtype in _compiled.DTYPES
    return x.device.type == DEVICE_TYPE and alike and _compiled.chosen != "portable"


def product(x: Tensor, y: Tensor, mode: int, blocks: Blocks, lead: Sequence[int]) -> Tensor:
    if 0 in (*x.shape, *y.shape, *lead):
        return x.new_zeros(*lead, blocks.width(mode, x.shape[-1], y.shape[-1]))
    if verdict(x.device, x.dtype).compiled:
        plan = _plan(x, y, mode, blocks, lead)
        try:
            return _launch(x, y, plan)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # Each new layout is compiled, and so can fail, by itself.
            _give_up(x.device, x.dtype, error)
    return _portable.product(x, y, mode, blocks, lead, _portable.multiply_in_place).contiguous()


def verdict(device: torch.device, dtype: torch.dtype) -> KernelInfo:
    """What multiplies on this device. The first call runs the trials."""
    if (device, dtype) not in _verdicts:
        if _is_capturing(device):
            # The trials wait for the device, and would become part of the graph.
            return KernelInfo(False, "portable", "Triton is not tried out during graph capture")
        _verdicts[device, dtype] = _try_out(device, dtype)
    return _verdicts[device, dtype]


def _is_capturing(device: torch.device) -> bool:
    if _tracing.is_compiling():
        return True
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def _try_out(device: torch.device, dtype: torch.dtype) -> KernelInfo:
    try:
        if obstacle := _what_triton_lacks():
            return KernelInfo(False, "portable", obstacle)
        _run_trials(device, dtype)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        return _give_up(device, dtype, error)
    return KernelInfo(True, "triton", f"it agreed with the portable path on {device} in {dtype}")


def _what_triton_lacks() -> str:
    try:
        import triton
    except ModuleNotFoundError:
        return "Triton is not installed"
    if TorchVersion(triton.__version__) < OLDEST_TRITON:
        return f"the kernel needs Triton {OLDEST_TRITON}, but this is {triton.__version__}"
    return ""


def _run_trials(device: torch.device, dtype: torch.dtype) -> None:
    generator = torch.Generator("cpu").manual_seed(0)
    for x_shape, y_shape, mode, copies, lead in _TRIALS:
        x, y = (
            torch.randn(shape, generator=generator, device="cpu", dtype=dtype)
            for shape in (x_shape, y_shape)
        )
        blocks = Blocks(8, copies, (1.0, 0.7, 0.6, 0.3))
        multiply = _portable.multiply_in_place
        expected = _portable.product(x.double(), y.double(), mode, blocks, lead, multiply)
        x, y = x.to(device), y.to(device)
        found = _launch(x, y, _plan(x, y, mode, blocks, lead)).cpu()
        error = float((found - expected).abs().max() / expected.abs().max())
        if not error <= torch.finfo(dtype).eps * (2 if dtype.itemsize < 4 else 32):
            raise ArithmeticError(f"its result differs from the portable path's by {error:.1e}")


def _give_up(device: torch.device, dtype: torch.dtype, error: Exception) -> KernelInfo:
    reason = f"the Triton kernel failed on {device} in {dtype} ({type(error).__name__}: {error})"
    # Recorded first, so that it holds even where warnings are raised as errors.
    _verdicts[device, dtype] = KernelInfo(False, "portable", reason)
    warnings.warn(
        f"torch_vsa uses its slower portable path, because {reason}. "
        "Set TORCH_VSA_KERNEL=portable to skip the attempt.",
        RuntimeWarning,
        stacklevel=2,
    )
    return _verdicts[device, dtype]


def _plan(x: Tensor, y: Tensor, mode: int, blocks: Blocks, lead: Sequence[int]) -> _launches.Plan:
    return _launches.plan(x.shape, x.stride(), y.shape, y.stride(), mode, blocks, tuple(lead))


def _new_output(x: Tensor, plan: _launches.Plan) -> Tensor:
    if plan.shares == 1:
        return x.new_empty(plan.shape)
    return x.new_empty(plan.shares, *plan.shape, dtype=torch.promote_types(x.dtype, torch.float32))


def _launch(x: Tensor, y: Tensor, plan: _launches.Plan) -> Tensor:
    from ._triton import kernel

    out = _new_output(x, plan)
    with torch.cuda.device(x.get_device()):  # Triton launches on the current device.
        for grid, arguments in plan.launches:
            # Float32 shares of 16-bit operands go in under that type, so that one kernel does both.
            kernel[grid](out.view(x.dtype), x, y, **arguments)
    return out if plan.shares == 1 else out.sum(0).to(x.dtype)
