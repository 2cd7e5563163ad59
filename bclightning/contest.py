"""The best validated state of each candidate network, and which candidate leads."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from bclightning.losses import Guards, sample_losses
from bclightning.selection import balanced_mean, choose


def snapshot(network: nn.Module) -> dict[str, Any]:
    state = network.state_dict()
    return {name: value.to("cpu", copy=True) if isinstance(value, Tensor) else value for name, value in state.items()}


@dataclass
class Contest:
    """Holds plain values only, so that it loads from a checkpoint with `weights_only=True`."""

    best: dict[int, dict[str, Any]] = field(default_factory=dict)
    """By candidate: the `score`, per-row `losses`, `epoch` and `weights` of its best validation."""
    runaways: list[int] = field(default_factory=list)
    leader: int = 0

    def enter(
        self, networks: Sequence[nn.Module], logits: Sequence[Tensor], labels: Tensor, epoch: int, guards: Guards
    ) -> None:
        """Take in one validation, with each network's balanced logits."""
        for number, (network, own) in enumerate(zip(networks, logits, strict=True)):
            losses = sample_losses(own, labels)
            score = balanced_mean(losses, labels).value
            better = score < self.best.get(number, {}).get("score", math.inf)
            if better and number not in self.runaways and not guards.overgrown(own, logits[0]):
                self.best[number] = {"score": score, "losses": losses, "epoch": epoch, "weights": snapshot(network)}
        if entered := sorted(self.best):
            self.leader = entered[choose([self.best[number]["losses"] for number in entered], labels, guards.margin)]
