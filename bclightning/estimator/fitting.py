"""The one entry point of the full-batch methods, for the job and the estimator alike."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

import torch
from torch import Tensor, nn

from bclightning.estimator.auto import CENTRES, blend, wants_correction
from bclightning.estimator.linear import PLAIN
from bclightning.estimator.problem import Problem
from bclightning.estimator.scaling import Scaling
from bclightning.estimator.trials import Trials
from bclightning.estimator.tuning import LinearModel, Search
from bclightning.generators import make_generator
from bclightning.models.blend import Blend
from bclightning.models.heads import linear_head
from bclightning.objective import class_logits
from bclightning.rows import Labelled
from bclightning.scoring.calibration import Calibration

__all__ = ["CENTRES", "Fitted", "Labelled", "Problem", "fit_heads"]


@dataclass(frozen=True)
class Fitted:
    head: nn.Sequential
    """Rows as the caller has them in, logits for balanced classes out (one for two classes), calibrated."""
    coefficients: Tensor
    """The head's linear part: (features + 1, outputs) in float64 and the caller's units, the intercept last."""
    calibration: Calibration = field(default_factory=Calibration)
    held_out: Labelled | None = None
    """The same rows for all methods of one call."""
    l2: float = math.nan
    strength: float = math.nan
    delta0: float = math.nan
    runaway: bool = False
    shares: Mapping[str, float] = field(default_factory=dict)
    """Of `auto`'s members."""
    synthetic_gain: float = math.nan
    """The held-out loss of `auto` without the members that use synthetic rows, minus that with them."""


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
        centres: The size of the basis of `auto`'s kernel members; 0 keeps `auto` linear.
        private: The heads may hold nothing close to a training row, which also keeps `auto` linear.
        hold_out: Give held-out logits even if nothing else needs folds.
    """
    scaling, problem = _standardised(problem)
    validated = problem.validation is not None
    generator = None if set(methods) <= set(PLAIN) else problem.synthesis.generator
    costly = generator is not None and make_generator(generator).costly
    settled = l2 is not None and not calibrate
    trials = Trials(problem, use_folds and not (validated and (settled or costly)))
    wanted = validated or hold_out or not settled or "auto" in methods
    searches: dict[str, Search] = {}

    def solve(method: str, as_member: bool = False) -> tuple[LinearModel, Tensor | None]:
        """One of `auto`'s many members does not repay the dearest steps."""
        if method not in searches:
            searches[method] = Search(trials, method, l2, calibrate)
        model = searches[method].best(lighter=not as_member, sampled=as_member)
        return model, searches[method].held_out(model) if wanted and len(trials.labels) else None

    def held_out(logits: Tensor) -> Labelled | None:
        count = len(trials.labels)
        return Labelled(logits[-count:].double(), trials.labels, trials.weights) if count else None

    def linear(method: str) -> Fitted:
        model, output = solve(method)
        calibration = trials.calibration(output) if calibrate and output is not None else Calibration()
        coefficients = scaling.unscaled(calibration.fold_into(model.coefficients))
        rows = None if output is None else held_out(calibration.apply(class_logits(output)))
        return Fitted(linear_head(coefficients), coefficients, calibration, rows, *model[1:])

    def auto() -> Fitted:
        own = trials if trials.use_folds == use_folds else Trials(problem, use_folds)
        corrected = solve("bc", as_member=True) if own is trials and wants_correction(problem) else None
        if not own.rarest:  # nothing can be judged
            return replace(linear("weighted"), l2=math.nan, strength=math.nan, shares={"weighted": 1.0})
        blended = blend(own, corrected, l2, 0 if private else centres, calibrate)
        coefficients = scaling.unscaled(blended.coefficients)
        head = linear_head(coefficients)
        if blended.members:
            head = nn.Sequential(Blend(head[0], *scaling, blended.members, blended.factors))
        rows, shares, gain = held_out(blended.held_out), blended.shares, blended.synthetic_gain
        return Fitted(head, coefficients, blended.calibration, rows, shares=shares, synthetic_gain=gain)

    return {method: auto() if method == "auto" else linear(method) for method in methods}


def _standardised(problem: Problem) -> tuple[Scaling, Problem]:
    """Also without the training rows of weight 0."""
    train, validation, groups = problem.train, problem.validation, problem.groups
    if train.weights is not None and not train.weights.all():
        counted = train.weights.nonzero()[:, 0]
        if len(train.labels[counted].unique()) == len(problem.classes):  # else `Augmentation` names the lost class
            train, groups = train.select(counted), None if groups is None else groups[counted.numpy()]
    unscaled = [*chain.from_iterable(problem.synthesis.one_hot_groups), *problem.prescaled]
    scaling, rows = Scaling.fit(train.values, train.weights, unscaled)
    if validation is not None:
        validation = (
            validation._replace(values=scaling(validation.values, rows.dtype)) if len(validation.values) else None
        )
    return scaling, replace(problem, train=train._replace(values=rows), validation=validation, groups=groups)
