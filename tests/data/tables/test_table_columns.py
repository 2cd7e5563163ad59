"""Finding columns, and reading them as numbers or labels."""

import json

import numpy as np
import pandas as pd
import pytest

from bclightning.data.tables import find_column, has_column, numeric_column, read_labels
from bclightning.errors import InputError

FRAME = pd.DataFrame({"Heart Rate": ["61", "70.5"], "2024": [True, False], "EF": [55, np.inf]})


@pytest.mark.parametrize(("name", "found"), [(" heart  RATE", "Heart Rate"), (2024, "2024")])
def test_columns_are_found_however_they_are_typed(name, found):
    assert has_column(FRAME, name)
    assert find_column(FRAME, name, "data.target") == found


def test_an_absent_column_gets_the_closest_name_and_the_option():
    assert not has_column(FRAME, "hart rate")
    with pytest.raises(InputError, match=r"closest is 'Heart Rate'.*'EF'.*data\.target"):
        find_column(FRAME, "hart rate", "data.target")


def test_numeric_column_reads_text_and_booleans():
    assert numeric_column(FRAME, "heart rate").tolist() == [61, 70.5]
    assert numeric_column(FRAME, 2024).tolist() == [1, 0]


def test_numeric_column_names_the_cells_that_are_not_finite():
    with pytest.raises(InputError, match=r"1 of 2.*'inf' in data row 2"):
        numeric_column(FRAME, "ef")


@pytest.mark.parametrize(
    ("values", "dtype", "names"),
    [
        (["Sick", "not  sick", "Not sick ", "Not sick"], None, ["Not sick", "Sick"]),
        (["b", "a", "a", "a"], "category", ["a", "b"]),
        ([False, True, True, True], None, [True, False]),
        ([True, False, False, False], "boolean", [False, True]),
        ([True, False, False, False], object, [False, True]),
        ([1, 2, 2, 2], "Int64", [2, 1]),
        ([-1.0, 1.0, 1.0, 1.0], None, [1, -1]),
        (["1", "0", "0.0", "0"], None, ["0", "1"]),
        (["+", "-", "-", "-"], None, ["-", "+"]),
    ],
)
def test_the_rarer_class_is_1_and_keeps_its_spelling(values, dtype, names):
    labels = read_labels(pd.Series(values, dtype=dtype))
    assert labels.codes.dtype == np.int64
    assert labels.codes.tolist() == [1, 0, 0, 0]
    assert json.dumps(labels.names) == json.dumps(names)


def test_classes_go_by_falling_count_then_sorted_order():
    assert read_labels(pd.Series([10, 9, 30, 30])).names == [30, 9, 10]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["a", None, "b", " "], "no label in 2 of 4 rows"),
        ([0, 1, np.inf], "no label in 1 of 3 rows"),
        (["yes", "YES"], "only one class"),
        ([], "no rows"),
        (np.linspace(0, 1, 30), "continuous"),
        ([f"class {i % 101}" for i in range(1000)], "too many classes: 101"),
    ],
)
def test_labels_that_cannot_be_classes(values, message):
    with pytest.raises(InputError, match=f"'y' .*{message}"):
        read_labels(pd.Series(values, name="y"))
