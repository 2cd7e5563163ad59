"""The method `auto`: linear, kernel and tree models, weighted by their logits on rows that they did not see."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from bclightning.estimator.boosting import boosted_member
from bclightning.estimator.paths import WIDE
from bclightning.estimator.problem import Problem
from bclightning.estimator.screening import MANY_COLUMNS, few_stand_out
from bclightning.estimator.smooth import smooth_members
from bclightning.estimator.stacking import Stack
from bclightning.estimator.trees import forest_member
from bclightning.estimator.trials import Member, Trials
from bclightning.estimator.tuning import Search
from bclightning.generators import SMOTE, Borrowed, make_generator
from bclightning.objective import Guards, class_logits
from bclightning.scoring.calibration import Calibration
from bclightning.synthesis.augmentation import Synthesis

CENTRES = 192
EMBEDDING = 256
"""With more columns than this and than rare rows, members that need many rows for each column are left out."""
FEW_RARE = 200
"""With more rows in the rarest class, trees gain nothing from synthetic ones."""
LEAST_SHARE = 0.03
"""A non-linear member with less is left out, which keeps the model small and quick."""


class Blended(NamedTuple):
    """Linear `coefficients` plus each non-linear member's output times its factor, all for standardised rows."""

    coefficients: Tensor
    members: list[nn.Module]
    factors: list[float]
    calibration: Calibration
    held_out: Tensor
    shares: dict[str, float]
    synthetic_gain: float


def fit_members(trials: Trials, l2: float | None, centres: int) -> Iterator[Member]:
    """The models to blend, each on the kinds of data where it earns its time. With 0 `centres`, only linear ones."""
    problem = trials.problem
    wide = problem.features > WIDE
    borrowing = _borrowing(problem.synthesis)
    borrows = (wide or not centres) and bool(trials.whole.augmentation(borrowing).synthetic_counts)
    if not (borrows and centres):
        yield _linear_member("weighted", Search(trials, "weighted", l2, calibrated=True))
    if borrows:
        yield _linear_member("borrowed", Search(trials, "syn", l2, calibrated=True, synthesis=borrowing))
    if not centres:
        return
    yield from smooth_members(trials, centres)
    yield forest_member(trials)
    pointed = problem.features > MANY_COLUMNS and few_stand_out(trials.whole)
    if pointed:
        yield forest_member(trials, focused=True)
    embedding = _is_embedding(problem)
    if pointed or not embedding:
        yield boosted_member(trials)
    if not embedding and min(problem.counts) <= FEW_RARE:
        nearby = _with_generator(problem.synthesis, Borrowed(shrink=0.8, spread=0.5))
        if trials.whole.augmentation(nearby).synthetic_counts:
            yield forest_member(trials, synthesis=nearby)


def blend(trials: Trials, members: Sequence[Member], calibrate: bool) -> Blended:
    """Put each member on the scale that held-out rows support, and find the weights of their sum.

    Args:
        calibrate: Keep the sum's own scale and offsets. Otherwise it is a weighted mean of its members.
    """
    members = [member for member in members if member.held_out.isfinite().all()]
    calibrations = [trials.calibration(member.held_out) for member in members]
    logits = [one.apply(class_logits(member.held_out)) for one, member in zip(calibrations, members, strict=True)]
    stack = Stack(logits, trials.judges, trials.problem.seed, trials.copies)
    everyone = range(len(members))
    shares = stack.fit(everyone).shares
    kept = [k for k in everyone if shares[k] >= LEAST_SHARE or isinstance(members[k].model, Tensor)]
    shares, calibration = stack.fit(kept)
    held_out = stack.held_out(everyone, calibration)
    real = [k for k in everyone if not members[k].synthetic]
    gain = math.nan
    if len(real) < len(members):
        gain = trials.loss(stack.held_out(real, stack.fit(real).calibration)) - trials.loss(held_out)
    if not calibrate:
        held_out = calibration.undo(held_out)
        calibration = Calibration()

    coefficients = torch.zeros(trials.problem.features + 1, members[0].held_out.shape[1]).double()
    modules = []
    factors = []
    for member, share, own in zip(members, shares, calibrations, strict=True):
        if isinstance(member.model, Tensor):
            coefficients += share * own.fold_into(member.model)
        elif share > 0:
            coefficients += share * own.fold_into(torch.zeros_like(coefficients))
            modules.append(member.model)
            factors.append(calibration.scale * share * own.scale)
    ranked = sorted(everyone, key=lambda k: -shares[k])
    named = {members[k].name: shares[k] for k in ranked if shares[k] > 0}
    return Blended(calibration.fold_into(coefficients), modules, factors, calibration, held_out, named, gain)


def wants_correction(problem: Problem) -> bool:
    """Whether `bc` joins the members. With default SMOTE it adds nothing to them, so it takes a setting of its own."""
    synthesis = problem.synthesis
    if synthesis.generator is None or len(set(problem.counts)) == 1:
        return False
    generator = make_generator(synthesis.generator)
    default_generator = type(generator) is SMOTE and generator.k == SMOTE().k
    sizes = (synthesis.generation_size, synthesis.synthetic_minority, synthesis.synthetic_majority)
    default_draws = synthesis.rho == 1 and all(size is None for size in sizes)
    return not (default_generator and default_draws and problem.guards == Guards())


def _is_embedding(problem: Problem) -> bool:
    columns = problem.features - sum(len(group) - 1 for group in problem.synthesis.one_hot_groups)
    return columns - len(problem.prescaled) > max(EMBEDDING, min(problem.counts))


def _borrowing(synthesis: Synthesis) -> Synthesis:
    """The user's own if it borrows, so that its fits are shared."""
    borrows = isinstance(synthesis.generator, Borrowed) or synthesis.generator == "borrowed"
    if borrows and synthesis.rho == 1:
        return synthesis
    return _with_generator(synthesis, Borrowed())


def _with_generator(synthesis: Synthesis, generator: Borrowed) -> Synthesis:
    return replace(synthesis, generator=generator, rho=1.0, synthetic_minority=None)


def _linear_member(name: str, search: Search) -> Member:
    """An average over the penalties."""
    coefficients, held_out = search.trials.average_path(*search.path())
    return Member(name, coefficients, held_out, synthetic=search.method.synthesises)
