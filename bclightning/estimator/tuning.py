"""Choosing a linear model's penalty and strength on held-out rows."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from sklearn.model_selection import StratifiedKFold
from torch import Tensor

from bclightning.errors import DataWarning
from bclightning.estimator.linear import Labelled, LinearFits, default_l2, row_losses
from bclightning.generators import SMOTE, Bootstrap, make_generator
from bclightning.losses import Guards
from bclightning.models.heads import RadialFeatures
from bclightning.rows import Rows
from bclightning.scoring.selection import DEFAULT_MARGIN, choose
from bclightning.scoring.strength import Judged, choose_strength
from bclightning.synthesis.augmentation import Augmentation, Synthesis

L2_FACTORS = (1.0, 3.0, 10.0, 30.0, 100.0, 0.3, 0.1, 0.01)
"""Multiples of the default penalty to try; the default comes first."""

LIGHTER_MARGIN = 2.0
"""The standard errors of validation gain that a correction needs to bring a lighter penalty with it."""

FOLDS = 5
ENOUGH_HELD_OUT = 200
"""Folds are added until this many rows of the rarest class have been held out."""


@dataclass(frozen=True)
class Problem:
    train: Labelled
    validation: Labelled | None
    classes: Sequence[Any]
    synthesis: Synthesis
    guards: Guards
    seed: int
    groups: np.ndarray | None = None
    """One for each training row. A fold holds out whole groups."""

    @property
    def counts(self) -> list[int]:
        return torch.bincount(self.train.labels).tolist()

    def fits(self, method: str, part: Tensor | None = None) -> LinearFits:
        """Fits on the training rows, or on those at the positions `part`, with set row counts scaled to match."""
        rows, labels, synthesis = Rows(self.train.rows, self.train.rows.dtype), self.train.labels, self.synthesis
        if part is not None:
            names = ("generation_size", "synthetic_minority", "synthetic_majority")
            sizes = {name: size for name in names if (size := getattr(synthesis, name))}
            scaled: dict[str, Any] = {name: max(1, size * len(part) // len(labels)) for name, size in sizes.items()}
            rows, labels, synthesis = rows.select(part), labels[part], replace(synthesis, **scaled)
        counts = torch.bincount(labels).tolist()
        fewest = min(*counts, synthesis.generation_size or len(labels))
        if method not in ("raw", "weighted") and (part is not None or isinstance(synthesis.generator, str)):
            synthesis = replace(synthesis, generator=_within_reach(synthesis.generator, fewest, warn=part is None))
        return LinearFits(Augmentation(rows, labels, self.classes, synthesis, self.seed), method, self.guards)

    def folds(self) -> Iterator[tuple[Tensor, Labelled]]:
        """Positions to train on, and the rows held out from them. None if a class has a single row."""
        rarest, labels = min(self.counts), self.train.labels
        if rarest < 2:
            return
        splitter = StratifiedKFold(min(FOLDS, rarest), shuffle=True, random_state=self.seed)
        for number, (kept, held_out) in enumerate(splitter.split(labels.numpy(), labels.numpy()), start=1):
            yield torch.from_numpy(kept), Labelled(self.train.rows[held_out], labels[held_out])
            if number * rarest / splitter.n_splits >= ENOUGH_HELD_OUT:
                return


@dataclass(frozen=True)
class LinearModel:
    coefficients: Tensor
    l2: float = float("nan")
    strength: float = float("nan")
    delta0: float = float("nan")
    runaway: bool = False
    shares: Mapping[str, float] = field(default_factory=dict)
    radial: RadialFeatures | None = None
    """If set, the coefficients are for its output."""


def tune(problem: Problem, method: str, l2: float | None) -> LinearModel:
    """Choose the penalty (if it is None) without the correction, then the strength, and fit on all training rows."""
    penalties = [factor * default_l2(problem.counts) for factor in L2_FACTORS] if l2 is None else [l2]
    strengths = problem.guards.strengths_for(method)
    final = problem.fits(method)
    if problem.validation is not None:
        trials = [(final, problem.validation)]
    elif len(penalties) > 1 or len(strengths) > 1:
        trials = [(problem.fits(method, kept), rows) for kept, rows in problem.folds()]
    else:
        trials = []

    def held_out(setting: tuple[float, float]) -> Judged:
        losses = [row_losses(fits.fit(*setting).coefficients, rows) for fits, rows in trials]
        return Judged(torch.cat(losses), torch.cat([rows.labels for _, rows in trials]))

    def trained_on(setting: tuple[float, float]) -> Judged:
        return Judged(row_losses(final.fit(*setting).coefficients, problem.train), problem.train.labels)

    def best(settings: list[tuple[float, float]], margin: float) -> tuple[float, float]:
        if len(settings) == 1 or not trials:
            return settings[0]
        judged = [held_out(setting) for setting in settings]
        return settings[choose([one.losses for one in judged], judged[0].labels, margin)]

    def allowed(setting: tuple[float, float]) -> bool:
        penalty = setting[0]
        if final.overgrown(final.fit(*setting).coefficients, penalty):
            return False
        # A lighter penalty always suits the training rows, so validation must be sure, and not of the penalty alone.
        hurdles = [((chosen, strengths[0]), LIGHTER_MARGIN), ((penalty, strengths[0]), 0.0)] if penalty < chosen else []
        return all(best([rival, setting], errors) == setting for rival, errors in hurdles)

    chosen, _ = best([(penalty, 0.0) for penalty in penalties], DEFAULT_MARGIN)
    # A heavy penalty may have been chosen to hide the synthetic rows' bias, so the correction tries lighter ones too.
    corrected = [(penalty, strength) for penalty in penalties if penalty <= chosen for strength in strengths[1:]]
    candidates = [(chosen, strengths[0]), *(corrected if trials else ())]
    penalty, strength = choose_strength(candidates, problem.guards, trained_on, held_out, allowed)
    coefficients, runaway = final.fit(penalty, strength, problem.validation)
    return LinearModel(coefficients, penalty, strength, final.delta0(coefficients), runaway)


def _within_reach(generator: Any, rows: int, warn: bool) -> Any:
    """Lower SMOTE's k to what `rows` allow. A fold, or a generator given by name, has no k for the user to set."""
    generator = make_generator(generator)
    if not isinstance(generator, SMOTE) or rows > generator.k:
        return generator
    if warn:
        used = f"k={rows - 1}" if rows > 1 else "copies of that row"
        message = f"The rarest class has {rows} training rows, too few for k={generator.k}. Using {used}."
        warnings.warn(message, DataWarning, stacklevel=2)
    generator.k = rows - 1
    return generator if rows > 1 else Bootstrap()
