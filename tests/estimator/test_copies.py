"""Identical rows stay on one side of every inner split, and count once as evidence."""

import numpy as np
import pytest
import torch
from sklearn.metrics import log_loss
from sklearn.model_selection import StratifiedKFold
from support import blobs

from bclightning import BiasCorrectedClassifier
from bclightning.estimator.fitting import Problem, fit_heads
from bclightning.estimator.stacking import Stack
from bclightning.estimator.trials import Trials
from bclightning.objective import Guards, class_logits
from bclightning.rows import Labelled
from bclightning.scoring.selection import balanced_mean
from bclightning.synthesis.augmentation import Synthesis
from bclightning.synthesis.copies import find_copies, fold_units

X, Y = blobs(200, 30, features=10, shift=0.4)
ROWS = np.arange(230)
COPIED = {
    "a few rows twice": np.r_[ROWS, ROWS[::40]],
    "rare rows four times": np.r_[ROWS, np.flatnonzero(Y).repeat(3)],
    "every row twice": np.tile(ROWS, 2),
    "oversampled to balance": np.r_[ROWS, np.random.default_rng(0).choice(np.flatnonzero(Y), 170)],
}


def problem(train, validation=None, groups=None):
    train, validation = (part and Labelled(*map(torch.as_tensor, part)) for part in (train, validation))
    return Problem(train, validation, [0, 1], Synthesis(), Guards(), 0, groups)


def test_data_without_copies_has_scikit_learns_folds():
    expected = [held.tolist() for _, held in StratifiedKFold(5, shuffle=True, random_state=0).split(X, Y)]
    assert [held.tolist() for held in problem((X, Y)).folds()] == expected
    assert fold_units(X, Y, ROWS) is ROWS


@pytest.mark.parametrize("origins", COPIED.values(), ids=COPIED)
@pytest.mark.parametrize("rows", [X, (X + 9).round().astype(np.uint8)], ids=["real", "whole"])
def test_no_fold_trains_on_a_copy_of_its_rows(rows, origins):
    trials = Trials(problem((rows[origins].astype(float), Y[origins])), use_folds=True)
    assert sorted(trials.positions) == list(range(len(origins)))
    for fold in trials.folds:
        assert not set(origins[fold.kept]) & set(origins[fold.positions])
    assert trials.rarest <= 30
    assert find_copies(rows[origins], Y[origins]) is not None


@pytest.mark.parametrize("size", [2, 60], ids=["patients", "sites"])
def test_groups_stay_whole_and_their_copies_out_of_training(size):
    origins = np.random.default_rng(0).permutation(COPIED["rare rows four times"])
    groups = np.arange(len(origins)) // size
    trials = Trials(problem((X[origins], Y[origins]), groups=groups), use_folds=True)
    assert len(trials.folds) > 2
    for fold in trials.folds:
        for units in (groups, origins):
            assert not set(units[fold.kept]) & set(units[fold.positions])


@pytest.mark.parametrize("kind", ["two bits", "one category", "no activity"])
def test_common_states_are_no_copies(kind):
    rng = np.random.default_rng(0)
    rows = {
        "two bits": rng.integers(2, size=(600, 2)),
        "one category": np.eye(40)[np.arange(600) % 40],
        "no activity": rng.normal(size=(600, 30)) * (np.arange(600)[:, None] % 3 > 0),
    }[kind]
    assert find_copies(rows, (rows[:, 0] > rows[:, 1]).astype(int)) is None


@pytest.mark.parametrize("scaled", [False, True])
def test_one_hot_columns_have_the_copies_of_their_categories(scaled):
    rng = np.random.default_rng(0)
    categories = rng.integers(5, size=(2000, 3))
    labels = (rng.random(2000) < 0.05).astype(int)
    rows = np.eye(5)[categories].reshape(2000, 15)
    if scaled:
        rows = (rows - rows.mean(0)) / rows.std(0)
    assert find_copies(categories, labels) is None
    assert find_copies(rows, labels) is None


def test_a_doubled_table_of_common_states_is_kept_in_pairs():
    rng = np.random.default_rng(0)
    rows = np.tile(rng.integers(4, size=(400, 2)), (2, 1))
    labels = np.tile(rng.random(400) < 0.4, 2).astype(int)
    copies = find_copies(rows, labels)
    assert set(np.bincount(copies)[copies]) == {2}
    assert (rows[copies] == rows).all()
    assert (labels[copies] == labels).all()


def test_rows_are_compared_whole_and_by_value():
    rows = np.c_[np.arange(6)[:, None] // 2 * np.ones(8), [0.0, -0.0, 0, 1, 0, 0]]
    assert find_copies(rows.reshape(6, 3, 3), np.zeros(6, int)).tolist() == [0, 0, 2, 3, 4, 4]


def test_copies_of_held_out_rows_do_not_shrink_a_standard_error():
    once, tenfold = (Trials(problem((X, Y), (X.repeat(k, 0), Y.repeat(k))), use_folds=False) for k in (1, 10))
    errors = [balanced_mean(*one.judge(one.whole.held.values[:, :1])) for one in (once, tenfold)]
    assert errors[0] == pytest.approx(errors[1])
    stack = Stack([class_logits(tenfold.whole.held.values[:, 0])], tenfold.judges, 0, tenfold.copies)
    assert not np.ptp(stack.row_folds.reshape(-1, 10), axis=1).any()


def test_held_out_logits_say_which_of_the_callers_rows_they_are_for():
    weights = (ROWS % 7 > 0).astype(float)
    validation = blobs(40, 10, features=10, seed=1)
    fit = fit_heads(problem((X, Y, weights), validation), ["weighted"], l2=0.1)["weighted"]
    assert sorted(fit.held_out_rows) == [*np.flatnonzero(weights), *range(230, 280)]
    assert fit.held_out.labels.tolist() == np.r_[Y, validation[1]][fit.held_out_rows].tolist()
    own = fit.head(torch.as_tensor(np.r_[X, validation[0]][fit.held_out_rows]))
    assert np.corrcoef(own[:, 0].detach(), fit.held_out.values[:, 1])[0, 1] > 0.9


def test_a_rounded_table_that_holds_each_row_twice_does_not_make_auto_bold():
    new, truth = blobs(1000, 1000, features=10, shift=0.4, seed=1)
    model = BiasCorrectedClassifier(method="auto", decision={"recall": 0.9})
    model.fit(np.tile(X.round(), (2, 1)), np.tile(Y, 2))
    assert log_loss(truth, model.predict_proba(new.round())) < 0.69
    assert model.predict(new[truth == 1].round()).mean() > 0.7
