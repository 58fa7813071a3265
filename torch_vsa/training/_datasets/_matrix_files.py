"""Reads one matrix from a NumPy, torch, safetensors or text file, without running its code."""

import math
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import torch
from torch import Tensor

from ..._io._archives import read_plain
from ..._io._embeddings._read import Options, read_embeddings
from ..._utils import _checks


def read_matrix(key: str, location: str, name_key: str, name: str | None) -> Tensor:
    """A finite, contiguous float64 matrix. ``name`` picks it, if the file holds several.

    ``key`` and ``name_key`` are the settings that gave ``location`` and ``name``, for error
    messages.
    """
    path, name = Path(location), None if name is None else str(name)  # Hydra reads 0 as a number.
    if not path.is_file():
        raise FileNotFoundError(f"{key}: there is no file {path}.")
    suffix = path.suffix.lower()
    if suffix == ".npy":
        matrix = _read_numpy(path)
    elif suffix == ".npz":
        matrix = _read_numpy_archive(path, name_key, name)
    elif suffix in (".pt", ".pth"):
        tensors = _tensors_in(read_plain(path, "tensor file", mmap=True))
        shapes = {inner: tensor.shape for inner, tensor in tensors.items()}
        matrix = tensors[_pick_matrix(path, shapes, name_key, name)]
    elif suffix == ".safetensors":
        matrix = _read_safetensors(path, name_key, name)
    elif name is not None:
        raise ValueError(
            f"{path} is read as an embedding file, which holds only one matrix. Remove "
            f"{name_key}={name}."
        )
    else:
        matrix = _read_text(path)
    if matrix.is_complex() or matrix.is_meta:
        raise TypeError(f"{path} must hold real numbers, not {matrix.dtype} on {matrix.device}.")
    matrix = matrix.dequantize() if matrix.is_quantized else matrix.detach().to_dense()
    matrix = torch.empty(matrix.shape, dtype=torch.float64).copy_(matrix)
    broken = matrix.isfinite().all(1).logical_not().nonzero()
    if len(broken):
        raise ValueError(
            f"{path} holds NaN or infinity in {len(broken)} of its rows, first in row "
            f"{int(broken[0])}. Remove those rows."
        )
    return matrix


def _check_shape(path: Path, shape: Sequence[int]) -> None:
    if len(shape) != 2 or shape[1] == 0:
        raise ValueError(
            f"{path} must hold a matrix of shape (rows, N), one vector per row, but holds shape "
            f"{tuple(shape)}."
        )
    _checks.size_limit(str(path), math.prod(shape), "Use a sample of the rows", torch.float64)


def _pick_matrix(
    path: Path, shapes: Mapping[str, Sequence[int]], name_key: str, name: str | None
) -> str:
    matrices = [inner for inner, shape in shapes.items() if len(shape) == 2] or list(shapes)
    listed = ", ".join(matrices[:8]) + ", ..." * (len(matrices) > 8)
    if not matrices:
        raise ValueError(f"{path} holds no tensor. Save a matrix with one vector per row.")
    if name is None and len(matrices) > 1:
        raise ValueError(f"{path} holds several matrices. Pick one with {name_key}=NAME: {listed}.")
    if name is not None and name not in shapes:
        raise ValueError(
            f"{path} holds nothing named {name}. It holds {listed or 'one unnamed tensor'}."
        )
    name = matrices[0] if name is None else name
    _check_shape(path, shapes[name])
    return name


def _tensors_in(contents: Any, prefix: str = "", depth: int = 0) -> dict[str, Tensor]:
    if isinstance(contents, Tensor):
        return {prefix: contents}
    found = {}
    if isinstance(contents, Mapping | list | tuple) and depth < 4:
        items = contents.items() if isinstance(contents, Mapping) else enumerate(contents)
        for name, inner in items:
            found.update(_tensors_in(inner, f"{prefix}.{name}" if prefix else str(name), depth + 1))
    return found


def _read_numpy(path: Path) -> Tensor:
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # NumPy parses the header as Python, which fails in many ways.
        raise ValueError(
            f"{path} is not a readable .npy file: it is truncated, of another format, or holds "
            "Python objects, which are never loaded. Write it again with numpy.save."
        ) from error
    _check_shape(path, array.shape)
    return _as_tensor(path, array)


def _read_numpy_archive(path: Path, name_key: str, name: str | None) -> Tensor:
    unreadable = ValueError(
        f"{path} is not a readable .npz file: it is truncated, of another format, or holds "
        "Python objects, which are never loaded. Write it again with numpy.savez."
    )
    try:
        with zipfile.ZipFile(path) as archive:
            entries = [entry for entry in archive.namelist() if entry.endswith(".npy")]
            shapes = {entry[:-4]: _shape_in(archive, entry) for entry in entries}
    except Exception as error:
        raise unreadable from error
    if {"format", "shape", "data"} <= shapes.keys():
        raise ValueError(f"{path} holds a sparse matrix. Save matrix.toarray() with numpy.save.")
    name = _pick_matrix(path, shapes, name_key, name)
    try:
        with np.load(path, allow_pickle=False) as arrays:
            array = arrays[name]
    except Exception as error:
        raise unreadable from error
    return _as_tensor(path, array)


def _shape_in(archive: zipfile.ZipFile, entry: str) -> tuple[int, ...]:
    """Reads only the header, so that an array over the size limit is never decompressed."""
    with archive.open(entry) as file:
        if np.lib.format.read_magic(file) == (1, 0):
            return np.lib.format.read_array_header_1_0(file)[0]
        return np.lib.format.read_array_header_2_0(file)[0]


def _read_text(path: Path) -> Tensor:
    try:
        return read_embeddings(path, Options(needs_names=False)).vectors
    except ValueError as error:
        if "Vocabulary.from_file" not in str(error):
            raise
        # The message suggests options of Vocabulary.from_file, which the command line lacks.
        raise ValueError(
            f"{error} Then save the vectors with torch.save, and pass that file."
        ) from None


def _as_tensor(path: Path, array: np.ndarray) -> Tensor:
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{path} must hold real numbers, but holds {array.dtype}.")
    return torch.from_numpy(np.array(array, dtype=np.float64))


def _read_safetensors(path: Path, name_key: str, name: str | None) -> Tensor:
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            names = file.keys()
            shapes = {inner: file.get_slice(inner).get_shape() for inner in names}
            return file.get_tensor(_pick_matrix(path, shapes, name_key, name))
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is not a readable .safetensors file: {error}.") from error
