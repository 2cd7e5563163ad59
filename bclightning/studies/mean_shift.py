"""A very rare class, shifted from the majority, with light augmentation."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bclightning.generators import SMOTE
from bclightning.studies import figures
from bclightning.studies.base import ReplicateScores, Study
from bclightning.studies.claims import ahead, matches
from bclightning.studies.descent import Recipe, fit_together, scores_on_test_rows
from bclightning.studies.samples import FAMILIES, Sample, split_sample
from bclightning.studies.summary import publish

ROWS = 10_000
FEATURES = 10
PREVALENCE = 0.005
RATE = 2 * PREVALENCE * (1 - 2 * PREVALENCE)
SHIFTS = {"t2": 1.0, "gaussian": 0.5, "logistic": 1.0}

METRICS = ("recall", "precision", "f_beta")
PAPER = {  # the three metrics for each family in turn
    "raw": (0.5942, 0.0059, 0.5927, 0.6404, 0.0065, 0.6388, 0.6384, 0.0065, 0.6368),
    "syn": (0.7240, 0.0071, 0.7221, 0.7916, 0.0080, 0.7896, 0.7927, 0.0081, 0.7907),
    "bootstrap": (0.7163, 0.0071, 0.7145, 0.7825, 0.0079, 0.7806, 0.7931, 0.0081, 0.7912),
    "weighted": (0.6703, 0.0066, 0.6686, 0.7271, 0.0073, 0.7253, 0.7196, 0.0073, 0.7178),
    "bc_paper": (0.7317, 0.0072, 0.7298, 0.7962, 0.0080, 0.7942, 0.7972, 0.0081, 0.7952),
}


def draw_sample(family: str, seed: int) -> Sample:
    rng = np.random.default_rng(seed)
    labels = rng.binomial(1, PREVALENCE, ROWS)
    rows = FAMILIES[family].rvs((ROWS, FEATURES), random_state=rng) + SHIFTS[family] * labels[:, None]
    return split_sample(rows, labels, seed)


class MeanShift(Study):
    name = "mean_shift"
    title = "Mean shift model"
    axis = "noise"
    all_settings = tuple(SHIFTS)
    metrics = METRICS
    published = publish(
        all_settings, {(metric, method): row[m::3] for m, metric in enumerate(METRICS) for method, row in PAPER.items()}
    )
    claims = (
        matches("F-beta of raw, syn, bootstrap and bc_paper is the paper's", "f_beta", sorted({*PAPER} - {"weighted"})),
        matches("F-beta of weighted is the paper's", "f_beta", "weighted"),
        ahead("syn has a higher F-beta than raw", "f_beta", "syn vs raw"),
        ahead("bc_paper has a higher F-beta than syn", "f_beta", "bc_paper vs syn"),
    )

    def simulate(self, setting: str, seeds: Sequence[int]) -> list[ReplicateScores]:
        samples = [draw_sample(setting, seed) for seed in seeds]
        smote = fit_together(samples, Recipe(), SMOTE(k=15), RATE)
        copies = fit_together(samples, Recipe(), "bootstrap", RATE, ["syn"])
        for fits, copied in zip(smote, copies, strict=True):
            fits["bootstrap"] = copied["syn"]
        return scores_on_test_rows(samples, smote, beta=1 / PREVALENCE)

    def draw(self, figure: Figure, summary: pd.DataFrame) -> None:
        figures.levels_and_gains(figure, summary, "f_beta", self.axis)
