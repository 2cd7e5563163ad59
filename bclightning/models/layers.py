"""Heads that are a chain of standard layers, users' own among them: calibrating one, and describing it as JSON."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from bclightning.errors import InputError, listing


class AsColumns(nn.Module):
    """A vector of logits as (rows, 1)."""

    def forward(self, output: Tensor) -> Tensor:
        return output.reshape(len(output), -1)


_ARGUMENTS: dict[type[nn.Module], tuple[str, ...]] = {
    nn.Linear: ("in_features", "out_features", "bias"),
    nn.BatchNorm1d: ("num_features", "eps", "affine", "track_running_stats"),
    nn.LayerNorm: ("normalized_shape", "eps", "elementwise_affine", "bias"),
    nn.Dropout: ("p",),
    nn.ELU: ("alpha",),
    nn.GELU: ("approximate",),
    nn.LeakyReLU: ("negative_slope",),
    nn.Flatten: ("start_dim", "end_dim"),
    nn.Unflatten: ("dim", "unflattened_size"),
    **dict.fromkeys((nn.Identity, nn.Mish, nn.ReLU, nn.SELU, nn.SiLU, nn.Sigmoid, nn.Tanh, AsColumns), ()),
}


class OwnHead(nn.Sequential):
    """A user's network. It can be stored if it is a chain of standard layers."""

    def flat(self) -> "OwnHead":
        return OwnHead(*_chain(self))

    def describe(self) -> dict[str, Any]:
        if unknown := dict.fromkeys(type(layer).__name__ for layer in self if type(layer) not in _ARGUMENTS):
            known = ", ".join(kind.__name__ for kind in _ARGUMENTS if kind is not AsColumns)
            raise InputError(
                f"A model's folder holds no code, so it cannot store the layers {listing(unknown)}. Build the "
                f"network as an nn.Sequential of {known}; or keep the model with pickle."
            )
        return {"layers": [{"layer": type(layer).__name__} | _arguments(layer) for layer in self]}

    @classmethod
    def empty(cls, description: Mapping[str, Any]) -> "OwnHead":
        kinds = {kind.__name__: kind for kind in _ARGUMENTS}
        layers = [(kinds[one["layer"]], one) for one in description["layers"]]
        with torch.random.fork_rng(devices=[]):
            return cls(*(kind(**{name: one[name] for name in _ARGUMENTS[kind]}) for kind, one in layers))


@torch.no_grad()
def with_affine_output(head: nn.Sequential, scale: float, offsets: Tensor, row: Tensor) -> nn.Sequential:
    """A copy whose logits are `scale` times as large, plus each class's offset. `row` is any input."""
    original = head
    head = copy.deepcopy(original)
    outputs = original(row).numel()
    last = head[-1]
    if not (type(last) is nn.Linear and last.bias is not None):
        last = nn.utils.skip_init(nn.Linear, outputs, outputs)
        last.load_state_dict({"weight": torch.eye(outputs), "bias": torch.zeros(outputs)})
        head.extend([AsColumns(), last])
    assert isinstance(last, nn.Linear)
    last.weight.mul_(scale)
    last.bias.mul_(scale).add_(offsets[-outputs:])
    return head.eval()


def _chain(network: nn.Module) -> Iterator[nn.Module]:
    if type(network) in (nn.Sequential, OwnHead):
        for layer in network:  # type: ignore[attr-defined]
            yield from _chain(layer)
    else:
        yield copy.deepcopy(network)  # a layer that is used twice is stored twice


def _arguments(layer: nn.Module) -> dict[str, Any]:
    return {
        name: layer.bias is not None if name == "bias" else getattr(layer, name) for name in _ARGUMENTS[type(layer)]
    }
