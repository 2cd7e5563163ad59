"""What the estimator takes: DataFrames as they are, sparse matrices, weights, copies and groups."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import sparse
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from support import blobs

from bclightning import BiasCorrectedClassifier
from bclightning.errors import DataWarning, InputError
from bclightning.estimator import classifier
from bclightning.estimator.levels import detect_groups
from bclightning.generators import SMOTE
from bclightning.synthesis.sources import SyntheticSource

X, Y = blobs()
QUICK = {"method": "weighted", "l2": 0.01}


def patients(count=600, seed=0):
    """The log odds rise by 0.05 a year, and by 2 on the ward "icu"."""
    rng = np.random.default_rng(seed)
    age, ward = rng.normal(60, 15, count), rng.choice(["east", "icu", "west"], count)
    sick = rng.random(count) < expit(0.05 * age + 2 * (ward == "icu") - 6.5)
    frame = pd.DataFrame({"age": age, "ward": ward, "smoker": rng.random(count) < 0.3, "lab": rng.normal(size=count)})
    frame["grade"] = pd.Categorical(rng.choice([1, 2, 7], count))
    frame.loc[::7, "lab"] = np.nan
    return frame, pd.Series(np.where(sick, "ill", "well"))


@pytest.fixture
def problems(monkeypatch):
    """What each fit hands to the solvers."""
    seen, fit_heads = [], classifier.fit_heads
    monkeypatch.setattr(classifier, "fit_heads", lambda p, *args, **kw: seen.append(p) or fit_heads(p, *args, **kw))
    return seen


@pytest.fixture
def drawn(monkeypatch):
    """All synthetic rows."""
    seen, draw = [], SyntheticSource.draw
    monkeypatch.setattr(SyntheticSource, "draw", lambda *args, **kw: seen.append(draw(*args, **kw)) or seen[-1])
    return seen


def test_a_frames_coefficients_are_named_and_in_its_own_units():
    model = BiasCorrectedClassifier(method="raw", l2=1e-5).fit(*patients(20_000))
    towards_ill = dict(zip(model.coef_names_, -model.coef_[0], strict=True))
    assert towards_ill["age"] == pytest.approx(0.05, abs=0.005)
    assert towards_ill["ward=icu"] - towards_ill["ward=east"] == pytest.approx(2, abs=0.15)
    assert {"grade=7", "lab (missing)"} < set(towards_ill)
    assert list(model.feature_names_in_) == ["age", "ward", "smoker", "lab", "grade"]


@pytest.mark.parametrize("method", ["bc", "auto"])
def test_a_frame_is_read_alike_in_eval_set_and_after_pickling(method):
    (frame, labels), (new, truth) = patients(), patients(seed=1)
    model = BiasCorrectedClassifier(method=method, l2=0.01).fit(frame, labels, (new.iloc[:200, ::-1], truth[:200]))
    expected = model.predict_proba(new)
    assert expected[truth == "ill", 0].mean() > expected[truth == "well", 0].mean() + 0.1
    for alike in (new.iloc[:, ::-1].assign(more=1), new.astype({"ward": "category", "grade": int}), new.to_numpy()):
        np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).predict_proba(alike), expected)
    with pytest.warns(DataWarning, match="'north'"):
        assert np.isfinite(model.predict_proba(new.assign(ward="north"))).all()
    with pytest.raises(InputError, match="'ward'"):
        model.predict(new.drop(columns="ward"))


def test_dates_and_identifiers_are_left_out_with_a_word():
    frame, labels = patients()
    more = frame.assign(patient_id=[f"P{k}" for k in range(600)], seen=pd.date_range("2020-01-01", periods=600))
    with pytest.warns(DataWarning, match=r"'patient_id' \(an identifier\), 'seen' \(a date\)"):
        model = BiasCorrectedClassifier(**QUICK).fit(more, labels)
    np.testing.assert_allclose(model.coef_, BiasCorrectedClassifier(**QUICK).fit(frame, labels).coef_)


def test_a_column_that_gives_the_class_away_is_named():
    frame, labels = patients()
    with pytest.warns(DataWarning, match="'billed'.*nearly gives the class"):
        BiasCorrectedClassifier(**QUICK).fit(frame.assign(billed=labels == "ill"), labels)


@pytest.mark.filterwarnings("ignore:Column 'id' follows")
def test_a_frame_of_numbers_loses_no_column_and_equals_its_array():
    frame = pd.DataFrame(X, columns=list("abcd")).assign(id=np.arange(440), flag=X[:, 0] > 1, same=3)
    model = BiasCorrectedClassifier(**QUICK).fit(frame, Y)
    np.testing.assert_allclose(model.coef_, BiasCorrectedClassifier(**QUICK).fit(frame.to_numpy(float), Y).coef_)
    with pytest.warns(DataWarning, match="'a' have missing values"):
        filled = model.predict_proba(frame.assign(a=np.nan))
    np.testing.assert_allclose(filled, model.predict_proba(frame.assign(a=frame["a"].median())))
    frame.loc[0, "a"] = np.nan
    assert set(frame) < set(model.fit(frame, Y).coef_names_)


@pytest.mark.parametrize("drop", [None, "first"])
def test_the_one_hot_pipeline_gives_synthetic_rows_valid_levels(drop, drawn):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"site": np.where(Y, rng.integers(0, 4, 440), rng.integers(3, 30, 440)), "x": X[:, 0]})
    columns = make_column_transformer((OneHotEncoder(drop=drop), ["site"]), remainder="passthrough")
    assert sparse.issparse(columns.fit_transform(frame))
    model = make_pipeline(columns, BiasCorrectedClassifier(method="syn")).fit(frame, Y)
    assert (model.predict(frame) == Y).mean() > 0.9
    levels = np.vstack(drawn)[:, :-1]
    assert np.isin(levels, (0, 1)).all()
    assert set(levels.sum(1)) == ({0, 1} if drop else {1})


def test_a_fixed_penalty_is_for_standardised_columns_also_if_they_are_one_hot():
    rows = np.column_stack([np.eye(3)[np.digitize(X[:, 0], [0, 2])], X[:, 1]])
    peer = LogisticRegression(C=1 / (0.01 * 440), class_weight="balanced", tol=1e-10)
    expected = make_pipeline(StandardScaler(), peer).fit(rows, Y).predict_proba(rows)
    for given in (rows, sparse.coo_array(rows)):
        model = BiasCorrectedClassifier(**QUICK).fit(given, Y)
        np.testing.assert_allclose(model.predict_proba(given), expected, atol=1e-5)


def test_a_group_with_a_dropped_level_takes_no_column_from_its_neighbour():
    first, second = np.eye(3)[[0, 1, 2, 0, 1, 2]][:, 1:], np.eye(3)[[0, 1, 2, 2, 1, 1]]
    assert detect_groups(np.column_stack([first, second, np.arange(6), np.arange(6) % 2])) == [[0, 1], [2, 3, 4], [6]]


@pytest.mark.parametrize("method", ["raw", "weighted"])
def test_whole_weights_equal_repeated_rows(method):
    weights = np.random.default_rng(0).integers(0, 4, 440)
    settings = {"method": method, "l2": 0.05, "prior": "train"}
    weighted = BiasCorrectedClassifier(**settings).fit(X, Y, sample_weight=weights)
    repeated = BiasCorrectedClassifier(**settings).fit(X.repeat(weights, 0), Y.repeat(weights))
    np.testing.assert_allclose(weighted.predict_proba(X), repeated.predict_proba(X), atol=1e-5)


def test_copies_do_not_pass_for_evidence():
    (rows, labels), (new, truth) = blobs(100, 20, 40, 0.1), blobs(1000, 1000, 40, 0.1, seed=1)
    with pytest.warns(DataWarning, match="480 of the 600 rows are identical"):
        model = BiasCorrectedClassifier(method="weighted").fit(rows.repeat(5, 0), labels.repeat(5))
    assert log_loss(truth, model.predict_proba(new)) < 0.75


@pytest.mark.parametrize(
    "rows",
    [X.round(), X[:, :1].round(1), X * (np.arange(440)[:, None] % 2 | Y[:, None])],
    ids=["whole", "rounded", "0"],
)
def test_rows_that_are_equal_by_chance_stay_apart(rows, problems):
    BiasCorrectedClassifier(method="weighted").fit(rows, Y)
    np.testing.assert_array_equal(problems[0].train.values, rows)


def test_repeated_patients_do_not_make_the_model_overconfident():
    (traits, labels), (new, truth) = blobs(100, 20, 60, 0.1), blobs(1000, 1000, 60, 0.1, seed=1)
    patient = np.arange(120).repeat(5)
    visits = traits[patient] + 0.1 * np.random.default_rng(0).normal(size=(600, 60))
    model = BiasCorrectedClassifier(method="syn")
    apart, together = (
        log_loss(truth, model.fit(visits, labels[patient], groups=groups).predict_proba(new))
        for groups in (None, [f"P{k}" for k in patient])
    )
    assert together < 0.75 < 1 < apart


def test_groups_and_weights_are_routed(problems):
    groups, weights = np.arange(440) // 4, 1.0 + np.arange(440) // 4
    with sklearn.config_context(enable_metadata_routing=True):
        model = (
            BiasCorrectedClassifier(**QUICK).set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        )
        cross_validate(model, X, Y, cv=GroupKFold(2), params={"groups": groups, "sample_weight": weights})
    for problem in problems:
        assert len(set(zip(problem.groups, problem.train.weights.tolist(), strict=True))) == 55
    assert len(problems) == 2


def test_a_rare_class_of_identical_rows_is_warned_of():
    with pytest.warns(DataWarning, match="identical"):
        BiasCorrectedClassifier(method="syn", l2=0.1).fit(np.where(Y[:, None], 1.0, X), Y)


@pytest.mark.parametrize("generator", ["smote", SMOTE()], ids=["name", "object"])
def test_a_generators_settings_can_be_searched(generator):
    model = BiasCorrectedClassifier(generator, method="syn", l2=0.01)
    search = GridSearchCV(model, {"generator__k": [1, 7]}, cv=2, scoring="neg_log_loss").fit(X, Y)
    assert len(set(search.cv_results_["mean_test_score"])) == 2
    assert model.generator == "smote" or model.generator.k == 5


@pytest.mark.parametrize(
    ("settings", "arguments", "message"),
    [
        ({"calibrate": "yes"}, {}, "calibrate is 'yes'"),
        ({"one_hot_groups": [0, 1]}, {}, "lists of column positions"),
        ({"one_hot_groups": [[0, 1]]}, {}, "not one-hot in 440 of 440"),
        ({}, {"groups": [1, 2]}, "one group for each row"),
        ({}, {"sample_weight": Y - 0.5}, "400 of 440 sample weights are negative"),
        ({}, {"sample_weight": Y}, "one class"),
        ({}, {"eval_set": [(X, Y), (X, Y)]}, "one pair"),
        ({}, {"y": [None] + ["a"] * 439}, "1 of 440 labels are missing"),
        ({}, {"X": pd.DataFrame({"x": [*X[1:, 0], "oops"]})}, "pd.to_numeric"),
    ],
)
def test_bad_input_is_explained_and_leaves_no_half_fitted_model(settings, arguments, message):
    model = BiasCorrectedClassifier(**settings)
    with pytest.raises(InputError, match=message):
        model.fit(**{"X": X, "y": Y} | arguments)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_guards_may_be_a_dict():
    assert BiasCorrectedClassifier(l2=0.01, guards={"strengths": [0.5]}).fit(*blobs()).strength_ == 0.5


@pytest.mark.parametrize("setting", [{"guards": {"cap": 1}}, {"auto_centres": -1}, {"auto_centres": "auto"}])
def test_a_wrong_setting_is_named(setting):
    with pytest.raises(InputError, match=f"{next(iter(setting))} is"):
        BiasCorrectedClassifier(**setting).fit(*blobs())


def test_a_method_for_a_training_loop_is_refused_with_a_remedy():
    with pytest.raises(InputError, match=r"'bc_logits'.*BiasCorrectedModule"):
        BiasCorrectedClassifier(method="bc_logits").fit(X, Y)


@pytest.mark.parametrize("mixed", [False, True])
def test_rows_of_weight_zero_change_nothing_whatever_they_hold(mixed):
    frame, labels = patients() if mixed else (pd.DataFrame(X).rename(columns={0: "age"}).rename(columns=str), Y)
    junk = frame[:30].assign(age=[1e10, np.inf, np.nan] * 10)
    if mixed:
        junk = junk.assign(ward="north", smoker="unknown")
    padded = pd.concat([junk, frame]), np.r_[["lost"] * 30 if mixed else [7] * 30, labels]
    weights = np.r_[np.zeros(30), np.ones(len(frame))]
    plain = BiasCorrectedClassifier(**QUICK, calibrate=True).fit(frame, labels, (frame, labels))
    model = BiasCorrectedClassifier(**QUICK, calibrate=True).fit(*padded, (*padded, weights), sample_weight=weights)
    np.testing.assert_allclose(model.predict_proba(frame), plain.predict_proba(frame), atol=1e-6)


@pytest.mark.parametrize("fill", [0.0, np.nan, 1.0])
@pytest.mark.parametrize("beside", [{}, {"dense": X[:, 0]}, {"ward": np.where(X[:, 0] > 0, "east", "west")}], ids=list)
@pytest.mark.parametrize("gaps", [False, True])
def test_sparse_columns_are_read_like_dense_ones(fill, beside, gaps):
    plain = pd.DataFrame({"a": X[:, 1].round(), "b": np.where(gaps & (X[:, 3] > 1), np.nan, X[:, 2])})
    packed = plain.astype(pd.SparseDtype(float, fill)).assign(**beside)
    plain = plain.assign(**beside)
    expected = BiasCorrectedClassifier(**QUICK).fit(plain, Y).predict_proba(plain)
    model = BiasCorrectedClassifier(**QUICK).fit(packed, Y, sample_weight=np.ones(440))
    for new in (packed, plain):
        np.testing.assert_allclose(model.predict_proba(new), expected, atol=1e-6)


@pytest.mark.parametrize("width", [1, 3, 40])
@pytest.mark.parametrize("cell", [np.array, list, tuple])
def test_a_column_of_vectors_is_left_out_under_its_right_name(cell, width):
    frame = pd.DataFrame(X, columns=list("abcd"))
    cells = [cell(row) for row in np.random.default_rng(0).normal(size=(440, width)).tolist()]
    with pytest.warns(DataWarning, match=r"'embedding' \(lists or vectors\).*a column"):
        model = BiasCorrectedClassifier(**QUICK).fit(frame.assign(embedding=cells), Y)
    expected = BiasCorrectedClassifier(**QUICK).fit(frame, Y).predict_proba(frame)
    np.testing.assert_allclose(model.predict_proba(frame.assign(embedding=cells)), expected, atol=1e-5)


def test_an_array_of_durations_means_the_same_at_any_resolution():
    seconds = np.rint(1000 * X).astype(int)
    expected = BiasCorrectedClassifier(**QUICK).fit(seconds, Y).predict_proba(seconds)
    model = BiasCorrectedClassifier(**QUICK).fit(seconds.astype("m8[s]").astype("m8[ns]"), Y)
    for unit in ("s", "ns"):
        np.testing.assert_allclose(
            model.predict_proba(seconds.astype("m8[s]").astype(f"m8[{unit}]")), expected, atol=1e-3
        )
