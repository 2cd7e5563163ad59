"""How a backbone is fine-tuned where the settings say auto: batches, epochs, learning rates and augmentation."""

import math
import multiprocessing
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from bclightning.data.reader import PixelReader
from bclightning.distributed import world_size
from bclightning.jobs.devices import best_precision, device_of
from bclightning.settings.job import JobSettings
from bclightning.settings.targets import instantiate

_WANTED_STEPS = 1500
_EPOCHS = (8, 20)
_SGD_FACTOR = 10
"""SGD's rates over Adam's."""


@dataclass(frozen=True)
class FineTuneRecipe:
    """One job's settings for fine-tuning, with none left at auto. They are the same for all of its methods.

    Attributes:
        steps: The optimiser's steps in the whole fit.
        warmup: How many of them raise the learning rates from 0. The others lower them along a cosine.
        fused: Whether Adam's step is one kernel.
    """

    batch_size: int
    epochs: int
    steps: int
    warmup: int
    patience: int | None
    precision: str
    optimizer: str
    head_lr: float
    backbone_lr: float
    weight_decay: float
    fused: bool

    @classmethod
    def of(
        cls,
        settings: JobSettings,
        rows: int,
        classes: int,
        reader: PixelReader | None,
        network: nn.Module,
        pretrained: bool,
    ) -> "FineTuneRecipe":
        """For `rows` training rows, which have a `reader` unless they are texts, and the `network` as it starts."""
        encoder = settings.encoder
        optimizer = settings.optimizer
        trainer = settings.trainer
        size = None if reader is None else reader.size
        frames = None if reader is None else reader.frames
        batch_size = _or(settings.batch_size, _batch_size(rows, clips=frames is not None)) or rows
        batches = math.ceil(rows / batch_size)
        epochs = _or(trainer.max_epochs, min(max(math.ceil(_WANTED_STEPS / batches), _EPOCHS[0]), _EPOCHS[1]))
        steps = _steps(batches, epochs, trainer.more)
        factor = _SGD_FACTOR if optimizer.name == "sgd" else 1
        return cls(
            batch_size=batch_size,
            epochs=epochs,
            steps=steps,
            warmup=round(encoder.warmup * steps),
            patience=_or(encoder.patience, max(4, epochs // 3)),
            precision=best_precision(str(trainer.precision), device_of(trainer), size, frames),
            optimizer=optimizer.name,
            head_lr=_or(optimizer.lr, factor * head_lr(classes, steps)),
            backbone_lr=_or(encoder.lr, _or(optimizer.lr, factor * backbone_lr(network, pretrained))),
            weight_decay=_or(optimizer.l2, 0.05 if optimizer.name == "adamw" else 0.0001),
            # Under mixed precision, Lightning cannot clip a fused step.
            fused=not trainer.more.get("gradient_clip_val"),
        )

    def configure(self, groups: list[dict[str, Any]], lr: float) -> dict[str, Any]:
        """The optimiser and its schedule, as `configure_optimizers` returns them."""
        optimizer: torch.optim.Optimizer
        if self.optimizer == "sgd":
            optimizer = torch.optim.SGD(groups, lr=lr, momentum=0.9)
        else:
            adam = torch.optim.AdamW if self.optimizer == "adamw" else torch.optim.Adam
            optimizer = adam(groups, lr=lr, fused=self.fused)
        # A lambda, since the scheduler would put a bound method's attributes into checkpoints.
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self.lr_factor(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def lr_factor(self, step: int) -> float:
        if step < self.warmup:
            return (step + 1) / (self.warmup + 1)
        done = min(1.0, (step - self.warmup) / max(1, self.steps - self.warmup))
        return (1 + math.cos(math.pi * done)) / 2

    def __str__(self) -> str:
        return (
            f"epochs {self.epochs}, batch size {self.batch_size}, {self.optimizer} at {self.backbone_lr:.2g} "
            f"for the backbone and {self.head_lr:.2g} for the head, precision {self.precision}"
        )


def head_lr(classes: int, steps: int) -> float:
    """Adam's learning rate for a head that starts at zero. With few steps for each class, they must be longer."""
    return min(max(0.01 * classes / max(1, steps), 0.001), 0.01)


def backbone_lr(network: nn.Module, pretrained: bool) -> float:
    """Adam's learning rate for a backbone.

    Adam moves each weight by about the learning rate, so a rate is large or small only beside the weights, and their
    size differs tenfold between published models. Networks with layer normalisation, such as transformers, forget
    what they have learnt at steps that suit those with batch normalisation.
    """
    names = [type(layer).__name__ for layer in network.modules()]
    delicate = any("LayerNorm" in name or "RMSNorm" in name for name in names)
    sizes = [weight.detach().square().mean().sqrt() for weight in network.parameters() if weight.ndim > 1]
    if not (pretrained and sizes):
        return 0.0001 if delicate else 0.001
    share = 0.001 if delicate else 0.007
    return min(max(share * float(torch.stack(sizes).median()), 0.00001), 0.001)


def augmentation(settings: JobSettings) -> Callable[[Tensor], Tensor] | None:
    """The transform of a training image, or of all frames of a clip alike.

    By default it only shifts, turns and zooms a little. A mirror image or another brightness can be another class.
    """
    from torchvision.transforms import InterpolationMode, v2

    calls = settings.encoder.augment
    if isinstance(calls, str):
        return v2.RandomAffine(5, translate=(0.05, 0.05), scale=(0.95, 1.05), interpolation=InterpolationMode.BILINEAR)
    return v2.Compose([instantiate(call, "encoder.augment") for call in calls]) if calls else None


def workers(settings: JobSettings, decodes: bool) -> int:
    """The processes that prepare one rank's batches. On a CPU, most cores are left to the network."""
    if not isinstance(settings.encoder.workers, str):
        return settings.encoder.workers
    if not decodes or multiprocessing.current_process().daemon:  # a daemon may start no process
        return 0
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    own = cores // int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    wanted = own // 4 if device_of(settings.trainer).type == "cpu" else own - 1
    return min(max(wanted, 1), 8)


def _or(value: Any, automatic: Any) -> Any:
    return automatic if value == "auto" else value


def _batch_size(rows: int, clips: bool) -> int:
    """Few rows get small batches, and so enough steps. Batch normalisation needs several rows on each device."""
    usual = 16 if rows < 2000 else 32
    return max(8 if clips else usual, 4 * world_size())


def _steps(batches: int, epochs: int, arguments: Any) -> int:
    """With the Trainer's arguments that shorten a fit."""
    limit = arguments.get("limit_train_batches")
    if limit is not None:
        batches = min(batches, limit) if isinstance(limit, int) else int(batches * limit)
    steps = epochs * math.ceil(batches / arguments.get("accumulate_grad_batches", 1))
    most = arguments.get("max_steps", -1)
    return steps if most < 0 else min(steps, most)
