"""Reads files that ``torch.save`` wrote, without running any code from them."""

import os
import warnings
import zipfile
from typing import Any

import torch

from ._files import PathLike


def check_version(path: PathLike, version: Any, newest: int) -> None:
    if type(version) is not int or version < 1:
        raise ValueError(
            f"{path} is damaged: its format version is {version!r}. Copy or write it again."
        )
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, newer than the version {newest} that this "
            "release reads. Upgrade torch_vsa."
        )


def read_plain(path: PathLike, kind: str, *, mmap: bool = False) -> Any:
    """Reads a file that holds only tensors and plain values. Errors call it a ``kind``."""
    with open(path, "rb") as file:
        try:
            # torch.load does not verify checksums. If all are 0, the writer did not compute them.
            is_archive = zipfile.is_zipfile(file)
            if is_archive:
                with zipfile.ZipFile(file) as archive:
                    if any(entry.CRC for entry in archive.infolist()) and archive.testzip():
                        raise zipfile.BadZipFile("wrong checksum")
            file.seek(0)
            with warnings.catch_warnings(action="ignore"):
                if mmap and is_archive:
                    return torch.load(os.fspath(path), "cpu", weights_only=True, mmap=True)
                return torch.load(file, map_location="cpu", weights_only=True)
        except MemoryError:
            raise
        except Exception as error:  # Invalid bytes make the unpickler raise almost any type.
            raise ValueError(
                f"{path} is not a readable {kind}: it is truncated, damaged, of another format, or "
                "holds Python objects, which are never loaded. Copy or write it again."
            ) from error
