"""What the one job decides, through `compare`."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss, recall_score, roc_auc_score
from support import blobs

from bclightning import compare
from bclightning.errors import InputError

LOOP = {"trainer": {"max_epochs": 5}, "optimizer": {"l2": 0.0, "lr": 0.3}}


def thirds(count):
    return np.resize(["train", "val", "test"], count)


@pytest.mark.parametrize("settings", [{"optimizer": {"l2": 1e-3}}, LOOP], ids=["solved", "in Lightning"])
def test_calibration_tames_overconfidence_and_keeps_the_uncalibrated_loss(settings):
    X, y = blobs(600, 120, features=60, shift=0.15)
    on, off = (compare(X, y, ["raw", "syn"], calibrate=switch, **settings).table for switch in (True, False))
    np.testing.assert_allclose(on["test_uncalibrated_balanced_bce"], off["test_balanced_bce"], atol=1e-4)
    np.testing.assert_allclose(on[["test_roc_auc", "delta0"]], off[["test_roc_auc", "delta0"]], atol=1e-4)
    assert (on["test_shifted_balanced_bce"] < off["test_shifted_balanced_bce"]).all()


def test_the_recall_on_new_rows_averages_what_was_asked_for():
    recalls = []
    for seed in range(12):
        X, y = blobs(600, 240, features=2, seed=seed)
        parts = np.where(np.arange(840) < 200, thirds(840), "test")
        recalls += [compare(X, y, "weighted", split=parts, decision={"recall": 0.9}).table["test_recall"][0]]
    assert np.mean(recalls) == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize("settings", [{}, LOOP], ids=["solved", "in Lightning"])
def test_weights_decide_what_is_learnt_and_what_is_scored(settings):
    """The rare class lies to the right in heavy rows, and to the left in twice as many light ones."""
    X, y = blobs(900, 240, features=1, shift=2)
    heavy = np.random.default_rng(1).random(len(y)) < 1 / 3
    X[~heavy] *= -1
    weights, parts = np.where(heavy, 50.0, 1.0), thirds(len(y))
    result = compare(X, y, "syn", split=parts, sample_weight=weights, **settings)
    (X, y, weights), row = (part[parts == "test"] for part in (X, y, weights)), result.table.iloc[0]
    p = result.best.predict_proba(X)[:, 1]
    assert np.corrcoef(X[:, 0], p)[0, 1] > 0.8
    expected = [
        log_loss(y, p, sample_weight=weights / np.bincount(y, weights)[y]),
        roc_auc_score(y, p, sample_weight=weights),
        recall_score(y, p > 0.5, sample_weight=weights),
    ]
    assert list(row[["test_balanced_bce", "test_roc_auc", "test_recall"]]) == pytest.approx(expected, abs=1e-6)


def test_the_latest_rows_are_tested():
    """The classes swap sides in the last fifth, which a random split would hide."""
    X, y = blobs(800, 200, shift=2)
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.random.default_rng(1).permutation(1000), "D")
    X[days >= days.sort_values()[800]] *= -1
    assert compare(X, y, "weighted", times=days).table["test_roc_auc"][0] < 0.05
    with pytest.raises(InputError, match="each choose the test rows"):
        compare(X, y, "weighted", times=days, split=thirds(1000))


def test_groups_govern_the_inner_folds():
    """Ten near-copies of each patient: folds that split a patient would validate a model that only memorises."""
    rng, patient = np.random.default_rng(0), np.repeat(np.arange(150), 10)
    X = rng.normal(size=(150, 60))[patient] + 0.05 * rng.normal(size=(1500, 60))
    row = compare(X, patient % 5 == 0, "weighted", groups=patient).table.iloc[0]
    assert row["val_balanced_bce"] > 0.6
    assert row["test_balanced_bce"] < 0.85
