"""Decision trees as a few plain tensors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

BLOCK_ROWS = 2048
PAIRS = 1 << 15
"""Rows times trees that are walked at once, so that the walk stays in the processor's cache."""
VOTE_FLOOR = 0.01


class Tree(NamedTuple):
    """Arrays over the nodes, the root first. A leaf has −1 for its children; a row goes left if value ≤ threshold."""

    left: np.ndarray
    right: np.ndarray
    feature: np.ndarray
    threshold: np.ndarray
    values: np.ndarray


def vote_logits(votes: Tensor) -> Tensor:
    """Logits from each class's share of the votes; with one column, from the second class's."""
    logits = (votes + VOTE_FLOOR).log()
    return logits - (1 + VOTE_FLOOR - votes).log() if votes.shape[1] == 1 else logits


class Forest(nn.Module):
    """The sum of the leaves that a row reaches. In `roots` and `branches`, k is a split, and −1 − k is leaf k."""

    roots: Tensor
    branches: Tensor
    features: Tensor
    thresholds: Tensor
    leaves: Tensor
    votes: Tensor
    """Whether the sum is a share of votes, and not yet a logit."""

    def __init__(self, **tensors: Tensor) -> None:
        super().__init__()
        for name in ("roots", "branches", "features", "thresholds", "leaves", "votes"):
            self.register_buffer(name, tensors[name])

    @classmethod
    def of(cls, trees: Sequence[Tree], votes: bool) -> "Forest":
        sizes = [len(tree.left) for tree in trees]
        starts = np.cumsum([0, *sizes[:-1]])
        left, right, feature, threshold, values = (np.concatenate(arrays) for arrays in zip(*trees, strict=True))
        splits = left >= 0
        names = np.where(splits, splits.cumsum() - 1, -(~splits).cumsum()).astype(np.int32)
        children = np.stack([left, right], 1) + np.repeat(starts, sizes)[:, None]
        # Rounded down, a threshold sends every float32 value the same way as before.
        cuts = threshold[splits].astype(np.float32)
        cuts = np.where(cuts > threshold[splits], np.nextafter(cuts, np.float32(-np.inf)), cuts)
        arrays = {
            "roots": names[starts],
            "branches": names[children[splits]],
            "features": feature[splits].astype(np.int32),
            "thresholds": cuts,
            "leaves": values[~splits].astype(np.float32),
        }
        return cls(votes=torch.tensor(votes), **{name: torch.from_numpy(array) for name, array in arrays.items()})

    def forward(self, rows: Tensor) -> Tensor:
        values = rows.detach().cpu().contiguous().numpy()
        leaves = self.leaves.cpu().numpy()
        walker = _Walker(self)
        total = np.zeros((len(values), leaves.shape[1]))
        for first in range(0, len(values), BLOCK_ROWS):
            block = values[first : first + BLOCK_ROWS]
            for roots in np.array_split(walker.roots, math.ceil(len(walker.roots) * len(block) / PAIRS)):
                found = leaves.take(walker.reached_leaves(block, roots), 0)
                total[first : first + BLOCK_ROWS] += found.sum(0, dtype=np.float64)
        output = torch.from_numpy(total).to(rows.device)
        return vote_logits(output) if self.votes else output


class _Walker:
    """A forest's nodes. Leaves are numbered after the splits and lead to themselves, so a step needs no test."""

    def __init__(self, forest: Forest) -> None:
        leaves = len(forest.leaves)
        self.splits = len(forest.features)
        self.roots = self._numbered(forest.roots)
        loops = np.arange(self.splits, self.splits + leaves).repeat(2)
        self.children = np.r_[self._numbered(forest.branches).ravel(), loops]
        self.features = np.r_[forest.features.cpu().numpy(), np.zeros(leaves, np.intp)]
        self.thresholds = np.r_[forest.thresholds.cpu().numpy(), np.zeros(leaves, np.float32)]

    def reached_leaves(self, rows: np.ndarray, roots: np.ndarray) -> np.ndarray:
        """(roots, rows) leaf numbers. Every few steps, the pairs of a tree and a row that have arrived are dropped."""
        cells = rows.ravel()
        row_starts = np.tile(np.arange(len(rows)) * rows.shape[1], len(roots))
        reached = roots.repeat(len(rows))
        walking = np.arange(len(reached))
        nodes = reached
        while len(nodes):
            for _ in range(3):
                right = cells.take(self.features.take(nodes) + row_starts) > self.thresholds.take(nodes)
                nodes = self.children.take(nodes + nodes + right)
            reached[walking] = nodes
            unfinished = np.flatnonzero(nodes < self.splits)
            walking = walking.take(unfinished)
            nodes = nodes.take(unfinished)
            row_starts = row_starts.take(unfinished)
        return (reached - self.splits).reshape(len(roots), len(rows))

    def _numbered(self, stored: Tensor) -> np.ndarray:
        nodes = stored.cpu().numpy()
        return np.where(nodes < 0, self.splits - 1 - nodes, nodes).astype(np.intp)
