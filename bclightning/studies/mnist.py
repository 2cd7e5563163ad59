"""One digit against the other four of 0 to 4, with perturbed copies as synthetic images."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from torch import Tensor

from bclightning.data.mnist import read_mnist
from bclightning.errors import InputError
from bclightning.generators import Perturbed
from bclightning.studies import figures
from bclightning.studies.base import ReplicateScores, Study
from bclightning.studies.claims import ahead
from bclightning.studies.descent import Recipe, fit_together, scores_on_test_rows
from bclightning.studies.samples import Sample, class_labels, split_sample

DIGITS = range(5)
MAJORITY = 4750
MINORITY = 250
METRICS = ("recall", "precision", "accuracy", "fowlkes_mallows", "f1", "mcc", "jaccard")


def draw_sample(images: Tensor, digits: np.ndarray, rare: int, seed: int) -> Sample:
    """Images of the other digits and a few of the `rare` one, as rows of pixels from 0 to 1."""
    rng = np.random.default_rng(seed)
    others = np.flatnonzero(np.isin(digits, DIGITS) & (digits != rare))
    members = np.flatnonzero(digits == rare)
    if len(others) < MAJORITY or len(members) < MINORITY:
        raise InputError(
            f"The study needs {MINORITY} images of digit {rare} and {MAJORITY:,} of the other digits up to 4, but "
            f"found {len(members):,} and {len(others):,}. Set data.root to a folder with MNIST's training files."
        )
    kept = np.concatenate([rng.choice(others, MAJORITY, replace=False), rng.choice(members, MINORITY, replace=False)])
    return split_sample((images[kept].flatten(1) / 255).numpy(), class_labels(MAJORITY, MINORITY), seed)


class Mnist(Study):
    """`root` holds the IDX files. Without it they are downloaded to `cache_dir`."""

    name = "mnist"
    title = "MNIST, digits 0 to 4"
    axis = "rare digit"
    all_settings = ("1", "4")
    metrics = METRICS
    claims = (
        ahead("syn beats raw on the metrics other than precision", sorted({*METRICS} - {"precision"}), "syn vs raw"),
        ahead("bc_paper beats syn on all seven metrics", METRICS, "bc_paper vs syn"),
    )
    together = 1

    def __init__(self, *args: Any, root: str | None = None, cache_dir: str = "cache", **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.root = root
        self.cache_dir = Path(cache_dir)

    @cached_property
    def _images(self) -> tuple[Tensor, np.ndarray]:
        images, digits = read_mnist(self.root, self.cache_dir)
        return images, digits.numpy()

    def simulate(self, setting: str, seeds: Sequence[int]) -> list[ReplicateScores]:
        samples = [draw_sample(*self._images, int(setting), seed) for seed in seeds]
        return scores_on_test_rows(samples, fit_together(samples, Recipe(intercept=True), Perturbed(0.5)))

    def draw(self, figure: Figure, summary: pd.DataFrame) -> None:
        figure.set_figheight(1 + 3 * len(self.settings))
        panels = figure.subplots(len(self.settings), 2, squeeze=False)
        for (left, right), digit in zip(panels, self.settings, strict=True):
            figures.levels(left, summary[summary.setting == digit], METRICS)
            figures.gains(right, summary[summary.setting == digit], METRICS)
            left.set_title(f"Digit {digit} is rare", loc="left")
