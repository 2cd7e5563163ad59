"""A module's weights as plain dictionaries, whichever candidate holds them and whether or not they are pruned."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import prune

Weights = dict[str, Any]
EXTRA = "_extra_state"


def snapshot(state: Mapping[str, Any]) -> Weights:
    return {name: value.to("cpu", copy=True) if isinstance(value, Tensor) else value for name, value in state.items()}


def candidate_weights(state: Mapping[str, Any], number: int) -> Weights:
    """From a module's `state_dict`, one whole model: that candidate as `network`, and all that the candidates share."""
    own = f"copies.{number - 1}." if number else "network."
    shared = {name: value for name, value in state.items() if not name.startswith(("network.", "copies.", EXTRA))}
    return {f"network.{name[len(own) :]}": value for name, value in state.items() if name.startswith(own)} | shared


def with_copies(weights: Weights, copies: int) -> Weights:
    """Every copy is given the network's own tensors, which a file then holds once."""
    own = {name.removeprefix("network."): value for name, value in weights.items() if name.startswith("network.")}
    return weights | {f"copies.{number}.{name}": value for number in range(copies) for name, value in own.items()}


def same(one: Any, other: Any) -> bool:
    alike = isinstance(one, Tensor) and isinstance(other, Tensor) and one.dtype == other.dtype
    return alike and (one is other or torch.equal(one.cpu(), other.cpu()))


def fingerprint(module: nn.Module) -> bytes:
    """Changes when a parameter does, at the cost of reading each once."""
    sums = [parameter.detach().sum(dtype=torch.float32) for parameter in module.parameters()]
    return torch.stack(sums).cpu().numpy().tobytes()


def duplicate(network: nn.Module) -> nn.Module:
    """A deep copy. Pruning and weight_norm leave computed weights on a layer, which `deepcopy` alone refuses."""
    held = (value for layer in network.modules() for value in vars(layer).values() if isinstance(value, Tensor))
    return copy.deepcopy(network, {id(value): value.detach().clone() for value in held if not value.is_leaf})


def pruned_names(state: Mapping[str, Any]) -> list[str]:
    return [name[:-5] for name in state if name.endswith("_mask") and f"{name[:-5]}_orig" in state]


def masks(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    """Each pruned parameter's name and mask."""
    named = dict(module.named_buffers()) | dict(module.named_parameters())
    return ((name, named[f"{name}_mask"]) for name in pruned_names(named))


def unmasked(weights: Weights) -> Weights:
    """Pruned weights as a network that was never pruned takes them."""
    weights = dict(weights)
    for name in pruned_names(weights):
        weights[name] = weights.pop(f"{name}_orig") * weights.pop(f"{name}_mask")
    return weights


def match_pruning(module: nn.Module, state: Mapping[str, Any]) -> None:
    """Give `module` masks where `state` has them, and none where it has plain weights."""
    masked = [name for name, _ in masks(module)]
    changes = [(prune.remove, name) for name in masked if name in state]
    for change, name in changes + [(prune.identity, name) for name in pruned_names(state) if name not in masked]:
        layer, _, parameter = name.rpartition(".")
        change(module.get_submodule(layer), parameter)


def named_parameters(module: nn.Module) -> dict[str, nn.Parameter]:
    """By names that pruning does not change."""
    renamed = {f"{name}_orig": name for name, _ in masks(module)}
    return {renamed.get(name, name): parameter for name, parameter in module.named_parameters()}
