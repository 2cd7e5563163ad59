"""Contenders from Lightning's loop, all on the same split, initial weights and draws."""

import copy
import io
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor, nn

from bclightning.distributed import decided_by_first, on_first
from bclightning.errors import DataWarning, InputError
from bclightning.estimator.linear import default_l2
from bclightning.files import write_bytes
from bclightning.jobs.context import JobContext
from bclightning.jobs.fit.loop import OPTIMIZERS, fit
from bclightning.jobs.fitted import FittedMethod, model_for
from bclightning.jobs.partitions import Partition
from bclightning.models.heads import make_head
from bclightning.models.layers import OwnHead, with_affine_output
from bclightning.plugin.datamodule import ImbalancedDataModule
from bclightning.plugin.module import BiasCorrectedModule
from bclightning.rows import Labelled
from bclightning.scoring.calibration import Calibration, fit_calibration
from bclightning.scoring.priors import shift_logits
from bclightning.settings.job import JobSettings
from bclightning.synthesis.diagnostics import VERDICT_LEAST_GAIN

Network = nn.Module | Callable[[int], nn.Module]
"""The user's own head, or a function that makes one for a number of features."""


def train_in_loop(
    inputs: Partition,
    settings: JobSettings,
    methods: Sequence[str],
    context: JobContext,
    network: Network | None = None,
) -> dict[str, FittedMethod]:
    """All ranks call this. A head that an interrupted attempt left is taken up."""
    data, contenders = head_data(inputs, settings), {}
    if settings.trainer.max_epochs == "auto":
        epochs = 40 if inputs.loaded.kind == "table" else 100
        settings = replace(settings, trainer=replace(settings.trainer, max_epochs=epochs))
    for method in methods:
        module = head_module(inputs, settings, method, network)
        _train(module, data, settings, context)
        contenders[method] = _contender(inputs, module, settings.calibrate)
    early = [method for method, one in contenders.items() if method in settings.methods and _cut_short(one)]
    if early:
        message = f"Still improving at the last epoch: {', '.join(early)}. Raise trainer.max_epochs or optimizer.lr."
        warnings.warn(message, DataWarning, stacklevel=2)
    return contenders


def head_data(inputs: Partition, settings: JobSettings) -> ImbalancedDataModule:
    # With "auto", a small table still gets enough steps.
    automatic = min(max(math.ceil(len(inputs.split.train) / 10), 16), 4096)
    features, held = inputs.features, torch.as_tensor(inputs.split.val)
    if not features[held].equal(inputs.validation.values):  # bounded, so that no wild row picks the epoch
        features = features.index_copy(0, held, inputs.validation.values)
    return ImbalancedDataModule(
        features,
        pd.Categorical.from_codes(inputs.loaded.labels, inputs.augmentation.classes),
        seed=settings.seed,
        batch_size=automatic if isinstance(settings.batch_size, str) else settings.batch_size,
        split=inputs.split,
        sample_weight=inputs.loaded.weights,
        **vars(inputs.augmentation.synthesis),
    )


def head_module(inputs: Partition, settings: JobSettings, method: str, network: Network | None) -> BiasCorrectedModule:
    data, optimizer, hidden = inputs.augmentation, settings.optimizer, settings.model.hidden
    if network is None:
        head = make_head(inputs.features.shape[1], hidden, data.class_weights(method), settings.seed)
    else:
        head = _own_head(network, inputs.train.values[:2], settings.seed)
    linear = network is None and not hidden
    return BiasCorrectedModule(
        head,
        method,
        lr=(0.03 if linear else 0.003) if optimizer.lr == "auto" else float(optimizer.lr),
        l2=default_l2(data.counts) if optimizer.l2 == "auto" else float(optimizer.l2),
        guards=settings.guards,
        optimizer=OPTIMIZERS[optimizer.name],
    )


def _own_head(network: Network, rows: Tensor, seed: int) -> nn.Sequential:
    """A copy, which starts alike for every method. The user's network is left as it is."""
    torch.manual_seed(seed)
    head = OwnHead(copy.deepcopy(network) if isinstance(network, nn.Module) else network(rows.shape[1]))
    try:
        with torch.no_grad():
            head.cpu().float().eval()(rows)  # lazy layers take their shape here
    except RuntimeError as error:
        raise InputError(
            f"The network fails on rows of {rows.shape[1]:,} features, which is what the columns are encoded in "
            f"({error}). Start it with nn.LazyLinear, or pass network=lambda features: ..."
        ) from error
    return head.train()


def _train(module: BiasCorrectedModule, data: ImbalancedDataModule, settings: JobSettings, context: JobContext) -> None:
    method = module.method
    done = context.resume_dir and context.resume_dir / f"{method}.pt"
    if state := decided_by_first(lambda: done and done.exists() and torch.load(done, "cpu", weights_only=True)):
        module.load_state_dict(state)
        return
    checkpoint = done and done.with_suffix(".ckpt")
    fit(module, data, settings.trainer, context, method, checkpoint, lambda: context.on_history(method, module.history))
    if done:
        torch.save(module.state_dict(), buffer := io.BytesIO())
        on_first(lambda: write_bytes(done, buffer.getvalue()))


def _contender(inputs: Partition, module: BiasCorrectedModule, calibrate: bool) -> FittedMethod:
    """Folds would each cost a training run, so these heads are calibrated on the validation rows."""
    ratio, (rows, labels, weights) = inputs.augmentation.class_weights(module.method), inputs.validation
    head = module.network.cpu().float().eval()
    assert isinstance(head, nn.Sequential)
    model, calibration = model_for(inputs, module.method, head, ratio), Calibration()
    if calibrate:
        calibration = fit_calibration(model.balanced_logits(rows), labels, weights)
        offsets = calibration.apply(shift_logits(torch.zeros(1, len(ratio)), ratio))[0]
        head = with_affine_output(head, calibration.scale, offsets, rows[:1])
        model = replace(model, head=head, class_weights=[1.0] * len(ratio))
    held_out = Labelled(model.balanced_logits(rows), labels, weights)
    chosen = module.strength, module.best_epoch, module.runaway, module.history
    return FittedMethod(model, held_out, ratio, calibration, *chosen)


def _cut_short(one: FittedMethod) -> bool:
    """Whether the last epoch validated best, and the last tenth of the epochs still gained enough to matter."""
    losses = [epoch["val/balanced_bce"] for epoch in one.history if "val/balanced_bce" in epoch]
    if len(losses) < 2 or one.best_epoch != one.history[-1]["epoch"]:
        return False
    return min(losses[: -math.ceil(len(losses) / 10)]) - losses[-1] > VERDICT_LEAST_GAIN
