"""A few columns that matter, among hundreds that do not."""

import numpy as np
import pytest
import torch
from scipy.stats import mannwhitneyu

from bclightning import BiasCorrectedClassifier
from bclightning.estimator.problem import Problem
from bclightning.estimator.screening import few_stand_out, leading_columns
from bclightning.estimator.trees import forest_member
from bclightning.estimator.trials import TrialPart, Trials
from bclightning.objective import Guards
from bclightning.rows import Labelled
from bclightning.synthesis.augmentation import Synthesis


def table(seed, count=600):
    rows = np.random.default_rng(seed).normal(size=(count, 300))
    return rows, ((rows[:, 17] > 0.5) & (rows[:, 250] < -0.3)).astype(np.int64)


def problem(rows, labels, validation=None):
    train, validation = (one and Labelled(*map(torch.as_tensor, one)) for one in ((rows, labels), validation))
    return Problem(train, validation, list(range(labels.max() + 1)), Synthesis(None), Guards(), 0)


def test_leading_columns_are_those_of_the_rank_sum_test():
    rows, labels = table(0, 400)
    rows[:, :100] = rows[:, :100].round()
    rows[:, 5] = 1
    p_values = mannwhitneyu(rows[labels == 0], rows[labels == 1], use_continuity=False).pvalue
    found = leading_columns(TrialPart(problem(rows, labels)))
    assert set(found[:2]) == {17, 250}
    np.testing.assert_allclose(p_values[found], np.sort(p_values)[: len(found)], rtol=1e-6)


def test_columns_stand_out_unless_all_say_a_little_or_nothing():
    rows, labels = table(0)
    assert few_stand_out(TrialPart(problem(rows, labels)))
    noise = table(1)[0]
    for other in (noise, noise + labels[:, None] * noise[0] / 2, 0 * noise):
        assert not few_stand_out(TrialPart(problem(other, labels)))


def test_picking_columns_does_not_flatter_the_held_out_loss():
    trials = Trials(problem(table(1, 120)[0], np.arange(120) % 2), use_folds=True)
    output = forest_member(trials, focused=True).held_out
    assert trials.loss(output, trials.calibration(output)) > 0.66


def test_stored_focused_trees_read_the_columns_that_they_were_grown_on():
    validation = table(1)
    member = forest_member(Trials(problem(*table(0), validation), use_folds=False), focused=True)
    torch.testing.assert_close(member.model(torch.tensor(validation[0]).float()), member.held_out, atol=1e-4, rtol=0)


@pytest.mark.slow
def test_auto_finds_a_rule_of_two_columns_among_three_hundred():
    model, (rows, labels) = BiasCorrectedClassifier(method="auto").fit(*table(0)), table(1, 3000)
    losses = np.logaddexp(0, (1 - 2 * labels) * model.decision_function(rows))
    assert np.mean([losses[labels == c].mean() for c in (0, 1)]) < 0.1  # the rule decides the class
