"""One replicate's data, and the families that the studies draw it from."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats

from bclightning.generators import SMOTE
from bclightning.rows import Rows
from bclightning.synthesis.augmentation import Augmentation, Synthesis
from bclightning.synthesis.splits import stratified_split

FAMILIES = {
    "gaussian": stats.norm(),
    "gumbel": stats.gumbel_r(),
    "hyperbolic_secant": stats.hypsecant(),
    "laplace": stats.laplace(),
    "logistic": stats.logistic(),
    "t2": stats.t(2),
    "t4": stats.t(4),
    "t6": stats.t(6),
}
"""Each at location 0 and scale 1."""


class SamplePart(NamedTuple):
    """The training, validation or test rows of a `Sample`."""

    rows: torch.Tensor
    labels: torch.Tensor


class Sample(NamedTuple):
    """Class 1 is the minority. Validation rows serve only to choose the strength of `bc`."""

    train: SamplePart
    validation: SamplePart
    test: SamplePart
    seed: int

    def augment(self, generator: Any, rate: float = 1.0) -> Augmentation:
        """Algorithm 1 with ñ₁ = ⌊rate (n₀ − n₁)⌋, and the recommended n₀g = n₁ and ñ₀ = n₀ − n₁."""
        majority, minority = self.train.labels.bincount().tolist()
        if isinstance(generator, SMOTE):  # class counts are random, and now and then too small for k
            generator = SMOTE(min(generator.k, minority - 1))
        synthesis = Synthesis(generator, synthetic_minority=math.floor(rate * (majority - minority)))
        return Augmentation(Rows(self.train.rows), self.train.labels, (0, 1), synthesis, self.seed)


def labelled(rows: np.ndarray, labels: np.ndarray) -> SamplePart:
    return SamplePart(torch.from_numpy(rows).float(), torch.from_numpy(labels).long())


def split_sample(rows: np.ndarray, labels: np.ndarray, seed: int) -> Sample:
    """A stratified 60/20/20 split."""
    train, validation, test = (labelled(rows[part], labels[part]) for part in stratified_split(labels, seed))
    return Sample(train, validation, test, seed)


def class_labels(majority: int, minority: int) -> np.ndarray:
    return np.repeat([0, 1], [majority, minority])
