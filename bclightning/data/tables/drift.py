"""Compare the rows to be scored with what training saw, and name the columns that differ."""

import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from bclightning.errors import DataWarning, listing

_NAMED_SINGLY = 5
_UNLIKELY = 1e-3  # of every row being empty by chance


@dataclass
class Survey:
    """What one column held, in as many chunks as were shown to it."""

    rows: int = 0
    empty: int = 0
    low: float = np.inf
    high: float = -np.inf
    counts: Counter[str] = field(default_factory=Counter)
    unseen: set[str] = field(default_factory=set)
    currencies: set[str] = field(default_factory=set)

    def add_numbers(self, values: np.ndarray, low: float, high: float, scale: float) -> None:
        """`low` to `high` is the training range."""
        known = values[~np.isnan(values)]
        self.rows += len(values)
        self.empty += len(values) - len(known)
        if len(known) and scale:
            self.low = min(self.low, known.min())
            self.high = max(self.high, known.max())
            if self.low < low or self.high > high:
                beyond = np.maximum(low - known, known - high)
                margins = {"outside": scale, "far": 3 * scale, "wild": 2 * (high - low)}
                self.counts.update({name: int((beyond > margin).sum()) for name, margin in margins.items()})

    def emptiness(self, share_in_training: float, outcome: str) -> str | None:
        if not self.rows or self.empty < self.rows or share_in_training**self.rows > _UNLIKELY:
            return None
        rows = f"all {self.rows:,} rows" if self.rows > 1 else "the only row"
        return f"is empty in {rows}, unlike in training. {outcome}, so the scores ignore it. Check the export."

    def distance(self, trained: str, *, cautious: bool) -> str | None:
        """A row or two must lie further out than many to be named, and further still if `cautious`."""
        known = self.rows - self.empty
        few = self.counts["wild" if cautious else "far"]
        count = self.counts["outside"] if known >= 5 else few
        if 2 * count <= known and (count := self.counts["wild"]) < max(3, known / (4 if cautious else 20)):
            return None
        return (
            f"is far from its training range in {count:,} of {known:,} rows: it runs from {self.low:.4g} to "
            f"{self.high:.4g} here, and {trained}. Check its unit, any percent sign, and codes for missing values."
        )


def warn_of_columns(findings: Iterable[tuple[str, str | None]]) -> None:
    """Warn of each (column, finding). Beyond the first few, one warning lists the columns."""
    found = [(name, finding) for name, finding in findings if finding]
    for name, finding in found[:_NAMED_SINGLY]:
        warnings.warn(f"Column {name!r} {finding}", DataWarning, stacklevel=3)
    if rest := [name for name, _ in found[_NAMED_SINGLY:]]:
        warnings.warn(f"The like holds for {listing(rest, 40)}. Check them too.", DataWarning, stacklevel=3)
