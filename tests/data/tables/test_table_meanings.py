"""Cells that read as numbers and mean something else: dates in another order, durations, currencies and lists."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from scipy import sparse

from bclightning.data.loaded import Context
from bclightning.data.memory import as_frame, load_arrays
from bclightning.data.tables import TableEncoder, iter_like, read_table
from bclightning.data.tables.times import as_times
from bclightning.data.tabular import load_table
from bclightning.errors import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::bclightning.errors.DataWarning")

DAYS = pd.date_range("2021-01-03 09:30", periods=120, freq="9D")
HOURS = pd.date_range("2021-12-28", periods=60, freq="7h")
MONTHS = pd.date_range("2021-01-01", periods=36, freq="MS")
SECONDS = np.random.default_rng(0).integers(600, 200_000, 40)
PRICES = np.random.default_rng(0).gamma(2, 50, 40).round(2)


def times_in_file(folder, written):
    pd.DataFrame({"when": written, "y": np.arange(len(written)) % 2}).to_csv(folder / "t.csv", index=False)
    return load_table(Context(folder), str(folder / "t.csv"), "y", time="when").times


def fitted(frame, **kinds):
    encoder = TableEncoder.fit(frame, np.arange(len(frame)), **kinds)
    return TableEncoder.from_json(json.loads(json.dumps(encoder.to_json())))


def scored(encoder, file):
    return np.concatenate([encoder.transform(part) for part in iter_like(encoder, file)])


@pytest.mark.parametrize(
    ("moments", "form"),
    [
        *((MONTHS, form) for form in ("%m.%Y", "%m,%Y", "%m%Y", "%Y%m", "%Y.%m", "%m/%Y", "%b %Y")),
        *((DAYS, form) for form in ("%y-%m-%d", "%y/%m/%d", "%y.%m.%d", "%y-%b-%d", "%y%m%d", "%Y%m%d", "%V.%G")),
        *((DAYS, form) for form in ("%d-%m-%y", "%d.%m.%y", "%d %m %Y", "%d%m%Y", "%m%d%Y", "%d-%b-%y", "%d%b%y")),
        *((DAYS, form) for form in ("%a %d/%m/%Y", "%H:%M %d/%m/%Y", "%d/%m/%YT%H:%M", "%m-%d-%y", "%b %d, %y")),
        *((HOURS, form) for form in ("%d%m%Y%H", "%d%m%Y%H%M", "%m%d%Y%H%M%S", "%Y%m%d%H%M", "%Y:%m:%d %H:%M:%S")),
        (pd.date_range("1962-01-05", periods=60, freq="100D"), "%d/%m/%y"),
        (pd.date_range("1995-01-05", periods=60, freq="100D"), "%y-%m-%d"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_written_dates_keep_their_order(tmp_path, moments, form):
    written = moments.strftime(form)
    assert (np.diff(times_in_file(tmp_path, written)) > 0).all()
    assert (np.diff(as_times(pd.Series(written))) > 0).all()


def test_unpadded_months_after_the_year_are_put_in_order_or_refused(tmp_path):
    assert (np.diff(times_in_file(tmp_path, [f"{day.year}{day.month}" for day in MONTHS])) > 0).all()
    with pytest.raises(InputError, match=r"2024\.1 is 2024\.10"):
        times_in_file(tmp_path, [f"{day.year}.{day.month}" for day in MONTHS])


@pytest.mark.parametrize(("form", "said"), [("%y-%m-%d", "ends with the year"), ("%d%m%Y", "day or the month")])
def test_dates_that_fit_two_orders_are_refused(tmp_path, form, said):
    with pytest.raises(InputError, match=said):
        times_in_file(tmp_path, MONTHS.strftime(form))


@pytest.mark.parametrize(
    ("moments", "form"),
    [
        *((MONTHS, form) for form in ("%m.%y", "%m%y", "%d%m%y", "%y.%m.%d")),
        *((DAYS[:40], form) for form in ("%d.%m", "%d%m")),
        *((DAYS, form) for form in ("%d%m%y", "%m%d%y")),
    ],
)
def test_what_may_be_misordered_is_doubted(tmp_path, moments, form):
    with pytest.warns(DataWarning, match="whole year first"):
        times_in_file(tmp_path, moments.strftime(form))


@pytest.mark.parametrize(
    "numbers",
    [
        np.arange(1, 13, 0.25),
        np.arange(2020, 2024, 0.25),
        np.arange(2020, 2024, 0.01),
        np.arange(10_000, 12_000),
        np.arange(100, 400),
        np.arange(1_701_000_000, 1_702_000_000, 999),
        PRICES,
    ],
)
def test_plain_numbers_stay_as_they_are(numbers):
    np.testing.assert_array_equal(as_times(pd.Series(numbers)), numbers)


def test_weeks_arrow_dates_and_far_years_are_times_and_a_missing_year_is_refused():
    days = (DAYS.normalize() - pd.Timestamp(0)).total_seconds()
    np.testing.assert_array_equal(as_times(pd.Series(DAYS.date, dtype="date32[pyarrow]")), days)
    np.testing.assert_array_equal(as_times(pd.Series(DAYS.to_period("W"))), days - 86_400 * DAYS.day_of_week)
    assert as_times(pd.Series(["1970-01-02", "9999-12-31"])).tolist() == [86_400, 253_402_214_400]
    with pytest.raises(InputError, match="needs a date in every row"):
        as_times(pd.Series(HOURS.strftime("%b %d %H:%M:%S")))


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_durations_and_times_mean_the_same_at_any_resolution(tmp_path, unit):
    frame = pd.DataFrame({"stay": pd.to_timedelta(SECONDS, unit="s"), "round": DAYS[:2].repeat(20)})
    frame.loc[3, "stay"] = pd.NaT
    frame.astype({"stay": "m8[ns]", "round": "M8[ns]"}).to_parquet(tmp_path / "trained.parquet")
    encoder = fitted(read_table(tmp_path / "trained.parquet"), categorical=["round"])
    assert encoder.features["stay"].median == np.median(np.delete(SECONDS, 3))
    expected = scored(encoder, tmp_path / "trained.parquet")
    other = frame.astype({"stay": f"m8[{unit}]", "round": f"M8[{unit}]"})
    other.to_parquet(tmp_path / "other.parquet")
    other.to_csv(tmp_path / "other.csv", index=False)
    arrow = other.astype({"stay": pd.ArrowDtype(pa.duration(unit)), "round": pd.ArrowDtype(pa.timestamp(unit))})
    for found in (scored(encoder, tmp_path / "other.parquet"), scored(encoder, tmp_path / "other.csv")):
        np.testing.assert_allclose(found, expected, atol=1e-6)
    for rows in (other, other.astype(object), arrow):
        np.testing.assert_allclose(encoder.transform(rows), expected, atol=1e-6)
        assert as_times(rows["round"])[0] == DAYS[0].timestamp()
        assert as_times(rows["stay"][:3]).tolist() == SECONDS[:3].tolist()
    assert as_times(arrow["round"].dt.tz_localize("Asia/Tokyo"))[0] == DAYS[0].timestamp() - 9 * 3600


def test_an_encoder_that_learnt_a_durations_ticks_still_gets_them(tmp_path):
    ticks = pd.DataFrame({"stay": SECONDS * 10**6, "dose": SECONDS % 2 * 10**6})
    encoder = fitted(ticks, categorical=["dose"])
    ticks.astype("m8[us]").to_parquet(tmp_path / "t.parquet")
    with pytest.warns(DataWarning, match="'stay' holds durations"):
        np.testing.assert_array_equal(scored(encoder, tmp_path / "t.parquet"), encoder.transform(ticks))


def amounts(folder, *forms):
    frame = pd.DataFrame({"price": [forms[row % len(forms)].format(price) for row, price in enumerate(PRICES)]})
    frame.to_csv(folder / "t.csv", index=False)
    return frame


@pytest.mark.parametrize("other", ["¥{}", "{} €", "({}£)", "\N{FULLWIDTH YEN SIGN}{}"])
def test_another_currency_is_refused_in_new_rows_and_named_in_one_file(tmp_path, other):
    amounts(tmp_path, "${}")
    encoder, lenient = (fitted(read_table(tmp_path / "t.csv"), numeric=names) for names in ([], ["price"]))
    assert encoder.describe() == [("price", "number in $")]
    np.testing.assert_array_equal(
        encoder.transform(amounts(tmp_path, "{}")), encoder.transform(amounts(tmp_path, "{}$"))
    )
    frame = amounts(tmp_path, "${}", "${}", "${}", other)
    for rows in (frame, read_table(tmp_path / "t.csv")):
        with pytest.raises(InputError, match=r"was in '\$' in training"):
            encoder.transform(rows)
        for tolerant in (lenient, fitted(rows)):
            with pytest.warns(DataWarning, match="read as one currency"):
                tolerant.transform(rows)


def test_a_sign_for_a_unit_and_mega_for_milli_are_noticed(tmp_path):
    with pytest.warns(DataWarning, match="'¥', which are read as USD"):
        fitted(amounts(tmp_path, "{} USD")).transform(amounts(tmp_path, "¥{}"))
    with pytest.raises(InputError, match="numbers in mW"):
        fitted(amounts(tmp_path, "{} mW")).transform(amounts(tmp_path, "{} MW"))


@pytest.mark.slow
@pytest.mark.parametrize("width", [2, 40])
def test_lists_are_called_so_in_memory_and_in_files(tmp_path, width):
    vectors = np.random.default_rng(0).normal(size=(40, width))
    frame = pd.DataFrame({"x": PRICES, "arrays": list(vectors), "lists": vectors.tolist(), "tags": [["a"], ["b"]] * 20})
    frame.to_parquet(tmp_path / "t.parquet")
    frame.to_csv(tmp_path / "t.csv", index=False)
    arrow = pd.read_parquet(tmp_path / "t.parquet", dtype_backend="pyarrow")
    tensors = frame.assign(arrays=pd.Series([torch.tensor(row) for row in vectors]))
    matrices = frame.assign(arrays=[sparse.csr_matrix(row) for row in vectors])
    for rows in (frame, arrow, tensors, matrices, read_table(tmp_path / "t.parquet"), read_table(tmp_path / "t.csv")):
        assert list(fitted(rows).kinds.values()) == ["number", "vectors", "vectors", "category"]


def test_sparse_rows_are_measured_before_they_are_made_dense(monkeypatch):
    matrix = sparse.eye(30, format="csr")
    forms = [matrix, torch.eye(30).to_sparse(), pd.DataFrame(np.eye(30)).astype(pd.SparseDtype(float, 1))]
    for rows in forms:
        np.testing.assert_array_equal(as_frame(rows), np.eye(30))
    monkeypatch.setattr("bclightning.data.tables.limits.MAX_CELLS", 899)
    monkeypatch.setattr(matrix, "toarray", pytest.fail)
    for rows in forms:
        with pytest.raises(InputError, match="limit is 899"):
            as_frame(rows)


def test_labels_in_memory_differ_by_case_on_request():
    loaded = load_arrays(PRICES, np.resize(["A", "a", "B"], 40), "prices", {"categorical": ["y"]})
    assert sorted(loaded.classes) == ["A", "B", "a"]
    assert not loaded.column_kinds["categorical"]
