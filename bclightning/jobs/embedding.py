"""The encoder stage: ResNet-18 trained on real training images, chosen on validation, frozen and cached."""

from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bclightning.cli.terminal import progress, say
from bclightning.errors import InputError
from bclightning.jobs.cache import Entry
from bclightning.jobs.folder import Job
from bclightning.jobs.loop import device_of, fit
from bclightning.jobs.ranks import decided_by_first, is_first, world_size
from bclightning.models.heads import make_head
from bclightning.models.resnet import FEATURES, Encoder, weights_file
from bclightning.plugin.datamodule import ImbalancedDataModule
from bclightning.plugin.module import BiasCorrectedModule
from bclightning.synthesis.splits import Split


def encode(job: Job, pixels: Tensor, labels: np.ndarray, split: Split, data_key: str) -> tuple[Encoder, Tensor]:
    """The frozen encoder and every image's features. Jobs that differ only in their heads share both."""
    settings, seed = job.settings["encoder"], job.settings["seed"]
    device = device_of(job.settings["trainer"])
    settings = settings | {"precision": best_precision(settings["precision"], device)}
    trainer = job.settings["trainer"] | {"max_epochs": settings["max_epochs"], "precision": settings["precision"]}
    parts = [torch.from_numpy(part) for part in split[:2]]
    key = [data_key, parts, seed, settings, trainer | {"devices": world_size()}]
    entry = Entry(job.cache_dir, "features", key)
    with entry.lock if is_first() else nullcontext():
        stored = entry.read() if is_first() else None
        if decided_by_first(lambda: stored is None):
            encoder = _starting_encoder(pixels, split.train, seed, starting_weights(job))
            checkpoint = entry.path.with_suffix(".ckpt")
            if settings["max_epochs"]:
                say(f"Training the encoder on {len(split.train):,} images ({settings['precision']})")
                data = ImbalancedDataModule(
                    pixels, labels, None, seed=seed, batch_size=settings["batch_size"], split=split
                )
                module = encoder_module(encoder, len(data.classes), settings)
                fit(module, data, trainer, "Encoder", checkpoint, job.settings["checkpoint_seconds"])
            if is_first():
                stored = {"features": _features(encoder.to(device), pixels), **encoder.cpu().state_dict()}
                entry.write(stored)
                checkpoint.unlink(missing_ok=True)
    weights = dict(decided_by_first(lambda: stored or {}))
    features = weights.pop("features")
    with torch.device("meta"):
        encoder = Encoder(pixels.shape[1])
    encoder.load_state_dict(weights, assign=True)
    return encoder, features


def starting_weights(job: Job) -> Path | None:
    name = job.settings["encoder"].get("weights")
    return None if name is None else weights_file(str(name))


def encoder_module(encoder: Encoder, classes: int, settings: dict[str, Any]) -> BiasCorrectedModule:
    network = nn.Sequential(encoder, make_head(FEATURES, [], [1.0] * classes))
    optimizer = partial(torch.optim.AdamW, fused=True)
    return BiasCorrectedModule(
        network, settings["method"], lr=settings["lr"], l2=settings["weight_decay"], optimizer=optimizer
    )


def best_precision(wanted: str, device: torch.device) -> str:
    """bfloat16 is fast with instructions for it, and far slower than float32 without."""
    if wanted != "auto":
        return wanted
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        native = any(getattr(torch.cpu, f"_is_{name}_supported", bool)() for name in ("avx512_bf16", "amx_tile"))
    return "bf16-mixed" if native else "32-true"


def _starting_encoder(pixels: Tensor, train: np.ndarray, seed: int, weights: Path | None) -> Encoder:
    sd, mean = torch.std_mean(pixels[train[:: max(1, len(train) // 1000)]].float())
    encoder = Encoder(pixels.shape[1], float(mean), float(sd) or 1.0, seed)
    if weights is not None:
        encoder.load_weights(weights)
    return encoder


def _features(encoder: Encoder, pixels: Tensor) -> Tensor:
    features = torch.empty(len(pixels), FEATURES)
    with progress("Extracting features", len(pixels)) as report:
        for start in range(0, len(pixels), 64):
            features[start : start + 64] = encoder.features(pixels[start : start + 64])
            report(min(start + 64, len(pixels)))
    if not features.isfinite().all():
        raise InputError("The encoder's features are not finite. Lower encoder.lr, or check encoder.weights.")
    return features
