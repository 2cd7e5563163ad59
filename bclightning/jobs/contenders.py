"""Training one head for each method, on the same split, initial weights and draws."""

import io
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from bclightning.estimator.auto import CENTRES, blend
from bclightning.estimator.linear import Labelled, default_l2
from bclightning.estimator.tuning import Problem
from bclightning.files import write_bytes
from bclightning.jobs.folder import Job
from bclightning.jobs.inputs import Inputs
from bclightning.jobs.loop import OPTIMIZERS, fit
from bclightning.jobs.ranks import decided_by_first, is_first
from bclightning.jobs.settings import Settings
from bclightning.losses import Guards, sample_losses
from bclightning.models.heads import make_head, radial_head
from bclightning.plugin.datamodule import ImbalancedDataModule
from bclightning.plugin.module import BiasCorrectedModule
from bclightning.saved import SavedModel
from bclightning.scoring.priors import shift_logits
from bclightning.scoring.selection import choose
from bclightning.synthesis.diagnostics import VERDICT_LEAST_GAIN

AUTO_RIVALS = ("weighted", "syn", "bc")


@dataclass(frozen=True)
class Trained:
    model: SavedModel
    strength: float = math.nan
    best_epoch: int | None = None
    runaway: bool = False
    history: list[dict[str, float]] = field(default_factory=list)
    choice: str = ""
    """What `auto` chose."""

    @property
    def cut_short(self) -> bool:
        """Whether the last epoch validated best, and the last tenth of the epochs still gained enough to matter."""
        losses = [epoch["val/balanced_bce"] for epoch in self.history if "val/balanced_bce" in epoch]
        if len(losses) < 2 or self.best_epoch != self.history[-1]["epoch"]:
            return False
        return min(losses[: -math.ceil(len(losses) / 10)]) - losses[-1] > VERDICT_LEAST_GAIN

    def validation_losses(self, inputs: Inputs) -> Tensor:
        rows = inputs.data.split.val
        logits = shift_logits(self.model.logits(inputs.features[rows]), self.model.class_weights)
        return sample_losses(logits, inputs.data.labels[rows])


def head_module(settings: Settings, data: ImbalancedDataModule, method: str) -> BiasCorrectedModule:
    counts, optimizer = data.augmentation.counts, settings["optimizer"]
    features = data.rows.take(torch.arange(1)).shape[1]
    weights = data.augmentation.class_weights(method)
    hidden = settings["model"]["hidden"]
    return BiasCorrectedModule(
        make_head(features, hidden, weights, settings["seed"]),
        method,
        lr=(0.003 if hidden else 0.03) if optimizer["lr"] == "auto" else optimizer["lr"],
        l2=default_l2(counts) if optimizer["l2"] == "auto" else optimizer["l2"],
        guards=settings["guards"],
        optimizer=OPTIMIZERS[optimizer["name"]],
    )


def train_head(job: Job, inputs: Inputs, method: str, show: Callable[[list[dict[str, float]]], None]) -> Trained:
    """Train, or take up what an interrupted attempt left. `show` is given the curves so far, now and then."""
    settings, module = job.settings, head_module(job.settings, inputs.data, method)
    done, checkpoint = job.folder / ".resume" / f"{method}.pt", job.folder / ".resume" / f"{method}.ckpt"
    if state := decided_by_first(lambda: torch.load(done, "cpu", weights_only=True) if done.exists() else None):
        module.load_state_dict(state)
    else:
        seconds = settings["checkpoint_seconds"]
        fit(module, inputs.data, settings["trainer"], method, checkpoint, seconds, lambda: show(module.history))
        if is_first():
            torch.save(module.state_dict(), buffer := io.BytesIO())
            write_bytes(done, buffer.getvalue())
    model = _model(inputs, method, module.network.float(), inputs.data.augmentation.class_weights(method))
    return Trained(model, module.strength, module.best_epoch, module.runaway, module.history)


def train_auto(job: Job, inputs: Inputs, rivals: dict[str, Trained]) -> Trained:
    """The estimator's blend, unless one of the job's own heads beats it on validation."""
    data, guards = inputs.data, Guards(**job.settings["guards"])
    train, val = (Labelled(inputs.features[rows], data.labels[rows]) for rows in data.split[:2])
    problem = Problem(train, val, data.classes.tolist(), data.synthesis, guards, data.seed)
    # An encoder has seen every training image, so folds of them are not held out, and it is non-linear already.
    plain = inputs.preprocessing.encoder is None
    # Radial centres lie close to training rows, and models go to MLflow.
    blended = blend(problem, None, CENTRES if plain and not inputs.loaded.restricted else 0, use_folds=plain)
    balanced = [1.0] * len(data.classes)
    head = radial_head(blended.radial, balanced) if blended.radial else make_head(train.rows.shape[1], [], balanced)
    head[-1].load_state_dict({"weight": blended.coefficients[:-1].T, "bias": blended.coefficients[-1]})
    shares = ", ".join(f"{name} {share:.0%}" for name, share in blended.shares.items() if share >= 0.05)
    candidates = [Trained(_model(inputs, "auto", head, balanced), choice=f"a blend of {shares}")]
    for method in AUTO_RIVALS:
        rival = rivals[method]
        model = _model(inputs, "auto", rival.model.head, list(rival.model.class_weights))
        candidates.append(Trained(model, rival.strength, rival.best_epoch, history=rival.history, choice=method))
    return candidates[choose([one.validation_losses(inputs) for one in candidates], val.labels)]


def _model(inputs: Inputs, method: str, head: nn.Module, class_weights: list[float]) -> SavedModel:
    counts: Any = inputs.data.augmentation.counts
    prevalence = [count / sum(counts) for count in counts]
    # raw decides at the real prevalence, where a probability of 1/2 is a balanced score of the majority's share.
    threshold = None if len(counts) > 2 else prevalence[0] if method == "raw" else 0.5
    assert isinstance(head, nn.Sequential)
    return SavedModel(method, inputs.loaded.classes, prevalence, class_weights, inputs.preprocessing, head, threshold)
