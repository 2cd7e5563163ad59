"""Test metrics, from logits."""

import torch
from torch import Tensor
from torch.nn import functional
from torchmetrics.functional import classification

from bclightning.losses import sample_losses
from bclightning.scoring.selection import balanced_mean


def classification_metrics(logits: Tensor, labels: Tensor, minority: int = 1, beta: float = 2.0) -> dict[str, float]:
    """Score (rows, classes) logits. The predicted class is the most probable one.

    With two classes, one-class figures (recall, precision, ...) are those of `minority`; with more, they are
    means over the classes. Fowlkes-Mallows is the classification form, sqrt(precision · recall).
    """
    logits, labels = logits.detach().cpu().double(), labels.cpu()
    classes = logits.shape[1]
    scored = [minority] if classes == 2 else list(range(classes))
    confusion = classification.multiclass_confusion_matrix(logits.argmax(1), labels, classes).double()
    hits, actual, predicted = confusion.diagonal(), confusion.sum(1), confusion.sum(0)
    recall, precision = hits / actual, hits / predicted
    errors = (logits.softmax(1) - functional.one_hot(labels, classes)).square().mean(0)
    rankings = [(_ranks(logits, c), (labels == c).long()) for c in scored]

    def over_classes(values: Tensor) -> Tensor:
        return values[scored].nan_to_num().mean()

    metrics = {
        "roc_auc": torch.stack([classification.binary_auroc(*pair) for pair in rankings]).mean(),
        "average_precision": torch.stack([classification.binary_average_precision(*pair) for pair in rankings]).mean(),
        "balanced_accuracy": recall.nanmean(),
        "g_mean": recall.log().nanmean().exp(),
        "brier": over_classes(errors),
        "recall": over_classes(recall),
        "precision": over_classes(precision),
        "accuracy": hits.sum() / len(labels),
        "f1": over_classes(2 * hits / (actual + predicted)),
        "f_beta": over_classes((1 + beta**2) * hits / (beta**2 * actual + predicted)),
        "mcc": _matthews(hits, actual, predicted),
        "fowlkes_mallows": over_classes((precision * recall).sqrt()),
        "jaccard": over_classes(hits / (actual + predicted - hits)),
    }
    balanced_bce = balanced_mean(sample_losses(logits, labels), labels).value
    return {"balanced_bce": balanced_bce} | {name: float(value) for name, value in metrics.items()}


def _ranks(logits: Tensor, label: int) -> Tensor:
    """Scores in [0, 1] in the order of a class's odds. Probabilities would tie once they saturate."""
    others = logits.index_fill(1, torch.tensor(label), -torch.inf).logsumexp(1)
    return (logits[:, label] - others).unique(return_inverse=True)[1].double() / len(logits)


def _matthews(hits: Tensor, actual: Tensor, predicted: Tensor) -> Tensor:
    """torchmetrics answers ±1 for some one-sided predictions, where the convention is 0."""
    total = actual.sum()
    spread = (total**2 - predicted @ predicted) * (total**2 - actual @ actual)
    return ((hits.sum() * total - actual @ predicted) / spread.sqrt()).nan_to_num()
