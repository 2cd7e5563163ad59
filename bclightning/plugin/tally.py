"""The epoch's losses, and telling a fit that ran away from a step that overflowed."""

import math
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from bclightning.losses.batchnorm import batch_norms

MOST_OVERFLOWS = 20
"""Under float16, this many steps in a row without a finite loss are no passing overflow."""


class Tally(Callback):
    """Each candidate's losses so far in the epoch. Nothing is read from the device before the epoch ends.

    Args:
        scaled: Whether a gradient scaler skips the steps that overflow. They are then left out here too.
    """

    def __init__(self, candidates: int, scaled: bool) -> None:
        self.scaled = scaled
        self.sums, self.finite, self.overflows = torch.zeros(3, candidates)
        self.steps = self.epoch = 0
        self._statistics: Tensor | None = None

    def add(self, losses: Tensor, epoch: int) -> None:
        self.steps, self.epoch = self.steps + 1, epoch
        if self.scaled:
            finite = losses.isfinite()
            self.finite = self.finite.to(losses.device) + finite
            self.overflows = (self.overflows.to(losses.device) + 1) * ~finite
            losses = losses.where(finite, 0)
        self.sums = self.sums.to(losses.device) + losses

    def totals(self) -> Tensor:
        """Each candidate's sum of losses, and the number of steps in it."""
        if not self.scaled:
            return torch.stack([self.sums, torch.full_like(self.sums, self.steps)])
        return torch.stack([self.sums.where(self.overflows < MOST_OVERFLOWS, math.inf), self.finite.to(self.sums)])

    def clear(self) -> None:
        self.sums, self.finite, self.steps = torch.zeros_like(self.sums), torch.zeros_like(self.finite), 0

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("sums", "finite", "overflows", "steps", "epoch")}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.sums, self.finite, self.overflows = (
            t.to(pl_module.device) for t in (self.sums, self.finite, self.overflows)
        )
        self.on_train_batch_end(trainer, pl_module)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        """The scaler guards the weights, but an overflow would stay in BatchNorm's running statistics for good."""
        layers = batch_norms(pl_module) if self.scaled else ()
        held = [part for layer in layers for part in (layer.running_mean, layer.running_var) if part is not None]
        if not held:
            return
        if (now := torch.cat(held)).isfinite().all():
            self._statistics = now
        elif self._statistics is not None:
            for part, before in zip(held, self._statistics.split([len(part) for part in held]), strict=True):
                part.copy_(before)
