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
        with Progress(
            *columns, TimeRemainingColumn(), console=console, transient=True, speed_estimate_period=3600
        ) as bar:
            task = bar.add_task(_plain(description), total=total)
            yield lambda done: bar.update(task, completed=done)
        return
    yield _ProgressLines(description, total)


class _ProgressLines:
    """The pace is taken from the first report on, since resumed work does not start at 0."""

    def __init__(self, description: str, total: int) -> None:
        self.description = description
        self.total = total
        self._shown_at = time.monotonic()
        self._first: tuple[int, float] | None = None

    def __call__(self, done: int) -> None:
        now = time.monotonic()
        self._first = self._first or (done, now)
        if now - self._shown_at <= _SECONDS_BETWEEN_LINES:
            return
        self._shown_at = now
        line = f"{self.description}: {done:,} of {self.total:,}"
        first_done, started = self._first
        if first_done < done < self.total:
            line += f", about {_duration((self.total - done) * (now - started) / (done - first_done))} left"
        say(line)


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 90 * 60 else f"{seconds / 3600:.1f} h"


def _console(stderr: bool = False) -> Console:
    quiet = not stderr and os.environ.get("RANK", "0") != "0"
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False, quiet=quiet)
    if not console.is_terminal:
        console.width = 160
    return console


def _plain(text: str) -> str:
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)
