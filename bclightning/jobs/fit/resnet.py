"""The paper's encoder: one ResNet-18, trained on the real training images, and then frozen for all methods."""

import json
from contextlib import nullcontext
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from bclightning.distributed import decided_by_first, is_first, world_size
from bclightning.jobs.cache import Entry
from bclightning.jobs.context import History, JobContext
from bclightning.jobs.devices import best_precision, device_of
from bclightning.jobs.features import starting_weights
from bclightning.models.folder import weights_of
from bclightning.models.heads import make_head
from bclightning.models.resnet import FEATURES, ResNet18, ResNetEncoder
from bclightning.settings.encoder import EncoderSettings
from bclightning.settings.job import JobSettings
from bclightning.synthesis.splits import Split

if TYPE_CHECKING:
    from bclightning.plugin.module import BiasCorrectedModule

_HISTORY = "history"
"""The tensor of a cache entry that holds the training curves, as JSON."""


def shared_resnet(
    pixels: Tensor, labels: np.ndarray, split: Split, settings: JobSettings, context: JobContext
) -> ResNetEncoder:
    """All ranks call this. Jobs that differ only in their heads share the result through the cache."""
    backbone = ResNetEncoder(pixels.shape[1])
    if not settings.encoder.max_epochs:
        return backbone.with_network(_starting_network(pixels, split.train, settings))
    precision = best_precision(settings.encoder.precision, device_of(settings.trainer), pixels.shape[-1])
    trainer = replace(settings.trainer, max_epochs=settings.encoder.max_epochs, precision=precision)
    settings = replace(settings, trainer=trainer)
    parts = [torch.from_numpy(part) for part in (split.train, split.val)] + [torch.tensor(labels)]
    # A logger changes no weight, and may name a folder that differs for each job of a sweep.
    arguments = {name: value for name, value in trainer.arguments().items() if name != "logger"}
    key = [context.data_key, parts, settings.seed, asdict(settings.encoder), arguments, world_size()]
    entry = Entry(context.cache_dir, "backbones", key) if context.cache_dir else None
    checkpoint = entry.path.with_suffix(".ckpt") if entry else None
    with entry.lock if entry and is_first() else nullcontext():
        stored = decided_by_first(entry.read) if entry else None
        if stored is None:
            network = _starting_network(pixels, split.train, settings)
            history = _train(network, pixels, labels, split, settings, context, checkpoint)
            stored = weights_of(network)
            stored[_HISTORY] = torch.tensor(list(json.dumps(history).encode()), dtype=torch.uint8)
            stored = decided_by_first(stored.copy)
            if entry and checkpoint and is_first():
                entry.write(stored)
                checkpoint.unlink(missing_ok=True)
    context.on_history(context.named("encoder"), json.loads(stored.pop(_HISTORY).numpy().tobytes()))
    with torch.device("meta"):
        network = ResNet18(backbone.channels)
    network.load_state_dict(stored, assign=True)
    return backbone.with_network(network)


def encoder_module(
    network: ResNet18, classes: int, settings: EncoderSettings, clip: float | None = None
) -> "BiasCorrectedModule":
    from bclightning.plugin.module import BiasCorrectedModule

    whole = nn.Sequential(network, make_head(FEATURES, [], [1.0] * classes))
    optimizer = partial(torch.optim.AdamW, fused=not clip)  # under mixed precision, Lightning cannot clip a fused step
    lr = settings.RESNET_LR if settings.lr == "auto" else float(settings.lr)
    return BiasCorrectedModule(whole, settings.method, lr=lr, l2=settings.weight_decay, optimizer=optimizer)


def _starting_network(pixels: Tensor, train: np.ndarray, settings: JobSettings) -> ResNet18:
    sd, mean = torch.std_mean(pixels[train[:: max(1, len(train) // 1000)]].float())
    network = ResNet18(pixels.shape[1], float(mean), float(sd) or 1.0, settings.seed)
    if (file := starting_weights(settings.encoder)) is not None:
        network.load_weights(file)
    return network


def _train(
    network: ResNet18,
    pixels: Tensor,
    labels: np.ndarray,
    split: Split,
    settings: JobSettings,
    context: JobContext,
    checkpoint: Path | None,
) -> History:
    from bclightning.jobs.fit.loop import fit  # Lightning takes seconds to import
    from bclightning.plugin import ImbalancedDataModule

    encoder = settings.encoder
    context.say(f"Training the encoder on {len(split.train):,} images ({settings.trainer.precision})")
    split = split._replace(test=split.test[:0])  # a fold's test part may lack a class
    data = ImbalancedDataModule(pixels, labels, None, seed=settings.seed, batch_size=encoder.batch_size, split=split)
    module = encoder_module(network, len(data.classes), encoder, settings.trainer.more.get("gradient_clip_val"))
    fit(
        module,
        data,
        settings.trainer,
        context,
        context.named("Encoder"),
        checkpoint,
        lambda: context.on_history(context.named("encoder"), module.history),
    )
    return module.history
