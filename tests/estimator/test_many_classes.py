"""The solver for more than two classes, and the rows that it is given."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from bclightning import BiasCorrectedClassifier
from bclightning.estimator.linear import LinearFits
from bclightning.estimator.resized import Resized
from bclightning.estimator.solver import linear_logits, minimise
from bclightning.objective import Guards, log_odds_against
from bclightning.rows import Rows
from bclightning.synthesis.augmentation import Augmentation, Synthesis


def table(counts, features=4, seed=0):
    """Gaussians with unit variances around `centres`."""
    centres = np.random.default_rng(0).normal(0, 2 / features**0.5, (len(counts), features))
    labels = np.arange(len(counts)).repeat(counts)
    return centres[labels] + np.random.default_rng([seed, 1]).normal(size=(len(labels), features)), labels, centres


def augmentation(counts, features=4, weights=None, **synthesis):
    rows, labels, _ = table(counts, features)
    classes = list(range(len(counts)))
    return Augmentation(Rows(rows, torch.float64), torch.tensor(labels), classes, Synthesis(**synthesis), 0, weights)


@pytest.mark.parametrize("features", [4, 150], ids=["Hessian", "shape"])
@pytest.mark.parametrize("method", ["syn", "bc_paper", "bc"])
def test_the_objectives_own_gradient_vanishes_at_the_solution(method, features):
    weights = np.random.default_rng(0).gamma(4, size=470)
    data = augmentation([300, 80, 50, 40], features, weights, rho=0.5)
    guards = Guards(loss_cap=2)
    batch = LinearFits(data, method, guards).batch
    objective = data.objective(method, float(method != "syn"), guards)
    solution = minimise(batch, objective, 0.3, torch.zeros(features + 1, 4).double())
    point = solution.coefficients.clone().requires_grad_()
    odds = log_odds_against(linear_logits(batch.inputs, point), batch.labels)
    value = objective(objective.mean_losses(odds, batch.sizes, batch.shares)) + 0.15 * point[:-1].square().sum()
    assert not solution.runaway
    assert torch.autograd.grad(value, point)[0].abs().max() < 1e-5


def test_a_path_from_a_neighbours_equals_scikit_learn_for_each_penalty():
    counts = [300, 80, 50, 40, 20]
    rows, labels, _ = table(counts)
    penalties = [0.01, 1.0, 0.001]
    near = LinearFits(augmentation([50] * 5), "weighted", Guards()).path(penalties)
    path = LinearFits(augmentation(counts), "weighted", Guards()).path(penalties, near)
    for l2, point in zip(penalties, path, strict=True):
        peer = LogisticRegression(C=1 / (l2 * len(labels)), class_weight="balanced", tol=1e-9, max_iter=1000)
        found = linear_logits(torch.from_numpy(rows), point).softmax(1)
        np.testing.assert_allclose(found, peer.fit(rows, labels).predict_proba(rows), atol=0.03)


def test_the_rows_of_a_fit_do_not_grow_with_the_classes():
    few, many = (augmentation([8000, *[1800 // count] * count]) for count in (3, 30))
    sizes = [len(LinearFits(Resized(data, np.inf), "bc", Guards()).batch.labels) for data in (few, many)]
    assert sizes[1] < 1.5 * sizes[0]
    assert Resized(many, np.inf).objective("syn", 0, Guards()).synthetic_counts == (7940,) * 30


def test_a_size_that_the_user_set_is_drawn_in_full():
    assert Resized(augmentation([3000, 20, 20], synthetic_minority=2500), np.inf).synthetic_counts == {1: 2500, 2: 2500}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bc", pytest.param("auto", marks=pytest.mark.slow)])
def test_twelve_classes_come_near_the_best_possible_loss(method):
    rows, labels, centres = table([1000, *[60] * 11])
    new, truth, _ = table([300] * 12, seed=1)
    best = torch.from_numpy(new @ centres.T - np.square(centres).sum(1) / 2).softmax(1)
    model = BiasCorrectedClassifier(method=method).fit(rows, labels)
    assert log_loss(truth, model.predict_proba(new)) < log_loss(truth, best) + 0.1
