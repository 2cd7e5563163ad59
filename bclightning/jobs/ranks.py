"""Agreeing across the processes of a job. With one process, all of this is trivial."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import distributed

from bclightning.settings.job import TrainerSettings

T = TypeVar("T")


def world_size() -> int:
    return distributed.get_world_size() if distributed.is_initialized() else 1


def is_first() -> bool:
    return world_size() == 1 or distributed.get_rank() == 0


def on_first(work: Callable[[], T]) -> T | None:
    """Call `work` on the first rank alone. The others go on at once, with None."""
    return work() if is_first() else None


def decided_by_first(decide: Callable[[], T]) -> T:
    """Call `decide` on the first rank alone, and give every rank its result."""
    box: list[Any] = [on_first(decide)]
    if world_size() > 1:
        distributed.broadcast_object_list(box)
    return box[0]


def uses_cuda(trainer: TrainerSettings) -> bool:
    return trainer.accelerator == "cuda" or (trainer.accelerator in ("auto", "gpu") and torch.cuda.is_available())


def device_of(trainer: TrainerSettings) -> torch.device:
    """Where the Trainer will put this rank's model."""
    if not uses_cuda(trainer):
        return torch.device("cpu")
    listed = isinstance(trainer.devices, tuple) and world_size() == 1
    return torch.device("cuda", trainer.arguments()["devices"][0] if listed else torch.cuda.current_device())
