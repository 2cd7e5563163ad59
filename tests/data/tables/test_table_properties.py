"""Seeded properties of the reader, the writer and the encoder."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from bclightning.data.tables import ReadOptions, TableEncoder, iter_table, read_table, write_csv
from bclightning.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::bclightning.errors.DataWarning", "error::RuntimeWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)

FLOATS = st.floats(allow_nan=False, allow_infinity=False)
WORDS = st.text('xyzé男,;|" ', max_size=6).map(lambda text: f"w{text}w")
AWKWARD = ["", "NA", "-", "None", "1", "1.0", "007", "2.5", "2,5", "1.234", "1,234", "(3)", "1e999", "x", "X ", "true"]
CELLS = st.lists(st.sampled_from(AWKWARD), min_size=1, max_size=3).map(st.sampled_from)
COLUMNS = st.tuples(CELLS, CELLS).flatmap(lambda cells: st.lists(st.tuples(*cells), min_size=1, max_size=8))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "table.csv"


def as_csv(rows, delimiter):
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter).writerows(rows)
    return file.getvalue()


@pytest.mark.slow
@seeded
@given(
    rows=st.lists(st.tuples(st.integers(-(10**9), 10**9), st.floats(-1e6, 1e6), WORDS), min_size=1, max_size=8),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    title=st.sampled_from(["", "Report\n", "\nReport\n\n"]),
)
def test_any_dialect_gives_back_the_values(path, rows, dialect, encoding, title):
    delimiter, decimal = dialect
    cells = [(count, f"{value:.17e}".replace(".", decimal), word) for count, value, word in rows]
    path.write_bytes((title + as_csv([("count", "value", "word"), *cells], delimiter)).encode(encoding))
    assert list(read_table(path).itertuples(index=False, name=None)) == rows


@pytest.mark.slow
@seeded
@given(rows=COLUMNS, size=st.integers(1, 4))
def test_chunks_change_neither_the_table_nor_its_encoding(path, rows, size):
    path.write_text(as_csv([("a", "b", "c"), *((*row, "k") for row in rows)], ";"))
    options = ReadOptions(header_row=1, decimal=",")
    whole, chunks = read_table(path, options), list(iter_table(path, options, rows=size))
    assert_frame_equal(pd.concat(chunks), whole)
    encoder = TableEncoder.fit(whole, np.arange(len(whole)), categorical=["a", "b"])
    np.testing.assert_array_equal(np.vstack([encoder.transform(chunk) for chunk in chunks]), encoder.transform(whole))


@seeded
@given(content=st.binary(max_size=60) | st.text('a1,;."\n\r\t \x00-%', max_size=40).map(str.encode))
def test_any_bytes_give_a_table_or_a_message(path, content):
    path.write_bytes(content)
    try:
        outcome = not read_table(path).empty
    except InputError as error:
        outcome = str(path) in str(error)
    assert outcome


@seeded
@given(values=st.lists(FLOATS, min_size=1, max_size=8))
def test_written_floats_are_read_back_exactly(path, values):
    with path.open("w", newline="") as file:
        write_csv(pd.DataFrame({"value": values}), file)
    assert read_table(path)["value"].tolist() == values


@pytest.mark.slow
@seeded
@given(rows=st.lists(st.tuples(st.none() | st.floats(-1e90, 1e90), st.sampled_from(AWKWARD)), max_size=8))
def test_encoded_rows_are_finite_with_valid_groups(rows):
    frame = pd.DataFrame([(0.5, "x"), *rows], columns=["number", "level"])
    encoder = TableEncoder.fit(frame, np.arange(len(frame)), categorical=["level"])
    matrix = encoder.transform(frame)
    assert np.isfinite(matrix).all()
    assert all((matrix[:, group].sum(axis=1) == 1).all() for group in encoder.one_hot_groups)
