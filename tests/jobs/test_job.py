"""What one job fits, decides and scores."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import brier_score_loss, log_loss, precision_score, recall_score, roc_auc_score
from support import blobs, job

from bclightning.errors import DataWarning, InputError
from bclightning.generators import SMOTE
from bclightning.jobs import JobContext
from bclightning.jobs.store.outputs import predictions_table
from bclightning.reports.tables import decision_counts

LOOP = {"trainer": {"max_epochs": 3}, "optimizer": {"l2": 0.0, "lr": 0.3}}
BOTH_WAYS = pytest.mark.parametrize("settings", [{"optimizer": {"l2": 1e-3}}, LOOP], ids=["solved", "in Lightning"])


def thirds(count):
    return np.resize(["train", "val", "test"], count)


def odds(result, method):
    return result.tested.scores[method].balanced.diff()[:, 0].numpy()


@BOTH_WAYS
def test_calibration_tames_overconfidence_and_keeps_the_uncalibrated_loss(settings):
    """It moves every logit along one rising line. Equal AUCs would be a weaker claim, and hang on float32 ties."""
    X, y = blobs(600, 120, features=60, shift=0.15)
    on, off = (job(X, y, methods=["raw", "syn"], calibrate=switch, **settings) for switch in (True, False))
    for after, before in zip(on.rows, off.rows, strict=True):
        method = after["method"]
        line = np.polyfit(odds(off, method), odds(on, method), 1)
        assert 0 < line[0] < 1
        np.testing.assert_allclose(np.polyval(line, odds(off, method)), odds(on, method), atol=1e-3)
        assert after["test_uncalibrated_balanced_bce"] == pytest.approx(before["test_balanced_bce"], abs=1e-4)
        assert after["delta0"] == pytest.approx(before["delta0"], abs=1e-4)
        assert after["test_shifted_balanced_bce"] < before["test_shifted_balanced_bce"]


def test_the_recall_on_new_rows_averages_what_was_asked_for():
    recalls = []
    for seed in range(12):
        X, y = blobs(600, 240, features=2, seed=seed)
        parts = np.where(np.arange(840) < 200, thirds(840), "test")
        tested = job(X, y, split=parts, decision={"recall": 0.9}, optimizer={"l2": 0.01}).tested
        recalls.append(recall_score(tested.labels, tested.scores["weighted"].predicted))
    assert np.mean(recalls) == pytest.approx(0.9, abs=0.04)


@BOTH_WAYS
def test_weights_decide_what_is_learnt_and_what_is_scored(settings):
    """The rare class lies to the right in heavy rows, and to the left in twice as many light ones."""
    X, y = blobs(900, 240, features=1, shift=2)
    heavy = np.random.default_rng(1).random(len(y)) < 1 / 3
    X[~heavy] *= -1
    weights = np.where(heavy, 50.0, 1.0)
    parts = thirds(len(y))
    result = job(X, y, methods=["syn"], split=parts, weights=weights, **settings)
    X, y, weights = (values[parts == "test"] for values in (X, y, weights))
    predictions = predictions_table(result)
    p = predictions["score_balanced_syn"]
    assert np.corrcoef(X[:, 0], p)[0, 1] > 0.8
    expected = {
        "test_balanced_bce": log_loss(y, p, sample_weight=weights / np.bincount(y, weights)[y]),
        "test_roc_auc": roc_auc_score(y, p, sample_weight=weights),
        "test_recall": recall_score(y, p > 0.5, sample_weight=weights),
        "test_precision": precision_score(y, p > 0.5, sample_weight=weights),
        "test_brier": brier_score_loss(y, predictions["probability_syn"], sample_weight=weights),
    }
    assert {name: result.rows[0][name] for name in expected} == pytest.approx(expected, abs=1e-6)
    said = decision_counts(result.facts())
    assert f"recall {expected['test_recall']:.0%}" in said
    assert f"precision {expected['test_precision']:.0%}" in said


def test_the_risk_is_at_the_training_prevalence():
    predictions = predictions_table(job(*blobs(1900, 100)))
    assert predictions["probability_weighted"].mean() == pytest.approx(0.05, abs=0.015)


def test_rows_of_weight_zero_set_no_scale_and_no_category():
    X, y = blobs(300, 60, features=2)
    frame = pd.DataFrame(X, columns=["a", "b"]).assign(ward=np.resize(["east", "west"], len(y)))
    padded = pd.concat([frame, frame[:30].assign(a=1e9, ward="north")])
    parts = thirds(len(y))
    plain = job(frame, y, split=parts)
    weighed = job(padded, np.r_[y, y[:30]], split=[*parts, *["train"] * 30], weights=[1] * len(y) + [0] * 30)
    np.testing.assert_allclose(odds(weighed, "weighted"), odds(plain, "weighted"), atol=1e-5)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_threshold_plot_passes_through_the_decision(weighted):
    X, y = blobs(3000, 1200)  # more test rows than points
    weights = np.random.default_rng(0).exponential(size=len(y)) if weighted else None
    result = job(X, y, weights=weights, decision={"recall": 0.9})
    lines = result.curves()["tradeoff"]
    step = np.searchsorted(lines["threshold"], result.rows[0]["threshold"])
    for name in ("recall", "precision"):
        assert lines[name][step] == pytest.approx(result.rows[0][f"test_{name}"], abs=1e-4)


def test_the_latest_rows_are_tested():
    """The classes swap sides in the last fifth, which a random split would hide."""
    X, y = blobs(800, 200, shift=2)
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.random.default_rng(1).permutation(1000), "D")
    X[days >= days.sort_values()[800]] *= -1
    assert job(X, y, times=days).tested.figures("weighted", 1)["test_roc_auc"] < 0.05


def test_groups_govern_the_inner_folds():
    """Near-copies of each patient: folds that split a patient would validate a model that only memorises."""
    rng = np.random.default_rng(0)
    patient = np.repeat(np.arange(150), 5)
    X = rng.normal(size=(150, 60))[patient] + 0.05 * rng.normal(size=(750, 60))
    result = job(X, patient % 5 == 0, groups=patient)
    assert result.fitted["weighted"].loss > 0.6
    assert result.tested.figures("weighted", 1)["test_balanced_bce"] < 0.85


def test_more_rows_of_the_same_patients_are_no_more_evidence():
    X, y = blobs(240, 60)
    parts = thirds(len(y))
    settings = {"methods": ["weighted", "syn"], "calibrate": False, "optimizer": {"l2": 0.01}}
    found = []
    for visits in (1, 10):
        rows = np.repeat(np.arange(len(y)), np.where(parts == "train", 1, visits))
        noise = 1e-5 * np.random.default_rng(0).normal(size=(len(rows), 1)) * (parts[rows, None] != "train")
        result = job(X[rows] + noise, y[rows], split=parts[rows], groups=rows, **settings)
        error = result.tested.figures("syn", 1)["test_balanced_bce_se"]
        units = result.tested.decision(result.fitted["syn"])["positive_units"]
        found.append([error, units, result.verdict.findings[0].std_error, result.evidence.critical])
    assert found[1] == pytest.approx(found[0], rel=0.01)


@pytest.mark.parametrize(
    ("name", "values", "groups", "warned"),
    [
        ("PatientID", np.arange(300) // 3, None, True),
        ("subject", [f"s{row // 25}" for row in range(300)], None, True),
        ("scan_id", np.arange(300) // 2, None, True),
        ("patient_id", np.arange(300) // 6, np.arange(300) // 3, True),
        ("patient_id", np.arange(300) // 3, np.arange(300) // 6, False),
        ("patient_id", np.arange(300), None, False),
        ("ward_id", np.arange(300) % 12, None, False),
        ("patient_age", np.arange(300) % 60, None, False),
    ],
)
def test_an_id_whose_rows_are_parted_is_named(name, values, groups, warned):
    X, y = blobs(250, 50)
    with warnings.catch_warnings(record=True, action="always") as caught:
        job(pd.DataFrame({"x": X[:, 0], name: values}), y, groups=groups, calibrate=False, optimizer={"l2": 0.1})
    assert any(f"data.group={name}" in str(one.message) for one in caught) == warned


def test_validation_rows_that_copy_training_rows_set_no_threshold_and_no_verdict():
    X, y = blobs(200, 40)
    parts = thirds(len(y))
    copied = np.flatnonzero((parts == "train") & (y == 1))
    settings = {
        "methods": ["weighted", "syn"],
        "calibrate": False,
        "optimizer": {"l2": 0.01},
        "decision": {"recall": 0.7},
    }
    plain = job(X, y, split=parts, **settings)
    with pytest.warns(DataWarning, match="duplicates of training rows"):
        leaky = job(np.r_[X, X[copied]], np.r_[y, y[copied]], split=[*parts, *["val"] * len(copied)], **settings)
    assert leaky.evidence.losses == pytest.approx(plain.evidence.losses)
    assert leaky.fitted["syn"].model.threshold == pytest.approx(plain.fitted["syn"].model.threshold)


@pytest.mark.slow
def test_test_rows_change_no_model_and_no_verdict():
    X, y = blobs(200, 40)
    parts = thirds(len(y))
    changed = np.where((parts == "test")[:, None], 99, X)
    before, after = (job(rows, y, split=parts, methods=["syn", "bc", "auto"]) for rows in (X, changed))
    assert before.verdict == after.verdict
    for method, fitted in before.fitted.items():
        assert torch.equal(fitted.logits_of(np.arange(2)), after.fitted[method].logits_of(np.arange(2)))


def test_the_same_seed_gives_the_same_results():
    settings = LOOP | {"methods": ["bc"], "model": {"hidden": [8]}, "split": thirds(120)}
    first, again, other = (odds(job(*blobs(100, 20), seed=seed, **settings), "bc") for seed in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other, atol=1e-3)


@pytest.mark.parametrize(("lr", "epochs", "warned"), [(0.003, 2, True), (1e-6, 2, True), (0.3, 30, False)])
def test_a_head_that_stops_while_it_still_improves_is_named(lr, epochs, warned):
    with warnings.catch_warnings(record=True, action="always") as caught:
        job(*blobs(shift=2), trainer={"max_epochs": epochs}, optimizer={"lr": lr})
    assert any("Still improving at the last epoch: weighted." in str(one.message) for one in caught) == warned


def test_balanced_classes_give_synthetic_rows_no_credit():
    with pytest.warns(DataWarning, match="nothing to generate"):
        verdict = job(*blobs(100, 100), methods=["weighted", "syn", "bc"]).verdict
    assert not verdict.findings
    assert "No synthetic rows were made." in verdict.text


def test_the_job_says_its_classes_and_sizes_once():
    said, overviews = [], []
    context = JobContext(say=said.append, on_start=overviews.append)
    job(*blobs(100, 20), context, data={"positive": 0, "folds": 2})
    assert said[0] == "Classes: 1 (20), 0 (100). The positive class is 0."
    (overview,) = overviews
    assert [overview.sizes[name] for name in ("n_train", "n0", "n1", "n1_synthetic")] == [120, 100, 20, 80]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"methods": ["custom"]}, "none is given"),
        ({"loss": torch.nn.CrossEntropyLoss()}, "Add custom to methods"),
        ({"methods": ["custom"], "loss": "focal"}, "loss._target_"),
        ({"methods": ["custom"], "loss": {"_target_": None, "gamma": 2}}, "loss._target_"),
        ({"methods": ["custom"], "loss": {"_target_": "torch.nn.Nothing"}}, "loss cannot be made"),
        ({"methods": ["bc"], "generation_size": 500}, "leaves no correction set"),
        ({"fractions": [0.5, 0.5, 0.5]}, "sum to 1"),
    ],
)
def test_a_setting_that_cannot_be_used_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        job(*blobs(), **settings)


@pytest.mark.parametrize("settings", [{"guards": {"margin": 1.0}}, {"synthetic_minority": 10}])
def test_a_released_setting_without_effect_is_named(settings):
    with pytest.warns(DataWarning, match=f"{next(iter(settings))} has no effect"):
        job(*blobs(100, 20), calibrate=False, optimizer={"l2": 0.1}, **settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rho": 0.5}, "rho is for synthetic rows"),
        ({"generator": "gaussian"}, "generator is for synthetic rows"),
        ({"generator": SMOTE(k=3)}, "generator is for synthetic rows"),
        ({"guards": {"margin": 1.0}, "methods": ["syn"]}, "guards are the settings of bc"),
        ({"guards": {"max_blocks": 3}, "methods": ["bc"]}, "max_blocks is not used"),
        ({"generator": "diffusion", "methods": ["weighted", "syn"]}, "too slow"),
        ({"generation_size": 5, "methods": ["syn"]}, "generation_size is not used"),
        ({"weights": np.ones(440)}, "no weights"),
    ],
)
def test_fine_tuning_refuses_what_it_would_not_use_before_it_fetches_a_backbone(settings, message):
    with pytest.raises(InputError, match=message):
        job(*blobs(), encoder={"enabled": True, "finetune": True}, **settings)


def test_many_classes_share_the_rows_on_which_the_bias_is_measured(monkeypatch):
    monkeypatch.setattr("bclightning.jobs.bias._ROWS_OF_ALL_CLASSES", 600)
    labels = np.repeat(np.arange(7), [1000, *[30] * 6])
    rows = np.random.default_rng(0).normal(labels[:, None], 1, (len(labels), 2))
    bias = job(rows, labels, calibrate=False, optimizer={"l2": 0.1}).bias["weighted"]
    assert [(len(pair.real), len(pair.synthetic)) for pair in bias.majority] == [(100, 100)] * 6
    assert max(len(pair.synthetic) for pair in bias.minority) <= 100
    assert np.isfinite(bias.figures["delta0"])
