"""A module's weights as plain dictionaries, whichever candidate holds them and whether or not they are pruned."""

import copy
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import prune

StateDict = dict[str, Any]

EXTRA = "_extra_state"
"""Torch's key, in a `state_dict`, for what `get_extra_state` returns."""


def snapshot(state: Mapping[str, Any]) -> StateDict:
    """A copy on the CPU, which further training does not change."""
    return {name: value.to("cpu", copy=True) if isinstance(value, Tensor) else value for name, value in state.items()}


def versioned_like(state: Mapping[str, Any], values: Mapping[str, Any]) -> StateDict:
    """`values` as a `state_dict` that names the layers' versions, as `state` does."""
    versioned: Any = OrderedDict(values)
    if hasattr(state, "_metadata"):
        versioned._metadata = state._metadata
    return versioned


def candidate_weights(state: Mapping[str, Any], number: int) -> StateDict:
    """From a module's `state_dict`, one whole model: that candidate as `network`, and all that the candidates share."""
    prefix = f"copies.{number - 1}." if number else "network."
    own = {f"network.{name}": value for name, value in _under(state, prefix).items()}
    shared = {name: value for name, value in state.items() if not name.startswith(("network.", "copies.", EXTRA))}
    return own | shared


def with_copies(weights: StateDict, copies: int) -> StateDict:
    """Give every copy the network's own tensors, which a file then holds once."""
    own = _under(weights, "network.")
    return weights | {f"copies.{number}.{name}": value for number in range(copies) for name, value in own.items()}


def same_tensor(one: Any, other: Any) -> bool:
    """Whether both are tensors, of one type and with equal values."""
    if not (isinstance(one, Tensor) and isinstance(other, Tensor) and one.dtype == other.dtype):
        return False
    return one is other or torch.equal(one.cpu(), other.cpu())


def fingerprint(module: nn.Module) -> bytes:
    """Changes when a parameter does, at the cost of reading each once."""
    sums = [parameter.detach().sum(dtype=torch.float32) for parameter in module.parameters()]
    return torch.stack(sums).cpu().numpy().tobytes()


def duplicate(network: nn.Module) -> nn.Module:
    """A deep copy. Pruning and weight_norm leave computed weights on a layer, which `deepcopy` alone refuses."""
    computed = {}
    for layer in network.modules():
        for value in vars(layer).values():
            if isinstance(value, Tensor) and not value.is_leaf:
                computed[id(value)] = value.detach().clone()
    return copy.deepcopy(network, computed)


def pruning_masks(module: nn.Module) -> dict[str, Tensor]:
    """The mask of each pruned parameter, by the name that it had before."""
    tensors = dict(module.named_buffers()) | dict(module.named_parameters())
    return {name: tensors[f"{name}_mask"] for name in _pruned_names(tensors)}


def unmasked(weights: StateDict) -> StateDict:
    """Pruned weights as a network that was never pruned takes them."""
    weights = dict(weights)
    for name in _pruned_names(weights):
        weights[name] = weights.pop(f"{name}_orig") * weights.pop(f"{name}_mask")
    return weights


def match_pruning(module: nn.Module, state: Mapping[str, Any]) -> None:
    """Give `module` masks where `state` has them, and none where it has plain weights."""
    masked = pruning_masks(module)
    for name in masked:
        if name in state:
            prune.remove(*layer_and_attribute(module, name))
    for name in _pruned_names(state):
        if name not in masked:
            prune.identity(*layer_and_attribute(module, name))


def layer_and_attribute(module: nn.Module, name: str) -> tuple[nn.Module, str]:
    """Where the parameter with a dotted name is."""
    path, _, attribute = name.rpartition(".")
    return module.get_submodule(path), attribute


def named_parameters(module: nn.Module) -> dict[str, nn.Parameter]:
    """By names that pruning does not change."""
    renamed = {f"{name}_orig": name for name in pruning_masks(module)}
    return {renamed.get(name, name): parameter for name, parameter in module.named_parameters()}


def _under(state: Mapping[str, Any], prefix: str) -> StateDict:
    return {name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)}


def _pruned_names(state: Mapping[str, Any]) -> list[str]:
    stems = [name.removesuffix("_mask") for name in state if name.endswith("_mask")]
    return [stem for stem in stems if f"{stem}_orig" in state]
