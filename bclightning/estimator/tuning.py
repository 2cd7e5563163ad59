"""Choosing a linear model's penalty and strength on held-out rows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from bclightning.estimator.linear import LinearFits, Uncorrected, default_l2, is_overgrown, judge
from bclightning.estimator.paths import WIDE, Shape
from bclightning.estimator.solver import linear_logits
from bclightning.estimator.trials import TrialPart, Trials
from bclightning.methods import method_named
from bclightning.rows import Labelled
from bclightning.scoring.calibration import balanced_shares
from bclightning.scoring.selection import DEFAULT_MARGIN, balanced_mean, choose
from bclightning.scoring.strength import choose_strength
from bclightning.synthesis.augmentation import Synthesis

L2_FACTORS = (1.0, 3.0, 10.0, 30.0, 100.0, 0.3, 0.1, 0.01)
"""Multiples of the default penalty to try; the default comes first."""
WIDE_L2_FACTORS = (30.0, 100.0, 300.0, 1000.0, 10.0, 3.0, 0.5)
"""The same for wide data that is calibrated: calibration gives back the scale that a heavy penalty takes."""

LIGHTER_MARGIN = 2.0
"""The standard errors of validation gain that a correction needs to bring a lighter penalty with it."""

FOLD_BLOCK_ROWS = 1500
"""A fold of a large table fits only so many generation sets as hold this many rows."""
NEGLIGIBLE = 0.002
"""A difference in calibrated loss that decides nothing, however sure it is."""

Setting = tuple[float, float]
"""A penalty and a strength."""


class LinearModel(NamedTuple):
    """A search's last fit, and the setting that it was made with."""

    coefficients: Tensor
    """For balanced classes, and not calibrated."""
    l2: float
    strength: float
    delta0: float = math.nan
    runaway: bool = False


class Search:
    """One method's fits on each part of the trials.

    Args:
        l2: `None` to choose it.
        calibrated: The model will be calibrated, so a choice must also hold up after that.
        synthesis: In place of the problem's.
    """

    def __init__(
        self, trials: Trials, method: str, l2: float | None, calibrated: bool, synthesis: Synthesis | None = None
    ) -> None:
        problem = trials.problem
        self.trials = trials
        self.method = method_named(method)
        self.calibrated = calibrated
        self.precise = l2 is not None
        self.synthesis = (synthesis or problem.synthesis) if self.method.synthesises else trials.plain
        self.wide = problem.features > WIDE
        factors = WIDE_L2_FACTORS if self.wide and calibrated else L2_FACTORS
        self.penalties = [factor * default_l2(problem.counts) for factor in factors] if l2 is None else [l2]
        self.whole = self._fits(trials.whole, thin=True)
        self.thinned = trials.whole.resized(self.synthesis, thin=True).thinned

    @cached_property
    def fits(self) -> list[LinearFits]:
        """For each part. The whole has its generators fitted first, so that their errors speak of all rows."""
        for label in self.whole.data.synthetic_counts:
            self.whole.data.minority_source(label)
        return [*(self._fits(part, thin=True) for part in self.trials.folds), self.whole]

    def path(self) -> tuple[Tensor, list[Tensor]]:
        """For each penalty, the whole's uncorrected coefficients, and the held-out outputs."""
        whole = self.whole.path(self.penalties)
        folds = [fits.path(self.penalties, near=whole) for fits in self.fits[:-1]]
        return whole, [self._outputs(points) for points in zip(*folds, whole, strict=True)]

    def held_out(self, model: LinearModel) -> Tensor:
        """The folds' outputs at the model's setting, and its own on the validation rows."""
        validation = self.trials.problem.validation
        strength = 0.0 if model.runaway and validation is None else model.strength
        folds = [fits.fit(model.l2, strength, validation).coefficients for fits in self.fits[:-1]]
        return self._outputs([*folds, model.coefficients])

    def best(self, quick: bool = False) -> LinearModel:
        """Choose the penalty without the correction, then the strength, and fit on all training rows.

        A heavy penalty may have been chosen to hide the synthetic rows' bias, so the correction tries lighter ones.
        Wide data needs its penalty against overfitting, and the fits are dear.

        Args:
            quick: Try no lighter penalty, and make a large table's last fit on the same sample as the others. One of
                `auto`'s many members does not repay those steps.
        """
        chosen = self.penalties[0]
        if len(self.penalties) > 1 and len(self.trials.labels):
            chosen = self._penalty()
        lighter = not quick and not (self.wide and self.calibrated)
        penalty, strength = self._with_strength(chosen, lighter)
        validation = self.trials.problem.validation
        if self.thinned and not quick:
            final = self._fits(self.trials.whole, thin=False)
            coefficients, runaway = final.refine(self.whole, penalty, strength, validation)
            if strength and self.method.guarded and self._overgrown(coefficients, penalty):
                strength = 0.0
                coefficients, runaway = final.refine(self.whole, penalty, strength, None)
        else:
            coefficients, runaway = self.whole.fit(penalty, strength, validation)
        return LinearModel(coefficients, penalty, strength, self.whole.delta0(coefficients), runaway)

    def _penalty(self) -> float:
        """The best as it stands, unless another is clearly better once both are calibrated."""
        trials = self.trials
        _, outputs = self.path()
        plain = _winner([trials.judge(output) for output in outputs], DEFAULT_MARGIN)
        if not self.calibrated:
            return self.penalties[plain]
        judged = [trials.judge(output, trials.calibration(output)) for output in outputs]
        losses = [balanced_mean(*one).value for one in judged]
        rivals = [plain, *(k for k, loss in enumerate(losses) if loss < losses[plain] - NEGLIGIBLE)]
        return self.penalties[rivals[_winner([judged[k] for k in rivals], DEFAULT_MARGIN)]]

    def _with_strength(self, chosen: float, lighter: bool) -> Setting:
        guards = self.trials.problem.guards
        whole = self.whole
        first, *others = guards.strengths_for(self.method.name)
        default = chosen, first
        if not others:
            return default

        @cache
        def output(setting: Setting) -> Tensor:
            return self._outputs([fits.fit(*setting).coefficients for fits in self.fits])

        def held_out(setting: Setting) -> Labelled:
            return self.trials.judge(output(setting))

        def calibrated_loss(setting: Setting) -> float:
            return self.trials.loss(output(setting), self.trials.calibration(output(setting)))

        def trained_on(setting: Setting) -> Labelled:
            return judge(whole.fit(*setting).coefficients, whole.real)

        def beats(setting: Setting, rival: Setting, margin: float) -> bool:
            return _winner([held_out(rival), held_out(setting)], margin) == 1

        def earns_lighter_penalty(setting: Setting) -> bool:
            """A lighter penalty always suits the training rows, so validation must be sure, and not of it alone."""
            if not self._leads_early(setting, default):
                return False
            return beats(setting, default, LIGHTER_MARGIN) and beats(setting, (setting[0], first), 0.0)

        def allowed(setting: Setting) -> bool:
            penalty = setting[0]
            if whole.overgrown(whole.fit(*setting).coefficients, penalty) or not len(self.trials.labels):
                return False
            if penalty < chosen and not earns_lighter_penalty(setting):
                return False
            return not self.calibrated or calibrated_loss(setting) < calibrated_loss(default) + NEGLIGIBLE

        penalties = [one for one in self.penalties if one <= chosen] if lighter else [chosen]
        candidates = [default, *((penalty, strength) for penalty in penalties for strength in others)]
        return choose_strength(candidates, guards, trained_on, held_out, allowed)

    def _leads_early(self, setting: Setting, rival: Setting) -> bool:
        """Whether `setting` is ahead on two of the parts. Most are not, and need no fits on the other folds."""
        pairs = zip(self.trials.parts, self.fits, strict=True)
        parts = [(part.held, fits) for part, fits in pairs if len(part.held.labels)]

        def loss(one: Setting) -> float:
            judged = (judge(fits.fit(*one).coefficients, held) for held, fits in parts[-2:])
            return sum(balanced_mean(*part).value for part in judged)

        return len(parts) <= 2 or not loss(setting) >= loss(rival)

    def _overgrown(self, coefficients: Tensor, l2: float) -> bool:
        """Whether a fit breaks `Guards.max_growth`, on all real training rows: a sample could miss the odd ones."""
        problem = self.trials.problem
        return is_overgrown(problem.guards, problem.train.values, coefficients, self.whole.fit(l2).coefficients)

    def _fits(self, part: TrialPart, thin: bool) -> LinearFits:
        owner = id(self.synthesis) if self.method.synthesises else self.method.name
        known = part.solutions.setdefault((owner, thin), Uncorrected())
        data = part.resized(self.synthesis, thin)
        guards = self.trials.problem.guards
        if part.is_fold and data.thinned:
            guards = replace(guards, max_blocks=min(guards.max_blocks, math.ceil(FOLD_BLOCK_ROWS / min(data.counts))))
        return LinearFits(data, self.method.name, guards, known, self.precise, self._shape())

    def _shape(self) -> Shape | None:
        """One for all parts and methods: it only steers the solvers."""
        whole = self.trials.whole
        train = self.trials.problem.train
        if self.precise and not (self.wide and train.values.dtype == torch.float32):
            return None
        if "shape" not in whole.solutions:
            rows, labels, _ = train.select(whole.sample(1000))
            whole.solutions["shape"] = Shape.of(rows.float(), torch.from_numpy(balanced_shares(labels.numpy())))
        return whole.solutions["shape"]

    def _outputs(self, points: Sequence[Tensor]) -> Tensor:
        pairs = zip(self.trials.parts, points, strict=True)
        return torch.cat([linear_logits(part.held.values, point) for part, point in pairs])


def _winner(judged: Sequence[Labelled], margin: float) -> int:
    return choose([one.values for one in judged], judged[0].labels, margin, judged[0].weights)
