"""Finds the block structure of a learned binding."""

from ._blocks import BlockStructure, block_structure

__all__ = ["BlockStructure", "block_structure"]
