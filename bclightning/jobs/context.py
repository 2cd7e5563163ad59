"""What a job's surroundings offer it. By default nothing is printed, cached or resumed."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from bclightning.data.loaded import Progress, no_progress
from bclightning.generators.base import Remember, forget
from bclightning.jobs.store.cache import remember_in

if TYPE_CHECKING:
    from bclightning.jobs.partitions import Partition

History = list[dict[str, float]]


@dataclass(frozen=True)
class JobContext:
    say: Callable[[str], None] = lambda text: None
    progress: Progress = no_progress
    on_inputs: Callable[["Partition"], None] = lambda inputs: None
    """Called once the rows are split and encoded."""
    on_history: Callable[[str, History], None] = lambda method, history: None
    """Called now and then with a method's curves so far."""
    cache_dir: Path | None = None
    data_key: str = ""
    """The data's fingerprint, under which its features are cached."""
    resume_dir: Path | None = None
    checkpoint_seconds: float = 30

    def remember(self, kind: str) -> Remember:
        return forget if self.cache_dir is None else remember_in(self.cache_dir, kind)
