"""Tables: the user's own, and the one that scikit-learn bundles."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from bclightning import rows
from bclightning.data.loaded import Context, Loaded, existing_path
from bclightning.data.tables import find_column, limits, read_labels, read_table
from bclightning.data.tables.cells import fold
from bclightning.data.tables.columns import as_weights, column_list
from bclightning.data.tables.origin import Origin
from bclightning.data.tables.packing import PACKED_SUFFIXES
from bclightning.data.tables.times import as_times
from bclightning.errors import InputError


def load_table(
    context: Context,
    path: str | None,
    target: str | None,
    group: str | None = None,
    split: str | None = None,
    categorical: Sequence[str] = (),
    numeric: Sequence[str] = (),
    drop: Sequence[str] = (),
    text: Sequence[str] = (),
    time: str | None = None,
    weight: str | None = None,
) -> Loaded:
    file = existing_path(path, "data.path", "a table's file, such as a CSV")
    text = column_list(text)
    categorical = column_list(categorical)
    frame = read_table(file, context.read, text_columns=text, level_columns=categorical)
    times, weights = take_times_and_weights(frame, target, split, group, time, weight)
    written = written_groups(frame, group)
    target, split_names, groups = take_roles(frame, target, split, group)
    most = rows.MAX_CLASSES if context.stream and text else limits.MAX_CLASSES  # a language model takes many classes
    labels = read_labels(frame.pop(target), exact=fold(target) in map(fold, categorical), most=most)
    categorical = [name for name in categorical if fold(name) != fold(target)]
    Origin.of(frame).attach(frame, target=target)
    name = Path(file.stem).stem if file.suffix.lower() in PACKED_SUFFIXES else file.stem
    kinds = {"categorical": categorical, "numeric": numeric, "drop": drop, "text": text}
    return Loaded(
        name,
        "table",
        frame,
        labels.codes,
        labels.names,
        target,
        None,
        split_names,
        groups,
        kinds,
        times=times,
        weights=weights,
        written_groups=written,
    )


def take_roles(
    frame: pd.DataFrame, target: str | None, split: str | None, group: str | None
) -> tuple[str, np.ndarray | None, np.ndarray | None]:
    """Find the target column, and take the split and group columns out of `frame`."""
    found = _find_roles(frame, target, split=split, group=group)
    split_names, groups = (frame.pop(found[role]) if role in found else None for role in ("split", "group"))
    if groups is not None and not pd.api.types.is_numeric_dtype(groups):
        groups = groups.map(lambda value: str(value).casefold(), na_action="ignore")
    return (
        found["target"],
        None if split_names is None else split_names.to_numpy(),
        None if groups is None else groups.to_numpy(),
    )


def written_groups(frame: pd.DataFrame, group: str | None) -> np.ndarray | None:
    return None if group is None else frame[find_column(frame, group, "data.group")].to_numpy()


def take_times_and_weights(
    frame: pd.DataFrame, target: str | None, split: str | None, group: str | None, time: str | None, weight: str | None
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Take the time and weight columns out of `frame`, once no column is found to have two roles."""
    roles = _find_roles(frame, target, split=split, group=group, time=time, weight=weight)
    times = as_times(frame.pop(roles["time"])) if "time" in roles else None
    return times, as_weights(frame.pop(roles["weight"])) if "weight" in roles else None


def _find_roles(frame: pd.DataFrame, target: str | None, **others: str | None) -> dict[str, str]:
    if target is None:
        raise InputError("data.target is not set. Set it to the column to predict.")
    given = {"target": target, **others}
    found = {role: find_column(frame, name, f"data.{role}") for role, name in given.items() if name is not None}
    if len(set(found.values())) < len(found):
        raise InputError(f"One column has two roles in {found}. Name a different column for each.")
    return found


def load_digits(context: Context, minority: int | None) -> Loaded:
    """1,797 handwritten digits (Alpaydin and Kaynak, UCI): `minority` against the rest, or all ten."""
    from sklearn import datasets

    frame, digits = datasets.load_digits(return_X_y=True, as_frame=True)
    if minority not in (None, *range(10)):
        raise InputError(f"data.minority is {minority!r}. Set it to a digit, 0 to 9.")
    labels = read_labels(
        digits if minority is None else digits.map(lambda d: f"digit {d}" if d == minority else "other")
    )
    return Loaded("digits", "table", frame, labels.codes, labels.names)
