"""The shared subspace and transfer, on tasks with a planted subspace."""

import pickle

import numpy as np
import pandas as pd
import pytest
import support
from scipy.linalg import subspace_angles
from scipy.special import expit
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier

from bclightning.errors import DataWarning, InputError
from bclightning.estimator.classifier import BiasCorrectedClassifier
from bclightning.multitask import SharedSubspace, leave_one_task_out
from bclightning.synthesis.sources import SyntheticSource

QUICK = BiasCorrectedClassifier(method="weighted", l2=0.01)


def planted(tasks=8, features=10, rank=2, rows=600):
    """Rows, labels and tasks, and the basis B of P(y = 1 | x) = σ(xᵀ B α_k − 3)."""
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(features, rank)))[0]
    loadings = np.linalg.qr(rng.normal(size=(tasks, rank)))[0]
    coefficients = 2.5 * (loadings / np.linalg.norm(loadings, axis=1, keepdims=True)) @ basis.T
    X, task = rng.normal(size=(tasks * rows, features)), np.repeat(np.arange(tasks), rows)
    return X, rng.random(len(X)) < expit((X * coefficients[task]).sum(1) - 3), task, basis


@pytest.mark.parametrize(
    ("tasks", "features", "rank"), [(12, 10, 1), (12, 10, 3), (10, 10, 2), (4, 20, 2), (20, 3, 2)], ids=str
)
def test_rank_and_subspace_are_recovered(tasks, features, rank):
    *data, basis = planted(tasks, features, rank, rows=1500)
    subspace = SharedSubspace(QUICK).fit(*data)
    assert subspace.rank_ == rank
    assert np.sin(subspace_angles(subspace.components_.T, basis)).max() < 0.25


@pytest.mark.parametrize("method", ["raw", "bc", "auto"])
def test_any_method_finds_the_subspace(method):
    *data, basis = planted()
    subspace = SharedSubspace(BiasCorrectedClassifier(method=method, l2=0.01)).fit(*data)
    assert subspace.rank_ == 2
    assert np.sin(subspace_angles(subspace.components_.T, basis)).max() < 0.25


def test_one_separable_task_does_not_take_over_the_subspace():
    X, y, task, basis = planted(tasks=40)
    y[task == 0] = X[task == 0, 0] > 1.5
    subspace = SharedSubspace(LogisticRegression(C=1e8, max_iter=1000, tol=1e-10)).fit(X, y, task)
    assert np.linalg.norm(subspace.models_[0].coef_) > 50
    assert subspace.rank_ in (2, 3)  # its own direction may count, but not in place of the shared ones
    assert np.sin(subspace_angles(subspace.components_.T, basis)).max() < 0.25


def test_it_is_the_papers_eigendecomposition_for_standardised_tasks():
    X, y, task, _ = planted()
    X = pd.DataFrame(X).groupby(task).transform(lambda column: (column - column.mean()) / column.std(ddof=0)).to_numpy()
    subspace = SharedSubspace(LogisticRegression(), rank=3).fit(X, y, task)
    M = np.column_stack([LogisticRegression().fit(X[task == k], y[task == k]).coef_[0] for k in range(8)])
    values, vectors = np.linalg.eigh(M @ M.T)
    np.testing.assert_allclose(subspace.eigenvalues_, values[::-1][:8], rtol=1e-6)
    np.testing.assert_allclose(abs(subspace.components_ @ vectors[:, ::-1][:, :3]), np.eye(3), atol=1e-6)


def test_units_and_redundant_columns_change_neither_rank_nor_coordinates():
    X, y, task, _ = planted(tasks=20, features=4)
    plain = SharedSubspace(QUICK).fit(X, y, task)
    padded = np.column_stack([X * [1, 1e6, 1e-6, 1] + 5, np.full(len(X), 0.1), task])
    np.testing.assert_allclose(
        abs(np.diff(SharedSubspace(QUICK).fit_transform(padded, y, task=task), axis=0)),
        abs(np.diff(plain.transform(X), axis=0)),
        atol=1e-5,
    )
    assert SharedSubspace(QUICK).fit(np.column_stack([X, X[:, 0] + X[:, 1]]), y, task).rank_ == plain.rank_ == 2


def test_eigenvalues_of_zero_mark_an_exact_rank():
    X, y, task, _ = planted(tasks=3, rank=3)
    repeated = np.vstack([X, X]), np.tile(y, 2), np.r_[task, task + 3]
    assert SharedSubspace(QUICK).fit(*repeated).rank_ == 3
    assert SharedSubspace(QUICK, max_rank=1).fit(*repeated).rank_ == 1
    assert SharedSubspace(QUICK).fit(np.ones_like(X), y, task).rank_ == 1


@pytest.mark.slow
def test_transfer_beats_fitting_a_small_task_alone():
    scores = leave_one_task_out(*planted(tasks=16, features=30, rows=300)[:3], SharedSubspace(QUICK))
    assert scores["task"].tolist() == list(range(16))
    assert (scores["transfer_balanced_bce"] < scores["alone_balanced_bce"]).mean() > 0.8
    assert scores["transfer_roc_auc"].mean() > scores["alone_roc_auc"].mean()


def test_a_left_out_task_has_no_part_in_its_subspace():
    X, y, task, basis = planted(tasks=4, rank=1, rows=2000)
    apart = np.linalg.svd(basis)[0][:, -1]
    y = np.where(task == 3, X @ apart > 1, y)
    stranger = leave_one_task_out(X, y, task, SharedSubspace(QUICK, rank=1)).iloc[3]
    assert stranger["alone_roc_auc"] > 0.99
    assert stranger["transfer_roc_auc"] < 0.6


def test_copies_do_not_make_noise_look_learnable():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(240, 60)), np.arange(240) % 4 == 0, np.arange(240) // 60
    repeated = (np.concatenate([column] * 4) for column in data)
    assert leave_one_task_out(*repeated, SharedSubspace(QUICK))["alone_roc_auc"].mean() < 0.7


def test_a_task_whose_rare_rows_are_copies_of_two_is_not_scored():
    X, y, task, _ = planted(tasks=4, rows=300)
    y[:300] = np.arange(300) < 8
    X[:8] = np.tile(X[:2], (4, 1))
    with pytest.warns(DataWarning, match="tasks '0' have fewer than 3 rows"):
        assert leave_one_task_out(X, y, task, SharedSubspace(QUICK))["task"].tolist() == [1, 2, 3]


def test_tasks_of_two_yes_or_no_columns_are_scored_on_all_their_states():
    rng = np.random.default_rng(0)
    X = rng.integers(2, size=(1800, 2))
    y = rng.random(1800) < expit(X @ [3, 2] - 5)
    scores = leave_one_task_out(X, y, np.arange(1800) % 3, SharedSubspace(QUICK), folds=5)
    assert len(scores) == 3
    assert scores["alone_roc_auc"].mean() == pytest.approx(roc_auc_score(y, X @ [3, 2]), abs=0.02)


def test_a_transferred_model_keeps_labels_and_outlives_a_refit():
    X, y, task, _ = planted()
    frame, labels = pd.DataFrame(X).add_prefix("x"), np.where(y, "mine", "clutter")
    subspace = SharedSubspace(QUICK).fit(frame[task > 0], labels[task > 0], task[task > 0].astype(str))
    model = subspace.transfer(frame[task == 0], labels[task == 0])
    before = model.predict_proba(frame)
    np.testing.assert_allclose(
        expit(X @ (model[-1].coef_ @ subspace.components_)[0] + model[-1].intercept_), before[:, 1]
    )
    subspace.fit(frame * 3, labels, task)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict_proba(frame), before)
    assert set(model.predict(frame)) == {"mine", "clutter"}


def test_tasks_share_one_encoding_of_a_frame():
    X, y, task, _ = planted(tasks=4, features=3, rank=1)
    ward = np.where(y & (task > 0) & (X[:, 0] > 0), "icu", np.where(X[:, 1] > 0, "east", "west"))
    frame = pd.DataFrame(X).add_prefix("x").assign(ward=ward)  # task 0 lacks a level
    subspace = SharedSubspace(BiasCorrectedClassifier(method="syn", l2=0.01)).fit(frame, y, task)
    assert subspace.components_.shape[1] == 6
    assert all(model.one_hot_groups == [[3, 4, 5]] for model in subspace.models_.values())
    assert subspace.transfer(frame[task == 1], y[task == 1]).score(frame[task == 1], y[task == 1]) > 0.7
    assert leave_one_task_out(frame, y, task, subspace)["alone_roc_auc"].min() > 0.8


def test_tasks_with_too_few_rare_rows_are_named_and_skipped():
    X, y, task, _ = planted(tasks=5)
    y[task < 2], y[0] = False, True
    with pytest.warns(DataWarning) as caught:
        scores = leave_one_task_out(X, y, task, SharedSubspace(QUICK))
    assert [str(warning.message)[:27] for warning in caught] == [
        "The tasks '1' have one clas",
        "The tasks '0' have fewer th",
    ]
    assert scores["task"].tolist() == [2, 3, 4]


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({"rank": 0}, {}, "rank is 0"),
        ({"rank": 4}, {}, "3 tasks with 10 independent features span at most 3"),
        ({"max_rank": "all"}, {}, "max_rank is 'all'"),
        ({"classifier": KNeighborsClassifier()}, {}, "Use a linear classifier"),
        ({}, {"task": np.zeros(1800)}, "1 of 1 tasks have both classes"),
        ({}, {"task": np.zeros(5)}, "one task for each row"),
        ({}, {"task": [None] + ["a"] * 1799}, "1 of 1,800 rows have no task"),
        ({}, {"y": np.arange(1800) % 3}, "y has 3 classes"),
    ],
)
def test_bad_input_is_explained(settings, change, message):
    data = dict(zip(("X", "y", "task"), planted(tasks=3), strict=False))
    with pytest.raises(InputError, match=message):
        SharedSubspace(**{"classifier": QUICK} | settings).fit(**data | change)


def test_transfer_needs_a_fit():
    with pytest.raises(NotFittedError):
        SharedSubspace().transfer(np.eye(2), [0, 1])


@pytest.mark.slow
def test_the_command_scores_each_task_of_a_users_table(workdir, capsys):
    X, y, task, _ = planted(tasks=5)
    table = pd.DataFrame(X).add_prefix("x").assign(site=[f"=site {k}" for k in task], sick=np.where(y, "yes", "no"))
    table.to_csv("sites.csv", index=False)
    arguments = ["data.path=sites.csv", "data.task=site", "data.target=sick", "methods=weighted", "l2=0.01"]
    assert support.command("transfer", *arguments, "hydra.run.dir=run", "tracking=none") == 0

    results = pd.read_csv("run/results.csv")
    expected = leave_one_task_out(X, y, task, SharedSubspace(QUICK))
    assert results["task"].tolist() == [f"'=site {k}" for k in range(5)]
    np.testing.assert_allclose(results[expected.columns[1:]], expected.iloc[:, 1:], atol=2e-3)
    assert f"{results['transfer_balanced_bce'].mean():.3f}" in capsys.readouterr().out
    assert len(pd.read_csv("run/subspace.csv")) == 2 * 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "roles",
    [["transfer", "data.task=site", "data.target=sick"], ["effect", "data.treatment=sick", "data.outcome=site"]],
)
def test_the_commands_give_synthetic_rows_valid_levels(roles, workdir, monkeypatch):
    X, y, task, _ = planted(tasks=3, features=2, rank=1)
    pd.DataFrame({"x": X[:, 0], "ward": np.where(X[:, 1] > 0, "east", "west"), "site": task, "sick": y}).to_csv(
        "t.csv", index=False
    )
    drawn, draw = [], SyntheticSource.draw
    monkeypatch.setattr(SyntheticSource, "draw", lambda *args, **kw: drawn.append(draw(*args, **kw)) or drawn[-1])
    settings = ["data.path=t.csv", "methods=syn", "generator=gaussian", "l2=0.01", "tracking=none", "hydra.run.dir=run"]
    assert support.command(*roles, *settings) == 0
    levels = np.vstack([rows[:, 1:] for rows in drawn if rows.shape[1] == 3])
    assert np.unique(levels, axis=0).tolist() == [[0, 1], [1, 0]]


@pytest.mark.slow
def test_the_command_takes_a_tiny_task_unless_k_is_set(workdir, capsys):
    X, y, task, _ = planted(tasks=4)
    kept = (task != 0) | (y == 0) | (np.cumsum(y * (task == 0)) <= 4)
    pd.DataFrame(X).add_prefix("x").assign(site=task, sick=y)[kept].to_csv("sites.csv", index=False)
    arguments = ["data.path=sites.csv", "data.task=site", "data.target=sick", "methods=syn", "l2=0.01", "tracking=none"]
    assert support.command("transfer", *arguments, "hydra.run.dir=run") == 0
    assert pd.read_csv("run/results.csv")["minority_rows"][0] == 4
    assert support.command("transfer", *arguments, "generator.k=4") == 1
    assert "In task 0: Class 'True' has 4 training rows" in capsys.readouterr().err
