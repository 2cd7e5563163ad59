"""The one entry point of the full-batch methods, for the job and the estimator alike."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np
import torch
from torch import Tensor, nn

from bclightning.errors import InputError, listing
from bclightning.estimator.auto import CENTRES, blend, fit_members, wants_correction
from bclightning.estimator.problem import Problem
from bclightning.estimator.scaling import ColumnScaling
from bclightning.estimator.trials import Member, Trials
from bclightning.estimator.tuning import Search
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
    judged = validated or hold_out or not settled or any(method.blends for method in chosen)
    fitter = _Fitter(trials, scaling, positions, l2, calibrate, judged)
    fits = {}
    for method in chosen:
        if method.blends:
            fits[method.name] = fitter.auto(use_folds, 0 if private else centres)
        else:
            fits[method.name] = fitter.linear(method.name)
    return fits


@dataclass
class _Fitter:
    """Fits the methods of one call, which share their trials and searches.

    Attributes:
        positions: The caller's, for each training row and then each validation row.
        judged: Whether a linear model needs held-out logits.
    """

    trials: Trials
    scaling: ColumnScaling
    positions: np.ndarray
    l2: float | None
    calibrate: bool
    judged: bool
    searches: dict[str, Search] = field(default_factory=dict)

    def linear(self, method: str) -> Fitted:
        search = self._search(method)
        model = search.best()
        output = search.held_out(model) if self.judged and len(self.trials.labels) else None
        calibration = self.trials.calibration(output) if self.calibrate and output is not None else Calibration()
        coefficients = self.scaling.unscaled(calibration.fold_into(model.coefficients))
        fit = Fitted(linear_head(coefficients), coefficients, calibration)
        fit = replace(fit, l2=model.l2, strength=model.strength, delta0=model.delta0, runaway=model.runaway)
        return fit if output is None else self._with_held_out(fit, calibration.apply(class_logits(output)))

    def auto(self, use_folds: bool, centres: int) -> Fitted:
        """Where the other methods do without the folds that were allowed, `auto` cuts its own."""
        shared = self.trials.use_folds == use_folds
        trials = self.trials if shared else Trials(self.trials.problem, use_folds)
        if not trials.rarest:  # nothing can be judged
            return replace(self.linear("weighted"), l2=math.nan, strength=math.nan, shares={"weighted": 1.0})
        members = []
        if shared and wants_correction(trials.problem):
            search = self._search("bc")
            model = search.best(quick=True)
            members.append(Member("bc", model.coefficients, search.held_out(model), synthetic=True))
        members += fit_members(trials, self.l2, centres)
        blended = blend(trials, members, self.calibrate)
        coefficients = self.scaling.unscaled(blended.coefficients)
        head = linear_head(coefficients)
        if blended.members:
            head = nn.Sequential(Blend(head[0], *self.scaling, blended.members, blended.factors))
        fit = Fitted(head, coefficients, blended.calibration)
        fit = replace(fit, shares=blended.shares, synthetic_gain=blended.synthetic_gain)
        return self._with_held_out(fit, blended.held_out)

    def _search(self, method: str) -> Search:
        if method not in self.searches:
            self.searches[method] = Search(self.trials, method, self.l2, self.calibrate)
        return self.searches[method]

    def _with_held_out(self, fit: Fitted, logits: Tensor) -> Fitted:
        """Where `auto` has folds of its own, their rows come first and are left off."""
        trials = self.trials
        count = len(trials.labels)
        if not count:
            return fit
        held_out = Labelled(logits[-count:].double(), trials.labels, trials.weights)
        rows = self.positions[trials.positions]
        return replace(fit, held_out=held_out, held_out_rows=rows, held_out_copies=trials.copies)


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
