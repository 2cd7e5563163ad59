"""How biased the synthetic rows are, and whether that bias transfers."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from bclightning.errors import InputError
from bclightning.objective import sample_losses, soft_cap
from bclightning.scoring.selection import Estimate, balanced_mean
from bclightning.seeding import derive_seed, make_rng
from bclightning.synthesis.augmentation import Augmentation

Predictor = Callable[[Tensor], Tensor]
"""Rows in, (rows, classes) logits out."""

UNKNOWN = Estimate(math.nan, math.nan)


class RowPair(NamedTuple):
    """Real and synthetic rows of class `label`, for one filled-up class of `weight` synthetic rows.

    Attributes:
        real_weights: Synthetic rows need none: they are drawn by weight.
        real_units: A number for each real row, shared by those that a standard error counts as one.
    """

    real: Tensor
    synthetic: Tensor
    label: int
    weight: int
    real_weights: Tensor | None = None
    real_units: Tensor | None = None

    def losses(self, predict: Predictor) -> list[Tensor]:
        """Per-row losses of the real rows and of the synthetic ones."""
        logits = [predict(self.real), predict(self.synthetic)]
        return [sample_losses(z, torch.full((len(z),), self.label, device=z.device)).cpu().double() for z in logits]


def memoised(predict: Predictor) -> Predictor:
    """Score each tensor of rows once. The tensors are kept, so that no other takes their identity."""
    known: dict[int, tuple[Tensor, Tensor]] = {}

    def remembered(rows: Tensor) -> Tensor:
        if id(rows) not in known:
            known[id(rows)] = rows, predict(rows)
        return known[id(rows)][1]

    return remembered


def majority_comparisons(
    data: Augmentation, max_blocks: int | None, most_rows: int, units: Tensor | None = None
) -> list[RowPair]:
    """The rows behind Δ̂₀, at most about `most_rows` on each side. None if the generator cannot be fitted.

    Args:
        units: A number for each training row, shared within a group and among copies.
    """
    rng = make_rng(data.rows.device, derive_seed(data.seed, "delta0"))
    comparisons = []
    for label, weight in data.synthetic_counts.items():
        try:
            blocks = data.blocks(label, max_blocks)
        except InputError:
            return []
        count = math.ceil(most_rows / len(blocks))
        real = torch.cat([block.correction_rows[:count] for block in blocks])
        synthetic = torch.cat([block.source.draw(count, rng, epoch=0) for block in blocks])
        comparisons.append(_pair(data, real, synthetic, data.majority, weight, units))
    return comparisons


def minority_comparisons(data: Augmentation, most_rows: int, units: Tensor | None = None) -> list[RowPair]:
    """The rows behind a cross-fitted Δ̂₁: each fold of the minority against a generator fitted on the other folds.

    Args:
        units: A number for each training row. Rows that share one stay in one fold.
    """
    rng = make_rng(data.rows.device, derive_seed(data.seed, "delta1"))
    comparisons = []
    for label, weight in data.synthetic_counts.items():
        members = data.members[label]
        own = torch.arange(len(members)) if units is None else units[members.cpu()].unique(return_inverse=True)[1]
        count = int(own.max()) + 1
        luck = make_rng("cpu", derive_seed(data.seed, "folds", label))
        order = torch.randperm(count, generator=luck)[own].to(members.device)
        shown = order if count == len(members) else torch.randperm(len(members), generator=luck).to(members.device)
        usual = 5 if count > 10 else 10  # a tiny class can spare only one unit at a time
        folds = min(2 if data.minority_source(label).generator.costly else usual, count)
        try:
            sources = [data.fit_source(label, members[order % folds != f], f"fold {label} {f}") for f in range(folds)]
        except InputError:
            return []
        synthetic = torch.cat([source.draw(math.ceil(most_rows / folds), rng, epoch=0) for source in sources])
        comparisons.append(_pair(data, members[shown[:most_rows]], synthetic, label, weight, units))
    return comparisons


def _pair(
    data: Augmentation, real: Tensor, synthetic: Tensor, label: int, weight: int, units: Tensor | None
) -> RowPair:
    weights = None if data.weights is None else data.weights[real.cpu()]
    return RowPair(
        data.rows.take(real), synthetic, label, weight, weights, None if units is None else units[real.cpu()]
    )


def discrepancy(predict: Predictor, comparisons: Sequence[RowPair], cap: float | None = None) -> Estimate:
    """Mean real loss minus mean synthetic loss, with the two-sample standard error for a fixed model and generator."""
    if not comparisons:
        return UNKNOWN
    value = variance = 0.0
    for comparison in comparisons:
        share = comparison.weight / sum(other.weight for other in comparisons)
        real_losses, synthetic_losses = (soft_cap(losses, cap) for losses in comparison.losses(predict))
        real = _mean(real_losses, comparison.real_weights, comparison.real_units)
        synthetic = _mean(synthetic_losses)
        value += share * (real.value - synthetic.value)
        variance += share**2 * (real.std_error**2 + synthetic.std_error**2)
    return Estimate(value, math.sqrt(variance))


def _mean(losses: Tensor, weights: Tensor | None = None, units: Tensor | None = None) -> Estimate:
    return balanced_mean(losses, torch.zeros(len(losses), dtype=torch.int64), weights, units)


def transfer_bound(sizes: Sequence[int], cap: float, alpha: float = 0.05) -> float:
    """Proposition 1: with probability 1 − α, |Δ̂₁ − Δ̂₀| ≤ ε_BT + this, for losses up to `cap` and the four sizes."""
    return cap * math.sqrt(math.log(8 / alpha) / 2) * sum(size**-0.5 for size in sizes)


def diagnose(
    predict: Predictor, majority: Sequence[RowPair], minority: Sequence[RowPair], cap: float
) -> dict[str, float]:
    """Δ̂₀, Δ̂₁ and their gap. A capped gap beyond the bound shows that the bias does not transfer (ε_BT > 0)."""
    delta0 = discrepancy(predict, majority)
    delta1 = discrepancy(predict, minority)
    pairs = zip(majority, minority, strict=False)
    sizes = [[len(rows) for side in pair for rows in (side.real, side.synthetic)] for pair in pairs]
    return {
        "delta0": delta0.value,
        "delta0_se": delta0.std_error,
        "delta1": delta1.value,
        "delta1_se": delta1.std_error,
        "gap": delta1.value - delta0.value,
        "gap_se": math.hypot(delta0.std_error, delta1.std_error),
        "capped_gap": discrepancy(predict, minority, cap).value - discrepancy(predict, majority, cap).value,
        "gap_bound": max((transfer_bound(four, cap) for four in sizes), default=math.nan),
        "gap_bound_cap": cap,
    }
