"""The objective is a sum of group means, so a group may be drawn with fewer or more rows than it stands for."""

import math

import torch
from torch import Tensor

from bclightning.objective import Guards, Objective
from bclightning.seeding import derive_seed, make_rng
from bclightning.synthesis.augmentation import Augmentation, Block
from bclightning.synthesis.sources import SyntheticSource

LEAST_BORROWED = 1000
"""Borrowed rows carry a covariance, which the few that it may take to balance a small table would not show."""


def at_most(labels: Tensor, most: int, seed: int) -> Tensor:
    """Sorted positions of all rows, but of a random `most` in any larger class."""
    kept = torch.ones(len(labels), dtype=torch.bool)
    for label in (labels.bincount() > most).nonzero()[:, 0]:
        members = (labels == label).nonzero()[:, 0]
        kept[members] = False
        kept[_some(members, most, seed)] = True
    return kept.nonzero()[:, 0]


def _some(members: Tensor, count: int, seed: int) -> Tensor:
    """One at random from each of `count` equal runs, which needs no shuffle of them all."""
    edges = torch.arange(count + 1) * len(members) // count
    luck = torch.randint(1 << 40, (count,), generator=make_rng("cpu", derive_seed(seed, "thinning")))
    return members[edges[:-1] + luck % edges.diff()]


class Resized(Augmentation):
    """The objective, generators and generation sets of `whole`, with groups cut to `most` rows if that halves one.

    Args:
        quiet: Do not warn where there is nothing to generate.
    """

    def __init__(self, whole: Augmentation, most: float, quiet: bool = False) -> None:
        vars(self).update({name: value for name, value in vars(whole).items() if name != "masses"})
        self.thinned = max([*whole.counts, *whole.synthetic_counts.values()]) > 2 * most
        most = most if self.thinned else math.inf
        self.whole, self.most, self.quiet = whole, most, quiet
        borrows = whole.prototype is not None and whole.prototype.borrows
        self.least = LEAST_BORROWED if borrows and whole.synthesis.synthetic_minority is None else 0
        self.members = [one if len(one) <= most else _some(one, int(most), self.seed) for one in whole.members]
        self.counts = [len(members) for members in self.members]
        least = self.least // max(len(whole.synthetic_counts), 1)
        self.synthetic_counts = {c: int(min(max(count, least), most)) for c, count in whole.synthetic_counts.items()}

    def objective(self, method: str, strength: float, guards: Guards) -> Objective:
        nothing = self.quiet and method != "weighted" and not self.synthetic_counts
        return self.whole.objective("raw" if nothing else method, strength, guards)

    def class_weights(self, method: str) -> list[float]:
        return self.whole.class_weights(method)

    def synthetic_majority(self, label: int) -> int:
        least = 0 if self.synthesis.synthetic_majority else self.least // len(self.synthetic_counts)
        return int(min(max(self.whole.synthetic_majority(label), least), self.most))

    def minority_source(self, label: int) -> SyntheticSource:
        return self.whole.minority_source(label)

    def blocks(self, label: int, max_blocks: int | None) -> list[Block]:
        blocks = self.whole.blocks(label, max_blocks)
        return [Block(source, rows[: int(min(len(rows), self.most))]) for source, rows in blocks]
