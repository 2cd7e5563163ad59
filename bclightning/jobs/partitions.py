"""From loaded data to what every method of a job shares: the split, the features and the groups of rows."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from bclightning.data.loaded import Loaded
from bclightning.data.tables import warn_of_leaks
from bclightning.errors import DataWarning, InputError
from bclightning.generators import make_generator
from bclightning.jobs.context import JobContext
from bclightning.jobs.features import featurize, row_hashes
from bclightning.models.bounds import Bounds
from bclightning.models.preprocessing import Preprocessing
from bclightning.rows import Labelled, Rows
from bclightning.settings.job import JobSettings
from bclightning.synthesis.augmentation import Augmentation, Synthesis
from bclightning.synthesis.splits import Split, check_split, named_split, stratified_split, time_split


@dataclass(frozen=True)
class Partition:
    loaded: Loaded
    split: Split
    preprocessing: Preprocessing
    features: Tensor
    train: Labelled
    validation: Labelled
    test: Labelled
    augmentation: Augmentation
    bounds: Bounds | None
    """Of every model, if they are calibrated. The validation rows are within them already."""

    @property
    def prevalence(self) -> list[float]:
        """Each class's share of the training rows, or of their weight."""
        totals = torch.bincount(self.train.labels, self.train.weights).double()
        return (totals / totals.sum()).tolist()


def prepare(loaded: Loaded, settings: JobSettings, context: JobContext) -> Partition:
    make_generator(settings.generator)  # a wrong name should not wait for the encoder
    if settings.decision and len(loaded.classes) > 2:
        raise InputError(f"A decision needs two classes, and the data has {len(loaded.classes)}. Leave decision out.")
    sizes = [f"{name} ({count:,})" for name, count in zip(loaded.classes, np.bincount(loaded.labels), strict=True)]
    context.say(f"Classes: {', '.join(sizes)}")
    split = _split(loaded, settings)
    preprocessing, features = featurize(loaded, split, settings, context)
    if preprocessing.table is not None:
        warn_of_leaks(loaded.rows, preprocessing.table, loaded.labels, split.train)
    _warn_of_duplicates(features, split)
    labels = torch.tensor(loaded.labels, dtype=torch.int64)
    weights = None if loaded.weights is None else torch.tensor(loaded.weights, dtype=torch.float64)
    train, validation, test = (
        Labelled(features[rows], labels[rows], None if weights is None else weights[rows]) for rows in split
    )
    # Bounds are made of training values, which a model of restricted data may not hold.
    bounds = Bounds.around(train.values, train.weights) if settings.calibrate and not loaded.restricted else None
    if bounds is not None:
        validation = validation._replace(values=bounds.apply(validation.values))
    synthesis = Synthesis(
        settings.generator,
        settings.rho,
        settings.generation_size,
        settings.synthetic_minority,
        settings.synthetic_majority,
        () if preprocessing.table is None else preprocessing.table.one_hot_groups,
        context.remember("generators"),
    )
    names = list(map(str, loaded.classes))
    augmentation = Augmentation(Rows(train.values), train.labels, names, synthesis, settings.seed, train.weights)
    return Partition(loaded, split, preprocessing, features, train, validation, test, augmentation, bounds)


def _split(loaded: Loaded, settings: JobSettings) -> Split:
    if loaded.split is not None and loaded.times is not None:
        raise InputError(
            "data.split and data.time each choose the test rows. Keep one, and put the other in data.drop."
        )
    if loaded.split is not None:
        split = named_split(loaded.split, loaded.labels, settings.seed, loaded.groups)
    elif loaded.times is not None:
        split = time_split(loaded.times, settings.fractions, loaded.groups)
    else:
        split = stratified_split(loaded.labels, settings.seed, settings.fractions, loaded.groups)
    check_split(split, loaded.labels, loaded.classes, loaded.weights)
    if not (len(split.val) and len(split.test)):
        sizes = "{:,} training, {:,} validation and {:,} test rows".format(*map(len, split))
        raise InputError(f"The split has {sizes}. Each part needs some: add rows or groups, or change data.split.")
    return split


def _warn_of_duplicates(features: Tensor, split: Split) -> None:
    hashes = pd.Series(row_hashes(pd.DataFrame(features.numpy(), copy=False)).numpy())
    held_out = np.concatenate([split.val, split.test])
    if repeated := int(hashes.iloc[held_out].isin(hashes.iloc[split.train]).sum()):
        warnings.warn(
            f"{repeated:,} of {len(held_out):,} validation and test rows are duplicates of training rows, which can "
            "flatter the results. If they are the same cases, remove them or set data.group.",
            DataWarning,
            stacklevel=2,
        )
