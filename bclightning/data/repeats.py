"""Noticing that a table has several rows for one patient, and does not say so."""

import re
import warnings

import numpy as np
import pandas as pd

from bclightning.data.tables.kinds import name_words
from bclightning.errors import DataWarning

_NUMBER = r"(id|identifier|no|nr|num|number|code|key|uid|uuid|nbr|name)"
_PERSON = r"(patient|pat|pt|subject|subj|participant|person|donor|animal|lesion|customer|client|user|member|speaker)"
_EPISODE = r"(case|study|account|sample|slide|exam|visit|encounter|admission|hadm|stay|family|household)"
_UNIT_NAME = re.compile(
    rf"(.* )?{_PERSON} ?{_NUMBER}?|(.* )?{_EPISODE} ?(id|uid|uuid)|id ?{_PERSON}|u?subjid|pid|mrn|eid"
)
_ID_NAME = re.compile(r"(.* )?(id|identifier|uuid|guid)")
_FEWEST_UNITS = 10
_MOST_ROWS_OF_AN_ID = 20
"""A column that is only known to be some id, and has more rows for each value on average, codes a ward or a product."""


def warn_of_repeated_ids(frame: pd.DataFrame, groups: np.ndarray | None = None) -> None:
    for name, rows in repeated_ids(frame, groups).items():
        warnings.warn(
            f"Column {name!r} looks like an id, and {rows:,} of {len(frame):,} rows share theirs with another row. A "
            "model that is tested on patients it trained on looks better than it is, and its errors look smaller. If "
            f"such rows belong together, set data.group={name}, or groups= in compare.",
            DataWarning,
            stacklevel=2,
        )


def repeated_ids(frame: pd.DataFrame, groups: np.ndarray | None = None) -> dict[str, int]:
    """For each column that is named like a patient's id, how many rows have an id that the `groups` part."""
    found = {}
    for position, name in enumerate(frame.columns):
        words = name_words(name)
        names_a_unit = _UNIT_NAME.fullmatch(words)
        if not (names_a_unit or _ID_NAME.fullmatch(words)):
            continue
        column = frame.iloc[:, position]
        ids = pd.factorize(column.map(str, na_action="ignore") if column.dtype == object else column)[0]
        known = ids >= 0
        count = ids.max() + 1
        if not _FEWEST_UNITS <= count < known.sum():
            continue
        if not names_a_unit and known.sum() > _MOST_ROWS_OF_AN_ID * count:
            continue
        units = np.arange(len(ids)) if groups is None else groups
        parted = pd.Series(units[known]).groupby(ids[known]).transform("nunique") > 1
        if parted.mean() > 0.01:
            found[str(name)] = int(parted.sum())
    return found
