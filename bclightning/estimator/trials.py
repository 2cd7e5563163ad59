"""The folds and the validation rows on which the methods of one call are judged, and the fits that they share."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from bclightning.errors import DataWarning
from bclightning.estimator.problem import Problem
from bclightning.estimator.resized import Resized, at_most
from bclightning.generators import SMOTE, Bootstrap, Perturbed, make_generator
from bclightning.objective import class_logits, sample_losses
from bclightning.rows import Labelled, Rows
from bclightning.scoring.calibration import Calibration, fit_calibration
from bclightning.scoring.selection import balanced_mean
from bclightning.synthesis.augmentation import Augmentation, Synthesis
from bclightning.synthesis.copies import counted_once, find_copies

ENOUGH_HELD_OUT = 200
"""Folds are added until this many rows of the rarest class are held out, validation rows included."""
JUDGED_ROWS = 10_000
"""Choices are made on at most this many held-out rows of each of two classes."""
SHARPNESS = 3.0
"""In an average of like candidates, a weight is exp(−SHARPNESS · held-out rows of the rarest class · loss)."""


class Member(NamedTuple):
    """One of the models that `auto` blends.

    Attributes:
        model: Linear coefficients, or a module from standardised rows to outputs.
        held_out: (held-out rows, outputs).
        synthetic: Whether it trained on synthetic rows.
    """

    name: str
    model: Tensor | nn.Module
    held_out: Tensor
    synthetic: bool = False


class TrialPart:
    """Some training rows, and the rows to predict from them: a fold's, or for the whole, the validation rows.

    Args:
        held: The positions of a fold's rows; `None` for the whole.

    Attributes:
        kept: The positions of the rows to train on.
        held: The rows to predict.
        positions: Where those lie among the training rows followed by the validation rows.
        solutions: What one method leaves for the next.
    """

    def __init__(self, problem: Problem, held: Tensor | None = None) -> None:
        self.problem = problem
        self.is_fold = held is not None
        if held is None:
            self.kept = torch.arange(len(problem.train.labels))
            self.held = problem.validation or problem.train.select(self.kept[:0])
            self.positions = len(self.kept) + torch.arange(len(self.held.labels))
        else:
            self.kept = problem.without(held)
            self.held = problem.train.select(held)
            self.positions = held
        self.solutions: dict[Any, Any] = {}
        self._augmentations: dict[int, tuple[Synthesis, Augmentation]] = {}

    @cached_property
    def copies(self) -> np.ndarray:
        """For each row to predict, the position among those of its first copy with the same label."""
        labels = self.held.labels.numpy()
        if self.is_fold:
            found = None if self.problem.copies is None else self.problem.copies[self.positions.numpy()]
        else:
            found = find_copies(self.held.values.numpy(), labels)
        if found is None:
            return np.arange(len(labels))
        _, first, kinds = np.unique(found * len(self.problem.classes) + labels, return_index=True, return_inverse=True)
        return first[kinds]

    @property
    def distinct_counts(self) -> Tensor:
        """The rows to predict in each class, with the copies of a row counted once."""
        return self.held.labels[np.unique(self.copies)].bincount(minlength=len(self.problem.classes))

    def sample(self, most: int) -> Tensor:
        """Positions of the part's training rows, at most `most` of a class."""
        return self.kept[at_most(self.problem.train.labels[self.kept], most, self.problem.seed)]

    def augmentation(self, synthesis: Synthesis) -> Augmentation:
        """The part's rows with `synthesis`, whose generators are then fitted once for all who ask."""
        if id(synthesis) not in self._augmentations:
            self._augmentations[id(synthesis)] = synthesis, self._augment(synthesis)
        return self._augmentations[id(synthesis)][1]

    def _augment(self, synthesis: Synthesis) -> Augmentation:
        problem = self.problem
        values, labels, weights = problem.train
        rows = Rows(values, values.dtype)
        if self.is_fold:
            rows = rows.select(self.kept)
            labels = labels[self.kept]
            weights = None if weights is None else weights[self.kept]
            synthesis = _for_fold(synthesis, labels, len(values))
        data = Augmentation(rows, labels, problem.classes, synthesis, problem.seed, weights)
        if data.synthetic_counts and (self.is_fold or isinstance(synthesis.generator, str)):
            fewest = min(*data.counts, *map(data.generation_size, data.synthetic_counts))
            data.prototype = _within_reach(data.prototype, fewest, warn=not self.is_fold)
        if self.is_fold:
            try:
                for label in data.synthetic_counts:
                    data.minority_source(label)
            except ValueError:  # the generator has been fitted on the whole, and a fold has too few rows for it
                data.prototype = Perturbed()
        return data

    def resized(self, synthesis: Synthesis, thin: bool) -> Resized:
        """The rows of a linear fit. With `thin`, no more of a class than it takes to compare settings."""
        problem = self.problem
        enough = min(max(2_000_000 // problem.features, 4000), 10_000)
        most = problem.class_rows(enough, rarest_multiple=3) if thin else math.inf
        return Resized(self.augmentation(synthesis), most, quiet=self.is_fold)


class Trials:
    """Held-out rows are those of the folds and then the validation rows. Folds are cut when they are first needed."""

    def __init__(self, problem: Problem, use_folds: bool) -> None:
        self.problem = problem
        self.use_folds = use_folds
        self.whole = TrialPart(problem)
        self.plain = replace(problem.synthesis, generator=None)
        """The synthesis of methods that have none."""

    @cached_property
    def folds(self) -> list[TrialPart]:
        held = self.whole.distinct_counts
        if not self.use_folds or held.min() >= ENOUGH_HELD_OUT:
            return []
        folds = []
        for positions in self.problem.folds():
            folds.append(TrialPart(self.problem, positions))
            held += folds[-1].distinct_counts
            if held.min() >= ENOUGH_HELD_OUT:
                break
        if not folds and self.problem.validation is None and min(self.problem.counts) > 1:
            message = (
                "The rarest class lies in one group, or in the copies of one row, so no fold can hold it out. Default "
                "settings are used, with no calibration. Pass validation rows, or finer groups."
            )
            warnings.warn(message, DataWarning, stacklevel=2)
        return folds

    @property
    def parts(self) -> list[TrialPart]:
        return [*self.folds, self.whole]

    @cached_property
    def labels(self) -> Tensor:
        return torch.cat([part.held.labels for part in self.parts])

    @cached_property
    def positions(self) -> np.ndarray:
        """Of the held-out rows, among the training rows followed by the validation rows."""
        return torch.cat([part.positions for part in self.parts]).numpy()

    @cached_property
    def copies(self) -> np.ndarray | None:
        """For each held-out row, the position among those of its first copy; `None` if none has a copy."""
        starts = np.cumsum([0, *(len(part.copies) for part in self.folds)])
        copies = np.concatenate([start + part.copies for start, part in zip(starts, self.parts, strict=True)])
        return None if (copies == np.arange(len(copies))).all() else copies

    @cached_property
    def weights(self) -> Tensor | None:
        held = [part.held for part in self.parts]
        if all(one.weights is None for one in held):
            return None
        return torch.cat([torch.ones(len(one.labels)) if one.weights is None else one.weights for one in held]).double()

    @cached_property
    def judges(self) -> Labelled:
        """The held-out rows that choices are made on, with their positions among all for `values`."""
        counted = counted_once(Labelled(torch.arange(len(self.labels)), self.labels, self.weights), self.copies)
        if counted.weights is not None:
            counted = counted.select(counted.weights.nonzero()[:, 0])
        return counted.select(at_most(counted.labels, self.problem.class_rows(JUDGED_ROWS), self.problem.seed))

    @cached_property
    def rarest(self) -> int:
        """The judging rows of the rarest class that has some; 0 unless two classes have."""
        counts = self.judges.labels.bincount()
        return int(counts[counts > 0].min()) if counts.count_nonzero() > 1 else 0

    def calibration(self, output: Tensor) -> Calibration:
        """`output` is a model's (held-out rows, outputs), here and below."""
        return fit_calibration(class_logits(output[self.judges.values]), *self.judges[1:])

    def judge(self, output: Tensor, calibration: Calibration | None = None) -> Labelled:
        logits = class_logits(output[self.judges.values])
        logits = logits if calibration is None else calibration.apply(logits)
        return Labelled(sample_losses(logits, self.judges.labels), *self.judges[1:])

    def loss(self, output: Tensor, calibration: Calibration | None = None) -> float:
        return balanced_mean(*self.judge(output, calibration)).value

    def average(self, outputs: Sequence[Tensor]) -> Tensor:
        """A factor for each of like candidates, so that their sum is an average of the best, each at its own scale."""
        calibrations = [self.calibration(output) for output in outputs]
        losses = torch.tensor([self.loss(*pair) for pair in zip(outputs, calibrations, strict=True)]).double()
        shares = losses.nan_to_num(1e9).mul(-SHARPNESS * self.rarest).softmax(0)
        return shares * shares.new_tensor([calibration.scale for calibration in calibrations])

    def average_path(self, path: Tensor, outputs: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The `average` of a linear model over its penalties: of their coefficients, and of their held-out outputs."""
        factors = self.average(outputs)
        return torch.tensordot(factors, path, 1), torch.tensordot(factors, torch.stack(outputs).double(), 1)


def _for_fold(synthesis: Synthesis, labels: Tensor, all_rows: int) -> Synthesis:
    """Sizes that were set for all rows shrink with the fold's training rows, whose `labels` are given."""
    sizes: dict[str, Any] = {}
    for name in ("generation_size", "synthetic_minority", "synthetic_majority"):
        if size := getattr(synthesis, name):
            sizes[name] = max(1, size * len(labels) // all_rows)
    if "generation_size" in sizes:
        sizes["generation_size"] = max(1, min(sizes["generation_size"], int(labels.bincount().max()) - 1))
    return replace(synthesis, **sizes)


def _within_reach(generator: Any, rows: int, warn: bool) -> Any:
    """Lower SMOTE's k to what `rows` allow. A fold, or a generator given by name, has no k for the user to set."""
    generator = make_generator(generator)
    if not isinstance(generator, SMOTE) or rows > generator.k:
        return generator
    if warn:
        used = f"k={rows - 1}" if rows > 1 else "copies of that row"
        message = f"The rarest class has {rows} training rows, too few for k={generator.k}. Using {used}."
        warnings.warn(message, DataWarning, stacklevel=2)
    generator.k = rows - 1
    return generator if rows > 1 else Bootstrap()
