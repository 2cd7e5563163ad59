"""Calling a module's `forward`, which a subclass may have overridden, for each of its candidates."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from bclightning.losses.outputs import bare_logits, checked_logits
from bclightning.plugin.inputs import Inputs

if TYPE_CHECKING:
    from bclightning.plugin.module import BiasCorrectedModule


def through(module: nn.Module, network: Callable[..., Any], inputs: Inputs) -> Any:
    """Call `module` with something else as its `network`. An instance attribute hides the submodule meanwhile."""
    vars(module)["network"] = network
    try:
        return module(*inputs.args, **inputs.kwargs)
    finally:
        del vars(module)["network"]


def candidate_logits(module: "BiasCorrectedModule", inputs: Inputs, number: int, rows: int | None = None) -> Tensor:
    """(rows, classes) logits of one candidate."""
    return checked_logits(through(module, module.candidates[number], inputs), rows, len(module.schema.counts))


def all_logits(module: "BiasCorrectedModule", inputs: Inputs, rows: int) -> Tensor:
    """(candidates, rows, classes) logits, from one pass through the encoder."""
    heads = module.candidates
    if not module.has_encoder or len(heads) == 1:
        return torch.stack([candidate_logits(module, inputs, number, rows) for number in range(len(heads))])
    output = through(module, lambda features: torch.cat([bare_logits(head(features)) for head in heads]), inputs)
    return checked_logits(output, len(heads) * rows, len(module.schema.counts)).unflatten(0, (len(heads), rows))


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Evaluation mode without gradients, which is left again layer by layer."""
    modes = [(layer, layer.training) for layer in module.modules()]
    module.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for layer, training in modes:
            layer.training = training


def placed(module: nn.Module, values: Any, integers: bool = True) -> Any:
    """Tensors on the weights' device and of their type, but for `integers`."""
    like = next(module.parameters())

    def place(tensor: Tensor) -> Tensor:
        return (tensor if integers and not tensor.is_floating_point() else tensor.to(like.dtype)).to(like.device)

    return apply_to_collection(values, Tensor, place)
