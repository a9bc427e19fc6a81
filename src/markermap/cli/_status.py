"""On a terminal, keep one line that shows the stage of the work and its progress."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from markermap._messages import setting, watcher

if TYPE_CHECKING:
    from rich.progress import Progress

_showing: list["Progress"] = []


@contextmanager
def stage(title: str) -> Iterator[None]:
    """Show `title` and the time so far, with the progress that the library reports meanwhile. Logs get nothing."""
    if not _is_terminal():
        with setting(watcher, lambda *_: None):
            yield
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn("line"), TimeElapsedColumn(), TextColumn("{task.description}", markup=False), BarColumn(20)
    line = Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False, redirect_stderr=False
    )
    line.add_task(title, total=None)
    (task,) = line.tasks

    def show(step: str, done: int, total: int | None) -> None:
        # `update` cannot take a bar back to an unknown length, and would stop the clock when one is full.
        is_over = done == total
        task.description = title if is_over else f"{title}: {step[0].lower()}{step[1:]}"
        task.completed, task.total = done, None if is_over else total

    _showing.append(line)
    try:
        with line, setting(watcher, show):
            yield
    finally:
        _showing.pop()


def print_above(text: str) -> None:
    """Print a line on standard error, above the stage if one is shown."""
    if _showing:
        _showing[-1].console.out(text, highlight=False)
    else:
        click.echo(text, err=True)


def _is_terminal() -> bool:
    return sys.stderr.isatty()
