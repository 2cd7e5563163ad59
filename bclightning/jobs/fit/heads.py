"""Heads that train in Lightning, all on the same features, initial weights and draws."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor, nn

from bclightning.errors import InputError
from bclightning.estimator.linear import default_l2
from bclightning.jobs.context import JobContext
from bclightning.jobs.encoded import Encoded
from bclightning.jobs.fit.loop import OPTIMIZERS
from bclightning.jobs.fit.trained import fitted_from, loss_arguments, train_or_resume
from bclightning.jobs.fitted import FittedMethod, Network
from bclightning.models.heads import make_head
from bclightning.models.layers import OwnHead
from bclightning.plugin import BiasCorrectedModule, ImbalancedDataModule
from bclightning.settings.job import JobSettings


def train_heads(
    encoded: Encoded, settings: JobSettings, methods: Sequence[str], context: JobContext, network: Network | None = None
) -> dict[str, FittedMethod]:
    """All ranks call this. A head that an interrupted attempt left is taken up."""
    if settings.trainer.max_epochs == "auto":
        epochs = 40 if encoded.partition.loaded.kind == "table" else 100
        settings = replace(settings, trainer=replace(settings.trainer, max_epochs=epochs))
    data = head_data(encoded, settings)
    fitted = {}
    for method in methods:
        module = head_module(encoded, settings, method, network)
        train_or_resume(module, data, settings, context)
        assert isinstance(module.network, nn.Sequential)
        ratio = encoded.augmentation.class_weights(method)
        fitted[method] = fitted_from(encoded, module, module.network, ratio, settings.calibrate)
    return fitted


def head_data(encoded: Encoded, settings: JobSettings) -> ImbalancedDataModule:
    loaded = encoded.partition.loaded
    split = encoded.partition.split
    batch_size = settings.batch_size
    if isinstance(batch_size, str):  # with "auto", a small table still gets enough steps
        batch_size = min(max(math.ceil(len(split.train) / 10), 16), 4096)
    features = encoded.features
    if not features[split.val].equal(encoded.validation.values):  # bounded, so that no wild row picks the epoch
        features = features.index_copy(0, torch.as_tensor(split.val), encoded.validation.values)
    return ImbalancedDataModule(
        features,
        pd.Categorical.from_codes(loaded.labels, encoded.augmentation.classes),
        seed=settings.seed,
        batch_size=batch_size,
        split=split._replace(test=split.test[:0]),  # the job scores them, and a fold's may lack a class
        sample_weight=loaded.weights,
        **vars(encoded.synthesis),
    )


def head_module(encoded: Encoded, settings: JobSettings, method: str, network: Network | None) -> BiasCorrectedModule:
    data = encoded.augmentation
    optimizer = settings.optimizer
    if network is None:
        head = make_head(encoded.features.shape[1], settings.model.hidden, data.class_weights(method), settings.seed)
    else:
        head = _own_head(network, encoded.train.values[:2], settings.seed)
    usual_lr = 0.03 if network is None and not settings.model.hidden else 0.003
    return BiasCorrectedModule(
        head,
        method,
        lr=usual_lr if optimizer.lr == "auto" else float(optimizer.lr),
        l2=default_l2(data.counts) if optimizer.l2 == "auto" else float(optimizer.l2),
        optimizer=OPTIMIZERS[optimizer.name],
        **loss_arguments(method, settings),
    )


def _own_head(network: Network, rows: Tensor, seed: int) -> nn.Sequential:
    """A copy, which starts alike for every method. The user's network is left as it is."""
    torch.default_generator.manual_seed(seed)  # torch.manual_seed would reseed every GPU's stream as well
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
