"""What the commands print. Users' text is never read as markup or as control codes."""

import os
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
_SECONDS_BETWEEN_LINES = 15


def say(text: str, style: str | None = None) -> None:
    _console().print(_plain(text), style=style, soft_wrap=True)


def complain(text: str, style: str = "red") -> None:
    _console(stderr=True).print(_plain(text), style=style, soft_wrap=True)


def show_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = Table(*map(_plain, header), box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*map(_plain, row))
    for column in table.columns:
        column.overflow = "fold"
    say(f"\n{title}", "bold")
    _console().print(table)


@contextmanager
def progress(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the count done: a bar in a terminal, a line now and then in a log."""
    console = _console()
    if console.is_terminal:
        columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
        with Progress(*columns, TimeRemainingColumn(), console=console, transient=True) as bar:
            task = bar.add_task(_plain(description), total=total)
            yield lambda done: bar.update(task, completed=done)
        return
    shown = time.monotonic()

    def report(done: int) -> None:
        nonlocal shown
        if time.monotonic() - shown > _SECONDS_BETWEEN_LINES:
            shown = time.monotonic()
            say(f"{description}: {done:,} of {total:,}")

    yield report


def _console(stderr: bool = False) -> Console:
    quiet = not stderr and os.environ.get("RANK", "0") != "0"
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False, quiet=quiet)
    if not console.is_terminal:
        console.width = 160
    return console


def _plain(text: str) -> str:
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)
