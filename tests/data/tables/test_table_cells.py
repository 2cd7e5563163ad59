"""Units, detection limits, codes, and levels that look alike."""

import json

import numpy as np
import pandas as pd
import pytest

from bclightning.data.loaded import Context
from bclightning.data.tables import TableEncoder, iter_like, read_labels
from bclightning.data.tabular import load_table
from bclightning.errors import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::bclightning.errors.DataWarning")
VALUES = np.arange(40) / 4 + 0.25


def fit(cells, name="v", **overrides):
    frame = pd.DataFrame({name: cells, "x": 0.5})
    encoder = TableEncoder.fit(frame, np.arange(len(frame)), **overrides)
    return TableEncoder.from_json(json.loads(json.dumps(encoder.to_json()))), frame


@pytest.mark.parametrize(
    "write",
    [
        lambda v: f"{v} mg/L",
        lambda v: f"{v}kg/m2" if v > 3 else f"{v} KG/m2",
        lambda v: f"{v} °C".replace(".", ","),
        lambda v: f"{v} years" if v != 1 else "1 year",
        lambda v: "<7.5" if v <= 7.5 else str(v),
        lambda v: "< 7.5" if v <= 7.5 else f"{v} x10^9/L",
        lambda v: "≥10%" if v == 10 else f"{v}%",
    ],
)
def test_measurements_encode_as_their_numbers(write):
    cells = [write(value) for value in VALUES]
    numbers = VALUES.clip(7.5) if "<" in cells[0] else VALUES
    (encoder, frame), (plain, reference) = fit(cells), fit(numbers)
    np.testing.assert_allclose(encoder.transform(frame), plain.transform(reference), atol=1e-6)


@pytest.mark.parametrize(
    "levels", [["36 months", "60 months"], ["<30", ">30", "NO"], ["<=50K", ">50K"], ["1st", "2nd", "3rd"], ["3G", "4G"]]
)
def test_bands_and_ranks_stay_categories(levels):
    assert fit(levels * 10)[0].kinds["v"] == "category"


@pytest.mark.parametrize("band", ["3+", "3-5", "11 - 23%", "$3 to $9", "5more", "5 or more", "more", "over 2"])
def test_a_few_counts_and_a_band_are_levels_but_a_band_among_many_numbers_is_named(band):
    encoder, frame = fit(["0", "1", "2"] * 20 + [band] * 3)
    assert encoder.kinds["v"] == "category"
    assert len(np.unique(encoder.transform(frame)[:, -4:], axis=0)) == 4
    with pytest.raises(InputError, match="cannot be read"):
        fit([*map(str, range(15))] * 4 + [band])


@pytest.mark.parametrize("other", ["3 mg/dL", "failed"])
def test_a_second_unit_is_never_read_as_the_first(other):
    cells = [*(f"{value} mg/L" for value in VALUES), other]
    with pytest.warns(DataWarning, match=f"'v' is not read as numbers.*in mg/L: '{other}'"):
        fit(cells)
    encoder, frame = fit(cells, numeric=["v"])
    assert encoder.transform(frame)[-2:, 2].tolist() == [0, 1]


def test_a_unit_that_changes_is_refused_and_one_that_is_lost_is_named():
    encoder, frame = fit([f"{value} mg/L" for value in VALUES])
    with pytest.raises(InputError, match=r"'v' holds numbers in mg/L.*'0.25 g/L'"):
        encoder.transform(frame.assign(v=frame.v.str.replace("mg", "g")))
    with pytest.warns(DataWarning, match="'v' has lost its unit in 40 of 40"):
        np.testing.assert_array_equal(encoder.transform(frame.assign(v=VALUES)), encoder.transform(frame))
    assert encoder.decode(encoder.transform(frame), frame, 0).v[19] == "5 mg/L"


@pytest.mark.parametrize(
    ("name", "cells", "kind"),
    [
        ("admission_type_id", [1, 2, 5, 6] * 10, "category"),
        ("WardID", ["a", "b", "c", "d"] * 10, "category"),
        ("patient_id", [1, 2, 5, 6] * 10, "identifier"),
        ("visit_id", VALUES * 8 // 3 * 7, "identifier"),
        ("rownames", np.arange(40) ** 2, "identifier"),
    ],
)
def test_a_code_is_told_from_an_identifier(name, cells, kind):
    assert fit(cells, name)[0].kinds[name] == kind


@pytest.mark.parametrize("levels", [["AA", "Aa", "aa"], ["1.1", "1.10", "1.2"]])
def test_lookalike_levels_are_merged_with_a_warning_or_kept_apart(tmp_path, levels):
    path = tmp_path / "t.csv"
    pd.DataFrame({"kind": levels * 4, "y": [0, 1] * 6}).to_csv(path, index=False)

    def trained(**kinds):
        loaded = load_table(Context(tmp_path), str(path), "y", **kinds)
        return TableEncoder.fit(loaded.rows, np.arange(12), **loaded.column_kinds)

    with pytest.warns(DataWarning, match=r"'kind' has .* the same.*data\.categorical=\[kind\]"):
        trained()
    encoder = trained(categorical=["kind"])
    for level in levels:
        path.write_text(f"kind\n{level}\n")
        assert encoder.transform(next(iter_like(encoder, path))).tolist() == [
            [name == f"kind={level}" for name in encoder.feature_names]
        ]


def test_a_last_full_stop_does_not_make_a_class():
    with pytest.warns(DataWarning, match="'no.', 'yes.' with and without"):
        labels = read_labels(pd.Series(["no", "no.", "yes.", "no.", "yes"]))
    assert (labels.names, labels.codes.tolist()) == (["no", "yes"], [0, 0, 1, 0, 1])
    assert read_labels(pd.Series(["no.", "no.", "yes."])).names == ["no.", "yes."]


def test_a_level_with_and_without_a_full_stop_is_named():
    with pytest.warns(DataWarning, match=r"'v' has 'east\.' with and without"):
        fit(["east", "west", "east."] * 4)


def test_labels_in_two_cases_can_be_kept_apart(tmp_path):
    (tmp_path / "t.csv").write_text("x,y\n1,AA\n2,AA\n3,aa\n4,B\n")
    with pytest.warns(DataWarning, match=r"'AA', 'aa'.*data\.categorical=\[y\]"):
        assert len(load_table(Context(tmp_path), str(tmp_path / "t.csv"), "y").classes) == 2
    loaded = load_table(Context(tmp_path), str(tmp_path / "t.csv"), "y", categorical=["y"])
    assert (sorted(loaded.classes), loaded.column_kinds["categorical"]) == (["AA", "B", "aa"], [])


def test_every_pandas_dtype_and_integer_names():
    frame = pd.DataFrame(
        {
            0: pd.array([1, None, 7, 4], "Int64"),
            1: pd.array([True, None, False, True], "boolean"),
            2: pd.array(["a", None, "b", "a"], "string[python]"),
            3: pd.Categorical(["u", "v", None, "u"], ["w", "v", "u"]),
            4: pd.Series([1.5, "2.5", None, 3], dtype=object),
            5: pd.date_range("2024-01-01", periods=4, tz="UTC"),
            6: pd.Series([[1], [2], [1], None], dtype=object),
        }
    )
    encoder = TableEncoder.fit(frame, np.arange(4))
    assert list(encoder.kinds.values()) == ["number", *["category"] * 3, "number", "date", "category"]
    decoded = encoder.decode(encoder.transform(frame), frame, 0)
    assert decoded.iloc[0].tolist() == [1, True, "a", "u", pytest.approx(1.5), "[1]"]
