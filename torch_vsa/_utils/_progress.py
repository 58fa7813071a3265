"""The progress bars of the whole package."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

Advance = Callable[[int, str], None]

_QUIET_SECONDS = 3.0


@contextmanager
def progress_bar(total: int, title: str, shown: bool = True) -> Iterator[Advance]:
    """Yields ``advance(done, status)``. Without a terminal, it prints occasional lines."""
    if not shown:
        yield lambda done, status: None
        return
    from rich import progress  # Kept out of `import torch_vsa`.
    from rich.console import Console

    console = Console(highlight=False)
    if not console.is_terminal:
        tenths, printed_at = 0, time.monotonic()

        def print_line(done: int, status: str) -> None:
            nonlocal tenths, printed_at
            if 10 * done // total > tenths or time.monotonic() - printed_at > 60:
                tenths, printed_at = 10 * done // total, time.monotonic()
                print(f"{title} {done}/{total}  {status}", flush=True)

        yield print_line
        return
    columns = (
        progress.TextColumn(title, markup=False),
        progress.BarColumn(bar_width=20),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
    )
    with progress.Progress(*columns, console=console, refresh_per_second=4) as bar:
        task = bar.add_task("", total=total)
        yield lambda done, status: bar.update(task, completed=done, description=status)


@contextmanager
def delayed_progress(total: int, title: str, shown: bool = True) -> Iterator[Advance]:
    """`progress_bar`, for work that is usually quick. It appears only after a few seconds."""
    opens_at = time.monotonic() + _QUIET_SECONDS
    bars: list[Advance] = []
    with ExitStack() as stack:

        def advance(done: int, status: str) -> None:
            if shown and not bars and done < total and time.monotonic() > opens_at:
                bars.append(stack.enter_context(progress_bar(total, title)))
            for bar in bars:
                bar(done, status)

        yield advance
