"""The columns that say something of a row and are no features: its label, part, group, time and weight."""

from typing import Any, NamedTuple

import pandas as pd

from bclightning.data.tables import find_column
from bclightning.data.tables.cells import fold
from bclightning.data.tables.columns import as_weights
from bclightning.data.tables.times import as_times
from bclightning.errors import InputError


class Roles(NamedTuple):
    """What `take_roles` found.

    Attributes:
        target: The table's own spelling of the target column.
        of_rows: The other columns that were named, as the fields of `Loaded`.
    """

    target: str
    of_rows: dict[str, Any]


def take_roles(
    frame: pd.DataFrame,
    target: str | None,
    split: str | None = None,
    group: str | None = None,
    time: str | None = None,
    weight: str | None = None,
) -> Roles:
    """Find the target column, and take the others out of `frame`."""
    if target is None:
        raise InputError("data.target is not set. Set it to the column to predict.")
    given = {"target": target, "split": split, "group": group, "time": time, "weight": weight}
    found = {role: find_column(frame, name, f"data.{role}") for role, name in given.items() if name is not None}
    if len(set(found.values())) < len(found):
        raise InputError(f"One column has two roles in {found}. Name a different column for each.")
    of_rows = {}
    if split is not None:
        of_rows["split"] = frame.pop(found["split"]).to_numpy()
    if group is not None:
        written = frame.pop(found["group"])
        of_rows["written_groups"] = written.to_numpy()
        of_rows["groups"] = as_groups(written).to_numpy()
    if time is not None:
        of_rows["times"] = as_times(frame.pop(found["time"]))
    if weight is not None:
        of_rows["weights"] = as_weights(frame.pop(found["weight"]))
    return Roles(found["target"], of_rows)


def as_groups(column: pd.Series) -> pd.Series:
    """Names that differ only in letter case or spacing are one group."""
    if pd.api.types.is_numeric_dtype(column):
        return column
    return column.map({name: fold(name) for name in column.dropna().unique()})
