"""Each study's data and results, against what its model implies."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.linear_model import LogisticRegression

from bclightning.errors import InputError
from bclightning.studies import ate, mean_shift, mnist, nonlinear, sensitivity, sigmoid_bernoulli, toy
from bclightning.studies.claims import judge
from bclightning.studies.descent import Recipe
from bclightning.studies.summary import select


@pytest.mark.parametrize("gamma", [0.0, 1.0])
def test_sensitivity_classes_have_the_moments_of_the_papers_mixtures(gamma):
    rows, labels = sensitivity.draw_rows(gamma, 100_000, 100_000, np.random.default_rng(0))
    first = np.eye(10)[0]
    within = 0.72 * 0.42 ** abs(np.subtract.outer(range(10), range(10)))
    for label, mean, half_gap in ((0, -sensitivity.MEAN, 4), (1, sensitivity.MEAN + 6 * gamma * first, 4 + 6 * gamma)):
        part = rows[labels == label].numpy()
        np.testing.assert_allclose(part.mean(0), mean, atol=0.1)
        np.testing.assert_allclose(np.cov(part.T), within + half_gap**2 * np.outer(first, first), atol=0.1, rtol=0.01)


@pytest.mark.slow
def test_sensitivity_gives_the_papers_table_at_both_ends():
    study = sensitivity.Sensitivity(8, settings=[0, 1.0])
    rows = select(study.summarise(study.run()), "balanced_bce", ["syn", "bc_paper", "bc_paper vs syn"])
    allowed = np.where(rows.method == "bc_paper vs syn", 0.0015, 0.003) + rows.ci_high - rows["mean"]
    assert len(rows) == 6
    assert ((rows["mean"] - rows.paper).abs() < allowed).all()


@pytest.mark.parametrize("family", sigmoid_bernoulli.SigmoidBernoulli.all_settings)
def test_sigmoid_bernoulli_has_a_rare_class_and_the_stated_coefficients(family):
    parts = [sigmoid_bernoulli.draw_sample(family, seed).train for seed in range(40)]
    rows, labels = (torch.cat(tensors) for tensors in zip(*parts, strict=True))
    assert labels.double().mean() == pytest.approx(0.05, abs=0.005)
    np.testing.assert_allclose(LogisticRegression(C=1e9, fit_intercept=False).fit(rows, labels).coef_, -1, atol=0.2)


@pytest.mark.parametrize(("family", "shift"), [("t2", 1.0), ("gaussian", 0.5), ("logistic", 1.0)])
def test_mean_shift_moves_the_rare_class_by_the_papers_amount(family, shift):
    rows, labels = mean_shift.draw_sample(family, 0).train
    assert 15 <= labels.sum() <= 45
    assert rows[labels == 1].median() - rows[labels == 0].median() == pytest.approx(shift, abs=0.3)


@pytest.mark.parametrize("shape", nonlinear.SHAPES)
def test_nonlinear_trains_on_a_rare_class_and_tests_on_a_balanced_one(shape):
    sample = nonlinear.draw_sample(shape, 0)
    assert (sample.train.rows.shape, sample.test.rows.shape) == ((1000, 2), (500, 2))
    assert sample.train.labels.double().mean() == pytest.approx(0.05, abs=0.025)
    assert sample.test.labels.double().mean() == pytest.approx(0.5, abs=0.08)


def test_ate_is_confounded_and_every_method_removes_that():
    _, treated, outcome = ate.draw_rows("laplace", 0)
    assert outcome[treated == 1].mean() - outcome[treated == 0].mean() > 2
    assert ate.AverageEffect(2, settings=["laplace"]).run().error.abs().max() < 0.6


@pytest.mark.parametrize("rho", [0.0, 0.5])
def test_the_toy_formula_agrees_with_adaptive_integration(rho):
    centre, spread = toy.BEST @ toy.MEAN, np.sqrt(toy.BEST @ toy.COVARIANCE @ toy.BEST)
    real, shrunk = (stats.norm(-mean, spread).expect(lambda z: np.logaddexp(0, z)) for mean in (centre, rho * centre))
    assert toy.exact_bias(rho) == pytest.approx(real - shrunk, abs=1e-6)


@pytest.mark.slow
def test_the_toy_bias_transfers_between_the_classes():
    study = toy.Toy(10, settings=[0.25])
    assert judge(study.claims, study.summarise(study.run())).reproduces.tolist() == ["yes", "yes"]


def test_mnist_draws_distinct_images_of_the_first_five_digits():
    digits = np.arange(15_000) % 10
    sample = mnist.draw_sample(255 * torch.arange(15_000.0, dtype=torch.float64)[:, None, None], digits, 4, seed=0)
    positions, labels = (torch.cat(tensors).flatten().long() for tensors in zip(*sample[:3], strict=True))
    assert len(positions.unique()) == 5000
    assert set(digits[positions[labels == 1]]) == {4}
    assert set(digits[positions[labels == 0]]) == {0, 1, 2, 3}
    with pytest.raises(InputError, match=r"needs 250 images of digit 4.*found 10 and 40.*data\.root"):
        mnist.draw_sample(torch.zeros(100, 1, 1), digits[:100], 4, seed=0)


def test_a_replicate_depends_on_the_seed_but_not_on_what_else_is_run(monkeypatch):
    fit_together = sigmoid_bernoulli.fit_together
    monkeypatch.setattr(
        sigmoid_bernoulli, "fit_together", lambda samples, _, *rest: fit_together(samples, Recipe(epochs=5), *rest)
    )

    def run(replicates, seed, settings):
        results = sigmoid_bernoulli.SigmoidBernoulli(replicates, seed, settings).run()
        return results.query("setting == 't4' and replicate < 2").beta_error.reset_index(drop=True)

    alone = run(2, 0, ["t4"])
    pd.testing.assert_series_equal(alone, run(3, 0, ["gumbel", "t4"]), atol=1e-5)
    assert (alone - run(2, 1, ["t4"])).abs().min() > 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 1}, "replicates is 1.*2 or more"),
        ({"replicates": "many"}, "replicates is 'many'"),
        ({"replicates": 2, "seed": None}, "seed is None"),
        ({"replicates": 2, "settings": ["square"]}, "no setting 'square'.*'ring'"),
    ],
)
def test_bad_options_name_their_remedy(options, message):
    with pytest.raises(InputError, match=message):
        nonlinear.Nonlinear(**options)
