"""How the correction fares as the minority stops being the majority's mirror image."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.linalg import cholesky, toeplitz
from sklearn.metrics import roc_auc_score

from bclightning.estimator.problem import Problem
from bclightning.estimator.solver import linear_logits
from bclightning.estimator.trials import Trials
from bclightning.estimator.tuning import Search
from bclightning.methods import OBJECTIVES, method_named
from bclightning.objective import Guards, class_logits, sample_losses
from bclightning.rows import Labelled
from bclightning.scoring.priors import shift_logits
from bclightning.scoring.selection import balanced_mean
from bclightning.studies import figures
from bclightning.studies.base import ReplicateScores, Study
from bclightning.studies.claims import ahead, matches, shrinks
from bclightning.studies.samples import SamplePart, class_labels, labelled
from bclightning.studies.summary import publish
from bclightning.synthesis.augmentation import Synthesis

MEAN = np.array([2.60, 0.45, 0.35, 0.30, 0.25, 0.20, 0.15, 0.10, 0.08, 0.05])
COVARIANCE = 0.72 * toeplitz(0.42 ** np.arange(10))
MAJORITY = 9500
MINORITY = 500
TEST_ROWS = 10_000
SYNTHESIS = Synthesis("diagonal_gaussian", generation_size=MAJORITY // 2)

GAMMAS = ("0", "0.05", "0.1", "0.15", "0.2", "0.25", "0.5", "0.75", "1")
GAIN = "bc_paper vs syn"
PAPER_LOSS = {
    "syn": (0.42589, 0.42082, 0.41710, 0.41372, 0.40974, 0.40605, 0.39427, 0.38583, 0.38089),
    "bc_paper": (0.41858, 0.41392, 0.41015, 0.40695, 0.40332, 0.40013, 0.38908, 0.38185, 0.37680),
    GAIN: (0.00731, 0.00690, 0.00695, 0.00677, 0.00641, 0.00592, 0.00519, 0.00398, 0.00408),
}
PAPER_AUC = {"raw": 0.88471, "weighted": 0.88829, "syn": 0.88758, "bc_paper": 0.88844}
PUBLISHED = {
    **publish(GAMMAS, {("balanced_bce", method): row for method, row in PAPER_LOSS.items()}),
    **publish(GAMMAS[:1], {("roc_auc", method): [auc] for method, auc in PAPER_AUC.items()}),
}


def draw_rows(gamma: float, majority: int, minority: int, rng: np.random.Generator) -> SamplePart:
    """Each class has two modes, at ±4 along the first axis. The minority's upper one moves out by 12 gamma."""
    labels = class_labels(majority, minority)
    rows = rng.standard_normal((len(labels), len(MEAN))) @ cholesky(COVARIANCE) + np.outer(2 * labels - 1, MEAN)
    rows[:, 0] += np.where(rng.random(len(labels)) < 0.5, -4, 4 + 12 * gamma * labels)
    return labelled(rows, labels)


def _replicate(gamma: float, seed: int) -> ReplicateScores:
    rng = np.random.default_rng(seed)
    counts = (MAJORITY, MINORITY), (MAJORITY // 3, MINORITY // 3), (TEST_ROWS, TEST_ROWS)
    train, validation, test = (Labelled(*draw_rows(gamma, *part, rng)) for part in counts)
    problem = Problem(train, validation, (0, 1), SYNTHESIS, Guards(), seed)
    scores = {}
    for method in OBJECTIVES:
        model = Search(Trials(problem, use_folds=False), method, l2=0.0, calibrated=False).best()
        logits = class_logits(linear_logits(test.values, model.coefficients))
        if not method_named(method).balances:  # the solver answers for balanced classes; the paper, as trained
            logits = shift_logits(logits, (1, 1), (MAJORITY, MINORITY))
        scores[method] = {
            "balanced_bce": balanced_mean(sample_losses(logits, test.labels), test.labels).value,
            "roc_auc": roc_auc_score(test.labels, logits[:, 1]) if gamma == 0 else math.nan,
            "strength": model.strength,
            "runaway": float(model.runaway),
        }
    return scores


class Sensitivity(Study):
    name = "sensitivity"
    title = "Sensitivity to bias transfer"
    axis = "gamma"
    all_settings = GAMMAS
    metrics = ("balanced_bce", "roc_auc")
    published = PUBLISHED
    claims = (
        matches("The losses of syn and bc_paper are the paper's, within 0.003", "balanced_bce", OBJECTIVES, 0.003),
        matches("Their difference is the paper's, within 0.0015", "balanced_bce", GAIN, 0.0015),
        matches("The AUCs at gamma = 0 are the paper's", "roc_auc", OBJECTIVES),
        ahead("bc_paper has a lower loss than syn", "balanced_bce", GAIN),
        shrinks("That gain shrinks as gamma grows", "balanced_bce", GAIN),
    )

    def simulate(self, setting: str, seeds: Sequence[int]) -> list[ReplicateScores]:
        return [_replicate(float(setting), seed) for seed in seeds]

    def draw(self, figure: Figure, summary: pd.DataFrame) -> None:
        # As trained, raw is far off the scale of the others.
        figures.levels_and_gains(figure, summary, "balanced_bce", self.axis, OBJECTIVES[1:])
