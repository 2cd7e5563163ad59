"""The method `auto`: a blend of many small models, weighted by their loss on rows that they did not see."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from bclightning.estimator.linear import Labelled, default_l2
from bclightning.estimator.solver import linear_logits
from bclightning.estimator.tuning import LinearModel, Problem
from bclightning.generators import Gaussian, Perturbed
from bclightning.losses import class_logits, sample_losses
from bclightning.models.heads import RadialFeatures
from bclightning.scoring.selection import balanced_mean
from bclightning.seeding import derive_seed

CENTRES = 96
L2_FACTORS = (300.0, 30.0, 10.0, 3.0, 1.0, 0.1)
SHARPNESS = 3.0
"""A candidate's weight is exp(−SHARPNESS · held-out rows of the rarest class · balanced BCE)."""
CALIBRATION_PENALTY = 0.3


class _Family(NamedTuple):
    """Candidates that differ only in penalty and strength."""

    name: str
    method: str
    problem: Problem
    first_feature: int = 0


def blend(problem: Problem, l2: float | None, centres: int = CENTRES, use_folds: bool = True) -> LinearModel:
    """Average the candidates' logits, then correct the scale and the intercept of that average.

    Both steps use the validation rows and, with `use_folds`, out-of-fold predictions of the training rows.
    `centres` is the size of the non-linear candidates' radial basis; with 0 the result is linear.
    """
    penalties = [factor * default_l2(problem.counts) for factor in L2_FACTORS] if l2 is None else [l2]
    radial = radial_features(problem.train, centres, problem.seed) if centres else None
    features = problem.train.rows.shape[1] + (0 if radial is None else len(radial.centres))
    names, models, held_out, labels = [], [], [], None
    for family in _families(problem, radial):
        final = family.problem.fits(family.method)
        folds = family.problem.folds() if use_folds else ()
        trials = [(family.problem.fits(family.method, kept), rows) for kept, rows in folds]
        trials += [] if family.problem.validation is None else [(final, family.problem.validation)]
        if not trials:  # a class has one row, so nothing can be judged
            return LinearModel(final.fit(l2 or default_l2(problem.counts)).coefficients, shares={family.name: 1.0})
        labels = torch.cat([rows.labels for _, rows in trials])
        strengths = problem.guards.strengths_for(family.method)
        for setting in [(penalty, strength) for penalty in penalties for strength in {strengths[0], strengths[-1]}]:
            own = final.fit(*setting).coefficients
            if setting[1] and final.overgrown(own, setting[0]):
                continue
            after = features - family.first_feature - len(own[:-1])
            models.append(torch.cat([functional.pad(own[:-1], (0, 0, family.first_feature, after)), own[-1:]]))
            held_out.append(torch.cat([linear_logits(r.rows, fits.fit(*setting).coefficients) for fits, r in trials]))
            names.append(family.name)
    assert labels is not None
    scores = [balanced_mean(sample_losses(class_logits(logits), labels), labels).value for logits in held_out]
    weights = torch.tensor(scores).double().nan_to_num(1e9).mul(-SHARPNESS * labels.bincount().min()).softmax(0)
    scale, offset = _calibrate(_weighted_sum(held_out, weights), labels)
    coefficients = scale * _weighted_sum(models, weights)
    coefficients[-1] += offset
    shares: Counter[str] = Counter()
    for name, weight in zip(names, weights.tolist(), strict=True):
        shares[name] += weight
    return LinearModel(coefficients, shares=dict(shares.most_common()), radial=radial)


def radial_features(train: Labelled, count: int, seed: int) -> RadialFeatures:
    """Centres for all classes alike. They are perturbed, so that a model holds no training row."""
    classes = int(train.labels.max()) + 1
    generators = [Perturbed(0.25).fit(train.rows[train.labels == label]) for label in range(classes)]
    centres = [
        one.sample(math.ceil(count / classes), derive_seed(seed, "centres", c)) for c, one in enumerate(generators)
    ]
    return RadialFeatures(torch.cat(centres), 2 * float(train.rows.var(0).sum()) or 1.0)


def _families(problem: Problem, radial: RadialFeatures | None) -> Iterator[_Family]:
    def generating(generator: Any, amount: int | None = None) -> Problem:
        return replace(
            problem, synthesis=replace(problem.synthesis, generator=generator, rho=1.0, synthetic_minority=amount)
        )

    yield _Family("weighted", "weighted", problem)
    yield _Family("raw", "raw", problem)
    shortfall = max(problem.counts) - min(problem.counts)
    if shortfall > 1:
        yield _Family("bc", "bc", problem)
        yield _Family("perturbed", "syn", generating(Perturbed(0.25)))
        yield _Family("partial gaussian", "syn", generating(Gaussian(0.1), math.ceil(shortfall / 4)))
    if radial is not None:
        train, validation = (
            part and Labelled(radial.bumps(part.rows), part.labels) for part in (problem.train, problem.validation)
        )
        mapped = replace(problem, train=train, validation=validation)  # type: ignore[arg-type]
        yield _Family("radial weighted", "weighted", mapped, first_feature=problem.train.rows.shape[1])


def _weighted_sum(tensors: Sequence[Tensor], weights: Tensor) -> Tensor:
    pairs = zip(tensors, weights.tolist(), strict=True)
    return sum((weight * tensor.double() for tensor, weight in pairs if weight), torch.zeros(()))


@torch.enable_grad()
def _calibrate(logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """The factor and the offsets that minimise balanced BCE, held near 1 and 0 where rows are few."""
    counts = labels.bincount()
    row_weights = 1 / (counts[labels] * (counts > 0).sum())
    change = logits.new_zeros(1 + logits.shape[1], requires_grad=True)
    optimizer = torch.optim.LBFGS([change], max_iter=50, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        losses = sample_losses(class_logits(change[0].exp() * logits + change[1:]), labels)
        value = (row_weights * losses).sum() + CALIBRATION_PENALTY / counts.min().clamp(min=1) * change.square().sum()
        value.backward()
        return value.detach()

    optimizer.step(closure)
    return change[0].detach().exp(), change[1:].detach()
