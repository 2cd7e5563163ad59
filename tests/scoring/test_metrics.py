import numpy as np
import pytest
import torch
from scipy import stats
from sklearn import metrics

from bclightning.scoring.metrics import classification_metrics
from bclightning.scoring.selection import balanced_mean, choose, critical_value


@pytest.mark.parametrize(
    ("classes", "minority", "scale", "offset"),
    [(2, 1, 1, 0), (2, 0, 1, 0), (2, 1, 0.05, 0.5), (2, 1, 1, -20), (4, 1, 1, 0)],
    ids=["binary", "label 0 is rare", "logits in [0, 1]", "never predicted", "four classes"],
)
def test_metrics_equal_scikit_learns(classes, minority, scale, offset):
    rng = np.random.default_rng(0)
    y = np.maximum(rng.integers(-3, classes, 300), 0)
    logits = scale * (rng.normal(size=(300, classes)) + 1.5 * np.eye(classes)[y]).round(1)
    logits[:, 1] += offset
    logits = (logits - logits[:, :1]).round(6)
    p, predicted = torch.tensor(logits).softmax(1).numpy(), logits.argmax(1)
    scored = [minority] if classes == 2 else list(range(classes))
    odds = p / (1 - p) if classes > 2 else logits[:, 1:] * [-1, 1]
    each = {"labels": scored, "average": None, "zero_division": 0}
    recall, precision = metrics.recall_score(y, predicted, **each), metrics.precision_score(y, predicted, **each)
    expected = {
        "balanced_bce": metrics.log_loss(y, p, sample_weight=1 / np.bincount(y)[y]),
        "roc_auc": [metrics.roc_auc_score(y == c, odds[:, c]) for c in scored],
        "average_precision": [metrics.average_precision_score(y == c, odds[:, c]) for c in scored],
        "balanced_accuracy": metrics.balanced_accuracy_score(y, predicted),
        "g_mean": stats.gmean(metrics.recall_score(y, predicted, average=None)),
        "brier": [metrics.brier_score_loss(y == c, p[:, c]) for c in scored],
        "recall": recall,
        "precision": precision,
        "accuracy": metrics.accuracy_score(y, predicted),
        "f1": metrics.f1_score(y, predicted, **each),
        "f_beta": metrics.fbeta_score(y, predicted, beta=3, **each),
        "mcc": metrics.matthews_corrcoef(y, predicted),
        "fowlkes_mallows": np.sqrt(recall * precision),
        "jaccard": metrics.jaccard_score(y, predicted, **each),
    }
    measured = classification_metrics(torch.tensor(logits), torch.tensor(y), minority, beta=3)
    assert measured == pytest.approx({name: np.mean(value) for name, value in expected.items()}, abs=1e-5)


def test_saturated_logits_keep_their_order():
    logits = torch.tensor([[0.0, 50], [0, 60], [0, 70], [0, 80]])
    assert classification_metrics(logits, torch.tensor([0, 0, 1, 1]))["roc_auc"] == 1


def test_balanced_mean_has_the_stratified_standard_error():
    values, labels = torch.rand(50, dtype=torch.float64), (torch.arange(50) < 8).long()
    expected = np.hypot(stats.sem(values[:8].numpy()), stats.sem(values[8:].numpy())) / 2
    assert balanced_mean(values, labels).std_error == pytest.approx(expected)


def test_the_default_is_left_only_for_a_gain_beyond_its_standard_error():
    labels, base = torch.arange(40) // 20, torch.ones(40)
    noisy, steady = base - 0.05 + torch.tensor([1.0, -1.0]).repeat(20), base - 0.01
    assert choose([base, noisy], labels, margin=1) == 0
    assert choose([base, noisy, steady], labels, margin=1) == 2
    assert choose([base, noisy, steady], labels, margin=0) == 1


def test_copies_within_a_group_add_no_evidence():
    values = torch.rand(50, dtype=torch.float64)
    labels = (torch.arange(50) < 8).long()
    weights = torch.rand(50) + 0.1
    copies = torch.arange(50).repeat(10)
    copied = labels[copies], weights[copies], 7 * copies - 100
    assert balanced_mean(values[copies], *copied) == pytest.approx(balanced_mean(values, labels, weights))
    assert critical_value(*copied) == pytest.approx(critical_value(labels, weights))
    assert critical_value(labels) == pytest.approx(stats.t.ppf(0.975, 7))


def test_a_group_that_holds_both_classes_is_one_unit():
    """Each patient has a row of each class, so the balanced mean is the mean of the patients' means."""
    values = torch.randn(30, 1, dtype=torch.float64) + 0.3 * torch.randn(30, 2)
    estimate = balanced_mean(values.flatten(), torch.arange(60) % 2, groups=torch.arange(60) // 2)
    assert estimate.std_error == pytest.approx(stats.sem(values.mean(1).numpy()))


def test_a_class_within_one_group_has_no_standard_error():
    labels = (torch.arange(20) < 5).long()
    assert balanced_mean(torch.rand(20), labels, groups=torch.arange(20) // 5).std_error == np.inf
