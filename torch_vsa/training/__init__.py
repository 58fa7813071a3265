"""Learning a binding by gradient descent: a Lightning module, and complete runs with reports."""

from typing import TYPE_CHECKING, Any

from ._config._compose import config
from ._config._settings import RunError
from ._run._train import train

if TYPE_CHECKING:
    from ._module import BindingModule

__all__ = ["BindingModule", "RunError", "config", "train"]


def __getattr__(name: str) -> Any:
    # Lightning takes seconds to import, which a mistyped command should not wait for.
    if name == "BindingModule":
        from ._module import BindingModule

        return BindingModule
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
