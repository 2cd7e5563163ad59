"""Feature columns to a matrix and back."""

import json

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import scale

from bclightning.data.tables import TableEncoder
from bclightning.errors import DataWarning, InputError

ROWS = 60


def fit(columns, **overrides):
    frame = pd.DataFrame(columns)
    return TableEncoder.fit(frame, np.arange(len(frame)), **overrides)


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "age": rng.integers(20, 90, ROWS),
            "dose": np.where(rng.random(ROWS) < 0.2, np.nan, rng.normal(5, 2, ROWS)),
            "city": rng.choice(np.array(["Köln", "Oslo", None]), ROWS),
            "site": 0.1,
        }
    )


def test_numbers_agree_with_scikit_learn(frame):
    encoder = fit(frame)
    expected = scale(SimpleImputer(strategy="median").fit_transform(frame[["age", "dose"]]))
    matrix = encoder.transform(frame)
    assert matrix.dtype == np.float32
    np.testing.assert_allclose(matrix[:, :2], expected, atol=1e-6)


def test_a_constant_is_exactly_zero_whatever_comes_later(frame):
    assert not fit(frame).transform(frame.assign(site=7))[:, -1].any()


def test_each_one_hot_group_holds_one_1(frame):
    encoder = fit(frame)
    assert encoder.one_hot_groups == [[2, 3], [4, 5, 6]]
    assert encoder.feature_names[1:4] == ["dose", "dose (present)", "dose (missing)"]
    for group in encoder.one_hot_groups:
        assert (np.sort(encoder.transform(frame)[:, group]) == np.eye(len(group))[-1]).all()


def test_other_rows_change_nothing(frame):
    train = np.arange(0, ROWS, 2)
    spoilt = frame.astype(object)
    spoilt.iloc[1::2] = "spoilt"
    assert TableEncoder.fit(spoilt, train).to_json() == TableEncoder.fit(frame, train).to_json()


def test_columns_match_by_name(frame):
    encoder, shuffled = fit(frame), frame.iloc[:, ::-1].rename(columns=str.upper).assign(extra=1)
    np.testing.assert_array_equal(encoder.transform(shuffled), encoder.transform(frame))
    with pytest.raises(InputError, match=r"lacks 1 of the 4 columns.*'dose'"):
        encoder.transform(frame.drop(columns="dose"))


@pytest.mark.parametrize("cells", [[1, 2], [1.0, 2.0], ["1", " 2.0"], pd.Categorical([1, 2]), [1, "2"]])
def test_a_level_is_the_same_as_number_or_text(cells):
    encoder = fit({"stage": ["1", "2", "x", "X "]})
    assert encoder.feature_names == ["stage=X", "stage=1", "stage=2"]
    assert encoder.transform(pd.DataFrame({"stage": cells})).tolist() == [[0, 1, 0], [0, 0, 1]]


@pytest.mark.parametrize(
    ("trained", "resaved"), [([True, False], [1, 0]), (["02", "00", "10"], [2, 0, 10]), (["TRUE", "false"], ["1", "0"])]
)
def test_a_level_is_found_as_a_spreadsheet_saves_it(trained, resaved):
    encoder = TableEncoder.fit(pd.DataFrame({"code": trained * 5}), np.arange(5 * len(trained)))
    np.testing.assert_array_equal(*(encoder.transform(pd.DataFrame({"code": cells})) for cells in (trained, resaved)))


def test_a_level_that_could_be_either_of_two_is_announced_as_unseen():
    encoder = TableEncoder.fit(pd.DataFrame({"code": ["02", "002"] * 5}), np.arange(10))
    with pytest.warns(DataWarning, match="no training row had: '2'"):
        assert not encoder.transform(pd.DataFrame({"code": [2]})).any()


def test_a_dash_among_numbered_levels_is_missing():
    encoder = fit({"grade": ["1", "2", "-", "high"]}, categorical=["grade"])
    as_text, as_number = (encoder.transform(pd.DataFrame({"grade": [cell]})) for cell in ("-", np.nan))
    assert as_text.tolist() == as_number.tolist() == [[0, 0, 0, 1]]


def test_an_unseen_level_is_all_zeros():
    assert fit({"c": ["a", "b"]}).transform(pd.DataFrame({"c": ["new", None]})).tolist() == [[0, 0], [0, 0]]


def test_rare_levels_are_pooled_and_decoded_from_their_class():
    frame = pd.DataFrame({"shop": [f"s{i % 3000:04}" for i in range(6000)]})
    encoder = fit(frame)
    pooled = encoder.transform(pd.DataFrame({"shop": ["s2999", "unseen"] * 10}))
    assert pooled.shape[1] == 51
    assert pooled[:, -1].all()
    assert set(encoder.decode(pooled, frame.iloc[[0, 70, 80]], seed=0)["shop"]) == {"s0070", "s0080"}


def test_decoding_gives_back_the_users_rows(frame):
    encoder = fit(frame)
    decoded = encoder.decode(encoder.transform(frame), frame, seed=0)
    assert_frame_equal(decoded.fillna({"city": "?"}), frame.fillna({"city": "?"}), check_dtype=False, atol=1e-5)
    assert decoded["age"].dtype == np.int64


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("patient_id", np.arange(ROWS) // 3 * 17, "identifier"),
        ("PassengerId", np.arange(ROWS) ** 2, "identifier"),
        ("Unnamed: 0", np.arange(ROWS) * 5, "identifier"),
        ("n", np.arange(ROWS) + 1000, "identifier"),
        ("n", np.random.default_rng(0).permutation(ROWS), "identifier"),
        ("file", [f"0X{i:04X}" for i in range(ROWS)], "identifier"),
        ("seen", pd.date_range("2024-01-01", periods=ROWS), "date"),
        ("seen", ["31/01/2024", "1 Feb 2024"] * 30, "date"),
        ("birth_date", [19800131, 19751224] * 30, "date"),
        ("note", [f"came back after {i} days" for i in range(ROWS)], "text"),
        ("blank", [None] * ROWS, "empty"),
        ("body_mass_index", np.arange(ROWS) % 15 + 18, "number"),
        ("lipid", np.arange(ROWS) ** 2, "number"),
        ("zip", ["01234", "10115"] * 30, "category"),
        ("children", ["0", "1", "2", "3+"] * 15, "category"),
        ("smoker", [True, False] * 30, "category"),
    ],
)
def test_each_kind_of_column_is_recognised(name, values, kind):
    encoder = fit({name: values, "x": 0.5})
    assert encoder.kinds[name] == kind
    assert (name in encoder.identifiers) == (kind == "identifier")
    assert dict(encoder.describe())[name].startswith(kind if name in encoder.columns else "left out")


def test_numbers_that_could_be_dates_are_announced():
    with pytest.warns(DataWarning, match="'visit'.*dates"):
        fit({"visit": [45293, 45335, 45376]})


def test_unreadable_cells_are_named_until_an_option_settles_them():
    columns = {"dose": [*map(str, range(0, 18, 2)), "failed"], "x": 0.5}
    with pytest.raises(InputError, match=r"'dose'.*'failed' in data row 10.*data\.numeric=\[dose\]"):
        fit(columns)
    assert fit(columns, numeric=["DOSE"]).transform(pd.DataFrame(columns))[-1].tolist() == [0, 0, 1, 0]
    assert fit(columns, categorical=["dose"]).columns["dose"] == "category"
    assert fit(columns, drop=["dose"]).columns == {"x": "number"}


@pytest.mark.parametrize(
    ("columns", "overrides", "message"),
    [
        ({"x": [1, np.inf, -np.inf]}, {}, "'x' is infinite .* in 2 of its cells"),
        ({"x": ["a", "b"]}, {"numeric": ["x"]}, "no number in any training row"),
        ({"x": [1, 2]}, {"drop": ["x"]}, "No column can serve"),
        ({"x": [1, 2]}, {"drop": ["y"]}, "no column 'y'.*data.drop"),
        ({"x": [1, 2]}, {"drop": ["x"], "numeric": ["X"]}, "in both"),
        ({"x": [1, 2], "X": [1, 2]}, {}, "duplicate names"),
    ],
)
def test_columns_that_cannot_be_encoded(columns, overrides, message):
    with pytest.raises(InputError, match=message):
        fit(columns, **overrides)


def test_json_restores_the_encoder(frame):
    encoder = fit(frame.assign(id=range(ROWS), sick=frame["age"] > 50))
    assert TableEncoder.from_json(json.loads(json.dumps(encoder.to_json(), allow_nan=False))) == encoder
    with pytest.raises(InputError, match="damaged"):
        TableEncoder.from_json({"columns": [{"name": "x", "kind": "number"}]})
