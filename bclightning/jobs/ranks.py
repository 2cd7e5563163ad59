"""Agreeing across the processes of a job. With one process, all of this is trivial."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import torch
from torch import distributed

T = TypeVar("T")


def world_size() -> int:
    return distributed.get_world_size() if distributed.is_initialized() else 1


def is_first() -> bool:
    return world_size() == 1 or distributed.get_rank() == 0


def decided_by_first(decide: Callable[[], T]) -> T:
    """Call `decide` on the first rank alone, and give every rank its result."""
    box: list[Any] = [decide() if is_first() else None]
    if world_size() > 1:
        distributed.broadcast_object_list(box)
    return box[0]


def uses_cuda(trainer: Mapping[str, Any]) -> bool:
    return trainer["accelerator"] == "cuda" or (trainer["accelerator"] in ("auto", "gpu") and torch.cuda.is_available())
