"""Recovering the coefficients of a logistic model whose positive class is rare."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.optimize import brentq
from scipy.special import expit

from bclightning.generators import SMOTE
from bclightning.methods import OBJECTIVES
from bclightning.studies import figures
from bclightning.studies.base import ReplicateScores, Study
from bclightning.studies.claims import ahead, matches
from bclightning.studies.descent import DescentFit, Recipe, fit_together
from bclightning.studies.samples import FAMILIES, Sample, split_sample
from bclightning.studies.summary import publish

ROWS = 1000
PREVALENCE = 0.05
RATE = 10 * PREVALENCE * (1 - 2 * PREVALENCE)
BETA = -np.ones(10)

PAPER = {
    "raw": (2.441, 2.426, 2.431, 2.496, 2.401, 2.384),
    "syn": (2.310, 2.311, 2.347, 2.380, 2.330, 2.362),
    "bc_paper": (2.299, 2.308, 2.332, 2.369, 2.318, 2.350),
}


@cache
def location(family: str) -> float:
    """The location, common to all features, at which the positive class has the wanted prevalence."""
    logits = FAMILIES[family].rvs((200_000, len(BETA)), random_state=np.random.default_rng(0)) @ BETA
    return brentq(lambda shift: expit(logits + shift * BETA.sum()).mean() - PREVALENCE, -5, 5)


def draw_sample(family: str, seed: int) -> Sample:
    rng = np.random.default_rng(seed)
    rows = FAMILIES[family].rvs((ROWS, len(BETA)), random_state=rng) + location(family)
    return split_sample(rows, rng.binomial(1, expit(rows @ BETA)), seed)


def _scores(fit: DescentFit) -> dict[str, float]:
    return {"beta_error": float(np.linalg.norm(fit.network.weights[0].numpy() - BETA))} | fit.diagnostics()


class SigmoidBernoulli(Study):
    name = "sigmoid_bernoulli"
    title = "Sigmoid Bernoulli model"
    axis = "features"
    all_settings = ("gaussian", "gumbel", "t4", "hyperbolic_secant", "laplace", "logistic")
    metrics = ("beta_error",)
    published = publish(all_settings, {("beta_error", method): row for method, row in PAPER.items()})
    claims = (
        matches("The errors of raw, syn and bc_paper are the paper's", "beta_error", OBJECTIVES),
        ahead("syn has a smaller error than raw", "beta_error", "syn vs raw"),
        ahead("bc_paper has a smaller error than syn", "beta_error", "bc_paper vs syn"),
    )
    together = 50

    def simulate(self, setting: str, seeds: Sequence[int]) -> list[ReplicateScores]:
        samples = [draw_sample(setting, seed) for seed in seeds]
        return [
            {method: _scores(fit) for method, fit in fits.items()}
            for fits in fit_together(samples, Recipe(), SMOTE(k=5), RATE)
        ]

    def draw(self, figure: Figure, summary: pd.DataFrame) -> None:
        figures.levels_and_gains(figure, summary, "beta_error", self.axis)
