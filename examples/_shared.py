"""What the examples share: command-line options, colours, printing tables and saving plots."""

import argparse
import logging
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from rich import box
from rich.console import Console
from rich.table import Table

import torch_vsa as vsa

LAYERS: dict[str, Callable[[int], vsa.Binding]] = {
    "octonion": vsa.OctonionBind,
    "HRR": vsa.HRRBind,
    "Hadamard": vsa.HadamardBind,
}
COLOURS = {
    "octonion": "tab:orange",
    "quaternion": "tab:purple",
    "complex": "tab:brown",
    "Hadamard": "tab:green",
    "HRR": "tab:blue",
    "VTB": "tab:cyan",
    "random": "tab:red",
    "sum": "tab:green",
    "learned": "black",
    "torchhd": "tab:gray",
}


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    options.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    options.add_argument(
        "--output", type=Path, default=Path("outputs/examples"), help="default: %(default)s"
    )
    return options


def optional_torchhd() -> Any:
    try:
        import torchhd
    except ImportError:
        print("To compare with torchhd: pip install '.[benchmarks]'")
        return None
    return torchhd


def silence_lightning() -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")


def fit(
    model: torch.nn.Module, loss: Callable[[int], torch.Tensor], updates: int, rate: float
) -> None:
    """Minimises ``loss(update)`` with Adam, clipped gradients and a one-cycle learning rate."""
    optimizer = torch.optim.Adam(model.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, updates, cycle_momentum=False)
    for update in range(updates):
        optimizer.zero_grad()
        loss(update).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(*header, box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*(f"{cell:.4f}" if isinstance(cell, float) else str(cell) for cell in row))
    Console(markup=False, width=None if sys.stdout.isatty() else 140).print(table)


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"Wrote {path}")
