import numpy as np
import pytest
import torch
from sklearn.tree import DecisionTreeRegressor

from bclightning.estimator import symmetric
from bclightning.estimator.boosting import boosted_member
from bclightning.estimator.problem import Problem
from bclightning.estimator.symmetric import COLUMN_CUTS, Cuts, best_levels
from bclightning.estimator.trials import Trials
from bclightning.models.forest import Forest
from bclightning.objective import Guards, class_logits
from bclightning.rows import Labelled
from bclightning.synthesis.augmentation import Synthesis


def cuts_of(rows):
    return Cuts.of(rows, np.ones(len(rows)), np.random.default_rng(0))


@pytest.mark.parametrize("outputs", [1, 3])
def test_the_first_level_is_scikit_learns_best_stump(outputs, monkeypatch):
    monkeypatch.setattr(symmetric, "SPLIT_RIDGE", 0)
    rng = np.random.default_rng(outputs)
    rows, wanted, masses = rng.integers(0, 9, (200, 5)) * 1.0, rng.normal(size=(200, outputs)), rng.random(200) + 0.1
    cuts = cuts_of(rows)
    level = cuts.select(best_levels(cuts.answers(rows), wanted * masses[:, None], masses, np.zeros((1, 1))))
    stump = DecisionTreeRegressor(max_depth=1).fit(rows, wanted, masses).tree_
    assert (level.features[0], level.thresholds[0]) == (stump.feature[0], stump.threshold[0])


def test_each_level_is_the_best_of_all_cuts_given_those_above_it():
    rng = np.random.default_rng(0)
    answers, slopes, masses = rng.random((300, 20)) < 0.4, rng.normal(size=(300, 2)), rng.random(300)

    def gain(levels):
        leaves = np.unique(answers[:, levels], axis=0, return_inverse=True)[1].ravel()
        groups = [leaves == leaf for leaf in set(leaves)]
        return sum((slopes[own].sum(0) ** 2).sum() / (masses[own].sum() + symmetric.SPLIT_RIDGE) for own in groups)

    expected = []
    for _ in range(4):
        expected.append(max(range(20), key=lambda cut: gain([*expected, cut])))
    assert best_levels(answers, slopes, masses, np.zeros((4, 20))).tolist() == expected


@pytest.mark.parametrize("depth", [0, 1, 6])
def test_the_stored_tree_reaches_the_same_leaves(depth):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(500, 4)).astype(np.float32)
    levels, values = cuts_of(rows).some(depth, rng), rng.normal(size=(2**depth, 2))
    values[4:16] = values[41::3] = 0
    rows[np.arange(depth), levels.features] = levels.thresholds
    stored = Forest.of([levels.tree(values)], votes=False)
    np.testing.assert_allclose(stored(torch.from_numpy(rows)), values[levels.leaves(rows)], atol=1e-6)


def test_a_mostly_empty_column_keeps_its_cuts_for_the_other_values():
    column = np.r_[np.zeros(9500), np.arange(1, 501)]
    cuts = cuts_of(np.column_stack([np.ones(10_000), column, column > 0]))
    counts = np.bincount(cuts.features)
    assert (counts[0], counts[2]) == (0, 1)
    assert COLUMN_CUTS * 2 / 3 < counts[1] <= COLUMN_CUTS


@pytest.mark.parametrize("classes", [2, 3, 7])
def test_boosting_finds_rules_among_noise_and_foretells_its_own_output(classes):
    def table(seed):
        rows = torch.rand(3000, 12, generator=torch.Generator().manual_seed(seed))
        rare = (rows[:, 0] > 0.6) & (rows[:, 1] < 0.5)
        return Labelled(rows, rare * (1 + (rows[:, 2] * (classes - 1)).long()))

    validation, test = table(1), table(2)
    problem = Problem(table(0), validation, list(range(classes)), Synthesis(None), Guards(), 0, None)
    member = boosted_member(Trials(problem, use_folds=False))
    torch.testing.assert_close(member.model(validation.values), member.held_out, atol=1e-4, rtol=0)
    right = class_logits(member.model(test.values)).argmax(1) == test.labels
    assert min(right[test.labels == c].float().mean() for c in range(classes)) > 0.85


def test_a_survey_judges_cuts_as_a_first_level_does():
    rng = np.random.default_rng(0)
    rows, slopes, masses = rng.normal(size=(200, 5)), rng.normal(size=(200, 2)), rng.random(200)
    cuts = cuts_of(rows).some(30, rng)
    expected = [
        sum((slopes[own].sum(0) ** 2).sum() / (masses[own].sum() + symmetric.SPLIT_RIDGE) for own in (right, ~right))
        for right in cuts.answers(rows).T
    ]
    np.testing.assert_allclose(symmetric.root_gains(cuts, rows, slopes, masses), expected, rtol=1e-3)
