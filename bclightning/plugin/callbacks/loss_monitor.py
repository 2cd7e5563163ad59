"""The training loss of each epoch, and telling a fit that ran away from a step that overflowed."""

import math
import warnings
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from bclightning.distributed import averaged
from bclightning.errors import RunawayWarning
from bclightning.losses.batchnorm import batch_norms
from bclightning.plugin.candidates import CandidateModule
from bclightning.plugin.optimizers import gradient_scaler
from bclightning.plugin.steps import TrainingStep

MOST_OVERFLOWS = 20
"""Under float16, this many steps in a row without a finite loss are no passing overflow."""

_STORED = ("sums", "finite", "overflows", "steps", "epoch")


class LossMonitor(Callback):
    """Logs `train/loss` and `train/delta0`, and stops a fit once every candidate's loss has run away.

    Nothing is read from the device before a validation or the epoch's end. Where a gradient scaler skips the steps
    that overflow, they are left out here too.

    Args:
        module: Holds the candidates.
        step: Computes their losses.

    Attributes:
        sums: (candidates,) sums of the losses so far in the epoch.
        finite: (candidates,) steps with a finite loss. It is only counted under a scaler.
        overflows: (candidates,) steps in a row without one.
        steps: The steps so far in the epoch.
        epoch: That of the latest step.
    """

    def __init__(self, module: CandidateModule, step: TrainingStep) -> None:
        self.module = module
        self.step = step
        self.sums = torch.zeros(len(module.strengths))
        self.finite = torch.zeros_like(self.sums)
        self.overflows = torch.zeros_like(self.sums)
        self.steps = 0
        self.epoch = 0
        self._scaled = gradient_scaler(module) is not None
        self._finite_statistics: Tensor | None = None

    def add(self, losses: Tensor) -> None:
        """Count one step's (candidates,) losses."""
        self.steps += 1
        self.epoch = self.module.current_epoch
        if self._scaled:
            finite = losses.isfinite()
            self.finite = self.finite.to(losses.device) + finite
            self.overflows = (self.overflows.to(losses.device) + 1) * ~finite
            losses = losses.where(finite, 0)
        self.sums = self.sums.to(losses.device) + losses

    def find_runaways(self, trainer: Trainer) -> None:
        """Mark the candidates whose loss so far is not finite, or negative. All ranks find the same."""
        runaways = self.module.outcome.contest.runaways
        sums, _ = self._totals(trainer)
        for number, total in enumerate(sums):
            sound = math.isfinite(total) and (total >= 0 or self.step.may_be_negative)
            if not sound and number not in runaways:
                runaways.append(number)
                self._warn_of_runaway(total)
        if len(runaways) == len(self.module.strengths):
            trainer.should_stop = True

    def close_epoch(self, trainer: Trainer) -> dict[str, float]:
        """The leader's values for the epoch. The sums then start again."""
        self.find_runaways(trainer)
        leader = self.module.outcome.contest.leader
        sums, steps = self._totals(trainer)
        values = {}
        if steps[leader]:
            values["train/loss"] = sums[leader] / steps[leader]
        delta0 = self.step.close_epoch(leader)
        if delta0 is not None:
            values["train/delta0"] = delta0
        self.sums = torch.zeros_like(self.sums)
        self.finite = torch.zeros_like(self.finite)
        self.steps = 0
        return values

    def progress(self) -> dict[str, Any]:
        """What resuming within an epoch needs."""
        return {name: getattr(self, name) for name in _STORED}

    def load_progress(self, progress: dict[str, Any]) -> None:
        for name in _STORED:
            setattr(self, name, progress[name])

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.sums = self.sums.to(pl_module.device)
        self.finite = self.finite.to(pl_module.device)
        self.overflows = self.overflows.to(pl_module.device)
        self._keep_batch_norm_finite()

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._keep_batch_norm_finite()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        log_epoch(self.module, self.close_epoch(trainer))

    def _totals(self, trainer: Trainer) -> list[list[float]]:
        """Each candidate's sum of losses over all ranks, and the number of steps in it."""
        if self._scaled:
            sums = self.sums.where(self.overflows < MOST_OVERFLOWS, math.inf)
            totals = torch.stack([sums, self.finite.to(sums)])
        else:
            totals = torch.stack([self.sums, torch.full_like(self.sums, self.steps)])
        if trainer.world_size > 1 and not self.step.same_on_all_ranks:
            totals = averaged(totals)
        return totals.tolist()

    def _warn_of_runaway(self, total: float) -> None:
        if total < 0 and not self.step.may_be_negative:
            cause = (
                "turned negative: the network can tell synthetic majority rows from real ones, and gains by "
                "being wrong on them. Use method bc with its default guards."
            )
        else:
            cause = "is not finite. Lower the learning rate, or scale the inputs."
        message = f"Epoch {self.module.current_epoch}: the {self.module.method} objective {cause}"
        warnings.warn(f"{message} The best validated model is kept.", RunawayWarning, stacklevel=2)

    def _keep_batch_norm_finite(self) -> None:
        """The scaler guards the weights, but an overflow would stay in BatchNorm's running statistics for good."""
        if not self._scaled:
            return
        statistics = []
        for layer in batch_norms(self.module):
            if layer.running_mean is not None and layer.running_var is not None:
                statistics += [layer.running_mean, layer.running_var]
        if not statistics:
            return
        now = torch.cat(statistics)
        if now.isfinite().all():
            self._finite_statistics = now
        elif self._finite_statistics is not None:
            earlier = self._finite_statistics.split([len(statistic) for statistic in statistics])
            for statistic, value in zip(statistics, earlier, strict=True):
                statistic.copy_(value)


def log_epoch(module: CandidateModule, values: dict[str, float]) -> None:
    """Put values of the current epoch into the module's history, its loggers and the progress bar."""
    module.outcome.record(module.current_epoch, values)
    for name, value in values.items():
        module.log(name, value, prog_bar=True, sync_dist=module.trainer.world_size > 1)
