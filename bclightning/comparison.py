"""The train command's job as a function, for rows in memory."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from torch import nn

from bclightning.data.memory import as_frame, load_arrays
from bclightning.errors import InputError
from bclightning.generators import GENERATORS
from bclightning.jobs.job import run_job
from bclightning.methods import SOLVABLE
from bclightning.reports.result import Comparison
from bclightning.settings.fields import read_settings
from bclightning.settings.job import JobSettings

if TYPE_CHECKING:
    from bclightning.jobs.fit.heads import Network


def compare(
    X: Any,
    y: Any,
    methods: Sequence[str] = SOLVABLE,
    generator: Any = "smote",
    rho: float = 1.0,
    seeds: Iterable[int] | int = 0,
    groups: Any = None,
    *,
    network: "Network | None" = None,
    split: Any = None,
    times: Any = None,
    sample_weight: Any = None,
    categorical: Sequence[str] = (),
    numeric: Sequence[str] = (),
    drop: Sequence[str] = (),
    text: Sequence[str] = (),
    name: str = "data",
    **settings: Any,
) -> Comparison:
    """Split the rows, fit each method and compare them, as `train +experiment=table` does. Nothing is written.

    Args:
        X: An array, or a DataFrame as it is: categories, missing values and all.
        y: Labels of any type.
        generator: A name, a `Generator` or an outside object.
        seeds: A seed, or several. Each draws its own split, and the methods are paired by seed.
        groups, split, times, sample_weight: A value for each row, as the columns `data.group`, `data.split`,
            `data.time` and `data.weight` hold.
        network: A head of your own, or a function from the number of encoded features to one. Each method trains a
            copy in Lightning, on standardised columns.
        categorical, numeric, drop, text: Columns whose kind is not to be detected.
        name: The data's name in the results.
        settings: Any other setting of `train`, with a dict for a group: `decision={"recall": 0.9}`,
            `trainer={"max_epochs": 20}`.
    """
    if "seed" in settings:
        seeds = settings.pop("seed")
    seeds = list(seeds) if isinstance(seeds, Iterable) else [seeds]
    if not seeds or len(set(seeds)) < len(seeds):
        raise InputError(f"seeds is {seeds}. Give one or more, each once, as in seeds=range(5).")
    given = settings | {
        "methods": [methods] if isinstance(methods, str) else methods,
        "generator": generator,
        "rho": rho,
    }
    jobs = [read_settings(JobSettings, given | {"seed": seed}) for seed in seeds]
    if jobs[0].trainer.devices != 1 or (network is not None and jobs[0].model.hidden):
        raise InputError("compare trains one head on one device. Leave out trainer.devices, and model beside network.")
    kinds = {"categorical": categorical, "numeric": numeric, "drop": drop, "text": text}
    loaded = load_arrays(X, y, name, kinds, group=groups, split=split, time=times, weight=sample_weight)
    if network is not None and not isinstance(X, pd.DataFrame):  # the network expects every column, in its shape
        loaded = replace(loaded, column_kinds=kinds | {"numeric": list(as_frame(X))})
        if np.ndim(X) > 2 and isinstance(network, nn.Module):
            network = nn.Sequential(nn.Unflatten(1, tuple(np.shape(X)[1:])), network)
    outcomes = (run_job(loaded, replace(job, seed=int(job.seed)), network=network) for job in jobs)
    return Comparison((outcome for outcome in outcomes if outcome is not None), _generator_name(generator))


def _generator_name(generator: Any) -> str:
    names = {kind: name for name, kind in GENERATORS.items()}
    return generator if isinstance(generator, str) else names.get(type(generator), type(generator).__name__)
