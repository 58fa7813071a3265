"""The layer that a run starts from, and the layer that it saves."""

import os

import torch

from ...layers._binding import Binding
from ...layers._learnable import LearnableQuadraticBind
from ...layers._quadratic import StoredBind
from ...layers._saving import TENSOR_NAMES, load
from .._config._settings import Settings, empty_layer, size_of, trained_errors
from .._datasets._pairs import PairSource, repeatable_round_trip
from .._recipe import scale_initial_weights
from .._seeding import seeded_generator


def read_init(location: str) -> Binding:
    """Loads the layer that `init=` names: a layer file, or the directory of a finished run."""
    path = os.path.join(location, "binding.pt") if os.path.isdir(location) else location
    if not os.path.isfile(path):
        raise FileNotFoundError(f"init: there is no layer file {path}.")
    return load(path)


def settings_from_init(
    saved: Binding, settings: Settings, chosen: set[str], data: PairSource
) -> Settings:
    """Takes the sizes from the saved layer, and `block` and `tied` unless the user set them."""
    dim, shape = saved.dim, dict(zip(("N", "N_b", "N_c"), saved._abc_dims, strict=True))
    for key, rows, size in ("N", "vectors", data.dim), ("N_b", "keys", data.key_dim):
        if size not in (None, shape[key]):
            raise ValueError(
                f"The layer in init has {key}={shape[key]}, but the {rows} have {size} entries. "
                "Pass a layer of that size, or leave out init."
            )
    asked = {key: size_of(key, settings[key], dim) for key in ("N_b", "N_c")}
    asked["N"] = settings["N"] or dim
    for key in shape:
        if key in chosen and asked[key] != shape[key]:
            raise ValueError(
                f"{key}={settings[key]}, but the layer in init has {key}={shape[key]}. Pass "
                f"{key}={shape[key]}, or leave {key} out."
            )
    layout = {}
    if isinstance(saved, StoredBind) and settings["method"] != "fixed_point":
        own = saved._options()
        layout = {key: own[key] for key in ("block", "tied") if key in own and key not in chosen}
    return settings | shape | layout


def initial_layer(
    settings: Settings, saved: Binding | None, data: PairSource
) -> LearnableQuadraticBind:
    if saved is None:
        layer = empty_layer(settings).to_empty(device="cpu")
        layer.reset_parameters(seeded_generator(settings["seed"], 0))
        scale_initial_weights(layer, settings["L"], settings["noise"])
        return layer
    layout = {"block": settings["block"], "tied": settings["tied"]}
    layer = LearnableQuadraticBind.from_binding(saved, dtype=torch.get_default_dtype(), **layout)
    if data.is_gaussian or layer.tied:
        return layer

    def error(candidate: Binding) -> float:
        estimator = repeatable_round_trip(candidate, settings["noise"])
        errors = data.with_splits_swapped().held_out_errors(estimator, settings["L"], layer)
        return sum(trained_errors(settings, errors))

    # If a run on these vectors saved the layer, it expects them in the files' units. Any other
    # layer expects unit variance. The file does not say which it is, so try both.
    return min(layer, _rescaled(layer, *(1 / scale for scale in _scales(data))), key=error)


def layer_to_save(layer: LearnableQuadraticBind, data: PairSource) -> LearnableQuadraticBind:
    """Undoes the normalisation of the vectors, so that the layer works in the files' units."""
    return plain_layer(layer) if data.is_gaussian else _rescaled(layer, *_scales(data))


def plain_layer(layer: LearnableQuadraticBind) -> LearnableQuadraticBind:
    """The layer as a plain `LearnableQuadraticBind`, since a file holds only P, Q and R.

    A subclass of the module may have pruned the layer, or replaced it with one of another class.
    """
    is_plain = layer.state_dict().keys() <= TENSOR_NAMES
    return layer if is_plain and type(layer) is LearnableQuadraticBind else _rescaled(layer, 1, 1)


def _scales(data: PairSource) -> tuple[float, float]:
    a, b = (rows.scale if rows else 1.0 for rows in (data.values, data.keys))
    return a, b


@torch.no_grad()
def _rescaled(layer: LearnableQuadraticBind, a: float, b: float) -> LearnableQuadraticBind:
    """An untied copy for values that are ``a`` times as large, and keys ``b`` times."""
    layer._refresh()
    dim, key_dim, bound_dim = layer._abc_dims
    copy = LearnableQuadraticBind(dim, bound_dim, key_dim=key_dim, block=layer.block, device="meta")
    tensors = {"P": layer.P / (a * b), "Q": layer.Q * (a / b), "R": layer.R * (b / a)}
    copy.to_empty(device="cpu").load_state_dict(tensors, strict=False, assign=True)
    return copy
