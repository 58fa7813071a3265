"""How many numbers a temporary may hold, where work is cut into chunks."""

import torch

# This size fits in a CPU's cache, which suits work that passes over a chunk several times.
CACHED = 2**19
# At this size the overhead of a call is negligible. Changing it would change the random numbers
# that `measure_errors` draws.
USUAL = 2**22
# This size suits work with a high fixed cost per chunk, such as a kernel launch on a GPU.
LARGE = 2**24


def rows_per_chunk(width: int, elements: int = USUAL) -> int:
    """How many rows of this width fit, and at least one."""
    return max(1, elements // max(1, width))


def piece_elements(device: torch.device) -> int:
    """The best chunk size for element-wise work on this device."""
    return CACHED if device.type == "cpu" else LARGE
