"""The block product: a C kernel for CPUs, a Triton kernel for GPUs, and a plain PyTorch fallback.

The fallback is called the portable path. It gives the same results more slowly, on any device.
"""

from ._compiled import KernelInfo
from ._info import info

__all__ = ["KernelInfo", "info"]
