"""Layer files: a class name, plain options and tensors, and never any code."""

from typing import Any

import torch

from .._io._archives import check_version, read_plain
from .._io._files import PathLike, atomic_write
from ._binding import Binding, Device, require_binding
from ._cayley_dickson import (
    CayleyDicksonBind,
    ComplexBind,
    HadamardBind,
    OctonionBind,
    QuaternionBind,
)
from ._hrr import HRRBind
from ._hurwitz_radon import HurwitzRadonBind
from ._learnable import LearnableQuadraticBind
from ._quadratic import QuadraticBind, RandomQuadraticBind
from ._sum import SumBind
from ._tensor_product import TensorProductBind
from ._vtb import VTBBind

FORMAT = "torch_vsa.layer"
VERSION = 1
TENSOR_NAMES = {"P", "Q", "R", "last_block"}  # All that a layer file may hold.
_OTHER_WAYS = (
    "Save its state_dict(), or a fixed copy: layer.frozen() for a learned layer, and otherwise "
    "QuadraticBind(*layer.tensors())."
)

_CLASSES: dict[str, type[Binding]] = {
    cls.__name__: cls
    for cls in (
        CayleyDicksonBind,
        ComplexBind,
        HadamardBind,
        HRRBind,
        HurwitzRadonBind,
        LearnableQuadraticBind,
        OctonionBind,
        QuadraticBind,
        QuaternionBind,
        RandomQuadraticBind,
        SumBind,
        TensorProductBind,
        VTBBind,
    )
}


def save(layer: Binding, path: PathLike) -> None:
    """Writes a layer to a file that `load` opens. The write is atomic.

    Args:
        layer: One of this package's layers. Store any other module by its state dict.
        path: The file.

    Examples:
        >>> import tempfile, torch_vsa as vsa
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     vsa.save(vsa.HRRBind(64), f"{folder}/layer.pt")
        ...     vsa.load(f"{folder}/layer.pt")
        HRRBind(dim=64, bound_dim=64, scale='unbiased', pairs=1)
    """
    require_binding(layer)
    name = type(layer).__name__
    if _CLASSES.get(name) is not type(layer):
        raise TypeError(
            f"{name} is not one of torch_vsa's own layers, and a layer file holds no code. "
            + _OTHER_WAYS
        )
    state = {key: tensor.detach() for key, tensor in layer.state_dict().items()}
    if any(tensor.is_meta for tensor in state.values()):
        raise ValueError("A layer on the meta device has no values to save. Load weights first.")
    if not set(state) <= TENSOR_NAMES:
        raise ValueError(
            f"The layer holds {', '.join(state)}, where a layer file holds only P, Q and R. "
            + _OTHER_WAYS
        )
    state = {key: tensor.to("cpu", copy=True) for key, tensor in state.items()}
    contents = {"class": name, "options": layer._options(), "state": state}
    with atomic_write(path) as file:
        torch.save({"format": FORMAT, "version": VERSION, **contents}, file)


def load(path: PathLike, *, device: Device = "cpu") -> Binding:
    """Opens a layer file, without running any code from it.

    Args:
        path: A file that `save` or `train.py` wrote.
        device: Where the layer goes.

    Raises:
        ValueError: If the file is damaged, of another kind or from a later release.

    Examples:
        >>> import tempfile, torch_vsa as vsa
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     vsa.save(vsa.LearnableQuadraticBind(16), f"{folder}/layer.pt")
        ...     vsa.load(f"{folder}/layer.pt").P.shape
        torch.Size([16, 16, 16])
    """
    contents = read_plain(path, "layer file")
    if not isinstance(contents, dict) or contents.get("format") != FORMAT:
        raise ValueError(
            f"{path} is not a torch_vsa layer file. Pass a file written by torch_vsa.save, such as "
            "a run's binding.pt; a state dict goes to layer.load_state_dict."
        )
    check_version(path, contents.get("version"), VERSION)
    try:
        layer = _build(contents["class"], contents["options"], contents["state"])
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{path} does not describe a layer that can be built: {error}") from error
    return layer.to(device) if layer.state_dict() else layer


def _build(name: str, options: dict[str, Any], state: dict[str, Any]) -> Binding:
    if name == "QuadraticBind":
        tensors = {key: tensor for key, tensor in state.items() if key != "last_block"}
        return QuadraticBind(**tensors, dim=options["dim"] if "block" in options else None)
    # On the meta device, the options of a damaged file cannot cause a huge allocation.
    with torch.device("meta"):
        layer = _CLASSES[name](**options)
    layer.load_state_dict(state, assign=True)
    return layer
