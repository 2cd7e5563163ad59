"""Training, validation and test rows."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bclightning.errors import InputError, listing

PARTS = {"train": 0, "training": 0, "val": 1, "valid": 1, "validation": 1, "dev": 1, "test": 2, "testing": 2}
INNER_FRACTIONS = (0.75, 0.25, 0)
"""How training rows are parted where a user's split has no validation rows."""
_TEST_WORDS = {"test", "testing", "external"}


class Split(NamedTuple):
    """The positions of the training, validation and test rows."""

    train: np.ndarray
    val: np.ndarray
    test: np.ndarray


def stratified_split(
    labels: np.ndarray, seed: int, fractions: Sequence[float] = (0.6, 0.2, 0.2), groups: np.ndarray | None = None
) -> Split:
    """Split every class in `fractions`, with a row in each part where it has enough, and keep `groups` whole.

    scikit-learn's splitters round a rare class down to no row, and its grouped ones are quadratic in the classes
    and slow in the groups, so units (rows or groups) are dealt out here, stratified by their rarest class.
    """
    shares = _shares(fractions)
    units = unit_numbers(len(labels), groups)
    strata = _rarest_class(labels, units)
    # Strata only set the cuts, so a row's place in the shuffle does not depend on any label.
    order = np.random.default_rng(seed).permutation(len(strata))
    parts = np.zeros(len(strata), dtype=np.int8)
    for stratum in np.unique(strata):
        members = order[strata[order] == stratum]
        for part in (1, 2):
            wanted = max(round(shares[part] * (strata == stratum).sum()), int(shares[part] > 0))
            count = min(wanted, len(members) - 1)
            parts[members[:count]] = part
            members = members[count:]
    return Split(*(np.flatnonzero(parts[units] == part) for part in range(3)))


def stratified_folds(labels: np.ndarray, count: int, seed: int, groups: np.ndarray | None = None) -> np.ndarray:
    """A fold from 0 to `count` - 1 for each row, with every class spread evenly and `groups` whole.

    Units go round the folds like cards: those of the rarest class first, and the largest first among them.
    """
    units = unit_numbers(len(labels), groups)
    sizes = np.bincount(units)
    if len(sizes) < count:
        raise InputError(f"data.folds is {count:,}, but only {len(sizes):,} rows or groups can be parted. Lower it.")
    luck = np.random.default_rng(seed).permutation(len(sizes))
    order = np.lexsort((luck, -sizes, _rarest_class(labels, units)))
    return (np.argsort(order) % count)[units]


def time_split(times: np.ndarray, fractions: Sequence[float], groups: np.ndarray | None = None) -> Split:
    """The earliest rows train and the latest are tested. Rows of the same time stay together.

    A group goes where its last row falls, so no training row is later than a part that it is judged on.
    """
    shares = _shares(fractions)
    last = pd.Series(times).groupby(unit_numbers(len(times), groups)).transform("max")
    # The middle of a run of equal times decides, so that it joins the part which it mostly lies in.
    position = (last.rank().to_numpy() - 0.5) / len(times)
    parts = np.searchsorted(shares.cumsum()[:2], position)
    return Split(*(np.flatnonzero(parts == part) for part in range(3)))


def part_of(name: Any) -> str | None:
    """Which of `Split`'s fields a user's name means. One with the word "test" or "external" is a further test set.

    Examples:
        >>> [part_of(name) for name in ("Valid", "site2_test", "external", "latest")]
        ['val', 'test', 'test', None]
    """
    plain = str(name).strip().lower()
    if plain in PARTS:
        return Split._fields[PARTS[plain]]
    words = set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower()))
    return "test" if words & _TEST_WORDS and not words & (set(PARTS) - _TEST_WORDS) else None


def named_split(names: Any, labels: np.ndarray, seed: int, groups: np.ndarray | None = None) -> Split:
    """The user's split, from a name for each row. Without validation rows, a quarter of the training rows serve."""
    words = pd.Series(np.asarray(names, dtype=object)).map(lambda name: str(name).strip().lower())
    if unknown := sorted(set(words) - set(PARTS)):
        raise InputError(f"The split holds {listing(unknown)}. Mark every row as train, val or test.")
    train, val, test = (np.flatnonzero(words.map(PARTS) == part) for part in range(3))
    if groups is not None:
        spread = words.map(PARTS).groupby(groups).nunique()
        if (spread > 1).any():
            raise InputError(
                f"The groups {listing(spread.index[spread > 1])} lie in more than one part of the split. "
                "Correct the split, or leave it out to have one drawn by group."
            )
    if len(train) and not len(val):
        inner = stratified_split(labels[train], seed, INNER_FRACTIONS, None if groups is None else groups[train])
        return Split(train[inner.train], train[inner.val], test)
    return Split(train, val, test)


def check_split(split: Split, labels: np.ndarray, classes: Sequence[Any], weights: np.ndarray | None = None) -> None:
    """Every class needs training rows, and rows in each other part that is used. No row may be in two parts."""
    used = np.concatenate(split)
    if len(used) and not (used.min() >= 0 and used.max() < len(labels) and np.bincount(used).max() == 1):
        raise InputError(f"The split must hold distinct row positions from 0 to {len(labels) - 1:,}. Correct it.")
    for part, rows in zip(("training", "validation", "test"), split, strict=True):
        absent = np.flatnonzero(np.bincount(labels[rows], minlength=len(classes)) == 0)
        if len(absent) and (len(rows) or part == "training"):
            count = int((labels == absent[0]).sum())
            raise InputError(
                f"Class {str(classes[absent[0]])!r} has {count:,} row{'s' * (count != 1)} in all, and none of them "
                f"among the {part} rows. Each part needs one: add rows (or groups) of it, or change the split."
            )
        if weights is not None and len(rows) and not (mass := np.bincount(labels[rows], weights[rows])).all():
            raise InputError(
                f"All {part} rows of class {str(classes[int(mass.argmin())])!r} have weight 0. Remove such rows."
            )


def _shares(fractions: Sequence[float]) -> np.ndarray:
    shares = np.asarray(fractions, dtype=float)
    if shares.shape != (3,) or shares[0] <= 0 or (shares < 0).any() or not np.isclose(shares.sum(), 1):
        raise InputError(f"fractions is {list(fractions)}. Give training, validation and test shares that sum to 1.")
    return shares


def _rarest_class(labels: np.ndarray, units: np.ndarray) -> np.ndarray:
    """For each unit, the rank of the rarest class that it holds."""
    rarity = np.argsort(np.argsort(np.bincount(labels), kind="stable"))[labels]
    strata = np.full(units.max() + 1, rarity.max())
    np.minimum.at(strata, units, rarity)
    return strata


def unit_numbers(rows: int, groups: np.ndarray | None) -> np.ndarray:
    """A number for each row, the same for rows that must stay together."""
    units = np.arange(rows) if groups is None else pd.factorize(np.asarray(groups))[0]
    if missing := int((units < 0).sum()):
        raise InputError(f"{missing:,} rows have no group. Fill in the group column or drop those rows.")
    return units
