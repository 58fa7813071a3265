"""`info`, which reports the kernel in use for a device and dtype."""

import torch

from . import _compiled, _gpu
from ._compiled import KernelInfo


def info(device: torch.device | str = "cpu", dtype: torch.dtype = torch.float32) -> KernelInfo:
    """Says which kernel multiplies blocks of up to 8 on a device, and why.

    On a CPU, the same one multiplies the stored blocks of a learned layer.

    For a GPU, this runs the kernel's self-test, which otherwise runs before the first product. To
    choose a kernel, set the environment variable ``TORCH_VSA_KERNEL`` to ``portable``,
    ``baseline``, ``avx2`` or ``avx512`` before you import torch_vsa.

    Args:
        device: Where the operands are.
        dtype: The type of the operands.

    Returns:
        The kernel's name, and the reason for it.

    Examples:
        >>> import torch_vsa as vsa
        >>> print(vsa.kernels.info("mps"))
        portable: there are kernels for cpu and cuda devices only
    """
    device = torch.device(device)
    if device.type not in ("cpu", "cuda"):
        return KernelInfo(False, "portable", "there are kernels for cpu and cuda devices only")
    if dtype not in _compiled.DTYPES:
        return KernelInfo(False, "portable", f"the compiled kernel does not cover {dtype}")
    if device.type == "cpu" or _compiled.chosen == "portable":
        return _compiled.current
    if (device.index or 0) >= torch.cuda.device_count():
        return KernelInfo(False, "portable", f"torch finds no {device} device")
    index = torch.cuda.current_device() if device.index is None else device.index
    return _gpu.kernel_for(torch.device("cuda", index), dtype)
