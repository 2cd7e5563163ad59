"""`evaluate` in Python: its figures, the forms that it reads, and what it writes."""

import html
import importlib
import re
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from sklearn import metrics
from support import command

import bclightning
from bclightning import evaluate
from bclightning.errors import DataWarning, InputError
from bclightning.evaluation.curves import OneClass


def cohort(rows=400, seed=0):
    rng = np.random.default_rng(seed)
    y = (np.arange(rows) % 8 == 0).astype(int)
    return y, special.expit(1.5 * (rng.normal(size=rows) + 1.5 * y) - 2.5).round(2).clip(0.01, 0.99)


def figures(result, model="model", subgroup="all"):
    return result.table.set_index(["model", "subgroup"]).sort_index().loc[model, subgroup].set_index("metric")


def widths(result, **which):
    table = figures(result, **which)
    return table["high"] - table["low"]


def test_the_figures_of_each_subgroup_are_scikit_learns():
    y, p = cohort()
    site = pd.Series(np.resize(["north", "south", None], len(y)), name="site")
    weights = np.resize([1.0, 2.5, 0.0, 1.0, 4.0], len(y))
    result = evaluate(y, p, by=site, threshold=0.2, sample_weight=weights, resamples=100)
    assert list(result.table) == ["model", "subgroup", "metric", "value", "low", "high"]
    for subgroup, rows in {"all": y >= 0, "site=north": site == "north", "site=(missing)": site.isna()}.items():
        each = {"sample_weight": weights[rows]}
        expected = {
            "roc_auc": metrics.roc_auc_score(y[rows], p[rows], **each),
            "average_precision": metrics.average_precision_score(y[rows], p[rows], **each),
            "brier": metrics.brier_score_loss(y[rows], p[rows], **each),
            "recall": metrics.recall_score(y[rows], p[rows] > 0.2, **each),
            "npv": metrics.precision_score(y[rows], p[rows] > 0.2, pos_label=0, **each),
        }
        assert figures(result, subgroup=subgroup)["value"][list(expected)].to_dict() == pytest.approx(expected)
    assert result.table.eval("low <= value <= high").all()


def test_every_form_of_the_same_predictions_gives_the_same_table():
    y, p = cohort()
    both = np.c_[1 - p, p]
    words = np.where(y, "cancer", "normal")
    forms = [
        (y.tolist(), p.tolist(), {}),
        (y == 1, both, {}),
        (y, pd.DataFrame({1: p, 0: 1 - p}), {}),
        (list(torch.tensor(y).split(64)), list(torch.tensor(both)), {}),
        (torch.tensor(y), torch.tensor(both, requires_grad=True), {}),
        (pd.DataFrame({"y": y + 1.0}), p[:, None], {}),
        (pd.Series(np.where(y, "ill", "healthy"), dtype="category"), pd.Series(p), {}),
        (words, p, {"positive": "cancer"}),
        (words, both[:, ::-1], {"positive": "cancer"}),
        (words, both, {"classes": ["normal", "cancer"]}),
        (words, pd.DataFrame(both, columns=["normal", "cancer"]), {"positive": "cancer"}),
    ]
    expected = evaluate(y, p, resamples=100).table
    for labels, probabilities, named in forms:
        pd.testing.assert_frame_equal(evaluate(labels, probabilities, resamples=100, **named).table, expected)
    with pytest.warns(DataWarning, match="pass positive='cancer'"):
        evaluate(words, p, resamples=100)


def test_the_intervals_agree_with_the_textbooks_where_those_hold():
    y, p = cohort(6000)  # more rows than are resampled singly
    found = figures(evaluate(y, p, threshold=0.2))
    caught = stats.binomtest(int((p[y == 1] > 0.2).sum()), int(y.sum())).proportion_ci(method="wilson")
    assert tuple(found.loc["recall", ["low", "high"]]) == pytest.approx(tuple(caught), abs=0.003)
    wins = (np.sign(p[y == 1, None] - p[y == 0]) + 1) / 2
    errors = {
        "roc_auc": np.hypot(stats.sem(wins.mean(0)), stats.sem(wins.mean(1))),  # DeLong's
        "brier": stats.sem((p - y) ** 2),
        "balanced_bce": np.hypot(stats.sem(np.log(p[y == 1])), stats.sem(np.log(1 - p[y == 0]))) / 2,
    }
    for metric, error in errors.items():
        assert found.loc[metric, "high"] - found.loc[metric, "low"] == pytest.approx(3.92 * error, rel=0.12)


def test_copies_of_a_patients_rows_do_not_narrow_any_interval():
    y, p = cohort()
    copies = np.arange(len(y)).repeat(5)
    grouped = evaluate(y[copies], p[copies], groups=[f"P{number}" for number in copies], resamples=200)
    pd.testing.assert_frame_equal(grouped.table, evaluate(y, p, resamples=200).table)


def test_differences_are_paired():
    y, p = cohort()
    close = special.expit(special.logit(p) + np.random.default_rng(1).normal(0, 0.1, len(y)))
    result = evaluate(y, {"a": p, "b": close, "twin": p}, resamples=200)
    gap = figures(result, "b")["value"] - figures(result, "a")["value"]
    pd.testing.assert_series_equal(figures(result, "b - a")["value"], gap)
    assert (widths(result, model="b - a") < widths(result, model="a") / 4)[["roc_auc", "balanced_bce", "brier"]].all()
    assert figures(result, "twin - a").eval("low <= 0 <= high").all()


def test_few_cases_give_no_interval_and_a_perfect_score_no_certainty():
    y = np.r_[np.zeros(100, int), np.ones(13, int)]
    site = np.r_[np.resize(["a", "b", "c"], 100), ["a"] * 10, ["b"] * 3]
    result = evaluate(y, 0.1 + 0.8 * y, by={"site": site}, resamples=100)
    assert figures(result, subgroup="site=a").loc["recall", "low"] == pytest.approx(10 / (10 + 1.96**2), abs=1e-4)
    assert figures(result, subgroup="site=a").loc["roc_auc", "low"] < 0.9
    few = figures(result, subgroup="site=b")
    assert few["low"].notna()[["roc_auc", "recall", "specificity"]].tolist() == [False, False, True]
    assert figures(result, subgroup="site=c")["value"][["roc_auc", "recall", "precision"]].isna().all()
    assert "too few cases in site=b" in repr(result)


def test_many_classes_are_scored_singly_and_in_thirds():
    rng = np.random.default_rng(0)
    y = np.repeat(list("fedcba"), [160, 80, 40, 20, 10, 5])
    p = pd.DataFrame(special.softmax(rng.normal(size=(len(y), 6)), 1).round(3), columns=list("cabfed"))
    found = figures(evaluate(y, p, resamples=100))["value"]
    recall = dict(zip("abcdef", metrics.recall_score(y, p.idxmax(axis=1), average=None), strict=True))
    assert found["recall_few"] == pytest.approx((recall["a"] + recall["b"]) / 2)
    assert found["recall_many"] == pytest.approx((recall["e"] + recall["f"]) / 2)
    aucs = [metrics.roc_auc_score(y == label, p[label]) for label in p]
    assert [found[f"roc_auc[{label}]"] for label in p] == pytest.approx(aucs)
    assert found["roc_auc"] == pytest.approx(np.mean(aucs))


@pytest.mark.parametrize("rule", ["mean", "max"])
def test_one_score_for_each_patient(rule):
    y, p = cohort()
    patients = pd.DataFrame({"y": y, "p": p}).groupby(np.arange(len(y)) // 3).agg({"y": "max", "p": rule})
    found = evaluate(y, p, np.arange(len(y)) // 3, per_group=rule, resamples=100)
    pd.testing.assert_frame_equal(found.table, evaluate(patients["y"], patients["p"], resamples=100).table)


def test_a_stated_prevalence_moves_the_loss_to_balanced_classes():
    y, p = cohort()
    balanced = special.expit(special.logit(p) - special.logit(0.125))
    found = figures(evaluate(y, p, prevalence=0.125, resamples=100))["value"]
    assert found["balanced_bce"] == pytest.approx(metrics.log_loss(y, balanced, sample_weight=1 + 6 * y))
    assert found["brier"] == pytest.approx(metrics.brier_score_loss(y, p))


@pytest.mark.parametrize(
    ("y", "p", "named", "message"),
    [
        ([0, 1, None], [0.1, 0.2, 0.3], {}, "no label in 1 of 3 rows"),
        (["a", "b", "c"], [0.1, 0.2, 0.3], {}, "3 different labels"),
        (["a", "x"], [0.1, 0.2], {"classes": ["a", "b"]}, r"no class for: \['x'\]"),
        ([0, 1], [-2.0, 3.0], {}, "logits"),
        ([0, 1], [0.1, np.nan], {}, "NaN in 1 of 2"),
        ([0, 1], [[0.9, 0.9], [0.1, 0.1]], {}, "not to 1"),
        ([0, 1], [0.1, 0.2, 0.3], {}, "y has 2 rows"),
        ([0, 1], [0.1, 0.2], {"groups": [1]}, "groups has 1 rows"),
        ([0, 1], [0.1, 0.2], {"by": "sex"}, "columns themselves"),
        ([0, 1], [0.1, 0.2], {"per_group": "mean"}, "no groups"),
        ([0, 1], [0.1, 0.2], {"per_group": "max", "groups": [7, 7], "by": {"eye": ["l", "r"]}}, "several: '7'"),
        (pd.Series([0, 1], [5, 6]), pd.Series([0.1, 0.2], [6, 5]), {}, "different orders"),
    ],
)
def test_bad_input_is_named(y, p, named, message):
    with pytest.raises(InputError, match=message):
        evaluate(y, p, **named)


@pytest.mark.slow
def test_users_text_stays_text_in_every_file(tmp_path):
    y, p = cohort()
    name = r"=1+1 <b>x</b> $\frac{_ & 5%"
    labels = np.where(y, "z" + name, "a")
    evaluate(labels, {name: p}, by={name: np.resize([name, "_[x]", "c"], len(y))}, resamples=100).save(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert name in html.unescape(page)
    assert "<b>x" not in page
    assert page.count("data:image/png") == 3
    assert set(pd.read_csv(tmp_path / "metrics.csv")["model"]) == {"'" + name}
    latex = (tmp_path / "metrics.tex").read_text("utf-8").partition("\n")[2]
    assert r"\$\textbackslash{}frac\{\_ \& 5\%" in latex
    assert not re.search(r"(?<!\\)[%_]|\\frac", latex)


def test_net_benefit_and_calibration_count_what_they_say():
    y, p = cohort()
    view = OneClass(y == 1, p, p, p > 0.2, np.ones(len(y)), np.arange(len(y)))
    _, false_alarms, _, caught = metrics.confusion_matrix(y, p > 0.2).ravel()
    assert view.net_benefit(np.array([0, 0.2])) == pytest.approx([y.mean(), (caught - false_alarms / 4) / len(y)])
    risks = np.repeat([0.1, 0.5], [300, 100])
    predicted, observed, *_ = OneClass(y == 1, risks, risks, y == 1, view.weights, view.groups).calibration()
    assert [*predicted, *observed] == pytest.approx([0.1, 0.5, y[:300].mean(), y[300:].mean()])


def test_the_commands_stub_does_not_hide_the_function():
    sys.modules.pop("bclightning.evaluate", None)
    importlib.import_module("bclightning.evaluate")
    assert bclightning.evaluate is evaluate
    assert command("evaluate", "--help") == 0
    assert bclightning.evaluate is evaluate


def test_f_beta_has_the_beta_that_is_asked_for():
    labels = np.arange(60) % 3 == 0
    risks = np.random.default_rng(0).random(60)
    table = evaluate(labels, risks, f_beta=0.5, resamples=100).table.set_index("metric")
    assert table.loc["f_beta", "value"] == pytest.approx(metrics.fbeta_score(labels, risks > 0.5, beta=0.5))


def test_labels_that_may_count_from_one_are_not_taken_for_column_numbers():
    grades = np.resize([1, 2], 20)
    probabilities = np.eye(3)[grades - 1] * 0.7 + 0.1
    with pytest.raises(InputError, match="classes="):
        evaluate(grades, probabilities)
    table = evaluate(grades, pd.DataFrame(probabilities, columns=[1, 2, 3]), resamples=100).table
    assert table.set_index("metric").loc["accuracy", "value"] == 1


def test_groups_that_agree_by_luck_give_a_share_no_narrower_interval_than_independent_rows():
    """Of seven patients with two rows each, six are caught in exactly one."""
    y = np.repeat([1, 0], [14, 40])
    p = np.r_[[0.9, 0.1] * 6, 0.9, 0.9, [0.1] * 40]
    found = figures(evaluate(y, p, np.arange(len(y)) // 2, resamples=100)).loc["recall"]
    expected = stats.binomtest(8, 14).proportion_ci(method="wilson")
    assert [found["low"], found["high"]] == pytest.approx(list(expected))


def test_a_difference_of_shares_ends_at_one():
    y = np.repeat([1, 0], 10)
    result = evaluate(y, {"a": np.full(20, 0.1), "b": 0.1 + 0.8 * y}, resamples=100)
    assert list(figures(result, "b - a").loc["recall", ["value", "high"]]) == [1, 1]


def test_subgroups_in_a_dict_must_be_in_the_labels_order():
    y, p = cohort()
    labels = pd.Series(y, index=1000 + np.arange(len(y)))
    with pytest.raises(InputError, match="different orders"):
        evaluate(labels, p, by={"site": labels[::-1]})
