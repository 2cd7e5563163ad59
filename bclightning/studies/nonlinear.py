"""Four shapes in the plane that no line separates, learnt by a small network."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bclightning.generators import SMOTE
from bclightning.studies import figures
from bclightning.studies.base import ReplicateScores, Study
from bclightning.studies.claims import ahead
from bclightning.studies.descent import Recipe, fit_together, scores_on_test_rows
from bclightning.studies.samples import Sample, SamplePart, class_labels, labelled

ROWS = 1000
PREVALENCE = 0.05
RATE = 0.5
RECIPE = Recipe(epochs=500, rate=0.05, weight_decay=1e-4, hidden=(12, 12), intercept=True)

ShapeSampler = Callable[[int, np.random.Generator], np.ndarray]


def _cloud(centre: tuple[float, float], spread: tuple[float, float], correlation: float = 0.0) -> ShapeSampler:
    covariance = np.outer(spread, spread) * [[1, correlation], [correlation, 1]]
    return lambda count, rng: rng.multivariate_normal(centre, covariance, count, method="cholesky")


def _ring(count: int, rng: np.random.Generator) -> np.ndarray:
    angle = rng.uniform(0, 2 * np.pi, count)
    return rng.normal(2, 0.3, (count, 1)) * np.column_stack([np.cos(angle), np.sin(angle)])


def _lobes(count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.normal(np.outer(rng.choice([-1, 1], count), [0, 1.5]), 0.7)


def _band(count: int, rng: np.random.Generator) -> np.ndarray:
    return np.column_stack([rng.uniform(-3, 3, count), rng.normal(0, 0.4, count)])


SHAPES: dict[str, tuple[ShapeSampler, ShapeSampler]] = {  # majority, minority
    "crossing": (_cloud((0, 0), (1, 1), 0.9), _cloud((0, 0), (1, 1), -0.9)),
    "ring": (_ring, _cloud((0, 0), (1, 0.25))),
    "unequal": (_cloud((0, 0), (1, 1)), _cloud((1.5, 1.5), (1.5, 1.5))),
    "lobes": (_lobes, _band),
}


def draw_sample(shape: str, seed: int) -> Sample:
    rng = np.random.default_rng(seed)

    def part(count: int, prevalence: float) -> SamplePart:
        minority = rng.binomial(count, prevalence)
        counts = count - minority, minority
        rows = [draw(size, rng) for draw, size in zip(SHAPES[shape], counts, strict=True)]
        return labelled(np.concatenate(rows), class_labels(*counts))

    return Sample(part(ROWS, PREVALENCE), part(ROWS // 3, PREVALENCE), part(ROWS // 2, 0.5), seed)


class Nonlinear(Study):
    name = "nonlinear"
    title = "Non-linear classification"
    axis = "shape"
    all_settings = tuple(SHAPES)
    metrics = ("f_beta", "balanced_bce")
    claims = (ahead("bc_paper has a higher F-beta than syn", "f_beta", "bc_paper vs syn"),)
    together = 20

    def simulate(self, setting: str, seeds: Sequence[int]) -> list[ReplicateScores]:
        samples = [draw_sample(setting, seed) for seed in seeds]
        return scores_on_test_rows(samples, fit_together(samples, RECIPE, SMOTE(k=5), RATE), beta=1 / PREVALENCE)

    def draw(self, figure: Figure, summary: pd.DataFrame) -> None:
        figure.set_figheight(7)
        top, bottom = figure.subfigures(2, height_ratios=(3, 4), squeeze=False)[:, 0]
        for axes, shape in zip(top.subplots(1, len(self.settings), squeeze=False)[0], self.settings, strict=True):
            rows, labels = draw_sample(shape, self.seed).train
            axes.scatter(*rows[labels == 0].T, s=5, color="0.75", label="majority rows")
            axes.scatter(*rows[labels == 1].T, s=12, color=figures.OTHER_COLOUR, label="minority rows")
            axes.set_title(shape)
            axes.set_aspect("equal", adjustable="datalim")
        figures.levels_and_gains(bottom, summary, "f_beta", self.axis)
