"""One batch's groups, and the objective of any head on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from bclightning.errors import InputError
from bclightning.losses import CorrectedLoss, Objective, class_logits, log_odds_against
from bclightning.plugin.batchnorm import batch_norms, statistics_from_first

Head = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Step:
    """The real rows of a batch and the rows drawn for it. Several heads may share it.

    Args:
        objective: Its first group is the real rows of all classes.
        drawn: The rows of the other groups, if there are any.
        labels, sizes: Of all groups.
        shares: Each row's share of its group. A real row's is its class's weight, so no class need be present.
    """

    objective: Objective
    classes: int
    drawn: Tensor | None
    labels: Tensor
    sizes: Sequence[int]
    shares: Tensor

    def loss(self, head: Head, features: Tensor, strength: float) -> CorrectedLoss:
        """The objective from one call of `head`. `features` are the step's real rows, detached or not."""
        objective = replace(self.objective, strength=strength if self.objective.synthetic_counts else 0.0)
        sizes = self.sizes[: objective.groups]
        core, total = sum(sizes[: objective.core_groups]), sum(sizes)
        rows = features if self.drawn is None else torch.cat([features, self.drawn[: total - len(features)]])
        owner = getattr(head, "__self__", head)
        with statistics_from_first(batch_norms(owner) if isinstance(owner, nn.Module) else (), core, total):
            odds = log_odds_against(self._logits(head(rows), total), self.labels[:total])
        loss = objective(objective.mean_losses(odds, sizes, self.shares[:total]))
        if total == core:
            return CorrectedLoss(loss, loss.new_zeros(()))
        measured = functional.softplus(odds.detach()[core:]) * self.shares[core:]
        correction, synthetic = measured.tensor_split([sum(sizes[objective.core_groups : -len(objective.triples)])])
        return CorrectedLoss(loss, (correction.sum() - synthetic.sum()) / len(objective.triples))

    def _logits(self, output: Any, rows: int) -> Tensor:
        logits = class_logits(output) if isinstance(output, Tensor) and output.ndim in (1, 2) else None
        if logits is None or logits.shape != (rows, self.classes):
            got = f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
            single = f" or ({rows}, 1)" if self.classes == 2 else ""
            raise InputError(
                f"The head returned {got} for {rows} rows of {self.classes} classes, {self.sizes[0]} of them the "
                f"batch's. Return logits, ({rows}, {self.classes}){single}."
            )
        return logits
