"""The encoding of a single column, there and back."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from bclightning.data.tables.cells import MISSING_NUMBER, fractions
from bclightning.data.tables.columns import as_setting
from bclightning.data.tables.drift import Survey
from bclightning.data.tables.limits import MAX_LEVELS
from bclightning.data.tables.measures import SECONDS, as_measures
from bclightning.data.tables.values import (
    Level,
    as_levels,
    as_numbers,
    as_ticks,
    holds_durations,
    level_keys,
    lookalikes,
    name_cells,
    written_levels,
)
from bclightning.errors import InputError, listing

_UNSEEN_KEPT = 10_000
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
    unit: str = ""  # as most training cells spelt it; numbers in "%" are held as fractions
    low: float | None = None  # the training range. Models of the first format have none, and read no units or limits
    high: float | None = None
    empty_share: float | None = None
    currencies: str = ""  # the signs that the training cells had

    @classmethod
    def fit(cls, series: pd.Series, *, lenient: bool) -> "NumberFeature":
        name = str(series.name)
        measures = as_measures(series)
        unit = measures.unit
        values = _checked(series, measures.values, measures.unreadable | measures.other_than(unit), lenient, unit)
        missing = np.isnan(values)
        if missing.all():
            raise InputError(f"Column {name!r} has no number in any training row. Remove it from data.numeric.")
        known = values[~missing]
        median = float(np.median(known))
        filled = np.where(missing, median, values)
        mean, scale = (float(filled.mean()), float(filled.std())) if np.ptp(known) else (median, 0.0)
        integer = bool(not fractions(known).any() and np.abs(known).max() < 2**53)
        seen = float(known.min()), float(known.max()), float(missing.mean())
        return cls(name, median, mean, scale, integer, bool(missing.any()), lenient, unit, *seen, measures.currencies)

    @property
    def names(self) -> list[str]:
        return [self.name, f"{self.name} (present)", f"{self.name} (missing)"] if self.has_missing else [self.name]

    @property
    def one_hot(self) -> range:
        return range(1, len(self.names))

    def describe(self) -> str:
        return (
            (f"number in {unit}" if (unit := self.unit or " or ".join(self.currencies)) else "number")
            + ("" if self.scale else ", constant")
            + (f"; missing values are flagged and take the median, {self.median:g}" if self.has_missing else "")
            + ("; unreadable cells count as missing" if self.lenient else "")
        )

    def read(self, series: pd.Series, survey: Survey) -> np.ndarray:
        """The cells as numbers in the training unit. What they hold is added to `survey`."""
        if holds_durations(series) and not self.unit:  # models of earlier releases were trained on these counts
            series = as_ticks(series)
            survey.counts["ticks"] = 1
        if self.low is None or self.high is None:
            values = _checked(series, *as_numbers(series), self.lenient, "")
            survey.add_numbers(values, self.mean - 3 * self.scale, self.mean + 3 * self.scale, self.scale)
            return values
        measures = as_measures(series, durations=self.unit == SECONDS)
        self._check_currencies(measures.currencies, survey)
        foreign = measures.other_than(self.unit)
        values = _checked(series, measures.values, measures.unreadable | foreign, self.lenient, self.unit)
        if self.unit not in ("", "%"):
            survey.counts["bare"] += int(measures.bare.sum())
        elif measures.percent != (self.unit == "%") and (known := values[~np.isnan(values)]).size:
            middle = np.median(known)
            span = self.high - self.low
            plausible = [self.low - span <= middle * factor <= self.high + span for factor in (1, 100, 0.01)]
            if measures.percent and plausible[1] and max(self.high, -self.low) > 2:
                values = values * 100
                survey.counts["signed"] = 1
            elif not measures.percent and plausible[2] and not plausible[0]:
                values = values / 100
                survey.counts["unsigned"] = 1
        survey.add_numbers(values, self.low, self.high, self.scale)
        return values

    def _check_currencies(self, signs: str, survey: Survey) -> None:
        survey.currencies |= set(signs)
        if self.currencies and not self.lenient and (other := set(signs) - set(self.currencies)):
            raise InputError(
                f"Column {self.name!r} has amounts in {listing(sorted(other))}, and was in {listing(self.currencies)} "
                "in training. No currency is converted: convert them first."
            )

    def finding(self, survey: Survey) -> str | None:
        """How the surveyed cells differ from the training rows, to follow the column's name."""
        if len(signs := survey.currencies | set(self.currencies)) > 1 and survey.currencies:
            return (
                f"has amounts in {listing(sorted(signs))}, which are read as one currency. None is converted: "
                "write all in one."
            )
        if survey.currencies and self.unit:
            return f"has amounts in {listing(survey.currencies)}, which are read as {self.unit}, as in training."
        if survey.counts["ticks"]:
            return (
                "holds durations, and the model was trained on plain numbers. They are read as counts of the "
                "column's resolution, such as nanoseconds. If that has changed, train the model again."
            )
        if survey.counts["unsigned"]:
            return "had percent signs in training, and has none here. A cell like 58 is read as 58%."
        if survey.counts["signed"]:
            return "has percent signs here, and had none in training. A cell like 58% is read as 58."
        first_format = self.low is None
        trained = (
            f"was {self.mean:.4g} ± {self.scale:.4g}" if first_format else f"ran from {self.low:.4g} to {self.high:.4g}"
        )
        share = self.has_missing / 2 if self.empty_share is None else self.empty_share
        bare = survey.counts["bare"]
        lost = f"has lost its unit in {bare:,} of {survey.rows:,} rows. They are read as {self.unit}, as in training."
        return (
            survey.emptiness(share, f"It takes the median, {self.median:g}")
            or survey.distance(f"{trained} in training", cautious=first_format)
            or (lost if bare else None)
        )

    def encode(self, series: pd.Series, out: np.ndarray, survey: Survey) -> None:
        values = self.read(series, survey)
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
        if self.unit not in ("", "%"):
            values = values.map(lambda value: f"{value:.7g} {self.unit}")
        return values.mask(block[:, 2] > block[:, 1]) if self.has_missing else values


@dataclass(frozen=True)
class CategoryFeature:
    """A 0/1 column for each level, then one for all other levels if some were pooled."""

    name: str
    levels: list[Level | None]  # None is the level of missing values
    pooled: int  # how many training levels share the last column
    exact: bool = False  # some levels differ only in letter case or a last zero
    empty_share: float | None = None

    @classmethod
    def fit(cls, series: pd.Series, *, exact: bool = False) -> "CategoryFeature":
        exact = exact and not is_numeric_dtype(series) and bool(lookalikes(series))
        codes, values, _ = as_levels(series, exact=exact)
        markers = _markers(values)
        known = [value for value, key in zip(values, level_keys(values), strict=True) if key not in markers]
        missing = [None] if (codes < 0).any() or len(known) < len(values) else []
        marked = [code for code, key in enumerate(level_keys(values)) if key in markers] if missing else []
        share = float(np.isin(codes, [-1, *marked]).mean())
        return cls(str(series.name), [*known[:MAX_LEVELS], *missing], len(known[MAX_LEVELS:]), exact, share)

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
            + ("; letter case and last zeros set levels apart" if self.exact else "")
            + ("; missing is a level of its own" if None in self.levels else "")
        )

    def read(self, series: pd.Series, survey: Survey) -> np.ndarray:
        """Each cell's position in `levels`, or the one after the last. What they hold is added to `survey`."""
        if holds_durations(series) and not any(isinstance(level, str) for level in self.levels):
            series = as_ticks(series)
        codes, values, words = written_levels(series)
        keys = level_keys([*values, None])
        other = len(self.levels)
        markers = _markers(self.levels)
        trained = Counter(level_keys(self.levels))
        known = {key: position for position, key in enumerate(level_keys(self.levels)) if trained[key] == 1}
        known = dict.fromkeys(markers, known.get("", other)) | known
        alike = Counter(map(_as_resaved, known))
        resaved = {_as_resaved(key): position for key, position in known.items() if alike[_as_resaved(key)] == 1}
        found = [known.get(key, resaved.get(_as_resaved(key), other)) for key in keys]
        if self.exact:
            spelt = {level.replace(",", "."): i for i, level in enumerate(self.levels) if isinstance(level, str)}
            found[:-1] = [spelt.get(str(word).replace(",", "."), i) for word, i in zip(words, found, strict=False)]
        survey.rows += len(codes)
        survey.empty += int(np.array([key in markers for key in keys])[codes].sum())
        if not self.pooled:
            unseen = {str(word) for word, i in zip(words, found, strict=False) if i == other}
            unseen |= {""} if found[-1] == other and (codes < 0).any() else set()
            survey.unseen = set(sorted(survey.unseen | unseen)[:_UNSEEN_KEPT])
        return np.array(found)[codes]

    def finding(self, survey: Survey) -> str | None:
        share = (None in self.levels) / 2 if self.empty_share is None else self.empty_share
        named = [listing(values, 5)] if (values := sorted(survey.unseen - {""})) else []
        named += ["empty cells"] * ("" in survey.unseen)
        unseen = f"has values that no training row had: {'; '.join(named)}. They count as no level."
        return survey.emptiness(share, "It has one level") or (unseen if survey.unseen else None)

    def encode(self, series: pd.Series, out: np.ndarray, survey: Survey) -> None:
        """A level that training did not see joins the pool, or is all zeros where there is no pool."""
        positions = self.read(series, survey)
        seen = positions < out.shape[1]
        out[np.flatnonzero(seen), positions[seen]] = 1

    def decode(self, block: np.ndarray, like: pd.Series, rng: np.random.Generator) -> pd.Series:
        positions = block.argmax(axis=1)
        values = np.array([*self.levels, None], object)[positions]
        if (in_pool := positions == len(self.levels)).any():
            rare = like[self.read(like, Survey()) == len(self.levels)]
            values[in_pool] = rng.choice((rare if len(rare) else like).to_numpy(object), in_pool.sum())
        return pd.Series(values, dtype=object) if pd.isna(values).any() else pd.Series(values).infer_objects()


def _as_resaved(key: str) -> str:
    """Spreadsheets and databases turn true into 1, and 02 into 2. A time's last zeros are its resolution's."""
    if ":" in key:
        key = re.sub(r"(:\d\d(\.\d*[1-9])?)(\.0+|(?<=\d)0*)(?!\d)", r"\1", key)
        return key.removesuffix(" 00:00:00")
    return key.lstrip("0") or "0" if key.isdigit() else {"true": "1", "false": "0"}.get(key, key)


def _markers(levels: list[Level] | list[Level | None]) -> frozenset[str]:
    """Beside numbers, "-" and "None" mean missing, as they do when the reader makes such a column numeric."""
    return MISSING_NUMBER if any(type(level) in (int, float) for level in levels) else frozenset({""})


def _checked(series: pd.Series, values: np.ndarray, unreadable: np.ndarray, lenient: bool, unit: str) -> np.ndarray:
    name = str(series.name)
    values = np.where(unreadable, np.nan, values)
    if unreadable.any() and not lenient:
        listed = as_setting(name)
        numbers = f"numbers in {unit}" if unit else "numbers"
        raise InputError(
            f"Column {name!r} holds {numbers}, but {unreadable.sum():,} of its cells cannot be read as one: "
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
