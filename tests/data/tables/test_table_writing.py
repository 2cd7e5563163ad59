"""Written CSV holds no formula."""

import csv
import io

import pandas as pd
import pytest

from bclightning.data.tables import write_csv


def written(frame, **options):
    file = io.StringIO()
    write_csv(frame, file, **options)
    return list(csv.reader(io.StringIO(file.getvalue())))


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-1+2", "@SUM(A1)", " =1", "\t=1", "\n=1"])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_formulas_become_text_in_cells_and_headers(text, dtype):
    (header,), (cell,) = written(pd.DataFrame({text: pd.Series([text], dtype=dtype)}))
    assert header == cell
    assert cell.startswith("'")
    assert cell.replace("'", "") == text


def test_no_formula_follows_another_spreadsheets_delimiter():
    assert written(pd.DataFrame({"a": ["x;=1"]}), header=False) == [["x;'=1"]]


def test_numbers_and_ordinary_text_stay_as_they_are():
    frame = pd.DataFrame({"a": ["-1", "+", 'a, "b"', None], "b": [-1.5, None, 0.1 + 0.2, 1e-300]}, index=[7, 7, 3, 1])
    assert written(frame, header=False) == [["-1", "-1.5"], ["+", ""], ['a, "b"', repr(0.1 + 0.2)], ["", "1e-300"]]
