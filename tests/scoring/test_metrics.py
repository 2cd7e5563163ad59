import numpy as np
import pytest
import torch
from scipy import optimize, special, stats
from sklearn import metrics
from sklearn.linear_model import LogisticRegression

from bclightning.scoring.metrics import classification_metrics, ranking_metrics
from bclightning.scoring.predictions import log_odds
from bclightning.scoring.selection import balanced_mean, choose, critical_value


def calibration(outcome, risk, weights):
    odds = special.logit(risk)
    slope = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(odds[:, None], outcome, weights)
    return slope.coef_.item(), optimize.brentq(lambda a: weights @ (outcome - special.expit(a + odds)), -50, 50)


@pytest.mark.parametrize(
    ("classes", "minority", "scale", "offset", "weighted"),
    [(2, 1, 1, 0, False), (2, 0, 1, 0, True), (2, 1, 0.05, 0.5, False), (2, 1, 1, -20, False), (4, 1, 1, 0, True)],
    ids=["binary", "label 0 is rare", "logits in [0, 1]", "never predicted", "four classes"],
)
def test_metrics_equal_scikit_learns(classes, minority, scale, offset, weighted):
    rng = np.random.default_rng(0)
    y = np.maximum(rng.integers(-3, classes, 300), 0)
    logits = scale * (rng.normal(size=(300, classes)) + 1.5 * np.eye(classes)[y])
    logits[:, 1] += offset
    logits[150:] = logits[rng.integers(150, size=150)]  # ties, within and between the classes
    w = rng.integers(0, 4, 300) * 0.7 if weighted else np.ones(300)
    risk_logits = logits + np.log(np.bincount(y))
    p = special.softmax(logits, 1)
    risk = special.softmax(risk_logits, 1)
    predicted = logits.argmax(1)
    scored = [minority] if classes == 2 else list(range(classes))
    each = {"labels": scored, "average": None, "zero_division": 0, "sample_weight": w}
    rest = {"zero_division": 0, "sample_weight": w}
    recall = metrics.recall_score(y, predicted, **each)
    precision = metrics.precision_score(y, predicted, **each)
    slopes, intercepts = np.transpose([calibration(y == c, risk[:, c], w) for c in scored])
    expected = {
        "balanced_bce": metrics.log_loss(y, p, sample_weight=w / np.bincount(y, w)[y]),
        "roc_auc": [metrics.roc_auc_score(y == c, p[:, c], sample_weight=w) for c in scored],
        "average_precision": [metrics.average_precision_score(y == c, p[:, c], sample_weight=w) for c in scored],
        "balanced_accuracy": metrics.balanced_accuracy_score(y, predicted, sample_weight=w),
        "g_mean": stats.gmean(metrics.recall_score(y, predicted, average=None, sample_weight=w)),
        "brier": [metrics.brier_score_loss(y == c, risk[:, c], sample_weight=w) for c in scored],
        "recall": recall,
        "precision": precision,
        "accuracy": metrics.accuracy_score(y, predicted, sample_weight=w),
        "f1": metrics.f1_score(y, predicted, **each),
        "f_beta": metrics.fbeta_score(y, predicted, beta=3, **each),
        "mcc": metrics.matthews_corrcoef(y, predicted, sample_weight=w),
        "fowlkes_mallows": np.sqrt(recall * precision),
        "jaccard": metrics.jaccard_score(y, predicted, **each),
        "specificity": [metrics.recall_score(y != c, predicted != c, **rest) for c in scored],
        "npv": [metrics.precision_score(y != c, predicted != c, **rest) for c in scored],
        "calibration_slope": slopes,
        "calibration_intercept": intercepts,
    }
    given = torch.tensor(logits), torch.tensor(y), minority
    weights = torch.tensor(w) if weighted else None
    measured = classification_metrics(*given, beta=3, weights=weights, risk_logits=torch.tensor(risk_logits))
    assert measured == pytest.approx({name: np.mean(value) for name, value in expected.items()}, abs=1e-5)
    assert ranking_metrics(*given, weights).items() <= measured.items()


def test_a_class_without_rows_is_left_out_of_the_means():
    measured = classification_metrics(5 * torch.eye(3)[[0, 0, 1]], torch.tensor([0, 0, 1]))
    assert measured["recall"] == measured["precision"] == measured["roc_auc"] == 1


def test_logits_that_are_no_numbers_give_no_loss():
    logits = torch.tensor([[0.0, 1], [0, 2], [0, torch.nan], [0, 0]])
    assert np.isnan(classification_metrics(logits, torch.tensor([0, 0, 1, 1]))["balanced_bce"])


def test_saturated_logits_keep_their_order():
    logits = torch.tensor([[0.0, 50], [0, 60], [0, 70], [0, 80]])
    assert classification_metrics(logits, torch.tensor([0, 0, 1, 1]))["roc_auc"] == 1
    three = 50 * torch.eye(3)[[0, 1, 1, 2]] + torch.tensor([[0, 0, 0], [0, 0, 0], [0, 10, 0], [0, 0, 0]])
    assert log_odds(three.double())[1:3, 1].tolist() == pytest.approx(np.array([50, 60]) - np.log(2))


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
