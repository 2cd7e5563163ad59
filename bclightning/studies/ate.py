"""Average treatment effects by AIPW, with the propensity model fitted by each method."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import expit
from sklearn.linear_model import LinearRegression

from bclightning.causal import treatment_effect
from bclightning.errors import DataWarning, RunawayWarning
from bclightning.methods import OBJECTIVES
from bclightning.studies import figures
from bclightning.studies.base import ReplicateScores, Study
from bclightning.studies.claims import ahead
from bclightning.studies.samples import FAMILIES

ROWS = 2000
INTERCEPT = -1.6
SLOPES = (2.0, 1.0)
FITS: dict[str, Any] = {"l2": 0.0, "folds": 2, "outcome_model": LinearRegression()}

VARIANTS = {method: (method, False) for method in OBJECTIVES} | {"syn_restored": ("syn", True)}
"""The method, and whether propensities are moved back to the real treated share. The paper's are not."""


def draw_rows(family: str, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Covariates, treatment and outcome. Both arms have the same outcome model, so the true effect is 0."""
    rng = np.random.default_rng(seed)
    rows = FAMILIES[family].rvs((ROWS, len(SLOPES)), random_state=rng)
    return rows, rng.binomial(1, expit(INTERCEPT + rows.sum(1))), rng.normal(1 + rows @ SLOPES)


def _replicate(family: str, seed: int) -> ReplicateScores:
    data = draw_rows(family, seed)
    scores = {}
    for name, (method, restore) in VARIANTS.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RunawayWarning)
            warnings.simplefilter("ignore", DataWarning)  # overlap is poor by design, and is recorded below
            effect = treatment_effect(*data, method=method, random_state=seed, restore_prevalence=restore, **FITS)
        low, high = effect.interval()
        scores[name] = {
            "error": effect.estimate,
            "covered": float(low <= 0 <= high),
            "clipped": effect.overlap.clipped,
            "runaway": float(any(warning.category is RunawayWarning for warning in caught)),
        }
    return scores


class AverageEffect(Study):
    name = "ate"
    title = "Average treatment effect"
    axis = "covariates"
    all_settings = ("t4", "t6", "logistic", "laplace")
    metrics = ("rmse",)
    claims = (
        ahead("syn has a lower RMSE than raw", "rmse", "syn vs raw"),
        ahead("bc_paper has a lower RMSE than syn", "rmse", "bc_paper vs syn"),
    )
    together = 1

    def simulate(self, setting: str, seeds: Sequence[int]) -> list[ReplicateScores]:
        return [_replicate(setting, seed) for seed in seeds]

    def summarise(self, results: pd.DataFrame) -> pd.DataFrame:
        """The RMSE r is the mean of (e² + r²) / 2r, and the t interval of that mean is the delta method's."""
        squares = results.error**2
        root = squares.groupby([results.setting, results.method]).transform("mean") ** 0.5
        return super().summarise(results.assign(rmse=(squares + root**2) / (2 * root)))

    def draw(self, figure: Figure, summary: pd.DataFrame) -> None:
        figures.levels_and_gains(figure, summary, "rmse", self.axis)
