from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from imblearn import over_sampling
from imblearn.pipeline import make_pipeline
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KernelDensity
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_html_repr

from bclightning.errors import DataWarning, InputError
from bclightning.generators import (
    ADASYN,
    GENERATORS,
    SMOTE,
    Bootstrap,
    Borrowed,
    Diffusion,
    External,
    FlowMatching,
    Gaussian,
    Perturbed,
)

RNG = np.random.default_rng(0)
Y = RNG.permutation(np.repeat(["common", "rare", "rarest"], [150, 40, 10]))
X = RNG.normal(size=(200, 3)) + (Y != "common")[:, None]
EVERY = {name: kind() for name, kind in GENERATORS.items()} | {
    "diffusion": Diffusion(5, 5),
    "flow_matching": FlowMatching(5, 5),
    "external": External(KernelDensity(), pool_rows=300),
}


@pytest.fixture
def frame():
    rng, turn = np.random.default_rng(1), np.arange(200)
    columns = {
        "name": [f"P{number}" for number in turn],
        "age": rng.integers(0, 256, 200).astype(np.uint8),
        "income": rng.normal(5e4, 1e4, 200),
        "marker": np.where(turn % 4 == 0, np.nan, X[:, 0]).astype(np.float32),
        "visits": pd.array([None if number % 5 == 0 else number % 7 for number in turn], "Int64"),
        "ward": pd.Categorical(np.where(Y == "common", "west", rng.choice(["a", "b"], 200)), ["b", "a", "west", "x"]),
        "smoker": turn % 3 == 0,
        "note": pd.Series(rng.choice(np.array(["NA", "1.0", "1.00", None]), 200), dtype=object),
        "seen": pd.date_range("2020-01-01", periods=200, tz="UTC"),
        "code": 2**60 + turn,
        "empty": np.nan,
        7: 0.1,
    }
    return pd.DataFrame(columns).set_axis(turn[::-1] + 1000)


@pytest.mark.filterwarnings("ignore:.*found no border rows")
@pytest.mark.parametrize("name", EVERY)
def test_a_table_keeps_its_rows_names_types_and_levels(name, frame):
    y, before = pd.Series(Y, frame.index, "category", name="outcome"), frame.copy()
    rows, labels = clone(EVERY[name]).set_params(random_state=0).fit_resample(frame, y)
    pd.testing.assert_frame_equal(frame, before)
    pd.testing.assert_frame_equal(rows[:200], frame.reset_index(drop=True), check_exact=True)
    pd.testing.assert_series_equal(labels[:200], y.reset_index(drop=True))
    assert set(labels.value_counts()) == {150}
    new = rows[200:]
    for column in ("name", "ward", "smoker", "note", "seen", "code", 7):
        assert set(new[column]) <= set(frame[column][Y != "common"])
    assert new["empty"].isna().all()
    assert new["income"].notna().all()
    assert 0.05 < new["marker"].isna().mean() < 0.5
    assert 0.05 < new["visits"].isna().mean() < 0.5


def test_a_bootstrap_row_is_exactly_its_parent(frame):
    rows, _, parents = Bootstrap().fit_resample(frame, Y, return_parents=True)
    pd.testing.assert_frame_equal(rows[200:], frame.iloc[parents[:, 0]].set_axis(rows.index[200:]), check_exact=True)
    assert (parents[:, 1] == -1).all()


@pytest.mark.parametrize("kind", [SMOTE, ADASYN])
def test_a_smote_row_lies_between_its_parents(kind):
    rows, labels, parents = kind(random_state=0).fit_resample(X, Y, return_parents=True)
    steps = (rows[200:] - X[parents[:, 0]]) / (X[parents[:, 1]] - X[parents[:, 0]])
    assert np.ptp(steps, axis=1).max() < 1e-9
    assert 0 <= steps.min() < steps.max() <= 1
    assert (Y[parents] == labels[200:, None]).all()


def test_other_generators_name_the_parents_that_they_have():
    rows, _, parents = Borrowed(1, 1).fit_resample(X, Y, return_parents=True)
    np.testing.assert_allclose(abs(rows[200:] - X[parents[:, 0]]), abs(X[parents[:, 1]] - X[Y == "common"].mean(0)))
    rows, _, parents = Perturbed(1e-9).fit_resample(X, Y, return_parents=True)
    np.testing.assert_allclose(rows[200:], X[parents[:, 0]], atol=1e-7)
    for generator in (Gaussian(), EVERY["external"]):
        assert (generator.fit_resample(X, Y, return_parents=True)[2] == -1).all()


@pytest.mark.parametrize(
    "strategy", ["auto", "minority", "not minority", "all", {"rare": 77, "common": 160}, lambda y: {"rarest": 11}]
)
def test_classes_get_as_many_rows_as_from_imbalanced_learn(strategy):
    ours, theirs = (kind(sampling_strategy=strategy).fit_resample(X, Y)[1] for kind in (SMOTE, over_sampling.SMOTE))
    assert Counter(ours) == Counter(theirs)


@pytest.mark.parametrize(
    ("strategy", "counts"),
    [(0.5, [150, 75, 75]), (0.1, [150, 40, 15]), (0.01, [150, 40, 10]), ({"rare": 1.0}, [150, 150, 10])],
)
def test_a_ratio_is_to_the_largest_class(strategy, counts):
    rows, labels = SMOTE(sampling_strategy=strategy).fit_resample(X, Y)
    assert (len(rows), np.unique(labels, return_counts=True)[1].tolist()) == (sum(counts), counts)


@pytest.mark.parametrize(
    "rows",
    [
        X.astype(np.float32),
        (X > 0).astype(np.uint8).reshape(200, 3, 1) * 255,
        X > 0,
        np.where(X > 1, np.nan, X),
        np.column_stack([X.astype(object), Y]),
        np.where(X > 0, "yes", "no"),
        torch.tensor(X * 9).long(),
        torch.tensor(X).half(),
        sparse.csc_matrix(X * (X > 0)),
    ],
    ids=["float32", "images", "bool", "missing", "mixed", "text", "tensor", "half", "sparse"],
)
def test_any_container_comes_back_in_kind(rows):
    resampled, _, parents = Bootstrap().fit_resample(rows, Y, return_parents=True)
    assert (type(resampled), resampled.dtype) == (type(rows), rows.dtype)
    rows, resampled = (part.toarray() if sparse.issparse(part) else np.asarray(part) for part in (rows, resampled))
    np.testing.assert_array_equal(resampled, np.concatenate([rows, rows[parents[:, 0]]]))


def test_whole_numbers_do_not_wrap_around():
    rows, _ = Perturbed(3, random_state=0).fit_resample((X > 0).astype(np.uint8), Y)
    assert rows.max() < 20


def test_a_frame_of_numbers_gives_the_rows_of_its_array():
    rows, _ = SMOTE(random_state=0).fit_resample(pd.DataFrame(X * [1, 10, 100]), Y)
    np.testing.assert_array_equal(rows, SMOTE(random_state=0).fit_resample(X * [1, 10, 100], Y)[0])


def test_it_is_a_step_of_an_imbalanced_learn_pipeline():
    pipeline = make_pipeline(StandardScaler(), SMOTE(), LogisticRegression())
    pipeline = clone(pipeline.set_params(smote__k=3, smote__sampling_strategy=0.5, smote__random_state=2)).fit(X, Y)
    scaled = StandardScaler().fit_transform(X)
    by_hand = LogisticRegression().fit(*SMOTE(3, sampling_strategy=0.5, random_state=2).fit_resample(scaled, Y))
    np.testing.assert_allclose(pipeline.predict_proba(X), by_hand.predict_proba(scaled))
    assert "SMOTE(k=3" in estimator_html_repr(pipeline)


def test_the_random_state_alone_decides_the_rows():
    def rows(state):
        return SMOTE(random_state=state).fit_resample(X, Y)[0]

    assert np.array_equal(rows(np.random.RandomState(0)), rows(np.random.RandomState(0)))
    assert not np.array_equal(rows(0), rows(1))
    assert not np.array_equal(rows(None), rows(None))


def test_identical_rows_get_one_warning():
    with pytest.warns(DataWarning, match="Class 'rarest' has 10 .* identical") as caught:
        SMOTE().fit_resample(X * (Y != "rarest")[:, None], Y)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("generator", "rows", "message"),
    [
        (SMOTE(10), X, "Class 'rarest' has 10 training rows"),
        (SMOTE(sampling_strategy={"rare": 5}), X, "asks for 5 rows of class 'rare', which has 40"),
        (SMOTE(sampling_strategy={1: 500}), X, "names '1', but y has only 'common'"),
        (SMOTE(), X[1:], "one label for each row"),
        (SMOTE(), pd.DataFrame({"name": map(str, range(200))}), "no column of numbers"),
    ],
    ids=["k", "count", "class", "length", "text"],
)
def test_misuse_is_explained(generator, rows, message):
    with pytest.raises(InputError, match=message):
        generator.fit_resample(rows, Y)


NESTED = {
    "arrays": list(X),
    "tensors": list(torch.from_numpy(X)),
    "tuples": [tuple(row) for row in X],
    "ragged lists with gaps": [None if k % 9 == 0 else list(range(k)) for k in range(200)],
    "dicts": [{"row": k} for k in range(200)],
    "Arrow lists": pd.array(X.tolist(), pd.ArrowDtype(pa.list_(pa.float64()))),
}


@pytest.mark.parametrize("cells", NESTED.values(), ids=NESTED)
def test_cells_that_hold_collections_are_copied_from_a_parent(cells):
    table = pd.DataFrame({"x": X[:, 0], "extra": pd.Series(cells)})
    with pytest.warns(DataWarning, match="'extra' hold lists or vectors"):
        rows, _, parents = SMOTE().fit_resample(table, Y, return_parents=True)
    assert list(map(str, rows["extra"][200:])) == list(map(str, table["extra"].iloc[parents[:, 0]]))
    with pytest.raises(InputError, match="'extra'"):
        SMOTE().fit_resample(table[["extra"]], Y)


@pytest.mark.parametrize("fill", [0.0, np.nan, 1.0])
def test_sparse_columns_are_resampled_like_dense_ones_and_stay_sparse(fill):
    plain = pd.DataFrame({"a": X[:, 0].round(), "b": np.where(X[:, 2] > 1, np.nan, X[:, 1]), "c": X[:, 2] > 0})
    kinds = {"a": pd.SparseDtype(float, fill), "b": pd.SparseDtype(float, fill), "c": pd.SparseDtype(bool, True)}
    expected, rows = (SMOTE(random_state=0).fit_resample(one, Y)[0] for one in (plain, plain.astype(kinds)))
    assert rows.dtypes.to_dict() == kinds
    np.testing.assert_array_equal(rows.to_numpy(float), expected.to_numpy(float))
