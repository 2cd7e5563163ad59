import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import blobs

from bclightning import BiasCorrectedClassifier, Guards
from bclightning.errors import DataWarning, InputError, RunawayWarning
from bclightning.estimator.linear import LinearFits
from bclightning.generators import SMOTE
from bclightning.objective import class_logits
from bclightning.rows import Rows
from bclightning.synthesis.augmentation import Augmentation, Synthesis

X, Y = blobs()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bclightning.errors.DataWarning")
@parametrize_with_checks([BiasCorrectedClassifier()])
def test_scikit_learns_checks(estimator, check):
    many_fits = "estimator_sparse" in check.func.__name__  # one for each sparse format
    check(BiasCorrectedClassifier(method="syn", l2=0.01) if many_fits else estimator)


@pytest.mark.parametrize(
    ("shape", "l2", "tolerance"),
    [
        ((400, 40, 4), 0, 1e-5),
        ((400, 40, 4), 0.1, 1e-5),
        ((60_000, 300, 20), 1e-3, 2e-3),
        ((3000, 300, 400), 0.05, 2e-3),
    ],
    ids=["no penalty", "penalty", "sampled Hessian", "reused Hessian"],
)
@pytest.mark.parametrize("method", ["raw", "weighted"])
def test_convex_methods_equal_scikit_learn(method, shape, l2, tolerance):
    rows, labels = blobs(*shape, shift=0.3)
    rows = 1000 + rows * np.geomspace(0.01, 100, shape[2])
    weights, prior = (None, "train") if method == "raw" else ("balanced", "balanced")
    inverse = 1 / (l2 * len(labels)) if l2 else np.inf
    peer = LogisticRegression(C=inverse, class_weight=weights, solver="newton-cholesky", tol=1e-10)
    expected = make_pipeline(StandardScaler(), peer).fit(rows, labels).predict_proba(rows)
    model = BiasCorrectedClassifier(method=method, l2=l2, prior=prior).fit(rows, labels)
    np.testing.assert_allclose(model.predict_proba(rows), expected, atol=tolerance)


def test_three_classes_equal_scikit_learn():
    labels = np.where(Y == 1, 2, np.arange(len(Y)) % 4 == 0)
    peer = LogisticRegression(C=1 / (0.02 * len(Y)), class_weight="balanced", tol=1e-10)
    expected = make_pipeline(StandardScaler(), peer).fit(X, labels).predict_proba(X)
    model = BiasCorrectedClassifier(method="weighted", l2=0.02).fit(X, labels)
    np.testing.assert_allclose(model.predict_proba(X), expected, atol=1e-3)


@pytest.mark.parametrize("method", ["bc_paper", "bc"])
def test_the_solver_finds_scipys_minimum_of_the_corrected_objective(method):
    rows, labels = blobs(600, 100, shift=0.5)
    data = Augmentation(Rows(rows, torch.float64), torch.tensor(labels), [0, 1], Synthesis(rho=0.5), 0)
    fits = LinearFits(data, method, Guards(loss_cap=2))
    groups = [group.numpy() for group in fits.batch.inputs.split(fits.batch.sizes)]

    def objective(point):
        signs = [1, -1, -1, 1, 1]
        odds = [sign * (x @ point[:-1] + point[-1]) for x, sign in zip(groups, signs, strict=True)]
        shift = odds[2].mean() - odds[4].mean() if method == "bc" else 0
        ell = [np.logaddexp(0, part + shift * (group > 2)) for group, part in enumerate(odds)]
        correction, majority = (2 * np.tanh(part / 2) if method == "bc" else part for part in ell[3:])
        surrogate = ell[2].mean() + correction.mean() - majority.mean()
        return (ell[0].sum() + ell[1].sum() + 500 * surrogate) / 1200 + 0.01 / 2 * point[:-1] @ point[:-1]

    expected = optimize.minimize(objective, np.zeros(5), tol=1e-9).x
    np.testing.assert_allclose(fits.fit(0.01, 1.0).coefficients[:, 0], expected, atol=1e-4)


@pytest.mark.parametrize("synthetic", [0, 3000, None])
def test_priors_give_the_true_posteriors_at_any_amount_of_augmentation(synthetic):
    rows, labels = blobs(30_000, 1500, features=1)
    method = "raw" if synthetic == 0 else "syn"
    model = BiasCorrectedClassifier("bootstrap", method=method, l2=0, synthetic_minority=synthetic).fit(rows, labels)
    grid = np.array([[-1.0], [0.5], [2.0]])
    for prior, odds in [("balanced", 1), ("train", 0.05), (0.2, 0.25), ([9, 1], 1 / 9)]:
        p = model.predict_proba(grid, prior)
        np.testing.assert_allclose(np.log(p[:, 1] / p[:, 0]), grid[:, 0] - 0.5 + np.log(odds), atol=0.1)


@pytest.mark.parametrize(("method", "with_eval_set"), [("bc", True), ("bc", False), ("auto", True)])
def test_the_bias_of_shrunk_rows_is_removed(method, with_eval_set):
    train, val, (rows, labels) = (
        blobs(*sizes, seed=seed) for seed, sizes in enumerate([(3000, 200)] * 2 + [(9000, 9000)])
    )
    options = {"eval_set": val} if with_eval_set else {}
    plain, model = (BiasCorrectedClassifier(rho=0.2, method=m, l2=1e-3).fit(*train, **options) for m in ("syn", method))
    best = np.logaddexp(0, (1 - 2 * labels) * (rows.sum(1) - 2)).mean()
    assert log_loss(labels, model.predict_proba(rows)) < best + 0.015 < log_loss(labels, plain.predict_proba(rows))


def test_auto_learns_a_ring_unless_it_is_kept_linear():
    rows = np.random.default_rng(0).normal(size=(3000, 2))
    labels = np.linalg.norm(rows, axis=1) < 0.45
    models = [BiasCorrectedClassifier(method="auto", auto_centres=n).fit(rows[:800], labels[:800]) for n in (96, 0)]
    weights = np.where(labels[800:], 9, 1)
    curved, linear = (model.score(rows[800:], labels[800:], weights) for model in models)
    assert curved > 0.9 > 0.7 > linear


def test_the_correction_may_not_exploit_a_rare_value():
    """Noise around a rare majority value makes synthetic rows that a huge weight can be wrong on."""
    rows, labels = blobs(900, 30, shift=0.5)
    rows[:, 0] = (labels == 0) & (np.arange(930) % 60 == 0)
    data = Augmentation(Rows(rows / rows.std(0)), torch.tensor(labels), [0, 1], Synthesis("perturbed"), 0)
    fits = LinearFits(data, "bc", Guards())
    plain, corrected = (fits.fit(1e-4, strength).coefficients for strength in (0.0, 1.0))
    assert abs(corrected[0]) > 5 * abs(plain[0])
    assert fits.overgrown(corrected, 1e-4)
    assert not fits.overgrown(fits.fit(1.0, 1.0).coefficients, 1.0)


def test_one_far_row_shows_growth_that_the_sd_hides():
    plain = class_logits(torch.linspace(-2, 2, 1000))
    corrected = class_logits(torch.cat([plain[1:, 1], torch.tensor([-20.0])]))
    assert corrected[:, 1].std() < 1.2 * plain[:, 1].std()
    assert Guards().overgrown(corrected, plain)
    assert not Guards().overgrown(1.9 * plain + 5, plain)


def test_a_strength_needs_the_support_of_the_real_training_rows():
    fits = [BiasCorrectedClassifier(rho=0.2, l2=0.01, guards=Guards(training_margin=m)).fit(X, Y) for m in (1, 1e9)]
    assert fits[0].strength_ > 0 == fits[1].strength_


@pytest.mark.slow
def test_a_correction_brings_no_lighter_penalty_on_thin_evidence():
    """A level that only the majority has invites a huge weight, which eight validation rows seldom punish."""
    lighter = 0
    for seed in range(4):
        (rows, labels), (held, truth) = blobs(500, 25, 10, 0.5, seed), blobs(160, 8, 10, 0.5, 100 + seed)
        rows[:, 0], held[:, 0] = (labels == 0) & (rows[:, 0] > 1.5), (truth == 0) & (held[:, 0] > 1.5)
        plain, corrected = (
            BiasCorrectedClassifier("perturbed", method=method).fit(rows, labels, eval_set=(held, truth))
            for method in ("syn", "bc")
        )
        if corrected.l2_ < plain.l2_:
            gains = np.subtract(
                *(np.logaddexp(0, (1 - 2 * truth) * m.decision_function(held)) for m in (plain, corrected))
            )
            sides = [gains[truth == label] for label in (0, 1)]
            assert sum(map(np.mean, sides)) > 2 * sum(side.var(ddof=1) / len(side) for side in sides) ** 0.5
            lighter += 1
    assert lighter < 3


def test_delta0_is_measured_at_strength_zero():
    model = BiasCorrectedClassifier(rho=0.2, l2=0.01, guards=Guards(margin=1e9)).fit(X, Y)
    assert model.strength_ == 0
    assert model.delta0_ > 0.05
    plain = BiasCorrectedClassifier(rho=0.2, method="syn", l2=0.01).fit(X, Y)
    np.testing.assert_allclose(model.coef_, plain.coef_, atol=1e-6)


def test_a_runaway_warns_and_keeps_a_model_no_worse_than_its_start():
    train, val = blobs(300, 12, features=30, shift=0.3), blobs(300, 50, features=30, shift=0.3, seed=1)
    with pytest.warns(RunawayWarning, match="turned negative"):
        model = BiasCorrectedClassifier(method="bc_paper", l2=1e-3).fit(*train, eval_set=val)
    start = BiasCorrectedClassifier(method="syn", l2=1e-3).fit(*train)
    losses = [log_loss(val[1], m.predict_proba(val[0]), sample_weight=1 + 5 * val[1]) for m in (model, start)]
    assert model.runaway_
    assert losses[0] <= losses[1] + 1e-9


def test_frames_and_text_labels_work_in_scikit_learns_tools():
    frame, labels = pd.DataFrame(X, columns=list("abcd")), np.where(Y, "fraud", "ok")
    pipeline = make_pipeline(StandardScaler(), BiasCorrectedClassifier(SMOTE(k=3), l2=0.01))
    search = GridSearchCV(pipeline, {"biascorrectedclassifier__rho": [1.0, 0.5]}, cv=2).fit(frame, labels)
    assert (search.predict(frame)[Y == 1] == "fraud").mean() > 0.7
    assert cross_val_score(BiasCorrectedClassifier(l2=0.01), frame, labels, cv=2, scoring="roc_auc").min() > 0.8


@pytest.mark.parametrize("minority", [1, 3])
def test_a_tiny_minority_is_fitted_with_a_warning(minority):
    rows, labels = blobs(100, minority, shift=4)
    with pytest.warns(DataWarning, match=f"has {minority} training rows"):
        model = BiasCorrectedClassifier().fit(rows, labels)
    assert model.predict([[4] * 4, [0] * 4]).tolist() == [1, 0]


@pytest.mark.parametrize("wrong", [{"method": "best"}, {"l2": -1}, {"rho": 2}, {"prior": 1.5}, {"generator": "x"}])
def test_wrong_settings_are_named(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        BiasCorrectedClassifier(**wrong).fit(X, Y)
