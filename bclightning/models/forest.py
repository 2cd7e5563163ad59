"""Decision trees as a few plain tensors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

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
        branches = names[(np.stack([left, right], 1) + np.repeat(starts, sizes)[:, None])[splits]]
        # Rounded down, a threshold sends every float32 value the same way as before.
        cuts = threshold[splits].astype(np.float32)
        cuts = np.where(cuts > threshold[splits], np.nextafter(cuts, np.float32(-np.inf)), cuts)
        arrays = {
            "roots": names[starts],
            "branches": branches,
            "features": feature[splits].astype(np.int32),
            "thresholds": cuts,
            "leaves": values[~splits].astype(np.float32),
        }
        return cls(votes=torch.tensor(votes), **{name: torch.from_numpy(array) for name, array in arrays.items()})

    def forward(self, rows: Tensor) -> Tensor:
        values = rows.detach().cpu().contiguous().numpy()
        leaves = self.leaves.cpu().numpy()
        # Leaves are numbered after the splits and lead to themselves, so a step needs no test for them.
        splits = len(self.features)
        roots = self.roots.cpu().numpy()
        branches = self.branches.cpu().numpy()
        roots, branches = (np.where(x < 0, splits - 1 - x, x).astype(np.intp) for x in (roots, branches.ravel()))
        branches = np.r_[branches, np.arange(splits, splits + len(leaves)).repeat(2)]
        features = np.r_[self.features.cpu().numpy(), np.zeros(len(leaves), np.intp)]
        thresholds = np.r_[self.thresholds.cpu().numpy(), np.zeros(len(leaves), np.float32)]
        total = np.zeros((len(values), leaves.shape[1]))
        for first in range(0, len(values), 2048):
            block = values[first : first + 2048]
            flat = block.ravel()
            offsets = np.arange(len(block)) * block.shape[1]
            for some in np.array_split(roots, -(-len(roots) * len(block) // PAIRS)):
                reached = some.repeat(len(block))
                walking = np.arange(len(reached))
                nodes = reached
                starts = np.tile(offsets, len(some))
                while len(nodes):
                    for _ in range(3):
                        right = flat.take(features.take(nodes) + starts) > thresholds.take(nodes)
                        nodes = branches.take(nodes + nodes + right)
                    reached[walking] = nodes
                    on = np.flatnonzero(nodes < splits)
                    walking = walking.take(on)
                    nodes = nodes.take(on)
                    starts = starts.take(on)
                found = leaves.take(reached - splits, 0).reshape(len(some), len(block), -1)
                total[first : first + 2048] += found.sum(0, dtype=np.float64)
        output = torch.from_numpy(total).to(rows.device)
        return vote_logits(output) if self.votes else output
