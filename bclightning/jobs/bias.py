"""How biased the synthetic rows are for each of a job's models."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bclightning.jobs.encoded import Encoded
from bclightning.jobs.fitted import FittedMethod
from bclightning.rows import CHUNK_VALUES
from bclightning.settings.job import JobSettings
from bclightning.synthesis import diagnostics
from bclightning.synthesis.diagnostics import RowPair

_DEFAULT_CAP = 4.0
_ROWS_OF_ALL_CLASSES = 50_000
"""Many classes share this many rows of each kind, since all of them and their logits are held at once."""
_FEWEST_ROWS = 50


class Bias(NamedTuple):
    """One model's Δ̂₀ and Δ̂₁.

    Attributes:
        figures: Columns of results.csv. They are NaN where no synthetic rows can be made.
        majority: The rows behind Δ̂₀.
        minority: The rows behind Δ̂₁.
    """

    figures: dict[str, float]
    majority: list[RowPair]
    minority: list[RowPair]


def measure_bias(fitted: Mapping[str, FittedMethod], settings: JobSettings) -> dict[str, Bias]:
    """Methods that share their features are measured on the same synthetic rows."""
    drawn: dict[int, _SyntheticRows] = {}
    measured = {}
    for name, one in fitted.items():
        majority: list[RowPair] = []
        minority: list[RowPair] = []
        if one.method.synthesises or not settings.encoder.finetune:
            if id(one.encoded) not in drawn:
                drawn[id(one.encoded)] = _SyntheticRows(one.encoded)
            rows = drawn[id(one.encoded)]
            majority = rows.majority(settings.guards.blocks_for(name))
            minority = rows.minority() if majority else []
        predict = diagnostics.memoised(one.as_trained)
        figures = diagnostics.diagnose(predict, majority, minority, settings.guards.loss_cap or _DEFAULT_CAP)
        # The validation minority is new to the model too, so its Δ̂₁ also holds the model's overfitting.
        unseen = [_with_validation_rows(pair, one.encoded) for pair in minority]
        validated = diagnostics.discrepancy(predict, [pair for pair in unseen if len(pair.real)])
        figures |= {"delta1_validation": validated.value, "delta1_validation_se": validated.std_error}
        measured[name] = Bias(figures, majority, minority)
    return measured


class _SyntheticRows:
    """The pairs of real and synthetic rows of one set of features, each drawn once."""

    def __init__(self, encoded: Encoded) -> None:
        self.data = encoded.augmentation
        by_width = int(np.clip(CHUNK_VALUES // encoded.features.shape[1], 2000, 20_000))
        by_classes = max(_FEWEST_ROWS, _ROWS_OF_ALL_CLASSES // (len(self.data.counts) - 1))
        self.most_rows = min(by_width, by_classes)
        self.units = encoded.units_of(encoded.partition.split.train)
        self._majority: dict[int | None, list[RowPair]] = {}
        self._minority: list[RowPair] | None = None

    def majority(self, max_blocks: int | None) -> list[RowPair]:
        if max_blocks not in self._majority:
            self._majority[max_blocks] = diagnostics.majority_comparisons(
                self.data, max_blocks, self.most_rows, self.units
            )
        return self._majority[max_blocks]

    def minority(self) -> list[RowPair]:
        if self._minority is None:
            self._minority = diagnostics.minority_comparisons(self.data, self.most_rows, self.units)
        return self._minority


def _with_validation_rows(pair: RowPair, encoded: Encoded) -> RowPair:
    own = encoded.validation.labels == pair.label
    rows = encoded.partition.split.val[own.numpy()]
    return pair._replace(
        real=encoded.validation.values[own],
        real_weights=encoded.partition.weights_of(rows),
        real_units=encoded.partition.groups_of(rows),
    )
