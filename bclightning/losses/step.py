"""One batch's groups, and the objective of any head on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torch.nn import functional

from bclightning.losses.batchnorm import batch_norms, statistics_from_first
from bclightning.losses.draws import Draws
from bclightning.losses.outputs import checked_logits
from bclightning.objective import CorrectedLoss, Objective, log_odds_against

Head = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Step:
    """The real rows of a batch and the rows drawn for it. Several heads may share it.

    Args:
        objective: Its first group is the real rows of all classes.
        offsets: Added to each class's logit, they turn balanced logits into those for the objective's class ratio.
        labels: Of the real rows.
        shares: Each real row's share of its group. It follows from the row's class, so no class need be present.
        rows_per_rank: The mean over the ranks of the number of real rows.
    """

    objective: Objective
    offsets: Tensor
    labels: Tensor
    shares: Tensor
    rows_per_rank: float
    draws: Draws | None

    def loss(self, head: Head, features: Tensor, strength: float) -> CorrectedLoss:
        """The objective from one call of `head`. `features` are the step's real rows, detached or not."""
        objective = replace(self.objective, strength=strength if self.draws else 0.0)
        rows, labels, shares, sizes = self._groups(features, objective.groups - 1)
        core = sum(sizes[: objective.core_groups])
        owner = getattr(head, "__self__", head)
        with statistics_from_first(batch_norms(owner) if isinstance(owner, nn.Module) else (), core, len(rows)):
            odds = log_odds_against(checked_logits(head(rows), len(rows), len(self.offsets)) + self.offsets, labels)
        means = torch.stack(objective.mean_losses(odds, sizes, shares))
        # Weights from plain numbers take fewer operations. No matrix product: autocast would round it.
        loss = (means * means.new_tensor(objective.coefficients(means.tolist()))).sum()
        if self.draws is None or not objective.triples:
            return CorrectedLoss(loss, loss.new_zeros(()))
        return CorrectedLoss(loss, (functional.softplus(odds.detach()[core:]) * self.draws.contrast).sum())

    def _groups(self, features: Tensor, drawn_groups: int) -> tuple[Tensor, Tensor, Tensor, Sequence[int]]:
        """Rows, labels and shares, and the groups' sizes."""
        if self.draws is None:
            return features, self.labels, self.shares, [len(features)]
        sizes = self.draws.sizes[:drawn_groups]
        rows, labels, shares = self.draws.rows, self.draws.labels, self.draws.shares
        if (count := sum(sizes)) < len(rows):
            rows, labels, shares = rows[:count], labels[:count], shares[:count]
        rows = rows.to(features.dtype)
        if features.requires_grad:
            # This adds 0, and tells the gradient that a move of all features would move the drawn rows too. Without
            # it the backbone gains by moving every row to the majority's side, the head follows, and neither stops.
            rows = rows.add((features - features.detach()).sum(0, dtype=rows.dtype), alpha=1 / self.rows_per_rank)
        joined = torch.cat([features, rows]), torch.cat([self.labels, labels]), torch.cat([self.shares, shares])
        return *joined, [len(features), *sizes]
