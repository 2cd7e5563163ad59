"""What the steps with synthetic rows share: they measure Δ̂₀, and compare their candidates, on fixed probe rows."""

import math
from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from bclightning.plugin.candidates import CandidateModule, evaluating, to_module
from bclightning.plugin.data import ImbalancedDataModule
from bclightning.plugin.steps.base import TrainingStep
from bclightning.rows import Labelled
from bclightning.synthesis.augmentation import Augmentation
from bclightning.synthesis.diagnostics import RowPair, discrepancy, majority_comparisons

PROBE_ROWS = 256
"""About this many rows of each group are enough."""


class ProbeRows(NamedTuple):
    """Training rows that are scored between the epochs.

    Attributes:
        pairs: The real and synthetic majority rows behind the logged Δ̂₀.
        real: Real rows of each class, on which a rival must beat the first candidate. None if there is no rival.
    """

    pairs: list[RowPair]
    real: Labelled | None = None


class SyntheticStep(TrainingStep):
    """A step whose loss is an `Objective` over real and synthetic rows. It takes `TrainingStep`'s arguments."""

    def __init__(self, module: CandidateModule, data: ImbalancedDataModule) -> None:
        super().__init__(module, data)
        self._chunk_rows = data.evaluation_batch_size

    @abstractmethod
    def logits(self, rows: Tensor, number: int) -> Tensor:
        """Candidate `number`'s (rows, classes) logits, for rows in the space where synthetic ones are made."""

    @abstractmethod
    def probe_rows(self) -> ProbeRows:
        """In that space too."""

    def close_epoch(self, number: int) -> float | None:
        pairs = self.probe_rows().pairs
        if not pairs:
            return None
        return discrepancy(lambda rows: self._score(rows, number), pairs).value

    def training_logits(self) -> list[Labelled] | None:
        real = self.probe_rows().real
        if real is None:
            return None
        numbers = range(len(self.module.strengths))
        return [real._replace(values=self._score(real.values, number).double()) for number in numbers]

    def _choose_probe_rows(self, augmentation: Augmentation, most_rows: int) -> ProbeRows:
        module = self.module
        if not augmentation.rows.dtype.is_floating_point:
            return ProbeRows([])
        pairs = majority_comparisons(augmentation, module.guards.blocks_for(module.method), most_rows)
        if not module.copies:
            return ProbeRows(pairs)
        thinned = [members[:: math.ceil(len(members) / most_rows)] for members in augmentation.members]
        positions = torch.cat(thinned).cpu()
        weights = None if augmentation.weights is None else augmentation.weights[positions]
        return ProbeRows(pairs, Labelled(augmentation.rows.take(positions), augmentation.labels[positions], weights))

    def _score(self, rows: Tensor, number: int) -> Tensor:
        with evaluating(self.module):
            chunks = [self.logits(to_module(self.module, chunk), number) for chunk in rows.split(self._chunk_rows)]
        return torch.cat(chunks).cpu()
