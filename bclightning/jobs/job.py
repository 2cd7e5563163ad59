"""The job: one data set and one seed in, every method fitted and compared."""

from collections.abc import Mapping, Sequence

import numpy as np
from torch import Tensor

from bclightning.data.loaded import Loaded
from bclightning.distributed import decided_by_first, is_first
from bclightning.jobs.checks import check_job
from bclightning.jobs.context import JobContext
from bclightning.jobs.evaluation import Evaluation
from bclightning.jobs.fit import fit_methods
from bclightning.jobs.fitted import FittedMethod, Network
from bclightning.jobs.partitions import Partition, partitions
from bclightning.jobs.result import JobResult
from bclightning.jobs.row_scores import RowScores, load_scores, save_scores
from bclightning.jobs.verdict import Evidence
from bclightning.objective import sample_losses
from bclightning.settings.job import JobSettings


def run_job(
    loaded: Loaded, settings: JobSettings, context: JobContext | None = None, network: Network | None = None
) -> JobResult | None:
    """Fit each method on each partition of the rows, and compare them. All ranks call this; the first gets the result.

    Args:
        context: A terminal and a cache. Without one, nothing is printed or written.
        network: The user's own head.
    """
    context = context or JobContext()
    check_job(loaded, settings)
    chooses_by_folds = network is None and settings.solved and not settings.encoder.sees_training_rows
    partition, *folds = partitions(loaded, settings, needs_validation=not chooses_by_folds)
    context.say(_class_sizes(partition.loaded, settings))
    fitted = fit_methods(partition, settings, context, network)
    fold_scores = [_test_fold(fold, settings, context, network) for fold in folds]
    if not is_first():
        return None
    first = next(iter(fitted.values()))
    if folds:
        scores = {method: RowScores.pooled([fold[method] for fold in fold_scores]) for method in fitted}
        held_out = {method: one.balanced for method, one in scores.items()}
        held_out_rows = np.arange(len(loaded.labels))
    else:
        scores = _test(fitted, partition)
        held_out = {method: one.held_out.values for method, one in fitted.items()}
        held_out_rows = first.held_out_rows
    trains_layers = settings.encoder.finetune or bool(settings.model.hidden) or network is not None
    return JobResult(
        partition,
        settings,
        fitted,
        _evidence(fitted, held_out, held_out_rows, trains_layers),
        Evaluation(first.encoded, scores),
        _fold_numbers(folds) if folds else None,
    )


def _class_sizes(loaded: Loaded, settings: JobSettings) -> str:
    """It names the positive class where that is not simply the smaller one."""
    counts = np.bincount(loaded.labels)
    sizes = [f"{name} ({count:,})" for name, count in zip(loaded.classes, counts, strict=True)]
    if len(sizes) > 20:
        sizes[8:-8] = [f"{len(sizes) - 16:,} more"]
    line = f"Classes: {', '.join(sizes)}"
    if len(counts) == 2 and (settings.positive is not None or counts[1] >= counts[0]):
        line += f". The positive class is {loaded.classes[1]}."
    return line


def _test(fitted: Mapping[str, FittedMethod], partition: Partition) -> dict[str, RowScores]:
    return {method: RowScores.of(one, partition.split.test) for method, one in fitted.items()}


def _test_fold(
    fold: Partition, settings: JobSettings, context: JobContext, network: Network | None
) -> dict[str, RowScores]:
    """Only a fold's scores are kept. Those that an interrupted attempt left are taken up."""
    assert fold.fold is not None
    context = context.for_fold(fold.fold)
    file = context.resume_dir and context.resume_dir / "test-scores.pt"
    earlier = load_scores(file) if file and is_first() else None
    if decided_by_first(lambda: earlier is not None):
        context.say(f"Fold {fold.fold} of {settings.folds} is finished already.")
        return earlier or {}
    context.say(f"Fold {fold.fold} of {settings.folds}")
    scores = _test(fit_methods(fold, settings, context, network), fold)
    if file and is_first():
        save_scores(scores, file)
    return scores


def _fold_numbers(folds: Sequence[Partition]) -> np.ndarray:
    numbers = np.zeros(len(folds[0].loaded.labels), dtype=int)
    for fold in folds:
        numbers[fold.split.test] = fold.fold
    return numbers


def _evidence(
    fitted: Mapping[str, FittedMethod], logits: Mapping[str, Tensor], rows: np.ndarray, trains_layers: bool
) -> Evidence:
    """From each method's balanced `logits` for `rows`. Copies of a row are one unit, as the rows of a group are."""
    encoded = next(iter(fitted.values())).encoded
    partition = encoded.partition
    labels = partition.labels_of(rows)
    return Evidence.of(
        {method: sample_losses(own, labels) for method, own in logits.items()},
        labels,
        partition.weights_of(rows),
        encoded.units_of(rows),
        synthesised=bool(encoded.augmentation.synthetic_counts),
        synthetic_gains={method: one.synthetic_gain for method, one in fitted.items()},
        one_random_fit=trains_layers,
    )
