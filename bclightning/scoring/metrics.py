"""Test metrics, from logits."""

import math

import torch
from sklearn.metrics import average_precision_score, roc_auc_score
from torch import Tensor
from torch.nn import functional

from bclightning.objective import sample_losses
from bclightning.scoring.selection import balanced_mean


def classification_metrics(
    logits: Tensor,
    labels: Tensor,
    minority: int = 1,
    beta: float = 2.0,
    *,
    weights: Tensor | None = None,
    predicted: Tensor | None = None,
) -> dict[str, float]:
    """Score (rows, classes) logits. Unless `predicted` gives each row's class, it is the most probable one.

    With two classes, one-class figures (recall, precision, ...) are those of `minority`; with more, they are
    means over the classes. Fowlkes-Mallows is the classification form, sqrt(precision · recall).
    """
    logits, labels = logits.detach().cpu().double(), labels.cpu()
    classes, mass = logits.shape[1], torch.ones_like(logits[:, 0]) if weights is None else weights.cpu().double()
    scored = [minority] if classes == 2 else list(range(classes))
    cells = labels * classes + (logits.argmax(1) if predicted is None else predicted)
    confusion = torch.bincount(cells, mass, classes**2).view(classes, classes)
    hits, actual, called = confusion.diagonal(), confusion.sum(1), confusion.sum(0)
    recall, precision = hits / actual, hits / called
    errors = mass @ (logits.softmax(1) - functional.one_hot(labels, classes)).square() / mass.sum()
    roc_auc, average_precision = torch.stack([_ranking(logits, labels, mass, c) for c in scored]).nanmean(0)

    def over_classes(values: Tensor) -> Tensor:
        return values[scored].nan_to_num().mean()

    metrics = {
        "roc_auc": roc_auc,
        "average_precision": average_precision,
        "balanced_accuracy": recall.nanmean(),
        "g_mean": recall.log().nanmean().exp(),
        "brier": over_classes(errors),
        "recall": over_classes(recall),
        "precision": over_classes(precision),
        "accuracy": hits.sum() / mass.sum(),
        "f1": over_classes(2 * hits / (actual + called)),
        "f_beta": over_classes((1 + beta**2) * hits / (beta**2 * actual + called)),
        "mcc": _matthews(hits, actual, called),
        "fowlkes_mallows": over_classes((precision * recall).sqrt()),
        "jaccard": over_classes(hits / (actual + called - hits)),
    }
    balanced_bce = balanced_mean(sample_losses(logits, labels), labels, None if weights is None else mass).value
    return {"balanced_bce": balanced_bce} | {name: float(value) for name, value in metrics.items()}


def _ranking(logits: Tensor, labels: Tensor, mass: Tensor, label: int) -> Tensor:
    """ROC-AUC and average precision of one class, by its odds: probabilities would tie once they saturate."""
    positive = labels == label
    if not (mass[positive].any() and mass[~positive].any()):
        return logits.new_full((2,), math.nan)
    odds = logits[:, label] - logits.index_fill(1, torch.tensor(label), -torch.inf).logsumexp(1)
    arrays = positive.numpy(), odds.nan_to_num(0, 1e300, -1e300).numpy()
    scores = [score(*arrays, sample_weight=mass.numpy()) for score in (roc_auc_score, average_precision_score)]
    return logits.new_tensor(scores)


def _matthews(hits: Tensor, actual: Tensor, called: Tensor) -> Tensor:
    """0 where all rows are called one class."""
    total = actual.sum()
    spread = (total**2 - called @ called) * (total**2 - actual @ actual)
    return ((hits.sum() * total - actual @ called) / spread.sqrt()).nan_to_num(0, 0, 0)
