"""Adds public attributes to a released base class without breaking its subclasses."""

from typing import Any

from torch import nn


def offer_attributes(module: nn.Module, **values: Any) -> None:
    """Sets each attribute, unless a subclass already uses the name for a purpose of its own."""
    holders = vars(module), module._parameters, module._buffers, module._modules
    for name, value in values.items():
        if not hasattr(type(module), name) and not any(name in each for each in holders):
            setattr(module, name, value)
