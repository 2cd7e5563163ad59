"""Contenders from the full-batch solver: linear heads at their optimum, and `auto`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bclightning.estimator.fitting import CENTRES, Problem, fit_heads
from bclightning.jobs.fitted import FittedMethod, model_for
from bclightning.jobs.partitions import Partition
from bclightning.settings.job import JobSettings

_PERIODS = 20


def solve(inputs: Partition, settings: JobSettings, methods: Sequence[str]) -> dict[str, FittedMethod]:
    data, ones = inputs.augmentation, [1.0] * len(inputs.loaded.classes)
    problem = Problem(
        inputs.train,
        inputs.validation,
        data.classes,
        data.synthesis,
        settings.guards,
        data.seed,
        _fold_groups(inputs),
        inputs.preprocessing.prescaled,
    )
    # An encoder that has seen every training image leaves no fold held out, and it is non-linear already.
    unseen = not settings.encoder.sees_training_rows
    fitted = fit_heads(
        problem,
        methods,
        l2=float(settings.optimizer.l2) if settings.solved and settings.optimizer.l2 != "auto" else None,
        calibrate=settings.calibrate,
        use_folds=unseen,
        centres=CENTRES if unseen else 0,
        private=inputs.loaded.restricted,
    )
    contenders = {}
    for method, fit in fitted.items():
        assert fit.held_out is not None
        contenders[method] = FittedMethod(
            model_for(inputs, method, fit.head, ones),
            fit.held_out,
            ones if method == "auto" else data.class_weights(method),
            fit.calibration,
            fit.strength,
            runaway=fit.runaway,
            shares=fit.shares,
            synthetic_gain=fit.synthetic_gain,
        )
    return contenders


def _fold_groups(inputs: Partition) -> np.ndarray | None:
    """What must stay within one fold: a group's rows, or else rows that are close in time."""
    loaded, train = inputs.loaded, inputs.split.train
    if loaded.groups is not None:
        return pd.factorize(loaded.groups[train])[0]
    if loaded.times is not None:
        return pd.Series(loaded.times[train]).rank(method="min").sub(1).mul(_PERIODS).floordiv(len(train)).to_numpy(int)
    return None
