"""Intervals against SciPy's, and verdicts on figures whose answer is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bclightning.studies.ate import AverageEffect
from bclightning.studies.claims import ahead, judge, matches, shrinks
from bclightning.studies.summary import select, summarise


def results(metric, **methods):
    parts = [pd.DataFrame({"method": method, metric: values}) for method, values in methods.items()]
    return pd.concat(parts).reset_index(names="replicate").assign(setting="a")


def gains(*intervals, paper=np.nan):
    rows = pd.DataFrame(intervals, columns=["ci_low", "ci_high"])
    return rows.assign(mean=rows.mean(axis=1), metric="f1", method="bc vs syn", paper=paper)


def verdict(claim, summary):
    return tuple(judge([claim], summary).iloc[0])[1:]


@pytest.mark.parametrize(("metric", "sign"), [("f_beta", 1), ("balanced_bce", -1)])
def test_a_gain_has_the_paired_t_interval_and_is_positive_for_the_better_method(metric, sign):
    syn, noise = np.random.default_rng(0).normal(size=(2, 12))
    corrected = syn + 0.1 * noise + 1
    published = {(metric, "syn"): {"a": 0.5}, (metric, "bc_paper"): {"a": 0.7}}
    summary = summarise(results(metric, syn=syn, bc_paper=corrected), [metric], published)
    row = select(summary, metric, "bc_paper vs syn").iloc[0]
    assert [row.ci_low, row.ci_high] == pytest.approx(
        stats.ttest_rel(sign * corrected, sign * syn).confidence_interval()
    )
    assert (row.n, row.paper) == (12, sign * 0.2)


def test_a_gain_that_the_paper_prints_is_not_recomputed_from_its_rounded_means():
    published = {("f1", "syn"): {"a": 0.5}, ("f1", "bc_paper"): {"a": 0.7}, ("f1", "bc_paper vs syn"): {"a": 0.21}}
    summary = summarise(results("f1", syn=[1, 2], bc_paper=[2, 4]), ["f1"], published)
    assert summary.paper.tolist() == [0.5, 0.7, 0.21]


def test_rmse_is_exact_and_its_interval_agrees_with_the_bootstrap():
    errors = np.random.default_rng(0).normal(0.1, 0.3, 1000)
    row = AverageEffect(1000).summarise(results("error", raw=errors)).iloc[0]
    reference = stats.bootstrap([errors**2], np.mean, n_resamples=2000, random_state=0).confidence_interval
    assert row["mean"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert [row.ci_low, row.ci_high] == pytest.approx(np.sqrt(reference), abs=0.002)


@pytest.mark.parametrize(
    ("intervals", "expected"),
    [
        ([(1, 2), (3, 4)], (2, 0, 0, "yes")),
        ([(1, 2), (-1, 4), (-2, -1)], (1, 1, 1, "partly")),
        ([(-1, 4), (0, 0)], (0, 2, 0, "not shown")),
        ([(-1, 4), (-2, -1)], (0, 1, 1, "no")),
    ],
)
def test_a_lead_counts_only_beyond_its_interval(intervals, expected):
    assert verdict(ahead("", "f1", "bc vs syn"), gains(*intervals)) == expected


def test_a_figure_matches_within_its_tolerance_or_else_within_the_noise():
    summary = gains((0.9, 1.2), (1.0, 1.4), (1.3, 1.5), paper=1.0)
    assert verdict(matches("", "f1", "bc vs syn", 0.1), summary) == (1, 1, 1, "partly")
    assert verdict(matches("", "f1", "bc vs syn"), summary) == (2, 0, 1, "partly")


def test_a_gain_shrinks_only_if_the_first_and_last_intervals_are_apart():
    cases = [(3, 4), (1, 2)], [(1, 3), (0, 2)], [(1, 2), (3, 4)]
    assert [verdict(shrinks("", "f1", "bc vs syn"), gains(*case))[-1] for case in cases] == ["yes", "not shown", "no"]


def test_a_claim_about_figures_that_were_not_run_gets_no_verdict():
    assert judge([ahead("", "recall", "bc vs syn")], gains((1, 2))).empty
