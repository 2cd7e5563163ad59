"""One batch's groups, and the objective of any head on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from bclightning.losses.batchnorm import batch_norms, statistics_from_first
from bclightning.losses.outputs import checked_logits
from bclightning.objective import CorrectedLoss, Objective, log_odds_against

Head = Callable[[Tensor], Tensor]


class SyntheticBatch(NamedTuple):
    """Synthetic minority, correction and synthetic majority rows, group after group as `Objective` orders them.

    Attributes:
        filled: The classes that have synthetic rows.
        rows: The rows of all groups, (rows, ...).
        labels: Their classes, (rows,).
        sizes: The rows in each group.
        shares: Each row's share of its group, (rows,).
        contrast: Δ̂₀ is its product with the losses of the correction and synthetic majority rows.
    """

    filled: Sequence[int]
    rows: Tensor
    labels: Tensor
    sizes: Sequence[int]
    shares: Tensor
    contrast: Tensor


@dataclass(frozen=True)
class Step:
    """The real rows of a batch and the rows drawn for it. Several heads may share it.

    Args:
        objective: Its first group is the real rows of all classes.
        offsets: Added to each class's logit, they turn balanced logits into those for the objective's class ratio.
        labels: Of the real rows.
        shares: Each real row's share of its group. It follows from the row's class, so no class need be present.
        rows_per_rank: The mean over the ranks of the number of real rows.
        synthetic: The drawn rows, once the bank holds enough to draw from.
    """

    objective: Objective
    offsets: Tensor
    labels: Tensor
    shares: Tensor
    rows_per_rank: float
    synthetic: SyntheticBatch | None

    def loss(self, head: Head, features: Tensor, strength: float) -> CorrectedLoss:
        """The objective from one call of `head`. `features` are the step's real rows, detached or not."""
        objective = replace(self.objective, strength=strength if self.synthetic else 0.0)
        rows, labels, shares, sizes = self._groups(features, objective.groups - 1)
        core = sum(sizes[: objective.core_groups])
        owner = getattr(head, "__self__", head)
        layers = batch_norms(owner) if isinstance(owner, nn.Module) else []
        with statistics_from_first(layers, core, len(rows)):
            logits = checked_logits(head(rows), len(rows), len(self.offsets))
        odds = log_odds_against(logits + self.offsets, labels)
        means = torch.stack(objective.mean_losses(odds, sizes, shares))
        # Weights from plain numbers take fewer operations. No matrix product: autocast would round it.
        loss = (means * means.new_tensor(objective.coefficients(means.tolist()))).sum()
        if self.synthetic is None or not objective.triples:
            return CorrectedLoss(loss, loss.new_zeros(()))
        return CorrectedLoss(loss, (functional.softplus(odds.detach()[core:]) * self.synthetic.contrast).sum())

    def _groups(self, features: Tensor, drawn_groups: int) -> tuple[Tensor, Tensor, Tensor, Sequence[int]]:
        """Rows, labels and shares, and the groups' sizes."""
        if self.synthetic is None:
            return features, self.labels, self.shares, [len(features)]
        sizes = self.synthetic.sizes[:drawn_groups]
        count = sum(sizes)
        rows = self.synthetic.rows[:count].to(features.dtype)
        if features.requires_grad:
            # This adds 0, and tells the gradient that a move of all features would move the drawn rows too. Without
            # it the backbone gains by moving every row to the majority's side, the head follows, and neither stops.
            rows = rows.add((features - features.detach()).sum(0, dtype=rows.dtype), alpha=1 / self.rows_per_rank)
        labels = torch.cat([self.labels, self.synthetic.labels[:count]])
        shares = torch.cat([self.shares, self.synthetic.shares[:count]])
        return torch.cat([features, rows]), labels, shares, [len(features), *sizes]
