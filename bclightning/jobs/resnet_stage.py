"""The encoder stage: ResNet-18 trained on real training images, chosen on validation, frozen and cached."""

from contextlib import nullcontext
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from bclightning.distributed import decided_by_first, is_first, world_size
from bclightning.errors import InputError
from bclightning.jobs.context import JobContext
from bclightning.jobs.devices import device_of
from bclightning.jobs.store.cache import Entry
from bclightning.models.heads import make_head
from bclightning.models.resnet import FEATURES, Encoder
from bclightning.settings.encoder import EncoderSettings
from bclightning.settings.job import JobSettings
from bclightning.synthesis.splits import Split

if TYPE_CHECKING:
    from bclightning.plugin.module import BiasCorrectedModule


def encode(
    pixels: Tensor, labels: np.ndarray, split: Split, job: JobSettings, context: JobContext, weights_file: Path | None
) -> tuple[Encoder, Tensor]:
    """The frozen encoder and every image's features. Jobs that differ only in their heads share both."""
    assert context.cache_dir is not None
    seed, device = job.seed, device_of(job.trainer)
    settings = replace(job.encoder, precision=best_precision(job.encoder.precision, device))
    trainer = replace(job.trainer, max_epochs=settings.max_epochs, precision=settings.precision)
    parts = [torch.from_numpy(part) for part in split[:2]]
    key = [context.data_key, parts, seed, asdict(settings), trainer.arguments() | {"devices": world_size()}]
    entry = Entry(context.cache_dir, "features", key)
    with entry.lock if is_first() else nullcontext():
        stored = entry.read() if is_first() else None
        if decided_by_first(lambda: stored is None):
            encoder = _starting_encoder(pixels, split.train, seed, weights_file)
            checkpoint = entry.path.with_suffix(".ckpt")
            if settings.max_epochs:
                from bclightning.jobs.fit.loop import fit  # Lightning takes seconds to import
                from bclightning.plugin.datamodule import ImbalancedDataModule

                context.say(f"Training the encoder on {len(split.train):,} images ({settings.precision})")
                data = ImbalancedDataModule(
                    pixels, labels, None, seed=seed, batch_size=settings.batch_size, split=split
                )
                module = encoder_module(encoder, len(data.classes), settings, trainer.more.get("gradient_clip_val"))
                fit(module, data, trainer, context, "Encoder", checkpoint)
            if is_first():
                stored = {"features": _features(encoder.to(device), pixels, context), **encoder.cpu().state_dict()}
                entry.write(stored)
                checkpoint.unlink(missing_ok=True)
    weights = dict(decided_by_first(lambda: stored or {}))
    features = weights.pop("features")
    with torch.device("meta"):
        encoder = Encoder(pixels.shape[1])
    encoder.load_state_dict(weights, assign=True)
    return encoder, features


def encoder_module(
    encoder: Encoder, classes: int, settings: EncoderSettings, clip: float | None = None
) -> "BiasCorrectedModule":
    from bclightning.plugin.module import BiasCorrectedModule

    network = nn.Sequential(encoder, make_head(FEATURES, [], [1.0] * classes))
    optimizer = partial(torch.optim.AdamW, fused=not clip)  # under mixed precision, Lightning cannot clip a fused step
    lr = settings.RESNET_LR if settings.lr == "auto" else float(settings.lr)
    return BiasCorrectedModule(network, settings.method, lr=lr, l2=settings.weight_decay, optimizer=optimizer)


def best_precision(wanted: str, device: torch.device) -> str:
    """bfloat16 is fast with instructions for it, and far slower than float32 without."""
    if wanted != "auto":
        return wanted
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        native = device.type == "cpu" and any(
            getattr(torch.cpu, f"_is_{name}_supported", bool)() for name in ("avx512_bf16", "amx_tile")
        )
    return "bf16-mixed" if native else "32-true"


def _starting_encoder(pixels: Tensor, train: np.ndarray, seed: int, weights: Path | None) -> Encoder:
    sd, mean = torch.std_mean(pixels[train[:: max(1, len(train) // 1000)]].float())
    encoder = Encoder(pixels.shape[1], float(mean), float(sd) or 1.0, seed)
    if weights is not None:
        encoder.load_weights(weights)
    return encoder


def _features(encoder: Encoder, pixels: Tensor, context: JobContext) -> Tensor:
    features = torch.empty(len(pixels), FEATURES)
    with context.progress("Extracting features", len(pixels)) as report:
        for start in range(0, len(pixels), 64):
            features[start : start + 64] = encoder.features(pixels[start : start + 64])
            report(min(start + 64, len(pixels)))
    if not features.isfinite().all():
        raise InputError("The encoder's features are not finite. Lower encoder.lr, or check encoder.weights.")
    return features
