"""The step behind an encoder: synthetic rows are made from its features, and pass through the heads alone."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from bclightning.errors import InputError
from bclightning.losses.outputs import bare_logits, check_not_probabilities, checked_logits
from bclightning.losses.step import Step
from bclightning.plugin.candidates import forward_with
from bclightning.plugin.steps.bank import BankStep


class _HeadsPass(NamedTuple):
    """All heads on one batch's features and the rows drawn for it.

    Attributes:
        features: The encoder's, for the real rows.
        groups: What `BiasCorrectedLoss.step` returned for them.
        losses: Each head's.
        outputs: The heads' outputs, one head after another.
        sizes: Each head's rows in `outputs`.
    """

    features: Tensor
    groups: Step
    losses: list[Tensor]
    outputs: Tensor
    sizes: list[int]


class FeatureSpaceStep(BankStep):
    """Each candidate is a head, and all share one pass through the encoder. It takes `TrainingStep`'s arguments.

    The encoder learns from the first head alone, so it is that of the `syn` fit whichever rivals there are.
    """

    def losses(self, batch: Any, batch_idx: int) -> Tensor:
        """One call of the module's `forward`, in which all heads and all synthetic rows stand in for `network`."""
        inputs, labels = self._inputs_and_indices(batch)
        passes: list[_HeadsPass] = []

        def all_heads(features: Tensor) -> Tensor:
            passes.append(self._run_heads(features, labels))
            return passes[-1].outputs

        returned = forward_with(self.module, all_heads, inputs)
        if len(passes) != 1:
            raise InputError("With an encoder, forward must call self.network once, on the encoder's features.")
        check_not_probabilities(bare_logits(returned))
        (heads,) = passes
        if returned is heads.outputs:
            return torch.stack(heads.losses)
        return self._losses_of_changed_outputs(heads, bare_logits(returned))

    def logits(self, rows: Tensor, number: int) -> Tensor:
        return checked_logits(self.module.candidates[number](rows), len(rows), len(self.module.schema.counts))

    def _run_heads(self, features: Tensor, labels: Tensor) -> _HeadsPass:
        outputs: list[Tensor] = []

        def run_head(rows: Tensor, number: int) -> Tensor:
            outputs.append(bare_logits(self.module.candidates[number](rows)))
            return outputs[-1]

        groups = self.criterion.step(features, labels)
        losses = [self._loss(groups, features, 0, run_head)]
        for rival in range(1, len(self.module.strengths)):
            losses.append(self._loss(groups, features.detach(), rival, run_head))
        return _HeadsPass(features, groups, losses, torch.cat(outputs), [len(output) for output in outputs])

    def _losses_of_changed_outputs(self, heads: _HeadsPass, changed: Tensor) -> Tensor:
        """A subclass's `forward` went on with the heads' outputs, so the losses are those of what it returned."""
        outputs = changed.split(heads.sizes)

        def known_output(rows: Tensor, number: int) -> Tensor:
            return outputs[number]

        numbers = range(len(outputs))
        return torch.stack([self._loss(heads.groups, heads.features, number, known_output) for number in numbers])
