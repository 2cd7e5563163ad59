"""The method `auto`: linear, kernel and tree models, weighted by their logits on rows that they did not see."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from bclightning.estimator.boosting import boosted_member
from bclightning.estimator.problem import Problem
from bclightning.estimator.screening import MANY_COLUMNS, few_stand_out
from bclightning.estimator.smooth import Member, smooth_members
from bclightning.estimator.stacking import Stack
from bclightning.estimator.trees import forest_member
from bclightning.estimator.trials import Trials
from bclightning.estimator.tuning import LinearModel, Search
from bclightning.generators import SMOTE, Borrowed, make_generator
from bclightning.objective import class_logits
from bclightning.scoring.calibration import Calibration

CENTRES = 192
EMBEDDING = 256
"""With more columns than this and than rare rows, members that need many rows for each column are left out."""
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


def blend(
    trials: Trials, corrected: tuple[LinearModel, Tensor | None] | None, l2: float | None, centres: int, calibrate: bool
) -> Blended:
    """Put each member on the scale that held-out rows support, and find the weights of their sum.

    Args:
        corrected: `bc` with the user's generator, and its held-out output.
        centres: With 0, only linear members take part.
        calibrate: Keep the sum's own scale and offsets. Otherwise it is a weighted mean of its members.
    """
    members = list(_linear_members(trials, l2))
    if corrected is not None and corrected[1] is not None:
        members.append(Member("bc", corrected[0].coefficients, corrected[1], synthetic=True))
    if centres:
        members += [*smooth_members(trials, centres), *_tree_members(trials)]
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
        held_out, calibration = calibration.undo(held_out), Calibration()

    coefficients = torch.zeros(trials.problem.train.values.shape[1] + 1, members[0].held_out.shape[1]).double()
    modules, factors, named = [], [], Counter[str]()
    for k in (k for k in kept if shares[k] > 0):
        model = members[k].model
        linear = model if isinstance(model, Tensor) else torch.zeros_like(coefficients)
        coefficients += shares[k] * calibrations[k].fold_into(linear)
        named[members[k].name] += shares[k]  # type: ignore[assignment]
        if not isinstance(model, Tensor):
            modules.append(model)
            factors.append(calibration.scale * shares[k] * calibrations[k].scale)
    coefficients = calibration.fold_into(coefficients)
    return Blended(coefficients, modules, factors, calibration, held_out, dict(named.most_common()), gain)


def wants_correction(problem: Problem) -> bool:
    """Whether `bc` is worth its time as a member. In an embedding, SMOTE's rows add nothing to class weights."""
    generator = problem.synthesis.generator
    if generator is None or len(set(problem.counts)) == 1:
        return False
    return not (_is_embedding(problem) and type(make_generator(generator)) is SMOTE)


def _is_embedding(problem: Problem) -> bool:
    columns = problem.train.values.shape[1] - sum(len(group) - 1 for group in problem.synthesis.one_hot_groups)
    return columns - len(problem.prescaled) > max(EMBEDDING, min(problem.counts))


def _linear_members(trials: Trials, l2: float | None) -> Iterator[Member]:
    """Each is an average over the penalties."""
    searches = {"weighted": Search(trials, "weighted", l2, True)}
    synthesis = trials.problem.synthesis
    if not (isinstance(synthesis.generator, Borrowed) or synthesis.generator == "borrowed") or synthesis.rho != 1:
        synthesis = replace(synthesis, generator=Borrowed(), rho=1.0, synthetic_minority=None)
    if trials.whole.augmentation(synthesis).synthetic_counts:
        searches["borrowed"] = Search(trials, "syn", l2, True, synthesis)
    for name, search in searches.items():
        coefficients, outputs = search.path()
        factors = trials.average(outputs)
        held_out = torch.tensordot(factors, torch.stack(outputs).double(), 1)
        yield Member(name, torch.tensordot(factors, coefficients, 1), held_out, synthetic=name == "borrowed")


def _tree_members(trials: Trials) -> Iterator[Member]:
    yield forest_member(trials)
    problem, embedding = trials.problem, _is_embedding(trials.problem)
    pointed = problem.train.values.shape[1] > MANY_COLUMNS and few_stand_out(trials.whole)
    if pointed:
        yield forest_member(trials, focused=True)
    if pointed or not embedding:
        yield boosted_member(trials)
    if embedding:
        return
    borrowing = replace(problem.synthesis, generator=Borrowed(0.8, 0.5), rho=1.0, synthetic_minority=None)
    if trials.whole.augmentation(borrowing).synthetic_counts:
        yield forest_member(trials, borrowing)
