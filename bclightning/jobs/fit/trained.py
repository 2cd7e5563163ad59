"""What all methods that train in Lightning share: resuming, and turning the trained module into a model."""

import copy
import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from bclightning.distributed import decided_by_first, on_first
from bclightning.errors import DataWarning
from bclightning.files import write_torch
from bclightning.jobs.context import JobContext
from bclightning.jobs.encoded import Encoded
from bclightning.jobs.fit.loop import fit
from bclightning.jobs.fitted import FittedMethod, model_for
from bclightning.jobs.verdict import LEAST_GAIN
from bclightning.methods import method_named
from bclightning.models.layers import with_affine_output
from bclightning.plugin import BiasCorrectedModule, ImbalancedDataModule
from bclightning.plugin.callbacks.evaluation_metrics import SCORE
from bclightning.rows import Labelled
from bclightning.scoring.calibration import Calibration, fit_calibration
from bclightning.scoring.priors import shift_logits
from bclightning.settings.job import JobSettings
from bclightning.settings.targets import instantiate, is_target

_LEAST_SPREAD = 0.01


def loss_arguments(method: str, settings: JobSettings) -> dict[str, Any]:
    """The module's arguments that only some methods take: the guards, or the user's own loss."""
    entry = method_named(method)
    if entry.takes_loss:
        # A new one each time, so that no fit inherits the state of another.
        loss = instantiate(settings.loss, "loss") if is_target(settings.loss) else copy.deepcopy(settings.loss)
        return {"loss": loss}
    return {} if entry.on_logits else {"guards": settings.guards}


def train_or_resume(
    module: BiasCorrectedModule, data: ImbalancedDataModule, settings: JobSettings, context: JobContext, **options: Any
) -> None:
    """Fit `module`, or give it the state in which an interrupted attempt left it. All ranks call this.

    Args:
        options: For `loop.fit`, such as `patience` and `callbacks`.
    """
    name = context.named(module.method)
    done = context.resume_dir and context.resume_dir / f"{module.method}.pt"
    if state := decided_by_first(lambda: done and done.exists() and torch.load(done, "cpu", weights_only=True)):
        module.load_state_dict(state)
        return

    def report() -> None:
        context.on_history(name, module.history)

    fit(module, data, settings.trainer, context, name, done and done.with_suffix(".ckpt"), report, **options)
    if done:
        on_first(lambda: write_torch(done, module.state_dict()))
    if context.fold is not None:  # the job's result keeps no fold's curves
        report()


def fitted_from(
    encoded: Encoded, module: BiasCorrectedModule, head: nn.Sequential, trained_ratio: Sequence[float], calibrate: bool
) -> FittedMethod:
    """The whole model of a trained `module`.

    Args:
        encoded: The features that `head` takes.
        head: The part of the module's network that follows them.
        trained_ratio: The class ratio that its logits are for.
        calibrate: Fit a scale and offsets on the validation rows. Folds would each cost a training run.
    """
    features, labels, weights = encoded.validation
    head = head.cpu().float().eval()
    model = model_for(encoded, module.method, head, trained_ratio)
    calibration = Calibration()
    if calibrate:
        calibration = fit_calibration(model.balanced_logits(features), labels, weights)
        offsets = calibration.apply(shift_logits(torch.zeros(1, len(trained_ratio)), trained_ratio))[0]
        head = with_affine_output(head, calibration.scale, offsets, features[:1])
        model = replace(model, head=head, class_weights=[1.0] * len(trained_ratio))
    return FittedMethod(
        model,
        encoded,
        Labelled(model.balanced_logits(features), labels, weights),
        encoded.partition.split.val,
        trained_ratio,
        calibration,
        strength=module.strength,
        best_epoch=module.best_epoch,
        runaway=module.runaway,
        history=module.history,
    )


def warn_if_cut_short(fitted: Iterable[FittedMethod]) -> None:
    if early := [one.method.name for one in fitted if _cut_short(one)]:
        message = f"Still improving at the last epoch: {', '.join(early)}. Raise trainer.max_epochs or optimizer.lr."
        warnings.warn(message, DataWarning, stacklevel=2)


def _cut_short(one: FittedMethod) -> bool:
    """Whether the last epoch validated best, and the last tenth of the epochs still gained enough to matter.

    Any gain counts while the model gives all rows nearly the same scores, since it has then hardly begun to learn.
    """
    losses = [epoch[SCORE] for epoch in one.history if SCORE in epoch]
    if len(losses) < 2 or one.best_epoch != one.history[-1]["epoch"]:
        return False
    gain = min(losses[: -math.ceil(len(losses) / 10)]) - losses[-1]
    spread = float(one.held_out.values.softmax(1).std(0).max())
    return gain > (0 if spread < _LEAST_SPREAD else LEAST_GAIN)
