"""Which rows a job trains, validates and tests on: one split, or folds."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from bclightning.data.loaded import Loaded
from bclightning.errors import DataWarning, InputError, listing
from bclightning.jobs.classes import with_ordered_classes
from bclightning.jobs.duplicates import Duplicates
from bclightning.rows import Labelled
from bclightning.settings.job import FRACTIONS, JobSettings
from bclightning.synthesis.splits import (
    INNER_FRACTIONS,
    PARTS,
    Split,
    check_split,
    named_split,
    part_of,
    stratified_folds,
    stratified_split,
    time_split,
    unit_numbers,
)

_NO_ROWS = np.arange(0)
_FEW_MOVED = 0.1
"""Up to this share of a class can move to the part of its copies without making the split uneven."""


@dataclass(frozen=True)
class Partition:
    """One division of a data set's rows, on which every method is fitted once.

    Attributes:
        loaded: All rows, with the classes in the job's order.
        split: The positions of the training, validation and test rows. Validation rows that copy a training row are
            in no part.
        description: A sentence that says how the test rows were chosen.
        test_sets: If the test rows are several sets, each one's positions by its name. The first is the main one.
        fold: Its number from 1, if it is one of `data.folds`.
    """

    loaded: Loaded
    split: Split
    description: str = ""
    test_sets: Mapping[str, np.ndarray] = field(default_factory=dict)
    fold: int | None = None

    @cached_property
    def prevalence(self) -> list[float]:
        """Each class's share of the training rows, or of their weight."""
        totals = torch.bincount(self.labels_of(self.split.train), self.weights_of(self.split.train)).double()
        return (totals / totals.sum()).tolist()

    @property
    def counted(self) -> Split:
        """The split without the training rows of weight 0."""
        return self.split._replace(train=self.loaded.counted(self.split.train))

    @property
    def sizes(self) -> dict[str, int]:
        """The rows of each part, and the paper's n₀ and n₁."""
        counts = np.bincount(self.loaded.labels[self.counted.train])
        parts = {f"n_{part}": len(rows) for part, rows in self.split._asdict().items()}
        return parts | {"n0": int(counts.max()), "n1": int(counts.min())}

    def labels_of(self, rows: np.ndarray) -> Tensor:
        return torch.tensor(self.loaded.labels[rows], dtype=torch.int64)

    def weights_of(self, rows: np.ndarray) -> Tensor | None:
        return None if self.loaded.weights is None else torch.tensor(self.loaded.weights[rows], dtype=torch.float64)

    def groups_of(self, rows: np.ndarray) -> Tensor | None:
        """A number from 0 for each group among `rows`."""
        if self.loaded.groups is None:
            return None
        return torch.from_numpy(unit_numbers(len(rows), self.loaded.groups[rows]))

    def labelled(self, values: Tensor, rows: np.ndarray) -> Labelled:
        """`values`, one for each of `rows`, with those rows' labels and weights."""
        return Labelled(values, self.labels_of(rows), self.weights_of(rows))


def partitions(loaded: Loaded, settings: JobSettings, needs_validation: bool = True) -> list[Partition]:
    """First the partition whose models are saved, and with `data.folds`, then one for each fold.

    Args:
        needs_validation: False for methods that make their choices on inner folds. With `data.folds`, they then get
            no validation rows, and so train on all that are not tested.
    """
    choosers = {"data.split": loaded.split, "data.time": loaded.times, "data.folds": settings.folds}
    chosen = [name for name, value in choosers.items() if value is not None]
    if len(chosen) > 1:
        raise InputError(
            f"{chosen[0]} and {chosen[1]} each choose the test rows. Keep one, and put a column that is then unused "
            "in data.drop. Folders named train and test count as data.split."
        )
    if settings.folds is not None:
        return _folds(loaded, settings, settings.folds, needs_validation)
    if loaded.split is not None:
        return [_named(loaded, settings)]
    if loaded.times is not None:
        return [_by_time(loaded, settings)]
    return [_at_random(loaded, settings)]


def _at_random(loaded: Loaded, settings: JobSettings) -> Partition:
    duplicates = Duplicates(loaded)
    split = _drawn(loaded, np.arange(len(loaded.labels)), settings.fractions, settings.seed, duplicates.units())
    loaded = with_ordered_classes(loaded, np.arange(len(loaded.labels)), settings.positive)
    description = f"The test rows are drawn at random within each class{_whole(loaded)}."
    partition = Partition(loaded, split, description)
    _check(partition)
    return _unflattered(partition, duplicates)


def _by_time(loaded: Loaded, settings: JobSettings) -> Partition:
    """Here and in `_named`, the test rows may have another mix of classes, so they do not say which is the rare one."""
    assert loaded.times is not None
    split = time_split(loaded.times, settings.fractions, loaded.groups)
    loaded = with_ordered_classes(loaded, split.train, settings.positive)
    partition = Partition(loaded, split, "The latest rows are tested.")
    _check(partition)
    return _unflattered(partition, Duplicates(loaded, split))


def _named(loaded: Loaded, settings: JobSettings) -> Partition:
    names = pd.Series(np.asarray(loaded.split, dtype=object)).map(lambda name: str(name).strip())
    parts = names.map({name: part_of(name) for name in names.unique()})
    if parts.isna().any():
        raise InputError(
            f"The split holds {listing(sorted(set(names[parts.isna()].str.lower())))}. Mark every row as train, val or "
            "test. A further test set has the word test in its name, as in test_site2."
        )
    if tuple(settings.fractions) != FRACTIONS:
        warnings.warn("fractions has no effect, since the data names its own split.", DataWarning, stacklevel=2)
    description = "The data names its test rows."
    if set(parts) == {"train", "val"}:
        description = "The data names no test rows, so its validation rows are tested."
        message = f"{description} A quarter of the training rows validate in their place."
        warnings.warn(message, DataWarning, stacklevel=2)
        parts = parts.replace("val", "test")
        names = parts
    loaded = with_ordered_classes(loaded, np.flatnonzero(parts == "train"), settings.positive)
    split = named_split(parts, loaded.labels, settings.seed, loaded.groups)
    partition = Partition(loaded, split, description, _test_sets(names.iloc[split.test]))
    _check(partition)
    given = split._replace(train=np.flatnonzero(parts == "train"))
    duplicates = Duplicates(loaded, given)
    if not (parts == "val").any():
        drawn = _drawn(loaded, given.train, INNER_FRACTIONS, settings.seed, duplicates.units())
        partition = replace(partition, split=drawn._replace(test=split.test))
        _check(partition)
    return _unflattered(partition, duplicates)


def _test_sets(names: pd.Series) -> dict[str, np.ndarray]:
    """The one that is just called test comes first, and the others follow by name. A single set needs no name."""
    keys = names.str.lower()
    keys = keys.where(~keys.isin(PARTS), "")
    sets = {own.iloc[0] if key else "test": own.index.to_numpy() for key, own in names.groupby(keys, sort=True)}
    return sets if len(sets) > 1 else {}


def _folds(loaded: Loaded, settings: JobSettings, count: int, needs_validation: bool) -> list[Partition]:
    if not needs_validation and tuple(settings.fractions) != FRACTIONS:
        raise InputError(
            "With data.folds, these methods choose by inner folds and set no rows aside. Leave fractions out."
        )
    everything = np.arange(len(loaded.labels))
    duplicates = Duplicates(loaded)
    units = duplicates.units()
    folds = stratified_folds(loaded.labels, count, settings.seed, units)
    loaded = with_ordered_classes(loaded, everything, settings.positive)
    description = (
        f"Every row is tested once, in one of {count} folds{_whole(loaded)}. The saved models come from one more fit."
    )

    def without(test: np.ndarray, fold: int | None) -> Partition:
        rest = np.delete(everything, test)
        split = Split(rest, _NO_ROWS, test)
        if needs_validation:
            share = settings.fractions[1]
            inner = _drawn(loaded, rest, (1 - share, share, 0), settings.seed, units)
            split = Split(inner.train, duplicates.unseen_validation(inner), test)
        try:
            check_split(split._replace(test=_NO_ROWS), loaded.labels, loaded.classes, loaded.weights)
        except InputError as error:
            raise InputError(f"With data.folds={count}: {error}") from None
        if needs_validation and not len(split.val):
            raise InputError(f"data.folds={count} leaves no rows to validate on. Add rows or groups.")
        return Partition(loaded, split, description, fold=fold)

    tested = [without(np.flatnonzero(folds == n), n + 1) for n in range(count)]
    duplicates.warn([fold.split._replace(val=_NO_ROWS) for fold in tested])
    return [without(_NO_ROWS, None), *tested]


def _drawn(loaded: Loaded, rows: np.ndarray, fractions: Sequence[float], seed: int, units: np.ndarray) -> Split:
    """A stratified split of `rows` that keeps `units` whole, or only the groups if a part would then lack a class.

    A few copies follow their first row, so that the other rows lie where they would without them.
    """
    labels = loaded.labels[rows]
    plain = stratified_split(labels, seed, fractions, None if loaded.groups is None else loaded.groups[rows])
    parts = np.empty(len(rows), int)
    for part, own in enumerate(plain):
        parts[own] = part
    _, first, numbers = np.unique(units[rows], return_index=True, return_inverse=True)
    followed = parts[first[numbers]]
    if (np.bincount(labels, followed != parts) <= _FEW_MOVED * np.bincount(labels)).all():
        whole = Split(*(np.flatnonzero(followed == part) for part in range(3)))
    else:
        whole = stratified_split(labels, seed, fractions, numbers)
    loses_a_class = any(np.setdiff1d(labels[old], labels[new]).size for new, old in zip(whole, plain, strict=True))
    return Split(*(rows[own] for own in (plain if loses_a_class else whole)))


def _unflattered(partition: Partition, duplicates: Duplicates) -> Partition:
    """Without the validation rows that were trained on, so that they make no choice of any kind."""
    split = partition.split
    duplicates.warn([split])
    return replace(partition, split=split._replace(val=duplicates.unseen_validation(split)))


def _check(partition: Partition) -> None:
    """A further test set may lack a class, and then lacks the figures that need it."""
    loaded = partition.loaded
    split = partition.split
    if partition.test_sets:
        split = split._replace(test=next(iter(partition.test_sets.values())))
    check_split(split, loaded.labels, loaded.classes, loaded.weights)
    if not (len(split.val) and len(split.test)):
        sizes = "{:,} training, {:,} validation and {:,} test rows".format(*map(len, split))
        raise InputError(f"The split has {sizes}. Each part needs some: add rows or groups, or change data.split.")


def _whole(loaded: Loaded) -> str:
    return "" if loaded.groups is None else ", with groups kept whole"
