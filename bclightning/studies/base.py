"""What a study is: settings, replicates of each, the paper's figures and claims, and a picture."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import pandas as pd
import torch
from matplotlib.figure import Figure

from bclightning.errors import InputError, listing
from bclightning.seeding import derive_seed
from bclightning.studies.claims import Claim
from bclightning.studies.summary import Published, summarise

ReplicateScores = dict[str, dict[str, float]]
"""One replicate's figures, by method and metric."""


class Study(ABC):
    """A simulation of the paper. A replicate depends on the seed, its setting and its number alone.

    Args:
        replicates: How many to run of each setting.
        settings: The names of the settings to run; by default all.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    axis: ClassVar[str]
    """What the settings vary."""
    all_settings: ClassVar[Sequence[str]]
    metrics: ClassVar[Sequence[str]]
    claims: ClassVar[Sequence[Claim]]
    published: ClassVar[Published] = {}
    together: ClassVar[int] = 10
    """Replicates that `simulate` is given at once."""

    def __init__(self, replicates: int, seed: int = 0, settings: Sequence[Any] | None = None) -> None:
        if not isinstance(replicates, int) or replicates < 2:
            raise InputError(f"replicates is {replicates!r}. An interval needs a whole number, 2 or more.")
        if not isinstance(seed, int):
            raise InputError(f"seed is {seed!r}. Set it to a whole number.")
        listed = [settings] if isinstance(settings, str | int | float) else settings or self.all_settings
        asked = {f"{setting:g}" if isinstance(setting, float) else str(setting) for setting in listed}
        if unknown := sorted(asked - set(self.all_settings)):
            raise InputError(f"{self.name} has no setting {listing(unknown)}. Use {listing(self.all_settings)}.")
        self.settings = [setting for setting in self.all_settings if setting in asked]
        self.replicates = replicates
        self.seed = seed

    @abstractmethod
    def simulate(self, setting: str, seeds: Sequence[int]) -> Sequence[ReplicateScores]:
        """Run a replicate for each seed."""

    @abstractmethod
    def draw(self, figure: Figure, summary: pd.DataFrame) -> None: ...

    def run(self, report: Callable[[int], None] = lambda _: None) -> pd.DataFrame:
        """A row for each setting, replicate and method. `report` is told how many replicates are done."""
        _keep_freed_memory()
        rows = []
        for setting, numbers in self._rounds():
            seeds = [derive_seed(self.seed, self.name, setting, number) for number in numbers]
            for number, scores in zip(numbers, self.simulate(setting, seeds), strict=True):
                place = {"setting": setting, "replicate": number}
                rows += [place | {"method": method} | figures for method, figures in scores.items()]
            report(self.settings.index(setting) * self.replicates + numbers.stop)
        return pd.DataFrame(rows)

    def summarise(self, results: pd.DataFrame) -> pd.DataFrame:
        return summarise(results, self.metrics, self.published)

    def _rounds(self) -> Iterator[tuple[str, range]]:
        for setting in self.settings:
            for start in range(0, self.replicates, self.together):
                yield setting, range(self.replicates)[start : start + self.together]


def _keep_freed_memory() -> None:
    """glibc hands mid-sized blocks back to the system at every step, until it has seen a larger one freed."""
    torch.empty(30 << 20, dtype=torch.uint8)
