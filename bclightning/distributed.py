"""What the ranks of a distributed run tell each other. With one process, agreeing is trivial."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed, nn

T = TypeVar("T")


def world_size() -> int:
    return distributed.get_world_size() if distributed.is_available() and distributed.is_initialized() else 1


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


def from_all_ranks(own: Tensor, total: int) -> Tensor:
    """One value for each row of the global batch, so that every rank computes the same loss and takes the same branch.

    Gradients reach this rank's rows only, scaled to be right once DDP has averaged them.
    """
    rank = distributed.get_rank()
    ranks = world_size()
    placed = own.new_zeros(total)
    placed[rank::ranks] = own
    everyone = placed.detach().clone()
    distributed.all_reduce(everyone)
    return everyone + (placed - placed.detach()) * ranks


def gathered(own: T, ranks: int) -> list[T]:
    shards = [own] * ranks
    if ranks > 1:
        distributed.all_gather_object(shards, own)
    return shards


def averaged(own: Tensor) -> Tensor:
    total = own.clone()
    distributed.all_reduce(total)
    return total / distributed.get_world_size()


def average_gradients(parameters: Sequence[nn.Parameter]) -> None:
    """For parameters that DDP does not know, since they were frozen when it started."""
    gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
    if gradients:
        means = averaged(torch.cat([gradient.flatten() for gradient in gradients]))
        for gradient, mean in zip(gradients, means.split([gradient.numel() for gradient in gradients]), strict=True):
            gradient.copy_(mean.view_as(gradient))


def share_generators(generators: Iterable[nn.Module], device: torch.device) -> None:
    """Give every rank the first one's fitted state.

    Each fits from the same seed, but GPU arithmetic need not repeat exactly, and one tie or rounding can change how
    many rows, components or directions a fit keeps. So tensors are replaced, not written into.
    """
    layers = [layer for generator in generators for layer in generator.modules()]
    held = [{**layer._buffers, **layer._parameters} for layer in layers]
    sent = [[{name: value if value is None else value.detach().cpu() for name, value in own.items()} for own in held]]
    distributed.broadcast_object_list(sent, 0)
    for layer, tensors in zip(layers, sent[0], strict=True) if distributed.get_rank() else ():
        for name, value in tensors.items():
            if name not in layer._parameters:
                layer._buffers[name] = None if value is None else value.to(device)
            elif value is not None:
                layer.get_parameter(name).data = value.to(device)


def whole_batch(features: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Every rank's detached rows and labels, dealt back into the order that `DistributedSampler` dealt them from."""
    ranks, width = world_size(), math.prod(features.shape[1:])
    most = torch.tensor([len(features)], device=features.device)
    distributed.all_reduce(most, distributed.ReduceOp.MAX)
    # The label rides in a last column, where -1 marks padding.
    own = features.new_full((int(most), width + 1), -1, dtype=torch.promote_types(features.dtype, torch.float32))
    own[: len(features), :-1], own[: len(features), -1] = features.detach().flatten(1), labels
    parts = [torch.empty_like(own) for _ in range(ranks)]
    distributed.all_gather(parts, own)
    dealt = torch.stack(parts, 1).flatten(0, 1)
    dealt = dealt[dealt[:, -1] >= 0]
    return dealt[:, :-1].unflatten(1, features.shape[1:]).to(features.dtype), dealt[:, -1].long()
