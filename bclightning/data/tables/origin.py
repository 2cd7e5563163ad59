"""What the reader knows about a table beyond its cells. It travels in `DataFrame.attrs`, and then with the model."""

import json
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache
from typing import Any

import pandas as pd

_KEY = "bclightning_origin"


@dataclass(frozen=True)
class Origin:
    options: dict[str, Any] = field(default_factory=dict)
    """The `ReadOptions` that read the file, whether given or detected. A detected decimal mark is "shown_decimal"."""
    columns: list[str] = field(default_factory=list)
    """All the file's columns, in order."""
    target: str | None = None
    declared: dict[str, str] = field(default_factory=dict)
    """The kinds that the file states: "number", "category", "text" or "date"."""
    percent: list[str] = field(default_factory=list)
    """The columns whose numbers had percent signs."""
    currencies: dict[str, str] = field(default_factory=dict)
    """The currency signs that each column's numbers had."""
    twins: dict[str, list[str]] = field(default_factory=dict)
    """Spellings like 1.1 and 1.10 that became one number."""
    surveyed: bool = False
    """Whether the reader compares the whole file with the training rows, so that no chunk of it need be."""

    @staticmethod
    def of(data: pd.DataFrame | pd.Series) -> "Origin":
        return _parsed(data.attrs.get(_KEY, "{}"))

    def attach(self, frame: pd.DataFrame, **changes: Any) -> None:
        # As text, because pandas copies the attributes for each column taken, and writes them to Parquet as JSON.
        frame.attrs[_KEY] = json.dumps(asdict(replace(self, **changes)))


@lru_cache(maxsize=4)
def _parsed(text: str) -> Origin:
    return Origin(**json.loads(text))
