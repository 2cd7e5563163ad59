"""The estimator's calibration switch and its decisions, judged on new rows."""

import numpy as np
import pytest
from sklearn.metrics import log_loss
from support import blobs

from bclightning import BiasCorrectedClassifier
from bclightning.errors import DataWarning, InputError

X, Y = blobs()
NEW, TRUTH = blobs(20_000, 2000, seed=1000)
QUICK = {"method": "weighted", "l2": 0.01}


@pytest.mark.parametrize(("l2", "default"), [("auto", True), (0.01, False)])
def test_calibration_is_on_when_the_penalty_is_chosen(l2, default):
    auto, same, other = (
        BiasCorrectedClassifier(method="syn", l2=l2, calibrate=switch).fit(X, Y).decision_function(X)
        for switch in ("auto", default, not default)
    )
    np.testing.assert_array_equal(auto, same)
    assert abs(auto - other).max() > 0.01


def test_calibration_cures_overconfidence_and_keeps_the_ranking():
    train, (new, truth) = blobs(200, 20, 60, 0.2), blobs(1000, 1000, 60, 0.2, seed=1)
    plain, calibrated = (BiasCorrectedClassifier(**QUICK, calibrate=switch).fit(*train) for switch in (False, True))
    assert log_loss(truth, calibrated.predict_proba(new)) < 0.7 < log_loss(truth, plain.predict_proba(new))
    assert np.corrcoef(plain.decision_function(new), calibrated.decision_function(new))[0, 1] == pytest.approx(1)


@pytest.mark.parametrize("with_eval_set", [True, False])
def test_recall_on_new_rows_averages_the_aim(with_eval_set):
    recalls = []
    for seed in range(20):
        eval_set = blobs(100, 10, seed=100 + seed) if with_eval_set else None
        model = BiasCorrectedClassifier(**QUICK, decision={"recall": 0.9}).fit(*blobs(seed=seed), eval_set)
        recalls.append(model.predict(NEW[TRUTH == 1]).mean())
    assert np.mean(recalls) == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize(
    "decision", [{"recall": 0.95}, {"precision": 0.6}, {"cost_ratio": 3}, {"share": 0.05}], ids=str
)
def test_the_decision_is_for_the_rare_class_whatever_its_label_or_the_prior(decision):
    model = BiasCorrectedClassifier(**QUICK, decision=decision).fit(X, Y)
    flagged = model.predict(NEW)
    np.testing.assert_array_equal(flagged, model.predict_proba(NEW)[:, 1] > model.threshold_)
    np.testing.assert_array_equal(flagged, model.set_params(prior="train").predict(NEW))
    named = BiasCorrectedClassifier(**QUICK, decision=decision).fit(X, np.where(Y, "fraud", "ok"))
    assert ((named.predict(NEW) == "fraud") == flagged).mean() > 0.97
    assert model.set_params(decision=None).fit(X, Y).threshold_ is None


def test_weights_set_the_prevalence_that_a_cost_is_for():
    model = BiasCorrectedClassifier(**QUICK, decision={"cost_ratio": 20}).fit(X, Y, sample_weight=10 - 9 * Y)
    assert model.threshold_ == pytest.approx(4000 / (4000 + 20 * 40))


@pytest.mark.parametrize(("common", "weights"), [(40, [10, 1]), (400, [1, 20])], ids=["undersampled", "overweighted"])
def test_weights_do_not_hide_which_class_is_rare(common, weights):
    rows, labels = blobs(common, 40)
    model = BiasCorrectedClassifier(**QUICK, decision={"recall": 0.97})
    model.fit(rows, np.where(labels, "fraud", "ok"), sample_weight=np.take(weights, labels))
    assert (model.predict(NEW[TRUTH == 1]) == "fraud").mean() > 0.9


@pytest.mark.parametrize(("rare", "message"), [(10, "takes 99 held-out rare rows"), (1, "too few")])
def test_an_aim_out_of_reach_is_warned_of(rare, message):
    with pytest.warns(DataWarning, match=message):
        model = BiasCorrectedClassifier(**QUICK, decision={"recall": 0.99}).fit(*blobs(100, rare))
    assert message in model.threshold_note_


def test_a_decision_needs_two_classes():
    with pytest.raises(InputError, match="y has 3"):
        BiasCorrectedClassifier(decision={"recall": 0.9}).fit(X, np.arange(440) % 3)


def test_the_positive_class_may_be_the_larger_one():
    labels = np.where(Y, "ill", "well")
    model = BiasCorrectedClassifier(**QUICK, decision={"recall": 0.9}, positive="well").fit(X, labels)
    assert (model.predict(NEW[TRUTH == 0]) == "well").mean() == pytest.approx(0.9, abs=0.05)
    np.testing.assert_array_equal(model.predict(NEW) == "well", model.predict_proba(NEW)[:, 1] > model.threshold_)
    np.testing.assert_allclose(model.predict_proba(X, prior=0.8), model.predict_proba(X, prior=[0.2, 0.8]))
    unnamed = BiasCorrectedClassifier(**QUICK).fit(X, labels)
    assert model.classes_.tolist() == unnamed.classes_.tolist()
    np.testing.assert_allclose(model.decision_function(X), unnamed.decision_function(X))


@pytest.mark.parametrize(
    ("positive", "labels", "message"),
    [("1", Y, r"labels \[0, 1\]"), ([1], Y, "Name one"), (1, np.arange(440) % 3, "y has 3")],
)
def test_a_positive_class_must_be_one_of_two(positive, labels, message):
    with pytest.raises(InputError, match=message):
        BiasCorrectedClassifier(positive=positive).fit(X, labels)
