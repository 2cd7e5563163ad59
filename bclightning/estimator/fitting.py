"""The one entry point of the full-batch methods, for the job and the estimator alike."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import chain

import numpy as np
import torch
from torch import Tensor, nn

from bclightning.errors import InputError, listing
from bclightning.estimator.auto import CENTRES, blend, fit_members, wants_correction
from bclightning.estimator.problem import Problem
from bclightning.estimator.scaling import ColumnScaling
from bclightning.estimator.smooth import Member
from bclightning.estimator.trials import Trials
from bclightning.estimator.tuning import LinearModel, Search
from bclightning.generators import make_generator
from bclightning.methods import SOLVABLE, TABLE, Method, method_named
from bclightning.models.blend import Blend
from bclightning.models.heads import linear_head
from bclightning.objective import class_logits
from bclightning.rows import Labelled
from bclightning.scoring.calibration import Calibration

__all__ = ["CENTRES", "Fitted", "Labelled", "Problem", "fit_heads", "solvable_method"]


@dataclass(frozen=True)
class Fitted:
    """One method's model, and its logits for rows that it did not train on.

    Attributes:
        head: Rows as the caller has them in, logits for balanced classes out (one for two classes), calibrated.
        coefficients: The head's linear part: (features + 1, outputs) in float64 and the caller's units, the
            intercept last.
        held_out: (rows, classes) logits, of the same rows for all methods of one call.
        held_out_rows: Their positions among the caller's training rows followed by its validation rows.
        held_out_copies: For `counted_once`: each one's first copy among them, or `None` if none has a copy.
        shares: Of `auto`'s members.
        synthetic_gain: The held-out loss of `auto` without the members that use synthetic rows, minus that with them.
            NaN if no member uses them.
    """

    head: nn.Sequential
    coefficients: Tensor
    calibration: Calibration = field(default_factory=Calibration)
    held_out: Labelled | None = None
    held_out_rows: np.ndarray | None = None
    held_out_copies: np.ndarray | None = None
    l2: float = math.nan
    strength: float = math.nan
    delta0: float = math.nan
    runaway: bool = False
    shares: Mapping[str, float] = field(default_factory=dict)
    synthetic_gain: float = math.nan


@torch.no_grad()
def fit_heads(
    problem: Problem,
    methods: Sequence[str],
    *,
    l2: float | None = None,
    calibrate: bool = True,
    use_folds: bool = True,
    centres: int = CENTRES,
    private: bool = False,
    hold_out: bool = False,
) -> dict[str, Fitted]:
    """Fit each method on `problem.train`, with the same folds, generators and draws.

    Args:
        l2: The penalty on standardised columns; `None` to choose it on held-out rows.
        calibrate: Fit a scale and offsets on held-out rows, and fold them into each head.
        use_folds: Hold out folds of the training rows where the validation rows are too few. Beside validation rows,
            a costly generator and an uncalibrated fit with a set penalty do without.
        centres: The size of the basis of `auto`'s kernel member; 0 keeps `auto` linear.
        private: The heads may hold nothing close to a training row, which also keeps `auto` linear.
        hold_out: Give held-out logits even if nothing else needs folds.
    """
    chosen = [solvable_method(name) for name in methods]
    problem, positions = _without_weightless(problem)
    scaling, problem = _standardised(problem)
    validated = problem.validation is not None
    generates = any(method.synthesises or method.blends for method in chosen)
    generator = problem.synthesis.generator if generates else None
    costly = generator is not None and make_generator(generator).costly
    settled = l2 is not None and not calibrate
    trials = Trials(problem, use_folds and not (validated and (settled or costly)))
    wanted = validated or hold_out or not settled or any(method.blends for method in chosen)

    @cache
    def search(method: str) -> Search:
        return Search(trials, method, l2, calibrate)

    def solve(method: str, as_member: bool = False) -> tuple[LinearModel, Tensor | None]:
        """One of `auto`'s many members does not repay the dearest steps."""
        model = search(method).best(lighter=not as_member, sampled=as_member)
        return model, search(method).held_out(model) if wanted and len(trials.labels) else None

    def with_held_out(fit: Fitted, logits: Tensor) -> Fitted:
        """Where `auto` has folds of its own, their rows come first and are left off."""
        count = len(trials.labels)
        if not count:
            return fit
        held_out = Labelled(logits[-count:].double(), trials.labels, trials.weights)
        rows = positions[trials.positions]
        return replace(fit, held_out=held_out, held_out_rows=rows, held_out_copies=trials.copies)

    def linear(method: str) -> Fitted:
        model, output = solve(method)
        calibration = trials.calibration(output) if calibrate and output is not None else Calibration()
        coefficients = scaling.unscaled(calibration.fold_into(model.coefficients))
        fit = Fitted(linear_head(coefficients), coefficients, calibration)
        fit = replace(fit, l2=model.l2, strength=model.strength, delta0=model.delta0, runaway=model.runaway)
        return fit if output is None else with_held_out(fit, calibration.apply(class_logits(output)))

    def auto() -> Fitted:
        own = trials if trials.use_folds == use_folds else Trials(problem, use_folds)
        if not own.rarest:  # nothing can be judged
            return replace(linear("weighted"), l2=math.nan, strength=math.nan, shares={"weighted": 1.0})
        members = []
        if own is trials and wants_correction(problem):
            model, output = solve("bc", as_member=True)
            assert output is not None
            members.append(Member("bc", model.coefficients, output, synthetic=True))
        members += fit_members(own, l2, 0 if private else centres)
        blended = blend(own, members, calibrate)
        coefficients = scaling.unscaled(blended.coefficients)
        head = linear_head(coefficients)
        if blended.members:
            head = nn.Sequential(Blend(head[0], *scaling, blended.members, blended.factors))
        fit = Fitted(head, coefficients, blended.calibration)
        fit = replace(fit, shares=blended.shares, synthetic_gain=blended.synthetic_gain)
        return with_held_out(fit, blended.held_out)

    return {method.name: auto() if method.blends else linear(method.name) for method in chosen}


def solvable_method(name: str) -> Method:
    """The method of that name, if the full-batch solver can fit it."""
    if isinstance(name, str) and name in TABLE and TABLE[name].on_logits:
        raise InputError(
            f"The method {name!r} ({TABLE[name].title}) works inside a training loop, and this model is solved on all "
            f"rows at once. Use one of {listing(SOLVABLE)}, or train a network with BiasCorrectedModule."
        )
    return method_named(name, SOLVABLE)


def _without_weightless(problem: Problem) -> tuple[Problem, np.ndarray]:
    """Drop training rows of weight 0. Also gives the caller's position of each training and validation row left."""
    train = problem.train
    validation_rows = 0 if problem.validation is None else len(problem.validation.labels)
    positions = np.arange(len(train.labels) + validation_rows)
    if train.weights is None or train.weights.all():
        return problem, positions
    counted = train.weights.nonzero()[:, 0]
    if len(train.labels[counted].unique()) < len(problem.classes):  # `Augmentation` names the lost class
        return problem, positions
    groups = None if problem.groups is None else problem.groups[counted.numpy()]
    positions = np.r_[counted.numpy(), positions[len(train.labels) :]]
    return replace(problem, train=train.select(counted), groups=groups), positions


def _standardised(problem: Problem) -> tuple[ColumnScaling, Problem]:
    train = problem.train
    unscaled = [*chain.from_iterable(problem.synthesis.one_hot_groups), *problem.prescaled]
    scaling, rows = ColumnScaling.fit(train.values, train.weights, unscaled)
    validation = None
    if problem.validation is not None and len(problem.validation.values):
        validation = problem.validation._replace(values=scaling(problem.validation.values, rows.dtype))
    return scaling, replace(problem, train=train._replace(values=rows), validation=validation)
