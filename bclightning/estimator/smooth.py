"""`auto`'s smooth non-linear members: squashed columns, a kernel, and the distance from the largest class."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bclightning.estimator.linear import default_l2
from bclightning.estimator.paths import WIDE, Shape, eigen, fit_paths
from bclightning.estimator.solver import linear_logits
from bclightning.estimator.trials import Member, TrialPart, Trials
from bclightning.models.blend import Kernel, Novelty, Squashed, bumps, distances, squash
from bclightning.rows import Labelled
from bclightning.scoring.calibration import balanced_shares
from bclightning.seeding import derive_seed, make_rng

SQUASHED_L2 = (0.1, 1.0, 10.0, 100.0)
WIDE_SQUASHED_L2 = (3.0, 30.0, 300.0)
KERNEL_L2 = (0.01, 0.1, 1.0)
"""Multiples of the default penalty."""
SHARPNESS = 3.0
WIDE_SHARPNESS = 0.5
"""γ of the kernel exp(−γ |x − centre|² / mean squared distance)."""
BLUR = 0.15
"""The noise in the centres, in standard deviations, so that a model holds no training row."""
MOST_AXES = 192
RIDGES = (0.05, 0.5, 5.0)
"""Added to the largest class's variances, in a novelty's distance."""


class _Squashed(NamedTuple):
    """A part's rows after `squash`."""

    train: Labelled
    held: Tensor


def smooth_members(trials: Trials, centres: int) -> Iterator[Member]:
    problem = trials.problem
    wide = problem.features > WIDE
    bends = _fit_bends(problem.train.values[trials.whole.sample(5000)].float(), list(problem.prescaled))
    class_rows = problem.class_rows(2000 if wide else 8000, rarest_multiple=3)

    def squashed(part: TrialPart) -> _Squashed:
        train = problem.train.select(part.sample(class_rows))
        train = train._replace(values=squash(train.values.float(), bends))
        return _Squashed(train, squash(part.held.values.float(), bends))

    parts = [squashed(part) for part in trials.parts]
    coefficients, held_out = _averaged(trials, parts, WIDE_SQUASHED_L2 if wide else SQUASHED_L2, share_shape=True)
    yield Member("squashed", Squashed(bends=bends, coefficients=coefficients), held_out)
    yield _kernel(trials, parts, bends, centres, WIDE_SHARPNESS if wide else SHARPNESS)
    yield _novelty(trials, parts, bends)


def _fit_bends(rows: Tensor, prescaled: list[int]) -> Tensor:
    """Gives a column a spread of about 1, but keeps a rare value or level from standing far out."""
    ordered = torch.from_numpy(np.sort(rows.numpy().T)).T
    low, middle, high = (ordered[(len(rows) - 1) * quarter // 4] for quarter in (1, 2, 3))
    spread = ((high - low) / 1.35).where(high - low > 1e-6, 1)
    bent = squash(ordered, torch.stack([middle, spread, torch.zeros_like(middle), torch.ones_like(middle)]))
    span = bent[-1] - bent[0]
    two_valued = ((ordered == ordered[0]) | (ordered == ordered[-1])).all(0)
    factor = torch.where(two_valued, 1.5 / span, torch.minimum(1 / bent.std(0), 5 / span)).where(span > 1e-6, 0)
    factor[prescaled] *= rows.std(0)[prescaled]
    return torch.stack([middle, spread, bent.mean(0), factor])


def _averaged(
    trials: Trials, parts: Sequence[_Squashed], l2_factors: Sequence[float], share_shape: bool = False
) -> tuple[Tensor, Tensor]:
    """Class-weighted logistic regression, averaged over penalties: the last part's, and the held-out output."""
    penalties = torch.tensor(l2_factors) * default_l2(trials.problem.counts)
    paths: list[Tensor] = []
    shape = None
    for (rows, labels, weights), _ in reversed(parts):
        shares = torch.from_numpy(balanced_shares(labels.numpy(), None if weights is None else weights.numpy()))
        if shape is None or not share_shape:
            shape = Shape.of(rows, shares)
        shares = shares.expand(len(penalties), -1)
        paths.insert(0, fit_paths(rows, labels, shares, penalties, len(trials.problem.classes), shape))
    outputs = [
        torch.cat([linear_logits(part.held, point) for part, point in zip(parts, points, strict=True)])
        for points in zip(*paths, strict=True)
    ]
    return trials.average_path(paths[-1], outputs)


def _kernel(trials: Trials, parts: Sequence[_Squashed], bends: Tensor, count: int, sharpness: float) -> Member:
    """Nyström's approximation. Each part has centres from its own rows, so that a held-out row is like a new one."""
    mean_square = 2 * float(parts[-1].train.values.var(0).sum()) or 1.0
    width = mean_square / sharpness
    mapped = []
    for train, held in parts:
        centres = _centres(train, count, trials.problem.seed)
        values, vectors = eigen(bumps(centres, centres, width))
        kept = values > 1e-4 * values[-1]
        whiten = vectors[:, kept] / values[kept].sqrt()
        features = bumps(train.values, centres, width) @ whiten
        mapped.append(_Squashed(train._replace(values=features), bumps(held, centres, width) @ whiten))
    coefficients, held_out = _averaged(trials, mapped, KERNEL_L2)
    coefficients = torch.cat([whiten.double() @ coefficients[:-1], coefficients[-1:]])
    model = Kernel(bends=bends, centres=centres, width=torch.tensor(width), coefficients=coefficients)
    return Member("kernel", model, held_out)


def _centres(train: Labelled, count: int, seed: int) -> Tensor:
    """As many from each class as from the others, as far as its rows go."""
    rng = make_rng("cpu", derive_seed(seed, "centres"))
    order = torch.randperm(len(train.labels), generator=rng)
    order = order[train.labels[order].argsort(stable=True)]
    counts = train.labels.bincount()
    turns = torch.arange(len(order)) - (counts.cumsum(0) - counts).repeat_interleave(counts)
    rows = train.values[order[turns.argsort(stable=True)[:count]]]
    return rows + BLUR * train.values.std(0) * torch.randn(rows.shape, generator=rng)


def _novelty(trials: Trials, parts: Sequence[_Squashed], bends: Tensor) -> Member:
    """Rare rows are often odd each in its own way, which no direction captures. This needs none of them."""
    counts = trials.problem.counts
    majority = counts.index(max(counts))
    signs = torch.ones(len(counts)).index_fill(0, torch.tensor(majority), 0)
    signs = signs[1:] - signs[:1] if len(counts) == 2 else signs
    measured = []
    for (rows, labels, weights), held in parts:
        own = (labels == majority).nonzero()[:, 0]
        shares = torch.ones(len(own)) if weights is None else weights[own].float()
        mean = shares @ rows[own] / shares.sum()
        variances, axes = _main_axes((rows[own] - mean) * (shares / shares.sum()).sqrt()[:, None])
        discounts = variances[:, None] / (variances[:, None] + torch.tensor(RIDGES))
        measured.append(distances(held - mean, axes, discounts))
    found = torch.cat(measured)
    level = found.mean(0)
    spread = found.std(0).clamp(min=1e-3)
    candidates = [column[:, None] * signs for column in ((found - level) / spread).T]
    factors = trials.average(candidates).float() / spread
    coefficients = torch.cat([factors, -(factors @ level)[None]])[:, None] * signs
    model = Novelty(bends=bends, mean=mean, axes=axes, discounts=discounts, coefficients=coefficients)
    return Member("novelty", model, linear_logits(found, coefficients))


def _main_axes(spread: Tensor) -> tuple[Tensor, Tensor]:
    """The largest eigenvalues of spreadᵀ spread, and their vectors, by way of the smaller of the two products."""
    stride = max(1, min(spread.shape) // 1000)
    spread = spread[::stride] * stride**0.5
    tall = len(spread) >= spread.shape[1]
    values, vectors = eigen(spread.T @ spread if tall else spread @ spread.T)
    kept = (values > 1e-4 * values[-1].clamp(min=1e-6)).nonzero()[-MOST_AXES:, 0]
    return values[kept], vectors[:, kept] if tall else spread.T @ vectors[:, kept] / values[kept].sqrt()
