"""The private names that users' pickles hold, and where each one is defined today.

A pickle names each class by its module, so the paths on the left are part of the stored format. If
you move or rename one of these classes, change its right side, decorate it with
`keeps_pickled_name`, and remove the old module altogether. That module is then served from here.

A public class never changes its module.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

PICKLED_NAMES = {
    "encode._table._columns.Column": "encode._table_parts._columns.Column",
    "encode._table._columns.Levels": "encode._table_parts._columns.Levels",
    "kernels._tables.Blocks": "kernels._tables.Blocks",
    "layers._guards.call_method": "layers._guards.call_method",
    "layers._moments.Moments": "layers._moments.Moments",
    "layers._moments.ScoreMoments": "layers._moments.ScoreMoments",
    "training._data.Pairs": "training._datasets._pairs.PairSource",
    "training._data.Rows": "training._datasets._pairs.VectorDataset",
    "training._data.SampledPairs": "training._datasets._pairs.HookPairSource",
    "training._logging.Tally": "training._logging.Tally",
    "training._recipe.Recipe": "training._recipe.Recipe",
}


def keeps_pickled_name(cls: Class) -> Class:
    """Makes a class that has moved go by its old path, in new pickles too.

    `torch.load` with `weights_only=True` compares each stored path with the `__module__` and
    `__qualname__` of the classes that the user allowed, so an alias alone would not be enough.
    """
    today = f"{cls.__module__}.{cls.__qualname__}".removeprefix("torch_vsa.")
    (old,) = (old for old, new in PICKLED_NAMES.items() if new == today)
    cls.__module__, _, cls.__qualname__ = f"torch_vsa.{old}".rpartition(".")
    return cls


def serve_old_modules() -> None:
    """Registers a stand-in for each module that is gone. It imports nothing until it is used."""
    for old, new in PICKLED_NAMES.items():
        if old != new:
            _add_stand_in(old.rpartition(".")[0])


def _add_stand_in(old_module: str) -> None:
    def find(name: str) -> Any:
        if f"{old_module}.{name}" not in PICKLED_NAMES:
            raise AttributeError(f"module {stand_in.__name__!r} has no attribute {name!r}")
        module, _, name = PICKLED_NAMES[f"{old_module}.{name}"].rpartition(".")
        return getattr(importlib.import_module(f"torch_vsa.{module}"), name)

    stand_in = module_from_spec(ModuleSpec(f"torch_vsa.{old_module}", None))
    vars(stand_in)["__getattr__"] = find
    sys.modules[stand_in.__name__] = stand_in
