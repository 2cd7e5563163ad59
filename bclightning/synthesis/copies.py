"""Identical rows. Held out from its own copy, a row makes any model look better than it is."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from bclightning.rows import Labelled

PROBED_ROWS = 256
KEY_COLUMNS = 4
FEWEST_COMMON = 5
"""Fewer identical rows than this are no common state."""
CHANCE_FACTOR = 4
"""More identical rows count as copies only if they are over this many times as many as chance would give."""
COMMON_SHARE = 0.05
LARGEST_UNIT = 0.2
"""Copies may join groups into a unit with this share of a class, which is what one of five folds holds."""


def find_copies(rows: np.ndarray, labels: np.ndarray, cautious: bool = True) -> np.ndarray | None:
    """For each row the position of its first copy, which may be itself; `None` if no row has a copy.

    In a table of a few categories or counts, many rows share a common state by chance. They are separate evidence,
    and new rows will have that state too, so they are no copies of each other.

    Args:
        rows: (rows, ...) numbers.
        labels: (rows,) class indices.
        cautious: Take a few identical rows for copies even if chance explains how many their class has. That is safe
            when a model is chosen, but would make a test of it pessimistic.

    Examples:
        >>> find_copies(np.array([[1.5, 2], [0, 7], [1.5, 2]]), np.array([1, 0, 1])).tolist()
        [0, 1, 0]
    """
    if len(rows) < 2:
        return None
    rows = rows.reshape(len(rows), -1)
    first = _first_identical(rows)
    if first is None:
        return None
    by_nature = _in_common_state(rows, labels, first)
    if not cautious:
        by_nature |= _twins_by_chance(rows, labels, first, among=~by_nature)
    common = np.flatnonzero(by_nature)
    # A table that holds every row of a class k times has k copies of each in its common states too.
    for label in np.unique(labels[common]):
        sizes = np.unique(first[labels == label], return_counts=True)[1]
        sampled = len(sizes) >= 2 * FEWEST_COMMON and np.ptp(sizes) > 0  # equal sizes are a designed experiment's
        repeats = np.gcd.reduce(sizes) if sampled else 1
        members = common[labels[common] == label]
        members = members[np.argsort(first[members], kind="stable")]
        first[members] = members[::repeats].repeat(repeats)
    return None if (first == np.arange(len(first))).all() else first


def fold_units(rows: np.ndarray, labels: np.ndarray, groups: np.ndarray | None = None) -> np.ndarray | None:
    """What a split must keep whole: the `groups`, and the copies of a row. Without copies, `groups` as they are."""
    return joined_by_copies(groups, find_copies(rows, labels), labels)


def joined_by_copies(groups: np.ndarray | None, copies: np.ndarray | None, labels: np.ndarray) -> np.ndarray | None:
    """Groups that share a copy become one, unless that would chain them into a unit too large to hold out."""
    if groups is None or copies is None:
        return copies if groups is None else groups
    codes, names = pd.factorize(groups, use_na_sentinel=False)
    links = coo_array((np.ones(len(codes), bool), (codes, codes[copies])), shape=(len(names), len(names)))
    count, joined = connected_components(links, directed=False)
    if count == len(names):
        return groups
    units = joined[codes]
    chained = np.bincount(joined)[units] > 1
    largest = pd.Series(labels[chained]).groupby(units[chained]).value_counts().groupby(level=1).max()
    too_large = (largest > LARGEST_UNIT * np.bincount(labels)[largest.index]).any()
    return groups if too_large else units


def counted_once(data: Labelled, copies: np.ndarray | None) -> Labelled:
    """The first of each row's `copies`, with the weight of them all. Means stay, and standard errors become honest."""
    if copies is None:
        return data
    weights = np.bincount(copies, None if data.weights is None else data.weights.numpy(), len(copies))
    first = torch.from_numpy(np.flatnonzero(copies == np.arange(len(copies))))
    return data._replace(weights=torch.from_numpy(weights).double()).select(first)


def _first_identical(rows: np.ndarray) -> np.ndarray | None:
    """Most rows differ in their most varied columns, so few are compared whole."""
    probe = np.sort(rows[:: -(-len(rows) // PROBED_ROWS)], axis=0)
    varied = np.argsort(-(probe[1:] != probe[:-1]).sum(0), kind="stable")[:KEY_COLUMNS]
    keys = np.zeros(len(rows), np.uint64)
    for column in varied:
        keys = pd.util.hash_array(keys ^ (rows[:, column].astype(np.float64) + 0.0).view(np.uint64))
    ordered = np.sort(keys)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if not len(repeated):
        return None
    tied = np.flatnonzero(pd.Series(keys).isin(repeated))
    values = np.ascontiguousarray(rows[tied] + rows.dtype.type(0))  # adding 0 turns −0.0 into 0.0
    whole_rows = values.view(np.dtype((np.void, values[0].nbytes)))[:, 0]
    _, earliest, states = np.unique(whole_rows, return_index=True, return_inverse=True)
    first = np.arange(len(rows))
    first[tied] = tied[earliest[states]]
    return first if len(earliest) < len(tied) else None


def _in_common_state(rows: np.ndarray, labels: np.ndarray, first: np.ndarray) -> np.ndarray:
    """For each row, whether its many twins are better explained by chance than by copying.

    They are if their labels differ, if their values are frequent enough in each column, or if they alone fill much
    of a class whose other rows hardly recur, as a state of "no activity" does.
    """
    sizes = np.bincount(first, minlength=len(rows))
    states = np.flatnonzero(sizes >= FEWEST_COMMON)
    common = np.zeros(len(rows), bool)
    if not len(states):
        return common
    mixed = np.isin(states, first[labels != labels[first]])
    by_chance = CHANCE_FACTOR * _expected_counts(rows, states) >= sizes[states]
    usual = pd.Series(sizes[sizes > 0]).groupby(labels[sizes > 0]).median().loc[labels[states]].to_numpy()
    dominant = sizes[states] > np.maximum(COMMON_SHARE * len(rows), 2 * FEWEST_COMMON * usual)
    common[states] = mixed | by_chance | dominant
    return common[first]


def _twins_by_chance(rows: np.ndarray, labels: np.ndarray, first: np.ndarray, among: np.ndarray) -> np.ndarray:
    """For each row, whether it has a twin, and chance explains about half of the rows `among` its class that do."""
    others = np.full(len(rows), len(rows) - 1.0)  # that would equal each row, if the columns were independent
    for column in _variables(rows):
        _, values, counts = np.unique(column, return_inverse=True, return_counts=True)
        others *= (counts[values] - 1) / (len(rows) - 1)
        if others.sum() < 0.01:
            break
    has_twin = np.bincount(first)[first] > 1
    expected = np.bincount(labels, among * -np.expm1(-others))
    explained = np.bincount(labels, among & has_twin) <= 2 * expected + 4 * np.sqrt(expected)
    return has_twin & explained[labels]


def _expected_counts(rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """How many rows would equal each of those at `positions`, if the columns were independent."""
    expected = np.full(len(positions), float(len(rows)))
    for column in _variables(rows):
        ordered = np.sort(column)
        values = column[positions]
        expected *= (ordered.searchsorted(values, "right") - ordered.searchsorted(values, "left")) / len(rows)
        if expected.max() < 1:
            break
    return expected


def _variables(rows: np.ndarray) -> Iterator[np.ndarray]:
    """The columns, but a run of one-hot ones as one: they exclude each other, and so are far from independent."""
    levels = np.zeros(len(rows), int)
    for number, column in enumerate(rows.T, 1):
        hot = column > column.min()
        if (column[hot] < column.max()).any():
            yield column
            continue
        if levels[hot].any():
            yield levels
            levels = np.zeros(len(rows), int)
        levels[hot] = number
    yield levels
