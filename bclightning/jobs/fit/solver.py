"""Methods from the full-batch solver: linear heads at their optimum, and `auto`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bclightning.errors import InputError
from bclightning.estimator.fitting import CENTRES, Problem, fit_heads
from bclightning.jobs.encoded import Encoded
from bclightning.jobs.fitted import FittedMethod, model_for
from bclightning.jobs.partitions import Partition
from bclightning.methods import method_named
from bclightning.settings.job import JobSettings

_PERIODS = 20


def solve(encoded: Encoded, settings: JobSettings, methods: Sequence[str]) -> dict[str, FittedMethod]:
    partition = encoded.partition
    data = encoded.augmentation
    problem = Problem(
        encoded.train,
        encoded.validation,
        data.classes,
        data.synthesis,
        settings.guards,
        data.seed,
        _fold_groups(partition),
        encoded.preprocessing.prescaled,
    )
    # An encoder that has seen every training image leaves no fold held out, and it is non-linear already.
    unseen = not settings.encoder.sees_training_rows
    solutions = fit_heads(
        problem,
        methods,
        l2=float(settings.optimizer.l2) if settings.solved and settings.optimizer.l2 != "auto" else None,
        calibrate=settings.calibrate,
        use_folds=unseen,
        centres=CENTRES if unseen else 0,
        private=partition.loaded.restricted,
        hold_out=True,
    )
    given_rows = np.concatenate([partition.split.train, partition.split.val])
    balanced = [1.0] * len(data.classes)
    fitted = {}
    for method, solution in solutions.items():
        if solution.held_out is None or solution.held_out_rows is None:
            raise InputError(
                "The rare class has too few rows or groups to hold any out within a fold's training rows. Add some, "
                "raise data.folds, or leave it out."
            )
        fitted[method] = FittedMethod(
            model_for(encoded, method, solution.head, balanced),
            encoded,
            solution.held_out,
            given_rows[solution.held_out_rows],
            balanced if method_named(method).blends else data.class_weights(method),
            solution.calibration,
            solution.strength,
            runaway=solution.runaway,
            shares=solution.shares,
            synthetic_gain=solution.synthetic_gain,
        )
    return fitted


def _fold_groups(partition: Partition) -> np.ndarray | None:
    """What must stay within one inner fold: a group's rows, or else rows that are close in time."""
    loaded = partition.loaded
    train = partition.split.train
    if loaded.groups is not None:
        return pd.factorize(loaded.groups[train])[0]
    if loaded.times is not None:
        return pd.Series(loaded.times[train]).rank(method="min").sub(1).mul(_PERIODS).floordiv(len(train)).to_numpy(int)
    return None
