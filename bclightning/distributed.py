"""What the ranks of a distributed run tell each other. With one process, agreeing is trivial."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed, nn

T = TypeVar("T")


def world_size() -> int:
    """The processes in the group, or 1 outside of one."""
    return distributed.get_world_size() if distributed.is_available() and distributed.is_initialized() else 1


def is_first() -> bool:
    """Whether this is rank 0, or the only process."""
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
    """One value for each of the whole batch's `total` rows, of which a rank holds every `world_size`-th.

    So every rank computes the same loss and takes the same branch. Gradients reach this rank's rows only, scaled to be
    right once DDP has averaged them.
    """
    rank = distributed.get_rank()
    ranks = world_size()
    placed = own.new_zeros(total)
    placed[rank::ranks] = own
    everyone = placed.detach().clone()
    distributed.all_reduce(everyone)
    return everyone + (placed - placed.detach()) * ranks


def rows_of_all_ranks(own: Tensor) -> Tensor:
    """As `from_all_ranks`, for (rows, columns) tensors whose numbers of rows the other ranks do not know.

    The rows are dealt back into the order that a `DistributedSampler` dealt them from.
    """
    ranks = world_size()
    counts = own.new_zeros(ranks, dtype=torch.long)
    counts[distributed.get_rank()] = len(own)
    distributed.all_reduce(counts)
    padded = nn.functional.pad(own, (0, 0, 0, int(counts.max()) - len(own)))
    shards = [torch.empty_like(padded) for _ in range(ranks)]
    distributed.all_gather(shards, padded.detach().contiguous())
    if own.requires_grad:
        shards[distributed.get_rank()] = padded.detach() + (padded - padded.detach()) * ranks
    is_row = torch.arange(len(padded), device=own.device)[:, None] < counts
    return torch.stack(shards, 1)[is_row]


def whole_batch(features: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Every rank's detached (rows, ...) features and (rows,) labels, in the order of `rows_of_all_ranks`."""
    dtype = torch.promote_types(features.dtype, torch.float32)
    # The label rides in a last column.
    table = rows_of_all_ranks(torch.column_stack([features.detach().flatten(1).to(dtype), labels.to(dtype)]))
    return table[:, :-1].unflatten(1, features.shape[1:]).to(features.dtype), table[:, -1].long()


def gathered(own: T, ranks: int) -> list[T]:
    """Each rank's object, in the order of the ranks."""
    shards = [own] * ranks
    if ranks > 1:
        distributed.all_gather_object(shards, own)
    return shards


def averaged(own: Tensor) -> Tensor:
    """The mean of the ranks' tensors."""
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
    box = [[_own_tensors(layer) for layer in layers]]
    distributed.broadcast_object_list(box, 0)
    if is_first():
        return
    for layer, tensors in zip(layers, box[0], strict=True):
        for name, value in tensors.items():
            if name not in layer._parameters:
                layer._buffers[name] = None if value is None else value.to(device)
            elif value is not None:
                layer.get_parameter(name).data = value.to(device)


def _own_tensors(layer: nn.Module) -> dict[str, Tensor | None]:
    """A layer's buffers and parameters on the CPU, without those of its children."""
    held = {**layer._buffers, **layer._parameters}
    return {name: None if value is None else value.detach().cpu() for name, value in held.items()}
