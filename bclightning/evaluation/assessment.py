"""An evaluation's figures, arranged as the tables and sentences that a terminal, the report and LaTeX all show."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bclightning.evaluation.cohort import ALL, Cohort, ScoredModel
from bclightning.evaluation.measuring import LEADING, Key, class_suffix, difference_name, measure, tiers
from bclightning.scoring.estimates import Interval
from bclightning.scoring.intervals import FEWEST_UNITS, MOST_UNITS
from bclightning.scoring.predictions import LEAST_PROBABILITY

TOO_FEW = "too few cases"
FEW_UNITS = 20
"""With fewer groups of a class, some intervals cover less often than they claim."""


class Cell(NamedTuple):
    """A figure as text.

    Attributes:
        clear: Whether it is a difference whose interval leaves out 0.
    """

    value: str
    interval: str
    clear: bool = False

    def __str__(self) -> str:
        return f"{self.value} ({self.interval})" if self.interval else self.value


class Grid(NamedTuple):
    """A table whose every row holds a cell for each of the leading metrics."""

    title: str
    rows: list[tuple[str, list[Cell]]]

    def in_parts(self, size: int) -> list["Grid"]:
        """Of at most `size` rows each."""
        return [
            Grid(f"{self.title}, continued" if start else self.title, self.rows[start : start + size])
            for start in range(0, len(self.rows), size)
        ]


@dataclass(frozen=True)
class Assessment:
    """The models' figures on a cohort.

    Attributes:
        per_group: How a group's rows were made one, if they were.
        beta: Of `f_beta`.
    """

    cohort: Cohort
    models: Mapping[str, ScoredModel]
    resamples: int
    seed: int
    per_group: str | None
    beta: float

    @cached_property
    def columns(self) -> dict[str, dict[str, np.ndarray]]:
        return self.cohort.subgroups()

    @cached_property
    def subgroups(self) -> dict[str, np.ndarray]:
        """The rows of `all`, and of each subgroup."""
        named = {name: rows for column in self.columns.values() for name, rows in column.items()}
        return {ALL: np.arange(len(self.cohort.labels))} | named

    @cached_property
    def figures(self) -> dict[Key, Interval]:
        return measure(self.cohort, self.models, self.subgroups, self.resamples, self.seed, self.beta)

    @cached_property
    def counts(self) -> pd.DataFrame:
        """The rows and groups of each subgroup, in all and for each class. A group can count for several classes."""
        numbers = self.cohort.group_numbers()
        lines = []
        for subgroup, rows in self.subgroups.items():
            labels = self.cohort.labels[rows]
            parts = [(ALL, rows), *((label, rows[labels == place]) for place, label in enumerate(self.cohort.classes))]
            lines += [(subgroup, label, len(own), len(pd.unique(numbers[own]))) for label, own in parts]
        return pd.DataFrame(lines, columns=["subgroup", "class", "rows", "groups"])

    @property
    def row_name(self) -> str:
        return "rows" if self.per_group is None else "groups"

    @property
    def unit_name(self) -> str:
        return self.row_name if self.cohort.groups is None else "groups"

    @property
    def tiers(self) -> dict[str, list[int]]:
        return tiers(self.cohort, next(iter(self.models.values())))

    def summary(self) -> str:
        """What was scored, in a sentence or two."""
        rows, groups = self.counts.loc[0, ["rows", "groups"]]
        size = f"{rows:,} {self.row_name}" + ("" if self.cohort.groups is None else f" of {groups:,} groups")
        if len(self.cohort.classes) > 2:
            said = f"{size}, in {len(self.cohort.classes)} classes."
        else:
            cases = int(self.cohort.labels.sum())
            said = f"{size}, of which {cases:,} {self.row_name} ({cases / rows:.1%}) are of the positive class, "
            said += f"{str(self.cohort.classes[1])!r}."
        if self.per_group is not None:
            said += f" Each group has the {'highest' if self.per_group == 'max' else 'mean'} risk of its rows"
            said += "." if len(self.cohort.classes) > 2 else ", and is a case if any of them is."
        return said if self.cohort.weights is None else f"{said} The metrics are weighted, and the counts are not."

    def method(self) -> str:
        """How the intervals were made."""
        whole = "whole groups" if self.unit_name == "groups" else "rows, taken as independent"
        said = f"95% intervals are from {self.resamples:,} resamples of {whole}"
        bundled = self.counts["groups"].iloc[0] > MOST_UNITS
        return said + (f", in {MOST_UNITS:,} random bundles." if bundled else ".")

    def cautions(self) -> list[str]:
        """Where cases are too few for an interval, where they are few, and which models were certain and wrong."""
        notes = self._shortages()
        rows = np.arange(len(self.cohort.labels))
        for name, model in self.models.items():
            if wrong := np.count_nonzero(model.predictions.risks[rows, self.cohort.labels] == 0):
                notes.append(
                    f"{name} gives {wrong:,} {self.row_name} a probability of 0 for their own class. It is read as "
                    f"{LEAST_PROBABILITY:.0e}, which then dominates the loss and the calibration slope and intercept."
                )
        return notes

    def _shortages(self) -> list[str]:
        notes = []
        few = []
        for subgroup, counts in self.counts.groupby("subgroup", sort=False):
            sizes = dict(zip(map(str, self.cohort.classes), counts["groups"].iloc[1:], strict=True))
            if short := [f"{size} of class {label!r}" for label, size in sizes.items() if size < FEWEST_UNITS]:
                named = ", ".join(short[:5]) + (f", and too few of {len(short) - 5} more" if len(short) > 5 else "")
                where = "" if subgroup == ALL else f" in {subgroup}"
                notes.append(
                    f"There are {TOO_FEW}{where} for some intervals: they need {FEWEST_UNITS} {self.unit_name} of a "
                    f"class, and there are {named}."
                )
            elif min(sizes.values()) < FEW_UNITS:
                few.append("the cohort" if subgroup == ALL else str(subgroup))
        if few:
            notes.append(
                f"A class has under {FEW_UNITS} {self.unit_name} in {', '.join(few)}. Its intervals are rough there, "
                "and that of its loss can be too narrow."
            )
        return notes

    def overall(self) -> Grid:
        means = "" if len(self.cohort.classes) == 2 else ", as means over the classes"
        return Grid(f"All {self.row_name}{means}", [(name, self._cells(name, ALL)) for name in self.models])

    def differences(self) -> list[Grid]:
        """Each later model's from the first, if there are several."""
        first = next(iter(self.models))
        rows = [(name, self._cells(name, ALL, paired=True)) for name in self._difference_names]
        return [Grid(f"Paired differences from {first}", rows)] if rows else []

    def by_class(self) -> list[Grid]:
        """For each model, each class against the rest, and the means over the many, the medium and the few."""
        parts = [(f"mean of the {name}", f"_{name}") for name in self.tiers]
        places = [place for tier in self.tiers.values() for place in tier]
        parts += [(str(self.cohort.classes[place]), class_suffix(self.cohort.classes[place])) for place in places]
        grids = [
            Grid(f"{name}, by class", [(title, self._cells(name, ALL, suffix)) for title, suffix in parts])
            for name in self.models
        ]
        return grids if parts else []

    def by_subgroup(self) -> list[Grid]:
        """For each model, and then for each difference."""
        subgroups = list(self.subgroups)[1:]
        grids = []
        for name in [*self.models, *self._difference_names]:
            rows = [(subgroup, self._cells(name, subgroup, paired=name not in self.models)) for subgroup in subgroups]
            grids.append(Grid(f"{name}, by subgroup", rows))
        return grids if subgroups else []

    @property
    def _difference_names(self) -> list[str]:
        first, *others = self.models
        return [difference_name(name, first) for name in others]

    def _cells(self, model: str, subgroup: str, suffix: str = "", paired: bool = False) -> list[Cell]:
        return [_cell(self.figures[Key(model, subgroup, metric + suffix)], metric, paired) for metric in LEADING]


def _cell(figure: Interval, metric: str, paired: bool) -> Cell:
    if math.isnan(figure.value):
        return Cell("undefined", "")
    digits = 2 if metric.startswith("calibration") else 3
    if 0 < figure.high - figure.low < 0.004:
        digits = min(6, 1 - math.floor(math.log10(figure.high - figure.low)))
    form = f"+.{digits}f" if paired else f"z.{digits}f"  # the sign of a difference's end tells whether it holds 0
    value, low, high = (format(number, form) for number in figure)
    if math.isnan(figure.low):
        return Cell(value, TOO_FEW)
    return Cell(value, f"{low} to {high}", paired and (figure.low > 0 or figure.high < 0))
