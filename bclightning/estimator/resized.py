"""The objective is a sum of group means, so a group may be drawn with fewer or more rows than it stands for."""

import math

import torch
from torch import Tensor

from bclightning.methods import method_named
from bclightning.objective import Guards, Objective
from bclightning.seeding import derive_seed, make_rng
from bclightning.synthesis.augmentation import Augmentation, Block
from bclightning.synthesis.sources import SyntheticSource

LEAST_BORROWED = 1000
"""Borrowed rows carry a covariance, which the few that it may take to balance a small table would not show."""
TRIAL_DRAWS = 3
LAST_DRAWS = 16
"""With many classes, the synthetic rows for each real row of a class: to compare settings, and for the last fit."""
FEWEST_ROWS = 50
SHARED_ROWS = 1500
"""A class gets at least the draws of one with the first number of rows, or with an equal part of the second."""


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

    Filling each of many classes up to the largest would multiply the rows by the classes. So with more than two, a
    class's draws follow its own rows, and still weigh as much as those that it takes to fill it up.

    Args:
        most: Infinite for a last fit.
        quiet: Do not warn where there is nothing to generate.

    Attributes:
        thinned: Whether a last fit would have more rows.
    """

    def __init__(self, whole: Augmentation, most: float, quiet: bool = False) -> None:
        vars(self).update({name: value for name, value in vars(whole).items() if name != "masses"})
        self.whole = whole
        self.quiet = quiet
        self.features = whole.rows.take(torch.arange(1)).numel()
        last = {c: min(count, self._enough_draws(c, LAST_DRAWS)) for c, count in whole.synthetic_counts.items()}
        halved = max([*whole.counts, *last.values()]) > 2 * most
        fewer = any(count > 2 * self._enough_draws(c, TRIAL_DRAWS) for c, count in last.items())
        self.thinned = halved or (fewer and most < math.inf)
        self.most = most if self.thinned else math.inf
        borrows = whole.prototype is not None and whole.prototype.borrows
        self.least = LEAST_BORROWED if borrows and whole.synthesis.synthetic_minority is None else 0
        self.least //= max(len(last), 1)
        self.members = [one if len(one) <= self.most else _some(one, int(most), self.seed) for one in whole.members]
        self.counts = [len(members) for members in self.members]
        self.synthetic_counts = {c: self._drawn(c, max(n, self.least)) for c, n in whole.synthetic_counts.items()}

    def objective(self, method: str, strength: float, guards: Guards) -> Objective:
        nothing = self.quiet and method_named(method).synthesises and not self.synthetic_counts
        return self.whole.objective("raw" if nothing else method, strength, guards)

    def class_weights(self, method: str) -> list[float]:
        return self.whole.class_weights(method)

    def synthetic_majority(self, label: int) -> int:
        least = 0 if self.synthesis.synthetic_majority else self.least
        return self._drawn(label, max(self.whole.synthetic_majority(label), least))

    def minority_source(self, label: int) -> SyntheticSource:
        return self.whole.minority_source(label)

    def blocks(self, label: int, max_blocks: int | None) -> list[Block]:
        if max_blocks is not None:
            max_blocks = min(max_blocks, math.ceil(2 * max_blocks / len(self.synthetic_counts)))
        blocks = self.whole.blocks(label, max_blocks)
        return [Block(source, rows[: self._drawn(label, len(rows))]) for source, rows in blocks]

    def _drawn(self, label: int, wanted: int) -> int:
        """The rows of a group that serves class `label`, and stands for `wanted` rows."""
        return int(min(wanted, self.most, self._enough_draws(label, TRIAL_DRAWS if self.thinned else LAST_DRAWS)))

    def _enough_draws(self, label: int, multiple: int) -> float:
        """No limit with two classes, or where the user has set a size."""
        if len(self.classes) == 2 or self.synthesis.synthetic_minority or self.synthesis.synthetic_majority:
            return math.inf
        fewest = max(FEWEST_ROWS, SHARED_ROWS // len(self.classes), self.features // 2)
        return multiple * max(self.whole.counts[label], fewest)
