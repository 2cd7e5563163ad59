"""Treatment effects, against DoubleML and against simulations with a known answer."""

import numpy as np
import pandas as pd
import pytest
import support
from scipy.special import expit, logit
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from bclightning.causal import treatment_effect
from bclightning.errors import DataWarning, InputError

QUICK = {"method": "raw", "l2": 0.001}


def simulate(seed=0, count=1000, intercept=-1.6, effect=lambda s: 1 + s):
    """The paper's propensity model. `effect` is a function of x₁ + x₂, whose mean is 0 and whose variance is 1.28."""
    rng = np.random.default_rng(seed)
    X = rng.normal(0, 0.8, (count, 2))
    treatment = rng.random(count) < expit(intercept + X.sum(1))
    return X, treatment, 1 + X @ [2, 1] + treatment * effect(X.sum(1)) + rng.normal(size=count)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(("estimand", "score"), [("ate", "ATE"), ("att", "ATTE")])
def test_estimate_error_and_interval_equal_doublemls(estimand, score):
    import doubleml

    X, treatment, outcome = simulate(intercept=0)
    ours = treatment_effect(X, treatment, outcome, estimand, "syn", l2=0.01, clip=0.1)
    assert ours.overlap.clipped > 0
    assert ours.propensity.min() > 0.01  # or DoubleML would clip them again
    data = doubleml.DoubleMLData.from_arrays(X, outcome, treatment.astype(int))
    theirs = doubleml.DoubleMLIRM(data, DummyRegressor(), DummyClassifier(), score=score)
    given = {"ml_g0": ours.control_outcome, "ml_g1": np.nan_to_num(ours.treated_outcome), "ml_m": ours.propensity}
    theirs.fit(external_predictions={"d": {name: values[:, None] for name, values in given.items()}})
    np.testing.assert_allclose([ours.estimate, ours.std_error], [theirs.coef[0], theirs.se[0]], rtol=1e-10)
    np.testing.assert_allclose(ours.interval(0.9), theirs.confint(level=0.9).iloc[0], rtol=1e-10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The arms overlap poorly")
def test_intervals_cover_when_only_the_propensity_model_is_right():
    def coverage(runs, **settings):
        data = (simulate(seed, 2000, effect=lambda s: 2 * s**2 - 2.56) for seed in range(runs))
        effects = (treatment_effect(*run, random_state=seed, **settings) for seed, run in enumerate(data))
        return np.mean([low <= 0 <= high for low, high in (effect.interval() for effect in effects)])

    assert coverage(60, method="syn", l2=0.001, folds=2) >= 0.8
    assert coverage(20, method="syn", l2=0.001, folds=2, restore_prevalence=False) < 0.5


def test_copies_neither_predict_each_other_nor_narrow_the_interval():
    data = simulate(count=400, intercept=-0.5)
    X, treatment, outcome = (np.concatenate([column] * 4) for column in data)
    once = treatment_effect(*data, **QUICK)
    assert treatment_effect(X, treatment, outcome, **QUICK).std_error == pytest.approx(once.std_error, rel=0.15)
    memorised = treatment_effect(X, treatment, outcome, outcome_model=KNeighborsRegressor(1), **QUICK)
    assert (memorised.control_outcome != outcome).all()
    assert (memorised.treated_outcome != outcome).all()


def test_the_rows_of_a_common_state_still_predict_each_other():
    rng = np.random.default_rng(0)
    cells = rng.integers(8, size=800)
    X = pd.DataFrame({"site": pd.Categorical(cells // 2), "sex": pd.Categorical(cells % 2)})
    expected = 10.0 * rng.permutation(8)[cells]
    outcome = expected + rng.normal(size=800)
    effect = treatment_effect(X, rng.random(800) < 0.3, outcome, "att", outcome_model=KNeighborsRegressor(20), **QUICK)
    assert abs(effect.control_outcome - expected).max() < 2


def test_an_arm_of_one_repeated_row_is_refused():
    X, _, outcome = simulate(count=300)
    X[:6] = X[0]
    with pytest.raises(InputError, match="All 6 treated rows have the same covariates"):
        treatment_effect(X, np.arange(300) < 6, outcome, **QUICK)


@pytest.mark.parametrize("intercept", [-2, 2], ids=["few treated", "few controls"])
@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_the_weights_alone_remove_confounding(estimand, intercept):
    X, treatment, outcome = simulate(count=6000, intercept=intercept)
    effect = treatment_effect(X, treatment, outcome, estimand, "syn", l2=0.001, outcome_model=DummyRegressor())
    truth = 1 + (X.sum(1)[treatment].mean() if estimand == "att" else 0)
    naive = outcome[treatment].mean() - outcome[~treatment].mean()
    assert abs(effect.estimate - truth) < 3 * effect.std_error < abs(naive - truth)
    assert abs(effect.propensity - expit(intercept + X.sum(1))).mean() < 0.015
    assert effect.overlap.imbalance_after < effect.overlap.imbalance_before / 3


def test_unrestored_scores_differ_by_the_log_odds_of_the_prevalence():
    data = simulate()
    restored, unrestored = (
        treatment_effect(*data, method="syn", l2=0.01, clip=1e-9, restore_prevalence=flag) for flag in (True, False)
    )
    shift = logit(restored.propensity) - logit(unrestored.propensity)
    np.testing.assert_allclose(shift, logit(data[1].mean()), atol=0.01)
    assert (
        treatment_effect(*data, **QUICK, restore_prevalence=False).estimate == treatment_effect(*data, **QUICK).estimate
    )


def test_a_linear_propensity_is_calibrated_only_on_request():
    default, off, on = (
        treatment_effect(*simulate(), method="raw", folds=2, calibrate=switch) for switch in ("auto", False, True)
    )
    assert default.estimate == off.estimate != on.estimate


def test_no_row_is_predicted_by_a_model_that_saw_it():
    X, treatment, outcome = simulate()
    effect = treatment_effect(X, treatment, outcome, **QUICK, outcome_model=KNeighborsRegressor(1))
    assert (np.where(treatment, effect.treated_outcome, effect.control_outcome) != outcome).all()
    assert np.isin(effect.treated_outcome, outcome[treatment]).all()


def test_one_seed_decides_everything_and_the_users_model_is_untouched():
    forest = RandomForestRegressor(2)
    settings = {"method": "syn", "l2": 0.01, "folds": 2, "outcome_model": forest}
    first, again, other = (treatment_effect(*simulate(), random_state=seed, **settings) for seed in (0, 0, 1))
    assert first.estimate == again.estimate != other.estimate
    assert forest.random_state is None
    assert not hasattr(forest, "estimators_")


def test_units_and_containers_do_not_matter():
    X, treatment, outcome = simulate()
    frame = pd.DataFrame(X * [1e6, 1e-3], columns=["a", "b"], index=np.arange(1000)[::-1]).assign(constant=0.1)
    plain = treatment_effect(X, treatment, outcome, **QUICK)
    scaled = treatment_effect(frame, pd.Series(treatment, dtype="boolean"), list(100 * outcome + 7), **QUICK)
    np.testing.assert_allclose([scaled.estimate / 100, *scaled.overlap], [plain.estimate, *plain.overlap], rtol=1e-6)
    by_name = make_pipeline(make_column_transformer(("passthrough", ["a", "b"])), LinearRegression())
    named = treatment_effect(pd.DataFrame(X, columns=["a", "b"]), treatment, outcome, **QUICK, outcome_model=by_name)
    assert named.estimate == pytest.approx(plain.estimate)


def test_a_frame_with_a_category_and_gaps_removes_confounding():
    rng = np.random.default_rng(0)
    city = rng.choice(["Oslo", "Rome", "Bern"], 3000)
    frame = pd.DataFrame({"city": city, "age": np.where(rng.random(3000) < 0.1, np.nan, rng.normal(size=3000))})
    treatment = rng.random(3000) < np.where(city == "Rome", 0.4, 0.1)
    outcome = treatment + 3 * (city == "Rome") + rng.normal(size=3000)
    own = make_pipeline(make_column_transformer((OneHotEncoder(), ["city"])), LinearRegression())
    for model in (None, DummyRegressor(), own):
        effect = treatment_effect(frame, treatment, outcome, method="syn", l2=0.001, outcome_model=model)
        assert abs(effect.estimate - 1) < 3 * effect.std_error < 0.5


def test_a_classifier_gives_risks_for_a_binary_outcome():
    X, treatment, outcome = simulate(effect=lambda s: 0)
    effect = treatment_effect(X, treatment, outcome > 1, **QUICK, outcome_model=LogisticRegression())
    assert ((effect.control_outcome > 0) & (effect.control_outcome < 1)).all()
    assert abs(effect.estimate) < 3 * effect.std_error


def test_a_very_rare_treatment_is_not_clipped_away():
    data = simulate(count=20_000, intercept=-5.5)
    assert treatment_effect(*data, **QUICK).overlap.clipped < 0.01
    assert treatment_effect(*data, "att", **QUICK, clip=0.01).propensity.min() < 0.001
    with pytest.warns(DataWarning, match="overlap poorly"):
        assert treatment_effect(*data, **QUICK, clip=0.01).propensity.min() == 0.01


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_separated_arms_give_a_warning(estimand):
    X, _, outcome = simulate()
    with pytest.warns(DataWarning, match="overlap poorly"):
        effect = treatment_effect(X, X[:, 0] > 0.5, outcome, estimand, **QUICK)
    assert effect.overlap.imbalance_after > 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"estimand": "atc"}, "Unknown estimand"),
        ({"method": "best"}, "Unknown method"),
        ({"method": "focal"}, "inside a training loop"),
        ({"treatment": np.arange(1000) % 3}, "values '0.0', '1.0', '2.0'"),
        ({"treatment": np.zeros(1000)}, "Mark treated rows with 1"),
        ({"treatment": ["yes", "no"] * 500}, "treatment == 'yes'"),
        ({"treatment": np.arange(1000) < 3}, "3 treated rows and 997 controls"),
        ({"outcome": [None] + [1.0] * 999}, "outcome has 1 missing"),
        ({"outcome": np.zeros(999)}, "X has 1,000 rows"),
        ({"X": np.full((1000, 1), "text")}, "table of numbers"),
        ({"X": np.full((1000, 1), np.inf)}, "X has 1,000 missing or infinite"),
        ({"folds": 1}, "folds is 1"),
        ({"clip": 0.5}, "clip is 0.5"),
        ({"outcome_model": "forest"}, "Pass a scikit-learn regressor"),
        ({"outcome_model": LogisticRegression()}, "0/1 outcome"),
    ],
)
def test_bad_input_is_explained(change, message):
    with pytest.raises(InputError, match=message):
        treatment_effect(**dict(zip(("X", "treatment", "outcome"), simulate(), strict=True)) | change)


@pytest.mark.slow
def test_the_command_reads_a_users_table_and_logs_to_mlflow(workdir, capsys):
    from mlflow import MlflowClient

    X, treatment, outcome = simulate()
    table = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "Arm": np.where(treatment, "[drug]", "placebo"), "y": outcome})
    table.to_csv("trial.csv", index=False, sep=";", decimal=",")
    uri = f"sqlite:///{workdir / 'store.db'}"
    arguments = ["data.path=trial.csv", "data.treatment=arm", "data.outcome=y"]
    arguments += ["methods=[raw,syn]", "l2=0.001", "hydra.run.dir=run", f"tracking.uri={uri}"]
    arguments += ["outcome_model={_target_:sklearn.linear_model.LinearRegression}"]

    assert support.command("effect", *arguments) == 1
    assert "'placebo', '[drug]'. Set data.treated" in capsys.readouterr().err

    assert support.command("effect", *arguments, "data.treated='[drug]'") == 0
    assert "Arm = [drug]" in capsys.readouterr().out
    results = pd.read_csv("run/results.csv").set_index("method")["estimate"].to_dict()
    assert results["raw"] == pytest.approx(treatment_effect(X, treatment, outcome, **QUICK).estimate, abs=1e-5)
    client = MlflowClient(uri)
    runs = client.search_runs([client.get_experiment_by_name("bclightning").experiment_id])
    assert {run.data.params["method"]: run.data.metrics["estimate"] for run in runs} == pytest.approx(results)
