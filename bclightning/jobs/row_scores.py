"""What the models say about the test rows, pooled over folds."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bclightning.files import write_torch
from bclightning.jobs.fitted import FittedMethod
from bclightning.scoring.priors import shift_logits


class RowScores(NamedTuple):
    """One method's output for some rows. Each row may come from another fold's model, so nothing is left to derive.

    Attributes:
        rows: (rows,) positions in the data.
        balanced: (rows, classes) logits for balanced classes.
        scored: The logits that the losses judge, as in `FittedMethod.scored`.
        uncalibrated: The same without the calibration.
        risk: The logits at the training prevalence.
        predicted: (rows,) classes, by the model's threshold.
    """

    rows: Tensor
    balanced: Tensor
    scored: Tensor
    uncalibrated: Tensor
    risk: Tensor
    predicted: Tensor

    @classmethod
    def of(cls, fitted: FittedMethod, rows: np.ndarray) -> "RowScores":
        balanced = fitted.logits_of(rows)
        prevalence = fitted.model.prevalence
        return cls(
            rows=torch.tensor(rows),
            balanced=balanced,
            scored=fitted.scored(balanced),
            uncalibrated=fitted.scored(fitted.calibration.undo(balanced)),
            risk=shift_logits(balanced, [1.0] * len(prevalence), prevalence),
            predicted=fitted.model.decide(balanced),
        )

    @classmethod
    def pooled(cls, parts: Sequence["RowScores"]) -> "RowScores":
        """All rows of `parts`, in the data's order."""
        joined = cls(*map(torch.cat, zip(*parts, strict=True)))
        return joined._select(joined.rows.argsort())

    def within(self, rows: np.ndarray) -> "RowScores":
        return self._select(torch.isin(self.rows, torch.tensor(rows)))

    def _select(self, index: Tensor) -> "RowScores":
        return RowScores(*(values[index] for values in self))


def save_scores(scores: dict[str, RowScores], file: Path) -> None:
    write_torch(file, {method: one._asdict() for method, one in scores.items()})


def load_scores(file: Path) -> dict[str, RowScores] | None:
    """None if the file is missing or damaged: the fold is then fitted again."""
    try:
        return {method: RowScores(**one) for method, one in torch.load(file, weights_only=True).items()}
    except Exception:  # torch.load has no error type of its own
        return None
