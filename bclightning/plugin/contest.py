"""The best validated state of each candidate network, and which candidate leads."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from bclightning.objective import Guards, sample_losses
from bclightning.rows import Labelled
from bclightning.scoring.selection import balanced_mean
from bclightning.scoring.strength import choose_strength

Keep = Callable[[int], dict[str, Any]]
"""A candidate's present `epoch` and `weights`."""


class Scored(NamedTuple):
    """Each candidate's balanced logits for the same real rows."""

    logits: Sequence[Tensor]
    labels: Tensor
    weights: Tensor | None = None

    def losses(self, number: int) -> Tensor:
        return sample_losses(self.logits[number], self.labels)

    def score(self, number: int) -> float:
        return balanced_mean(self.losses(number), self.labels, self.weights).value


@dataclass
class Contest:
    """Holds plain values only, so that it loads from a checkpoint with `weights_only=True`."""

    best: dict[int, dict[str, Any]] = field(default_factory=dict)
    """By candidate: the `score`, `epoch`, `weights` and per-row `losses` and `training_losses` at its best."""
    runaways: list[int] = field(default_factory=list)
    leader: int = 0

    def enter(self, validation: Scored, training: Scored | None, guards: Guards, keep: Keep) -> int:
        """Take in one validation of candidates that each keep their own best epoch, and return the leader.

        Without `training` rows to judge rivals on, the first candidate has none.
        """
        for number in range(len(validation.logits) if training else 1):
            score = validation.score(number)
            better = score < self.best.get(number, {}).get("score", math.inf) and number not in self.runaways
            if better and not (number and training and guards.overgrown(training.logits[number], training.logits[0])):
                self.best[number] = {"score": score, "losses": validation.losses(number), **keep(number)}
                self.best[number]["training_losses"] = training.losses(number) if training else None
        if training and self.best:
            self.leader = choose_strength(
                sorted(self.best),
                guards,
                training=lambda number: Labelled(self.best[number]["training_losses"], *training[1:]),
                validation=lambda number: Labelled(self.best[number]["losses"], *validation[1:]),
            )
        return self.leader

    def enter_together(self, validation: Scored, training: Scored | None, guards: Guards, keep: Keep) -> int:
        """Choose among the candidates as they are now, and return the winner. It leads if none has scored better.

        So heads on one encoder keep one state of it, with the head that was scored on that state.
        """
        now = Contest(runaways=self.runaways)
        winner = now.enter(validation, training, guards, lambda number: {})
        if now.best and now.best[winner]["score"] < self.best.get(self.leader, {}).get("score", math.inf):
            self.best, self.leader = {winner: now.best[winner] | keep(winner)}, winner
        return winner
