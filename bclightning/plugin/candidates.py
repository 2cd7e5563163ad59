"""The networks that a module trains side by side, and how each is called through the module's own `forward`.

Only a guarded method has several candidates, one for each strength. The helpers are functions, so that their names
cannot clash with those of a user's subclass.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from bclightning.errors import InputError
from bclightning.losses.outputs import bare_logits, checked_logits
from bclightning.objective import Guards
from bclightning.plugin.data import DataSchema
from bclightning.plugin.inputs import NetworkInputs, call_network, pooled_features
from bclightning.plugin.state import ModuleState
from bclightning.rows import Labelled


class CandidateModule(LightningModule):
    """The networks and the state of a `BiasCorrectedModule`, without its hooks. Steps and callbacks work on this.

    Attributes:
        network: The user's own network, which is candidate 0.
        copies: Candidates 1, 2, ...
        strengths: Each candidate's multiplier of Δ̂₀.
        encoder: What all candidates share, or None.
        given_loss: The user's own loss, or None.
        outcome: All state that is no weight.
        classes: The labels, in the order of the outputs, once the module has seen data or a checkpoint.
    """

    method: str
    guards: Guards
    network: nn.Module
    copies: nn.ModuleList
    strengths: Sequence[float]
    encoder: Any
    given_loss: Callable[[Tensor, Tensor], Tensor] | None
    outcome: ModuleState
    classes: np.ndarray | None
    l2: float | None
    has_encoder = False
    encoder_lr: float | None = None

    @property
    def strength(self) -> float:
        """The multiplier of Δ̂₀ behind the chosen model."""
        return self.strengths[self.outcome.contest.leader]

    @property
    def best_epoch(self) -> int | None:
        """The epoch of the chosen model, or None if no validation ran."""
        return self.outcome.contest.leading.get("epoch")

    @property
    def runaway(self) -> bool:
        """Whether the chosen model's objective turned negative or non-finite, after its best epoch."""
        return self.outcome.contest.leader in self.outcome.contest.runaways

    @property
    def history(self) -> list[dict[str, float]]:
        """For each epoch, the logged `train/loss`, `train/delta0` and `val/balanced_bce`."""
        return self.outcome.history

    @property
    def backbone(self) -> nn.Module | None:
        """The encoder, by the name that Lightning's `BackboneFinetuning` looks for."""
        return self._modules.get("backbone", self._modules.get("encoder"))

    @property
    def schema(self) -> DataSchema:
        """The classes and the form of the training data."""
        if self.outcome.schema is None:
            raise InputError("The module is not fitted. Call Trainer.fit first, or load a checkpoint.")
        return self.outcome.schema

    @property
    def candidates(self) -> list[Any]:
        """The network and its copies."""
        return [self._modules["network"], *self.copies]

    def forward(self, *inputs: Any, **named: Any) -> Any:
        """The chosen model's own output, for the class ratio that it was trained at."""
        # `forward_with` puts a stand-in among the instance's attributes.
        network = vars(self).get("network", self.candidates[self.outcome.active])
        if self.has_encoder:
            return network(self.encode(*inputs, **named))
        if isinstance(network, nn.Module):
            return call_network(network, NetworkInputs(inputs, named))
        return network(*inputs, **named)

    def encode(self, *inputs: Any, **named: Any) -> Tensor:
        """The (rows, ...) features that the head takes. Override it to pool the encoder's output in another way."""
        given = NetworkInputs(inputs, named)
        return pooled_features(call_network(self.encoder, given), given)

    def _as_judged(self, validation: Labelled) -> Labelled:
        """A candidate's balanced validation logits, as they count in choosing the epoch and the strength."""
        return validation


def forward_with(module: CandidateModule, network: Callable[..., Any], inputs: NetworkInputs) -> Any:
    """Call `module`, whose `forward` a subclass may have overridden, with something else as its `network`."""
    vars(module)["network"] = network  # an instance attribute hides the submodule
    try:
        return module(*inputs.args, **inputs.kwargs)
    finally:
        del vars(module)["network"]


def candidate_logits(module: CandidateModule, inputs: NetworkInputs, number: int, rows: int | None = None) -> Tensor:
    """One candidate's (rows, classes) logits."""
    output = forward_with(module, module.candidates[number], inputs)
    return checked_logits(output, rows, len(module.schema.counts))


def all_logits(module: CandidateModule, inputs: NetworkInputs, rows: int) -> Tensor:
    """(candidates, rows, classes) logits, from one pass through the encoder."""
    heads = module.candidates
    if not module.has_encoder or len(heads) == 1:
        return torch.stack([candidate_logits(module, inputs, number, rows) for number in range(len(heads))])

    def all_heads(features: Tensor) -> Tensor:
        return torch.cat([bare_logits(head(features)) for head in heads])

    logits = checked_logits(forward_with(module, all_heads, inputs), len(heads) * rows, len(module.schema.counts))
    return logits.unflatten(0, (len(heads), rows))


def try_network(module: CandidateModule, inputs: NetworkInputs) -> None:
    """Send inputs through the network, and change nothing but the shapes of lazy layers."""
    with evaluating(module):
        forward_with(module, module.network, to_module(module, inputs))


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Evaluation mode without gradients. Afterwards each layer has the mode that it had."""
    modes = {layer: layer.training for layer in module.modules()}
    module.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for layer, training in modes.items():
            layer.training = training


def to_module(module: nn.Module, values: Any, keep_integers: bool = True) -> Any:
    """`values` with each tensor on the weights' device, and of their type."""
    weight = next(module.parameters())

    def move(tensor: Tensor) -> Tensor:
        if tensor.is_floating_point() or not keep_integers:
            tensor = tensor.to(weight.dtype)
        return tensor.to(weight.device)

    return apply_to_collection(values, Tensor, move)
