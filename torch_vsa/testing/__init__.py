"""The checks that every `Binding` should pass, including your own."""

from ._check_binding import check_binding

__all__ = ["check_binding"]
