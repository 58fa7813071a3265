"""NCI1 (Wale and Karypis, 2006), in the text format of github.com/muhanzhang/pytorch_DGCNN."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

URL = (
    "https://raw.githubusercontent.com/muhanzhang/pytorch_DGCNN/"
    "50f504131ca66382f3f078ae98e59aa3ae35b795/data/NCI1/NCI1.txt"
)


@dataclass(frozen=True)
class Molecule:
    atoms: Tensor  # (nodes,): the index of each atom's element
    bonds: Tensor  # (2, edges), with each bond in both directions
    label: int


def download(url: str, file: Path) -> Path:
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        try:
            torch.hub.download_url_to_file(url, str(file))
        except (OSError, ValueError) as error:
            sys.exit(f"Could not download {url}: {error}. Put a copy at {file}, or pass --data.")
    return file


def load(file: Path) -> list[Molecule]:
    try:
        lines = (line.split() for line in file.read_text().splitlines())
        return [_molecule(lines) for _ in range(int(next(lines)[0]))]
    except (OSError, ValueError, IndexError, StopIteration) as error:
        sys.exit(f"Could not read {file}: {error!r}. --data takes the whole file NCI1.txt.")


def _molecule(lines: Iterator[list[str]]) -> Molecule:
    """Reads a line with the size and label, and a line for each atom: element, degree, neighbours.

    The format allows attributes after the neighbours. They are ignored.
    """
    size, label = map(int, next(lines))
    atoms, bonds = [], []
    for atom in range(size):
        element, degree, *rest = next(lines)
        others = [int(other) for other in rest[: int(degree)]]
        if len(others) != int(degree) or not all(0 <= other < size for other in others):
            raise ValueError(f"An atom must list {degree} neighbours below {size}, not {rest}.")
        atoms.append(int(element))
        bonds += [(atom, other) for other in others]
    return Molecule(torch.tensor(atoms), torch.tensor(bonds, dtype=torch.long).view(-1, 2).T, label)


def joined(molecules: list[Molecule]) -> tuple[Tensor, Tensor, Tensor]:
    """Several molecules as one graph: atoms, `edge_index` and `batch`, as in PyTorch Geometric."""
    sizes = torch.tensor([len(each.atoms) for each in molecules])
    starts = sizes.cumsum(0) - sizes
    bonds = [each.bonds + start for each, start in zip(molecules, starts, strict=True)]
    atoms = torch.cat([each.atoms for each in molecules])
    return atoms, torch.cat(bonds, 1), torch.repeat_interleave(sizes)
