"""A partition's rows as the features that a head takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from bclightning.jobs.context import JobContext
from bclightning.jobs.partitions import Partition
from bclightning.models.bounds import Bounds
from bclightning.models.preprocessing import Preprocessing
from bclightning.rows import Labelled, Rows
from bclightning.settings.job import JobSettings
from bclightning.synthesis.augmentation import Augmentation, Synthesis
from bclightning.synthesis.copies import fold_units


@dataclass(frozen=True)
class Encoded:
    """Every row of a partition, through one `Preprocessing`.

    Methods that only fit a head share one, with its fitted generators. A method that trains its backbone has its own.

    Attributes:
        features: (rows, width), what `preprocessing` gives for each row of `partition.loaded`.
        synthesis: How synthetic rows are made of these features, for a method that wants any.
        bounded: Whether models limit each feature to about its training range.
    """

    partition: Partition
    preprocessing: Preprocessing
    features: Tensor
    synthesis: Synthesis
    seed: int
    bounded: bool

    @classmethod
    def of(
        cls,
        partition: Partition,
        preprocessing: Preprocessing,
        features: Tensor,
        settings: JobSettings,
        context: JobContext,
    ) -> "Encoded":
        one_hot_groups = () if preprocessing.table is None else preprocessing.table.one_hot_groups
        synthesis = synthesis_of(settings, context, one_hot_groups)
        # Bounds are made of training values, which a model of restricted data may not hold.
        bounded = settings.calibrate and not partition.loaded.restricted and not settings.encoder.finetune
        return cls(partition, preprocessing, features, synthesis, settings.seed, bounded)

    @cached_property
    def train(self) -> Labelled:
        rows = self.partition.split.train
        return self.partition.labelled(self.features[rows], rows)

    @cached_property
    def validation(self) -> Labelled:
        """Within the `bounds`, so that no wild row makes a choice."""
        rows = self.partition.split.val
        features = self.features[rows]
        return self.partition.labelled(features if self.bounds is None else self.bounds.apply(features), rows)

    @cached_property
    def bounds(self) -> Bounds | None:
        return Bounds.around(self.train.values, self.train.weights) if self.bounded else None

    @cached_property
    def augmentation(self) -> Augmentation:
        names = list(map(str, self.partition.loaded.classes))
        features, labels, weights = self.train
        return Augmentation(Rows(features), labels, names, self.synthesis, self.seed, weights)

    def units_of(self, rows: np.ndarray) -> Tensor | None:
        """A number for each of `rows`, shared within a group and among copies. None if each row stands alone."""
        groups = self.partition.groups_of(rows)
        labels = self.partition.loaded.labels[rows]
        units = fold_units(self.features[rows].numpy(), labels, None if groups is None else groups.numpy())
        return None if units is None else torch.from_numpy(units).long()

    @property
    def sizes(self) -> dict[str, int]:
        """Those of the partition, and of the paper's synthetic, generation and correction sets."""
        data = self.augmentation
        rarest = data.counts.index(min(data.counts))
        return self.partition.sizes | {
            "n1_synthetic": sum(data.synthetic_counts.values()),
            "n0_generation": data.generation_size(rarest),
            "n0_synthetic": data.synthetic_majority(rarest),
            "n0_correction": max(data.counts) - data.generation_size(rarest),
        }


def synthesis_of(settings: JobSettings, context: JobContext, one_hot_groups: Sequence[Sequence[int]] = ()) -> Synthesis:
    return Synthesis(
        settings.generator,
        settings.rho,
        settings.generation_size,
        settings.synthetic_minority,
        settings.synthetic_majority,
        one_hot_groups,
        context.remember("generators"),
    )
