"""Symmetric trees: every node of a level asks the same question, so all rows have a say in each one."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from bclightning.models.forest import Tree

COLUMN_CUTS = 255
SPLIT_RIDGE = 0.3


class Cuts(NamedTuple):
    """Questions of the form row[feature] > threshold. As a tree, they are its levels, the root's first.

    >>> Cuts(np.array([1, 0]), np.array([0.5, 2.0])).leaves(np.array([[0, 0], [3, 0], [0, 1], [3, 1]])).tolist()
    [0, 1, 2, 3]
    """

    features: np.ndarray
    thresholds: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> "Cuts":
        """Halfway between each column's values, at quantiles. A value that most rows share counts as one quantile."""
        found = []
        for column in rows.T:
            values, positions = np.unique(column, return_inverse=True)
            gaps = np.arange(len(values) - 1)
            if len(gaps) >= COLUMN_CUTS:
                masses = np.minimum(np.bincount(positions, weights), weights.sum() / COLUMN_CUTS)
                below = (masses[:-1] + masses[1:]).cumsum()
                gaps = np.unique(below.searchsorted((np.arange(COLUMN_CUTS) + rng.random()) / COLUMN_CUTS * below[-1]))
            found.append(values[gaps] / 2 + values[gaps + 1] / 2)
        return cls(np.repeat(np.arange(len(found)), list(map(len, found))), np.concatenate(found))

    def select(self, positions: np.ndarray) -> "Cuts":
        return Cuts(self.features[positions], self.thresholds[positions])

    def some(self, count: int, rng: np.random.Generator) -> "Cuts":
        """A draw in which a column's chance grows with the root of its cuts, so that a 0/1 column is not drowned."""
        if count >= len(self.features):
            return self
        waits = rng.standard_exponential(len(self.features)) * np.sqrt(np.bincount(self.features))[self.features]
        return self.select(waits.argpartition(count)[:count])

    def answers(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(rows.take(self.features, 1) > self.thresholds)

    def leaves(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(self.answers(rows) @ (1 << np.arange(len(self.features))[::-1]))

    def tree(self, values: np.ndarray) -> Tree:
        """With a row of `values` for each leaf. A branch of zeros, which no training row reached, is one leaf."""
        sizes, filled = 1 << np.arange(len(self.features) + 1), values.any(1)
        splits = np.concatenate([filled.reshape(size, -1).any(1) & (size < len(values)) for size in sizes])
        kept = np.append(True, splits[: len(values) - 1].repeat(2))
        left = np.where(splits, 2 * splits.cumsum() - 1, -1)
        feature, threshold = (np.append(one, 0).repeat(sizes) for one in self)
        arrays = left, left + splits, feature, threshold, np.concatenate([values[1:] * 0, values])
        return Tree(*(array[kept] for array in arrays))


def _gains(right: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """For each cut, from (slopes and then masses, nodes, cuts) sums over the rows that it sends right."""
    sums = np.concatenate([right, totals - right], 1)
    return np.asarray((np.square(sums[:-1]).sum(0) / (sums[-1].clip(0) + SPLIT_RIDGE)).sum(0))


def root_gains(cuts: Cuts, rows: np.ndarray, slopes: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """What `best_levels` would judge each cut by, as a first level."""
    amounts = np.column_stack([slopes, masses]).T.astype(np.float32)
    right = sum(amounts[:, k : k + 64] @ cuts.answers(rows[k : k + 64]) for k in range(0, len(rows) + 1, 64))
    return _gains(np.asarray(right)[:, None], amounts.sum(1)[:, None, None])


def best_levels(answers: np.ndarray, slopes: np.ndarray, masses: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Level by level, the cut with the largest sum over its leaves of |Σ slopes|² / (Σ masses + ridge).

    Args:
        answers: (rows, cuts).
        slopes: (rows, outputs).
        noise: (levels, cuts), added to the sums.
    """
    (rows, cuts), width = answers.shape, slopes.shape[1] + 1
    sides = np.ones((rows, cuts + 1), np.float32)  # the last column gives each node's totals
    sides[:, :-1] = answers
    amounts, starts = np.column_stack([slopes, masses]).astype(np.float32).ravel(), np.arange(rows + 1) * width
    nodes, chosen = np.zeros(rows, int), list[int]()
    for level, offsets in enumerate(noise if cuts else ()):
        places = (nodes[:, None] + (np.arange(width) << level)).ravel()
        right = (csc_array((amounts, places, starts), shape=(width << level, rows)) @ sides).reshape(
            width, -1, cuts + 1
        )
        chosen.append(int((_gains(right[..., :-1], right[..., -1:]) + offsets).argmax()))
        nodes = 2 * nodes + answers[:, chosen[-1]]
    return np.array(chosen, int)
