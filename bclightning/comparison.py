"""The train command's job as a function, for rows in memory."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor, nn

from bclightning.data.memory import as_frame, load_arrays
from bclightning.errors import DataWarning, InputError, listing
from bclightning.generators import GENERATORS
from bclightning.jobs.context import JobContext, Overview
from bclightning.jobs.fitted import Network
from bclightning.jobs.job import run_job
from bclightning.methods import SOLVABLE, TABLE
from bclightning.reports.result import Comparison
from bclightning.settings.fields import read_settings
from bclightning.settings.job import JobSettings


def compare(
    X: Any,
    y: Any,
    methods: Sequence[str] = SOLVABLE,
    generator: Any = "smote",
    rho: float = 1.0,
    seeds: Iterable[int] | int = 0,
    groups: Any = None,
    *,
    network: Network | None = None,
    loss: Callable[[Tensor, Tensor], Tensor] | None = None,
    positive: Any = None,
    folds: int | None = None,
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
        methods: Names from `bclightning.methods.TABLE`. With one that is a loss or a sampler, such as "adjusted" or
            "bc_logits", all heads train in Lightning, so that they are compared on equal terms.
        generator: A name, a `Generator` or an outside object.
        rho: The shrinkage of synthetic rows towards their class centroid; 1 is none.
        seeds: A seed, or several. Each draws its own split, and the methods are paired by seed.
        groups, split, times, sample_weight: A value for each row, as the columns `data.group`, `data.split`,
            `data.time` and `data.weight` hold.
        network: A head of your own, or a function from the number of encoded features to one. Each method trains a
            copy in Lightning, on standardised columns.
        loss: A loss of your own, for the method "custom", which joins the default methods. It is called with
            (rows, classes) logits and (rows,) class indices: 0 is the largest class, and of two, 1 is the positive
            one. Its logits are read as those of balanced classes, which calibration makes them.
        positive: Of two classes, the label that scores and decisions are about. By default, the rarer in training.
        folds: Test every row once, in this many folds. The figures are pooled, and `best` is fitted on all rows.
        categorical, numeric, drop, text: Columns whose kind is not to be detected.
        name: The data's name in the results.
        settings: Any other setting of `train`, with a dict for a group: `decision={"recall": 0.9}`,
            `trainer={"max_epochs": 20}`.

    Returns:
        The table of results, the verdict, and the model that it advises.
    """
    if "data" in settings:
        raise InputError("compare takes the keys under data. as arguments of their own, such as positive= and folds=.")
    if loss is not None and methods is SOLVABLE:
        methods = [*methods, *(name for name, method in TABLE.items() if method.takes_loss)]
    seeds = _seeds(settings.pop("seed", seeds))
    settings |= {
        "methods": [methods] if isinstance(methods, str) else methods,
        "generator": generator,
        "rho": rho,
        "loss": loss,
        "data": {"positive": positive.item() if isinstance(positive, np.generic) else positive, "folds": folds},
    }
    jobs = [read_settings(JobSettings, settings | {"seed": seed}) for seed in seeds]
    if jobs[0].trainer.devices != 1 or (network is not None and jobs[0].model.hidden):
        raise InputError("compare trains one head on one device. Leave out trainer.devices, and model beside network.")
    if network is not None and jobs[0].encoder.finetune:
        raise InputError("network is a head on fixed features. Leave it out to fine-tune, and shape the head by model.")
    kinds = {"categorical": categorical, "numeric": numeric, "drop": drop, "text": text}
    loaded = load_arrays(X, y, name, kinds, group=groups, split=split, time=times, weight=sample_weight)
    if network is not None and not isinstance(X, pd.DataFrame):  # the network expects every column, in its shape
        loaded = replace(loaded, column_kinds=kinds | {"numeric": list(as_frame(X))})
        if np.ndim(X) > 2 and isinstance(network, nn.Module):
            network = nn.Sequential(nn.Unflatten(1, tuple(np.shape(X)[1:])), network)
    context = JobContext(on_start=_warn_of_unused_columns)
    results = (run_job(loaded, replace(job, seed=int(job.seed)), context, network) for job in jobs)
    return Comparison((result for result in results if result is not None), _generator_name(generator))


def _seeds(given: Iterable[int] | int) -> list[int]:
    seeds = list(given) if isinstance(given, Iterable) else [given]
    if not seeds or len(set(seeds)) < len(seeds):
        raise InputError(f"seeds is {seeds}. Give one or more, each once, as in seeds=range(5).")
    return seeds


def _warn_of_unused_columns(overview: Overview) -> None:
    """The command prints how it read each column. Here, only those that are left out unasked are named."""
    if overview.table is None:
        return
    unused: dict[str, list[str]] = {}
    for name, kind in overview.table.kinds.items():
        if name not in overview.table.features and kind not in ("dropped", "embedded"):
            unused.setdefault(kind, []).append(name)
    if unused:
        found = "; ".join(f"{listing(names, 50)} ({kind})" for kind, names in unused.items())
        warnings.warn(
            f"These columns are left out: {found}. Name a column in categorical=, numeric= or text= to use it, or in "
            "drop= to agree.",
            DataWarning,
            stacklevel=2,
        )


def _generator_name(generator: Any) -> str:
    names = {kind: name for name, kind in GENERATORS.items()}
    return generator if isinstance(generator, str) else names.get(type(generator), type(generator).__name__)
