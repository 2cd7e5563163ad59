"""What the ranks of a distributed fit tell each other."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

import torch
from torch import Tensor, distributed, nn

T = TypeVar("T")


def from_all_ranks(own: Tensor, total: int) -> Tensor:
    """One value for each row of the global batch, so that every rank computes the same loss and takes the same branch.

    Gradients reach this rank's rows only, scaled to be right once DDP has averaged them.
    """
    rank, world_size = distributed.get_rank(), distributed.get_world_size()
    placed = own.new_zeros(total)
    placed[rank::world_size] = own
    everyone = placed.detach().clone()
    distributed.all_reduce(everyone)
    return everyone + (placed - placed.detach()) * world_size


def gathered(own: T, world_size: int) -> list[T]:
    shards = [own] * world_size
    if world_size > 1:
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
