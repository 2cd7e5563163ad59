"""Symmetric trees: every node of a level asks the same question, so all rows have a say in each one."""

from typing import NamedTuple

import numpy as np

from bclightning.models.forest import Tree

COLUMN_CUTS = 255
SPLIT_RIDGE = 0.3


class Cuts(NamedTuple):
    """Questions of the form row[feature] > threshold. As a tree, they are its levels, the root's first.

    Examples:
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
        return np.asarray(rows[:, self.features] > self.thresholds)

    def leaves(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(self.answers(rows) @ (1 << np.arange(len(self.features))[::-1]))

    def tree(self, values: np.ndarray) -> Tree:
        """With a row of `values` for each leaf. A branch of zeros, which no training row reached, is one leaf."""
        # The nodes of the full tree, level by level: `inner` ones, and then the leaves.
        inner = len(values) - 1
        level_sizes = 1 << np.arange(len(self.features) + 1)
        filled = values.any(1)
        splits = np.concatenate([filled.reshape(size, -1).any(1) for size in level_sizes])
        splits[inner:] = False
        left = np.where(splits, 2 * splits.cumsum() - 1, -1)
        full = Tree(
            left=left,
            right=left + splits,
            feature=np.append(self.features, 0).repeat(level_sizes),
            threshold=np.append(self.thresholds, 0).repeat(level_sizes),
            values=np.concatenate([np.zeros_like(values[:inner]), values]),
        )
        kept = np.append(True, splits[:inner].repeat(2))  # the root, and the children of each split
        return Tree(*(array[kept] for array in full))


def root_gains(cuts: Cuts, rows: np.ndarray, slopes: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """What `best_levels` would judge each cut by, as a first level."""
    amounts = np.vstack([slopes.T, masses]).astype(np.float32)
    right = sum(amounts[:, k : k + 64] @ cuts.answers(rows[k : k + 64]) for k in range(0, len(rows) + 1, 64))
    return _gains(np.stack([amounts.sum(1)[:, None] - right, right], 1))


def best_levels(answers: np.ndarray, slopes: np.ndarray, masses: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Level by level, the cut with the largest sum over its leaves of |Σ slopes|² / (Σ masses + ridge).

    Args:
        answers: (rows, cuts).
        slopes: (rows, outputs).
        noise: (levels, cuts), added to the sums.
    """
    rows, cuts = answers.shape
    if not cuts:
        return np.array([], int)
    answers = np.ascontiguousarray(answers)
    amounts = np.vstack([slopes.T, masses]).astype(np.float32)
    nodes = np.zeros(rows, int)
    sums = _leaf_sums(amounts, answers, nodes, 1)
    chosen: list[int] = []
    for offsets in noise:
        if chosen:
            # Only the smaller side of the last cut is summed: the other is what its parents have left.
            right = answers[:, chosen[-1]]
            smaller = np.flatnonzero(right if 2 * np.count_nonzero(right) < rows else ~right)
            parents = sums.shape[1] // 2
            moved = _leaf_sums(amounts[:, smaller], answers[smaller], nodes[smaller], parents)
            nodes[smaller] += parents
            sums = np.concatenate([sums - moved, moved], 1)
        chosen.append(int((_gains(sums) + offsets).argmax()))
    return np.array(chosen, int)


def _leaf_sums(amounts: np.ndarray, answers: np.ndarray, nodes: np.ndarray, count: int) -> np.ndarray:
    """(amounts, leaves, cuts) sums of (amounts, rows), if a cut were to split each of `count` nodes in two leaves."""
    by_node = (amounts[:, None] * (nodes == np.arange(count)[:, None])).reshape(len(amounts) * count, len(nodes))
    right = by_node @ answers.astype(np.float32)
    left = by_node.sum(1, keepdims=True) - right
    return np.concatenate([left, right], 1).reshape(len(amounts), 2 * count, answers.shape[1])


def _gains(sums: np.ndarray) -> np.ndarray:
    """For each cut, from (slopes and then masses, leaves, cuts) sums."""
    squares = np.einsum("olc,olc->lc", sums[:-1], sums[:-1])
    return np.asarray((squares / (np.abs(sums[-1]) + SPLIT_RIDGE)).sum(0))
