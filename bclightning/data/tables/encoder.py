"""Turn a table's feature columns into a matrix, and synthetic rows back into a table."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from bclightning.data.tables.cells import fold
from bclightning.data.tables.columns import as_setting, column_list, find_column
from bclightning.data.tables.drift import Survey, warn_of_columns
from bclightning.data.tables.features import CategoryFeature, NumberFeature
from bclightning.data.tables.kinds import Kind, detect_kind
from bclightning.data.tables.limits import MAX_CELLS, MAX_LEVELS, check_shape
from bclightning.data.tables.origin import Origin
from bclightning.data.tables.schema import DECIMAL_COMMA
from bclightning.data.tables.values import holds_durations, holds_numbers, lookalikes
from bclightning.errors import InputError, listing

Feature = NumberFeature | CategoryFeature

_LEFT_OUT = {
    "identifier": "left out: an identifier (data.categorical or data.numeric would keep it)",
    "date": "left out: a date or time",
    "text": "left out: free text (data.text={listed} would embed it)",
    "vectors": "left out: lists or vectors (give each entry a column of its own)",
    "embedded": "free text, embedded",
    "empty": "left out: empty in every training row",
    "dropped": "left out by data.drop",
}


@dataclass(frozen=True)
class TableEncoder:
    """Standardised numbers and one-hot categories, learnt from training rows alone. Make one with `fit`."""

    kinds: dict[str, Kind]  # every input column, in order
    features: dict[str, Feature]  # the columns that are used
    decimal_comma: bool = False  # whether the training file had them, so that later files may too
    reading: dict[str, Any] | None = None  # the training file's `options`, `columns` and `target`, for `iter_like`

    @classmethod
    def fit(
        cls,
        frame: pd.DataFrame,
        train_rows: np.ndarray,
        *,
        categorical: Iterable[str | int] = (),
        numeric: Iterable[str | int] = (),
        drop: Iterable[str | int] = (),
        text: Iterable[str | int] = (),
    ) -> "TableEncoder":
        """Learn each column of `frame` from the rows at the positions `train_rows`.

        `categorical`, `numeric`, `drop` and `text` name the columns whose kind is not to be detected. The `text`
        columns take no part in the matrix: `texts` gives them, for a language model to embed.
        """
        positions = np.sort(np.asarray(train_rows))
        if not len(positions):
            raise InputError("There are no training rows to learn the columns from. Check the split.")
        check_shape(*frame.shape)
        chosen = _chosen_kinds(frame, categorical, numeric, drop, text)
        origin = Origin.of(frame)
        kinds: dict[str, Kind] = {}
        features: dict[str, Feature] = {}
        doubts = []
        for name, series in _select(frame.iloc[positions], list(map(str, frame.columns))).items():
            stated = name in chosen or origin.declared.get(name) == "category" or series.dtype == "category"
            if isinstance(series.dtype, pd.StringDtype):  # its distinct cells are then found once
                series = series.astype("category")
            kinds[name] = chosen.get(name) or detect_kind(series, positions, origin.declared.get(name))
            if kinds[name] == "number":
                features[name] = NumberFeature.fit(series, lenient=name in chosen)
            elif kinds[name] == "category":
                features[name] = CategoryFeature.fit(series, exact=stated)
            if name in features and not (name in chosen and kinds[name] == "number"):
                doubts.append((name, _doubtful_levels(series, features[name])))
        warn_of_columns(doubts)
        if not features and "embedded" not in kinds.values():
            found = listing(f"{name}: {kind}" for name, kind in kinds.items()) or "there are none"
            raise InputError(
                f"No column can serve as a feature ({found}). Add columns of numbers or categories, "
                "or keep one of these with data.numeric or data.categorical."
                + "".join(
                    f" data.text={as_setting(name)} would embed that text." for name in kinds if kinds[name] == "text"
                )
            )
        reading = {"options": origin.options, "columns": origin.columns, "target": origin.target}
        return cls(kinds, features, frame.attrs.get(DECIMAL_COMMA, False), reading if origin.columns else None)

    @property
    def columns(self) -> dict[str, str]:
        """Each input column that is used, and whether it is a "number" or a "category"."""
        return {name: self.kinds[name] for name in self.features}

    @property
    def identifiers(self) -> list[str]:
        return [name for name, kind in self.kinds.items() if kind == "identifier"]

    @property
    def text_columns(self) -> list[str]:
        """The columns to embed. Give them to the reader as `text_columns`, so that "NA" and "1.0" stay as written."""
        return [name for name, kind in self.kinds.items() if kind == "embedded"]

    @property
    def feature_names(self) -> list[str]:
        """A name for each matrix column."""
        return [name for feature in self.features.values() for name in feature.names]

    @property
    def one_hot_groups(self) -> list[list[int]]:
        """The sets of matrix columns in which a training row has exactly one 1."""
        return [[span.start + i for i in feature.one_hot] for feature, span in self._spans() if feature.one_hot]

    def describe(self) -> list[tuple[str, str]]:
        """Every input column, and how it was read."""
        return [
            (
                name,
                self.features[name].describe()
                if name in self.features
                else _LEFT_OUT[kind].format(listed=as_setting(name)),
            )
            for name, kind in self.kinds.items()
        ]

    def texts(self, frame: pd.DataFrame) -> dict[str, list[str]]:
        """The cells of each column to embed, with "" where one is missing."""
        columns = _select(frame, self.text_columns)
        return {name: series.astype(object).fillna("").map(str).tolist() for name, series in columns.items()}

    def transform(self, frame: pd.DataFrame) -> np.ndarray:
        """Encode `frame` as float32. Columns are matched by name, and other columns are ignored.

        A `DataWarning` names each column that is empty, far from its training range, or has lost its unit.
        """
        columns = _select(frame, list(self.features))
        width = len(self.feature_names)
        if len(frame) * width > MAX_CELLS:
            raise InputError(
                f"{len(frame):,} rows would be encoded in {width:,} columns, and the limit is {MAX_CELLS:,} cells. "
                "Keep fewer rows, or leave out categories with many levels by data.drop."
            )
        matrix = np.zeros((len(frame), width), np.float32)
        surveys = {name: Survey() for name in self.features}
        for feature, span in self._spans():
            feature.encode(columns[feature.name], matrix[:, span], surveys[feature.name])
        if not Origin.of(frame).surveyed:
            self.warn_of_drift(surveys)
        return matrix

    def values(self, frame: pd.DataFrame) -> np.ndarray:
        """(rows, features) as they are read, before they are encoded: numbers with NaN, and the positions of levels."""
        values = np.empty((len(frame), len(self.features)), order="F")
        for position, (name, series) in enumerate(_select(frame, list(self.features)).items()):
            values[:, position] = self.features[name].read(series, Survey())
        return values

    def survey(self, frame: pd.DataFrame, surveys: dict[str, Survey]) -> None:
        """Add what a chunk's columns hold to their `surveys`."""
        for name, series in _select(frame, list(self.features)).items():
            self.features[name].read(series, surveys.setdefault(name, Survey()))

    def warn_of_drift(self, surveys: dict[str, Survey]) -> None:
        warn_of_columns((name, self.features[name].finding(survey)) for name, survey in surveys.items())

    def decode(self, matrix: np.ndarray, like: pd.DataFrame, seed: int) -> pd.DataFrame:
        """Give encoded rows the user's columns and units. A pooled level takes a rare value of the real rows `like`."""
        matrix = np.asarray(matrix)
        rng = np.random.default_rng(seed)
        if matrix.ndim != 2 or matrix.shape[1] != len(self.feature_names):
            raise InputError(
                f"Encoded rows have {len(self.feature_names)} columns, but these have shape {matrix.shape}."
            )
        real = _select(like, list(self.features))
        return pd.DataFrame({f.name: f.decode(matrix[:, span], real[f.name], rng) for f, span in self._spans()})

    def to_json(self) -> dict[str, Any]:
        """Plain JSON: a record for each input column, with its name, its kind and what was learnt about it."""
        learnt = {name: asdict(feature) for name, feature in self.features.items()}
        columns = [{"name": name, "kind": kind} | learnt.get(name, {}) for name, kind in self.kinds.items()]
        return {"columns": columns, "decimal_comma": self.decimal_comma, "reading": self.reading}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "TableEncoder":
        kinds: dict[str, Kind] = {}
        features: dict[str, Feature] = {}
        try:
            for record in map(dict, stored["columns"]):
                name = record["name"]
                kind = record.pop("kind")
                kinds[name] = kind
                if kind not in _LEFT_OUT:
                    features[name] = {"number": NumberFeature, "category": CategoryFeature}[kind](**record)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"The stored column encoding is damaged ({error!r}). Save the model again.") from error
        return cls(kinds, features, stored.get("decimal_comma", False), stored.get("reading"))

    def _spans(self) -> Iterator[tuple[Feature, slice]]:
        start = 0
        for feature in self.features.values():
            stop = start + len(feature.names)
            yield feature, slice(start, stop)
            start = stop


def _doubtful_levels(series: pd.Series, feature: Feature) -> str | None:
    if isinstance(feature, CategoryFeature):
        alike = [] if feature.exact else lookalikes(series)
        words = {fold(level) for level in feature.levels if isinstance(level, str)}
        if not alike and (
            stopped := [level for level in feature.levels if fold(level)[-1:] == "." and fold(level)[:-1] in words]
        ):
            return f"has {listing(stopped, 5)} with and without the full stop, as separate levels. Check the file."
    elif holds_durations(series):
        return None
    else:
        alike = (
            lookalikes(series) if holds_numbers(series) or (not feature.unit and series.nunique() <= MAX_LEVELS) else []
        )
    remedy = f"If they differ, set data.categorical={as_setting(feature.name)}."
    return f"has {listing(alike, 5)}, which are read as the same. {remedy}" if alike else None


def _chosen_kinds(frame: pd.DataFrame, *lists: Iterable[str | int]) -> dict[str, Kind]:
    options: dict[str, Kind] = {
        "data.categorical": "category",
        "data.numeric": "number",
        "data.drop": "dropped",
        "data.text": "embedded",
    }
    chosen: dict[str, str] = {}
    for option, names in zip(options, lists, strict=True):
        for name in column_list(names):
            column = str(find_column(frame, name, option))
            if chosen.setdefault(column, option) != option:
                raise InputError(f"Column {column!r} is in both {chosen[column]} and {option}. Remove it from one.")
    return {column: options[option] for column, option in chosen.items()}


def _select(frame: pd.DataFrame, names: list[str]) -> dict[str, pd.Series]:
    found: dict[str, list[Any]] = {}
    for column in frame.columns:
        found.setdefault(fold(column), []).append(column)
    if missing := [name for name in names if fold(name) not in found]:
        raise InputError(
            f"The table lacks {len(missing):,} of the {len(names):,} columns that the model was trained on: "
            f"{listing(missing)}. It has {listing(frame.columns, 40)}. Add or rename columns."
        )
    if repeated := [name for name in names if len(found[fold(name)]) > 1]:
        raise InputError(f"Columns have duplicate names, letter case aside: {listing(repeated)}. Rename them.")
    return {name: frame[found[fold(name)][0]] for name in names}
