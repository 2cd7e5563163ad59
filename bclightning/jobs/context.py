"""What a job's surroundings offer it. By default nothing is printed, cached or resumed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from bclightning.data.loaded import Progress, no_progress
from bclightning.data.tables import TableEncoder
from bclightning.generators.base import Remember, forget
from bclightning.jobs.cache import remember_in

History = list[dict[str, float]]
"""A method's logged values, one mapping for each epoch."""


class Overview(NamedTuple):
    """What is known of a job before its first method is fitted.

    Attributes:
        dataset: The data's name.
        sizes: Row counts, such as `n_train`, and the paper's `n0` and `n1`.
        table: How a table's columns were read.
    """

    dataset: str
    sizes: Mapping[str, int]
    table: TableEncoder | None = None


@dataclass(frozen=True)
class JobContext:
    """The terminal, the cache and the listeners that a caller lends to a job.

    Attributes:
        say: Shows a line of text.
        progress: Shows how far a long step has come.
        on_start: Called once, before the first method is fitted.
        on_history: Called now and then with a method's name and its curves so far.
        cache_dir: Where features and fitted generators are kept for other jobs.
        data_key: The data's fingerprint, under which its features are cached.
        resume_dir: Where an attempt leaves what the next one takes up.
        checkpoint_seconds: The least time between two checkpoints.
        fold: The number of the fold that is being fitted, if it is one.
    """

    say: Callable[[str], None] = lambda text: None
    progress: Progress = no_progress
    on_start: Callable[[Overview], None] = lambda overview: None
    on_history: Callable[[str, History], None] = lambda method, history: None
    cache_dir: Path | None = None
    data_key: str = ""
    resume_dir: Path | None = None
    checkpoint_seconds: float = 30
    fold: int | None = None

    def remember(self, kind: str) -> Remember:
        return forget if self.cache_dir is None else remember_in(self.cache_dir, kind)

    def named(self, method: str) -> str:
        """What one fit is called in progress bars, logs and curves."""
        return method if self.fold is None else f"{method} fold {self.fold}"

    def for_fold(self, fold: int) -> "JobContext":
        """With a folder of its own to resume from."""
        resume_dir = self.resume_dir and self.resume_dir / f"fold-{fold}"
        return replace(self, fold=fold, resume_dir=resume_dir)
