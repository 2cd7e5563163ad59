"""What a model says of some rows, in the forms that the metrics read."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

LEAST_PROBABILITY = float(np.finfo(np.float64).eps)
"""A probability of 0 is read as this where its logarithm is needed, as scikit-learn reads it."""


@dataclass(frozen=True)
class Predictions:
    """One model's outputs for some rows.

    Attributes:
        log_probabilities: (rows, classes), which the balanced loss judges.
        ranks: (rows, classes) numbers that order the rows for each class.
        risks: (rows, classes) probabilities at the real prevalence, for the Brier score and calibration.
        predicted: (rows,) the class that each row is given.
    """

    log_probabilities: np.ndarray
    ranks: np.ndarray
    risks: np.ndarray
    predicted: np.ndarray

    @classmethod
    def from_logits(
        cls, logits: Tensor, risk_logits: Tensor | None = None, predicted: Tensor | None = None
    ) -> "Predictions":
        """Unless they are given, the risks are those of `logits`, and a row's class is its most probable one."""
        logits = logits.detach().cpu().double()
        risks = (logits if risk_logits is None else risk_logits.detach().cpu().double()).softmax(1)
        chosen = logits.argmax(1) if predicted is None else predicted.cpu()
        return cls(logits.log_softmax(1).numpy(), log_odds(logits).numpy(), risks.numpy(), chosen.numpy())

    @classmethod
    def from_probabilities(cls, probabilities: np.ndarray, predicted: np.ndarray) -> "Predictions":
        """(rows, classes) probabilities rank the rows themselves, so that equal ones stay tied."""
        return cls(np.log(probabilities.clip(LEAST_PROBABILITY)), probabilities, probabilities, predicted)

    @property
    def classes(self) -> int:
        return self.risks.shape[1]

    def select(self, rows: np.ndarray) -> "Predictions":
        return Predictions(self.log_probabilities[rows], self.ranks[rows], self.risks[rows], self.predicted[rows])


def log_odds(logits: Tensor) -> Tensor:
    """Of each class against the rest, from (rows, classes) logits. Probabilities would tie once they saturate."""
    if logits.shape[1] == 2:
        odds = logits - logits.flip(1)
    else:
        top = logits.argmax(1, keepdim=True)
        log_probabilities = logits.log_softmax(1)
        odds = log_probabilities - log_probabilities.exp().neg().log1p()  # exact for all but the most probable class
        others = logits.scatter(1, top, -torch.inf).logsumexp(1, keepdim=True)
        odds.scatter_(1, top, logits.gather(1, top) - others)
    return odds.nan_to_num(0, 1e300, -1e300)
