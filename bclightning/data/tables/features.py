"""The encoding of a single column, there and back."""

import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bclightning.data.tables.cells import MISSING_NUMBER, fractions
from bclightning.data.tables.columns import as_setting
from bclightning.data.tables.limits import MAX_LEVELS
from bclightning.data.tables.values import Level, as_levels, as_numbers, level_keys, name_cells
from bclightning.errors import DataWarning, InputError, listing

_LARGEST = 1e100  # beyond this the variance could overflow
_FLOAT32_MAX = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class NumberFeature:
    """One standardised column, then a (present, missing) pair if training values were missing."""

    name: str
    median: float
    mean: float
    scale: float  # 0 for a constant
    integer: bool
    has_missing: bool
    lenient: bool  # unreadable cells count as missing

    @classmethod
    def fit(cls, series: pd.Series, *, lenient: bool) -> "NumberFeature":
        name, values = str(series.name), _numbers(series, lenient)
        missing = np.isnan(values)
        if missing.all():
            raise InputError(f"Column {name!r} has no number in any training row. Remove it from data.numeric.")
        known = values[~missing]
        median = float(np.median(known))
        filled = np.where(missing, median, values)
        mean, scale = (float(filled.mean()), float(filled.std())) if np.ptp(known) else (median, 0.0)
        integer = bool(not fractions(known).any() and np.abs(known).max() < 2**53)
        return cls(name, median, mean, scale, integer, bool(missing.any()), lenient)

    @property
    def names(self) -> list[str]:
        return [self.name, f"{self.name} (present)", f"{self.name} (missing)"] if self.has_missing else [self.name]

    @property
    def one_hot(self) -> range:
        return range(1, len(self.names))

    def describe(self) -> str:
        return (
            "number"
            + ("" if self.scale else ", constant")
            + (f"; missing values are flagged and take the median, {self.median:g}" if self.has_missing else "")
            + ("; unreadable cells count as missing" if self.lenient else "")
        )

    def encode(self, series: pd.Series, out: np.ndarray) -> None:
        values = _numbers(series, self.lenient)
        missing = np.isnan(values)
        if self.scale:
            standard = (np.where(missing, self.median, values) - self.mean) / self.scale
            out[:, 0] = standard.clip(-_FLOAT32_MAX, _FLOAT32_MAX)
        if self.has_missing:
            out[:, 1], out[:, 2] = ~missing, missing

    def decode(self, block: np.ndarray, like: pd.Series, rng: np.random.Generator) -> pd.Series:
        values = pd.Series(block[:, 0].astype(np.float64) * self.scale + self.mean)
        if self.integer:
            values = values.round().astype("Int64" if self.has_missing else "int64")
        return values.mask(block[:, 2] > block[:, 1]) if self.has_missing else values


@dataclass(frozen=True)
class CategoryFeature:
    """A 0/1 column for each level, then one for all other levels if some were pooled."""

    name: str
    levels: list[Level | None]  # None is the level of missing values
    pooled: int  # how many training levels share the last column

    @classmethod
    def fit(cls, series: pd.Series) -> "CategoryFeature":
        codes, values, _ = as_levels(series)
        markers = _markers(values)
        known = [value for value, key in zip(values, level_keys(values), strict=True) if key not in markers]
        missing = [None] if (codes < 0).any() or len(known) < len(values) else []
        return cls(str(series.name), [*known[:MAX_LEVELS], *missing], len(known[MAX_LEVELS:]))

    @property
    def names(self) -> list[str]:
        names = [f"{self.name} (missing)" if level is None else f"{self.name}={level}" for level in self.levels]
        return [*names, f"{self.name} (other)"] if self.pooled else names

    @property
    def one_hot(self) -> range:
        return range(len(self.names))

    def describe(self) -> str:
        count = sum(level is not None for level in self.levels) + self.pooled
        return (
            f"category with {count:,} level{'' if count == 1 else 's'}"
            + (f", the rarest {self.pooled:,} pooled" if self.pooled else "")
            + ("; missing is a level of its own" if None in self.levels else "")
        )

    def encode(self, series: pd.Series, out: np.ndarray) -> None:
        """A level that training did not see joins the pool, or is all zeros where there is no pool."""
        positions = self._positions(series)
        seen = positions < out.shape[1]
        out[np.flatnonzero(seen), positions[seen]] = 1
        if not seen.all():
            unseen = listing(sorted(set(series[~seen].astype(object).fillna("").map(str))), 5)
            message = f"Column {self.name!r} has values that no training row had: {unseen}. They count as no level."
            warnings.warn(message, DataWarning, stacklevel=2)

    def decode(self, block: np.ndarray, like: pd.Series, rng: np.random.Generator) -> pd.Series:
        positions = block.argmax(axis=1)
        values = np.array([*self.levels, None], object)[positions]
        if (in_pool := positions == len(self.levels)).any():
            rare = like[self._positions(like) == len(self.levels)]
            values[in_pool] = rng.choice((rare if len(rare) else like).to_numpy(object), in_pool.sum())
        return pd.Series(values, dtype=object) if pd.isna(values).any() else pd.Series(values).infer_objects()

    def _positions(self, series: pd.Series) -> np.ndarray:
        known = {key: position for position, key in enumerate(level_keys(self.levels))}
        other = len(self.levels)
        known = dict.fromkeys(_markers(self.levels), known.get("", other)) | known
        codes, values, _ = as_levels(series)
        alike = Counter(map(_as_resaved, known))
        resaved = {_as_resaved(key): position for key, position in known.items() if alike[_as_resaved(key)] == 1}
        keys = level_keys([*values, None])
        return np.array([known.get(key, resaved.get(_as_resaved(key), other)) for key in keys])[codes]


def _as_resaved(key: str) -> str:
    """Spreadsheets and databases turn true into 1, and 02 into 2."""
    return key.lstrip("0") or "0" if key.isdigit() else {"true": "1", "false": "0"}.get(key, key)


def _markers(levels: list[Level] | list[Level | None]) -> frozenset[str]:
    """Beside numbers, "-" and "None" mean missing, as they do when the reader makes such a column numeric."""
    return MISSING_NUMBER if any(type(level) in (int, float) for level in levels) else frozenset({""})


def _numbers(series: pd.Series, lenient: bool) -> np.ndarray:
    name = str(series.name)
    values, unreadable = as_numbers(series)
    if unreadable.any() and not lenient:
        listed = as_setting(name)
        raise InputError(
            f"Column {name!r} holds numbers, but {unreadable.sum():,} of its cells cannot be read as one: "
            f"{name_cells(series, unreadable)}. Correct them, or train with data.numeric={listed} to count them as "
            f"missing, data.categorical={listed} to read the column as categories, or data.drop={listed}."
        )
    if (infinite := np.abs(values) > _LARGEST).any():
        raise InputError(
            f"Column {name!r} is infinite (or beyond {_LARGEST:g}) in {infinite.sum():,} of its cells: "
            f"{name_cells(series, infinite)}. Give them a finite value, empty them to count them as missing, "
            "or leave the column out with data.drop."
        )
    return values
