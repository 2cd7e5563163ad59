"""Two Gaussians that mirror each other, and a generator that is equally wrong about both, so that Δ₁ = Δ₀."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from scipy import stats
from torch import Tensor

from bclightning.generators import Gaussian
from bclightning.generators.base import FitContext
from bclightning.methods import OBJECTIVES
from bclightning.objective import Guards, bias_corrected_loss, class_logits, sample_losses
from bclightning.studies import figures
from bclightning.studies.base import ReplicateScores, Study
from bclightning.studies.claims import matches
from bclightning.studies.descent import Recipe, fit_together, scores_on_test_rows
from bclightning.studies.samples import Sample, SamplePart, class_labels, labelled
from bclightning.studies.summary import publish, select
from bclightning.synthesis.batches import Batches

MEAN = np.array([1.0, 0.5])
COVARIANCE = np.array([[1.0, 0.3], [0.3, 1.0]])
BEST = 2 * np.linalg.solve(COVARIANCE, MEAN)
"""The coefficients with the least balanced risk. The biases are measured for this model."""

MAJORITY = 1900
MINORITY = 100
TEST_ROWS = 2000
RECIPE = Recipe(rate=1.0)
RHOS = ("0", "0.25", "0.5", "0.75")


class ShrunkMean(Gaussian):
    """A Gaussian fit whose mean is multiplied by `rho`. Unlike centroid shrinkage, it keeps the spread."""

    def __init__(self, rho: float) -> None:
        super().__init__()
        self.rho = rho

    def _fit(self, rows: Tensor, context: FitContext) -> None:
        super()._fit(rows, context)
        self.mean *= self.rho


def exact_bias(rho: float) -> float:
    """Δ₀ = Δ₁ by quadrature: in either class the margin of a row is normal, and only its mean shrinks."""
    centre = BEST @ MEAN
    spread = np.sqrt(BEST @ COVARIANCE @ BEST)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    real, synthetic = (np.logaddexp(0, -(mean + spread * nodes)) for mean in (centre, rho * centre))
    return float(np.average(real - synthetic, weights=weights))


def draw_sample(seed: int) -> Sample:
    rng = np.random.default_rng(seed)

    def part(majority: int, minority: int) -> SamplePart:
        labels = class_labels(majority, minority)
        noise = stats.multivariate_normal(cov=COVARIANCE).rvs(len(labels), random_state=rng)
        return labelled(noise + np.outer(2 * labels - 1, MEAN), labels)

    return Sample(part(MAJORITY, MINORITY), part(MAJORITY // 3, MINORITY // 3), part(TEST_ROWS, TEST_ROWS), seed)


def _best_losses(rows: Tensor, labels: Tensor) -> Tensor:
    return sample_losses(class_logits(rows @ torch.from_numpy(BEST).to(rows)), labels)


class Toy(Study):
    name = "toy"
    title = "Reflection example"
    axis = "rho"
    all_settings = RHOS
    metrics = ("bias", "bias_gap", "balanced_bce")
    published = publish(  # what the paper derives, as it prints no numbers here
        RHOS,
        {("bias", side): [exact_bias(float(rho)) for rho in RHOS] for side in ("delta0", "delta1")}
        | {("bias_gap", "delta1_minus_delta0"): [0.0] * len(RHOS)},
    )
    claims = (
        matches(
            "Both classes' synthetic rows have the bias that follows from the formula", "bias", ("delta0", "delta1")
        ),
        matches("The two biases are equal", "bias_gap", "delta1_minus_delta0"),
    )

    def simulate(self, setting: str, seeds: Sequence[int]) -> list[ReplicateScores]:
        samples = [draw_sample(seed) for seed in seeds]
        generator = ShrunkMean(float(setting))
        scores = scores_on_test_rows(samples, fit_together(samples, RECIPE, generator))
        return [own | self._biases(sample, generator) for sample, own in zip(samples, scores, strict=True)]

    def _biases(self, sample: Sample, generator: ShrunkMean) -> ReplicateScores:
        """Δ̂₀ as in training, and Δ̂₁ with test rows for the minority rows that training never sees."""
        batch = Batches(sample.augment(generator), "bc_paper", Guards()).batch(0, 0)
        *real, synthetic, correction, majority = _best_losses(batch.inputs, batch.labels).split(batch.sizes)
        delta0 = float(bias_corrected_loss(torch.cat(real), synthetic, correction, majority).delta0)
        delta1 = float(_best_losses(*sample.test)[sample.test.labels == 1].mean() - synthetic.mean())
        return {
            "delta0": {"bias": delta0},
            "delta1": {"bias": delta1},
            "delta1_minus_delta0": {"bias_gap": delta1 - delta0},
        }

    def draw(self, figure: Figure, summary: pd.DataFrame) -> None:
        left, right = figure.subplots(1, 2)
        figures.intervals(left, select(summary, "bias", ("delta0", "delta1")))
        figures.levels(right, summary, "balanced_bce", OBJECTIVES)
        left.set(xlabel=self.axis, ylabel="Loss on real rows minus loss on synthetic rows")
        right.set(xlabel=self.axis)
