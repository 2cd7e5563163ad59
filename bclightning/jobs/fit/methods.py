"""Fitting all of a job's methods on one partition, each in the way that its settings ask for."""

from dataclasses import replace

import torch

from bclightning.data.tables import TableEncoder, warn_of_leaks
from bclightning.distributed import is_first
from bclightning.jobs.context import JobContext, Overview
from bclightning.jobs.encoded import Encoded
from bclightning.jobs.fit.shared import encode
from bclightning.jobs.fit.solver import solve
from bclightning.jobs.fitted import FittedMethod, Network
from bclightning.jobs.partitions import Partition
from bclightning.methods import method_named
from bclightning.scoring.selection import choose
from bclightning.settings.job import JobSettings

BLEND_RIVALS = ("weighted", "syn", "bc")
"""In a job that trains in Lightning, the heads that may take the blend's place."""


def fit_methods(
    partition: Partition, settings: JobSettings, context: JobContext, network: Network | None = None
) -> dict[str, FittedMethod]:
    """Each method's model, with its threshold. All ranks call this, and only the first one gets the models."""
    if settings.encoder.finetune:
        fitted = _fine_tune(partition, settings, context)
    else:
        fitted = _fit_heads(partition, settings, context, network)
    if not is_first():
        return {}
    return {name: fitted[name].deciding(settings.decision) for name in settings.methods}


def _fine_tune(partition: Partition, settings: JobSettings, context: JobContext) -> dict[str, FittedMethod]:
    from bclightning.jobs.fit.network import FineTuning  # Lightning takes seconds to import
    from bclightning.jobs.fit.trained import warn_if_cut_short

    with torch.random.fork_rng(devices=[]):
        tuning = FineTuning(partition, settings, context)
        _start(partition, partition.sizes, tuning.preprocessing.table, context)
        fitted = {name: tuning.train(name) for name in settings.methods}
    warn_if_cut_short(fitted.values())
    return fitted


def _fit_heads(
    partition: Partition, settings: JobSettings, context: JobContext, network: Network | None
) -> dict[str, FittedMethod]:
    encoded = encode(partition, settings, context)
    _start(partition, encoded.sizes, encoded.preprocessing.table, context)
    if network is not None or not settings.solved:
        return _train_heads(encoded, settings, context, network)
    encoded.augmentation.warn_of_identical_rows()
    return solve(encoded, settings, settings.methods) if is_first() else {}


def _start(partition: Partition, sizes: dict[str, int], table: TableEncoder | None, context: JobContext) -> None:
    """Say what is known before the first fit. A fold has nothing to add."""
    if partition.fold is not None:
        return
    loaded = partition.loaded
    context.on_start(Overview(loaded.name, sizes, table))
    if table is not None:
        warn_of_leaks(loaded.rows, table, loaded.labels, partition.counted.train)


def _train_heads(
    encoded: Encoded, settings: JobSettings, context: JobContext, network: Network | None
) -> dict[str, FittedMethod]:
    from bclightning.jobs.fit.heads import train_heads  # Lightning takes seconds to import
    from bclightning.jobs.fit.trained import warn_if_cut_short

    blends = [name for name in settings.methods if method_named(name).blends]
    asked = [name for name in settings.methods if name not in blends]
    needed = list(dict.fromkeys([*asked, *BLEND_RIVALS])) if blends else asked
    with torch.random.fork_rng(devices=[]):
        fitted = train_heads(encoded, settings, needed, context, network)
    warn_if_cut_short(fitted[name] for name in asked)
    if blends and is_first():
        for name, blend in solve(encoded, settings, blends).items():
            fitted[name] = _blend_or_head(blend, [fitted[rival] for rival in BLEND_RIVALS])
    return fitted


def _blend_or_head(blend: FittedMethod, heads: list[FittedMethod]) -> FittedMethod:
    """The blend, unless one of the job's own heads clearly beats it on the rows that both have held out."""
    partition = blend.encoded.partition
    rows = partition.split.val
    candidates = [replace(blend, held_out=partition.labelled(blend.logits_of(rows), rows), held_out_rows=rows)]
    for head in heads:
        model = replace(head.model, method=blend.model.method)
        candidates.append(replace(head, model=model, shares={head.model.method: 1.0}, runaway=False))
    losses = [candidate.losses for candidate in candidates]
    weights = partition.weights_of(rows)
    return candidates[choose(losses, partition.labels_of(rows), weights=weights, groups=blend.encoded.units_of(rows))]
