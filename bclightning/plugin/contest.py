"""The best validated state of each candidate network, and which candidate leads."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor, nn

from bclightning.losses import Guards, sample_losses
from bclightning.scoring.selection import balanced_mean
from bclightning.scoring.strength import Judged, choose_strength


def snapshot(network: nn.Module) -> dict[str, Any]:
    state = network.state_dict()
    return {name: value.to("cpu", copy=True) if isinstance(value, Tensor) else value for name, value in state.items()}


class Scored(NamedTuple):
    """Each candidate's balanced logits for the same real rows."""

    logits: Sequence[Tensor]
    labels: Tensor


@dataclass
class Contest:
    """Holds plain values only, so that it loads from a checkpoint with `weights_only=True`."""

    best: dict[int, dict[str, Any]] = field(default_factory=dict)
    """By candidate: the `score`, `epoch`, `weights` and per-row `losses` and `training_losses` at its best."""
    runaways: list[int] = field(default_factory=list)
    leader: int = 0

    def enter(
        self, networks: Sequence[nn.Module], validation: Scored, training: Scored, epoch: int, guards: Guards
    ) -> None:
        """Take in one validation. A network without rivals needs no `training` rows."""
        for number, network in enumerate(networks):
            losses = sample_losses(validation.logits[number], validation.labels)
            score = balanced_mean(losses, validation.labels).value
            better = score < self.best.get(number, {}).get("score", math.inf) and number not in self.runaways
            if better and not (number and guards.overgrown(training.logits[number], training.logits[0])):
                self.best[number] = {"score": score, "losses": losses, "epoch": epoch, "weights": snapshot(network)}
                self.best[number]["training_losses"] = sample_losses(training.logits[number], training.labels)
        if self.best:
            self.leader = choose_strength(
                sorted(self.best),
                guards,
                training=lambda number: Judged(self.best[number]["training_losses"], training.labels),
                validation=lambda number: Judged(self.best[number]["losses"], validation.labels),
            )
