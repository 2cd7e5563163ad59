"""Keeping the rows that only measure Δ̂₀ out of BatchNorm's statistics."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm


def batch_norms(network: nn.Module) -> list[_BatchNorm]:
    return [layer for layer in network.modules() if isinstance(layer, _BatchNorm)]


@contextmanager
def statistics_from_first(layers: Sequence[_BatchNorm], core: int, total: int) -> Iterator[None]:
    """In one forward pass of `total` rows, normalise all with the statistics of the first `core`.

    Only those rows reach the running statistics. A layer whose input does not hold a whole number of entries for
    each row along its first axis is left alone.
    """
    held_back: dict[nn.Module, Tensor] = {}

    def before(layer: nn.Module, inputs: tuple[Tensor]) -> Tensor:
        entries, rest = divmod(len(inputs[0]), total)
        if rest:
            return inputs[0]
        held_back[layer] = inputs[0][core * entries :]
        return inputs[0][: core * entries]

    def after(layer: _BatchNorm, inputs: tuple[Tensor], output: Tensor) -> Tensor:
        if layer not in held_back:
            return output
        seen = inputs[0].to(torch.promote_types(inputs[0].dtype, torch.float32))
        variance, mean = torch.var_mean(seen, [0, *range(2, seen.ndim)], correction=0, keepdim=True)
        rest = (held_back.pop(layer) - mean) * torch.rsqrt(variance + layer.eps)
        if layer.weight is not None:
            rest = rest * layer.weight.view(mean.shape)
        if layer.bias is not None:
            rest = rest + layer.bias.view(mean.shape)
        return torch.cat([output, rest.to(output.dtype)])

    with ExitStack() as hooks:
        for layer in layers:
            if layer.training and core < total:
                hooks.enter_context(layer.register_forward_pre_hook(before))
                hooks.enter_context(layer.register_forward_hook(after))
        yield
