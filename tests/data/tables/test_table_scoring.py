"""Reading new rows as the training file was read, and the warnings that guard a model's scores."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

from bclightning.data.loaded import Context
from bclightning.data.tables import ReadOptions, TableEncoder, iter_like, warn_of_leaks
from bclightning.data.tabular import load_table
from bclightning.errors import DataWarning, InputError

rng = np.random.default_rng(0)
SICK = rng.random(400) < 0.1
ROWS = pd.DataFrame(
    {
        "y": np.where(SICK, "yes", "no"),
        "age": rng.integers(20, 80, 400),
        "dose": rng.integers(1001, 9999, 400) / 1000,
        "city": rng.choice(["Москва", "Тула"], 400),
    }
)


def said(action):
    with warnings.catch_warnings(record=True, action="always") as caught:
        action()
    return [str(warning.message) for warning in caught]


def fit(frame):
    return TableEncoder.fit(frame, np.arange(len(frame)))


@pytest.fixture
def train(tmp_path):
    def trained(content, target="y", **options):
        (tmp_path / "t.csv").write_bytes(content.encode(options.get("encoding", "utf-8")))
        loaded = load_table(Context(tmp_path, ReadOptions(**options)), str(tmp_path / "t.csv"), target)
        return TableEncoder.from_json(json.loads(json.dumps(fit(loaded.rows).to_json())))

    return trained


@pytest.fixture
def score(tmp_path):
    def scored(encoder, content, encoding="utf-8", **options):
        (tmp_path / "new.csv").write_bytes(content.encode(encoding))
        chunks = iter_like(encoder, tmp_path / "new.csv", ReadOptions(**options), rows=150)
        return np.vstack([encoder.transform(chunk) for chunk in chunks])

    return scored


@pytest.mark.filterwarnings("ignore:.*left out as units")
@pytest.mark.parametrize("count", [1, 2, 400])
@pytest.mark.parametrize(
    ("write", "options"),
    [
        (
            lambda f: f.to_csv(index=False, sep=";", decimal=",", float_format="%.3f"),
            {"decimal": ",", "encoding": "cp1251"},
        ),
        (lambda f: f.to_csv(index=False, sep="!"), {"delimiter": "!"}),
        (lambda f: "k,l,m,n\n" + f.to_csv(index=False), {"header_row": 2}),
        (lambda f: f.to_csv(index=False).replace("\n", "\n,years,mg,\n", 1), {"header_row": 1}),
    ],
)
def test_a_like_file_and_a_plain_one_need_no_options(train, score, write, options, count):
    encoder, new = train(write(ROWS), **options), ROWS[:count]
    expected = fit(ROWS.drop(columns="y")).transform(new)
    np.testing.assert_array_equal(score(encoder, write(new), options.get("encoding", "utf-8")), expected)
    np.testing.assert_array_equal(
        score(encoder, new.assign(dose=new.dose.map("{:.4f}".format)).to_csv(index=False)), expected
    )


@pytest.mark.filterwarnings("ignore:The first line holds names")
@pytest.mark.parametrize("count", [1, 400])
@pytest.mark.parametrize("header", [False, True, "numbers"])
@pytest.mark.parametrize("target", [True, False])
def test_a_model_of_a_headerless_file(train, score, target, header, count):
    encoder = train(ROWS.to_csv(index=False, header=False), "1", header=False)
    new = (ROWS.set_axis(list("1234"), axis=1) if header == "numbers" else ROWS).iloc[:count, 0 if target else 1 :]
    expected = fit(ROWS.drop(columns="y")).transform(ROWS[:count])
    np.testing.assert_array_equal(score(encoder, new.to_csv(index=False, header=bool(header))), expected)


def test_a_headerless_file_for_a_model_with_names(train, score):
    encoder, content = train(ROWS.to_csv(index=False)), ROWS.iloc[:, 1:].to_csv(index=False, header=False)
    with pytest.raises(InputError, match=r"read\.header=false"):
        score(encoder, content)
    np.testing.assert_array_equal(score(encoder, content, header=False), encoder.transform(ROWS))
    with pytest.raises(InputError, match=r"has 2 columns.*the 4 columns of the training file"):
        score(encoder, "1,2\n3,4\n", header=False)


def test_a_percent_sign_that_comes_or_goes_changes_no_score(train, score):
    plain, signed = ROWS.to_csv(index=False), ROWS.assign(age=ROWS.age.map("{}%".format)).to_csv(index=False)
    for before, after in [(signed, plain), (plain, signed)]:
        encoder = train(before)
        with pytest.warns(DataWarning, match="'age' ha. percent signs"):
            np.testing.assert_allclose(score(encoder, after), score(encoder, before), atol=1e-6)
    assert not said(lambda: train(signed).transform(ROWS.assign(age=ROWS.age / 100)))


@pytest.mark.parametrize(
    ("change", "finding"),
    [
        ({"age": None}, "'age' is empty in all 400 rows"),
        ({"city": None}, "'city' is empty in all 400 rows"),
        ({"age": ROWS.age * 12}, "'age' is far from its training range in 400 of 400"),
        ({"age": ROWS.age.mask(SICK, 999)}, f"'age' is far from its training range in {SICK.sum()} of 400"),
        ({"city": ["Омск", "Уфа"] * 199 + ["Тверь"] * 2}, "'Омск', 'Тверь', 'Уфа'"),
    ],
)
def test_a_changed_column_is_named_once(train, score, change, finding):
    encoder, new = train(ROWS.to_csv(index=False)), ROWS.assign(**change)
    for action in (lambda: encoder.transform(new), lambda: score(encoder, new.to_csv(index=False))):
        (message,) = said(action)
        assert finding in message


def test_ordinary_rows_raise_no_alarm_alone_or_together():
    draw = np.random.default_rng(1)
    frame = pd.DataFrame(
        {"skewed": draw.lognormal(size=600), "rare": draw.random(600) // 0.97, "gappy": draw.random(600)}
    )
    frame.loc[::3, "gappy"] = np.nan
    encoder = fit(frame[:500])
    assert not said(
        lambda: [encoder.transform(rows) for rows in [frame[500:], *(frame[n : n + 1] for n in range(500, 560))]]
    )


def test_a_model_without_ranges_encodes_as_before_and_warns():
    column = {"name": "ef", "kind": "number", "median": 0.5, "mean": 0.5, "scale": 0.1}
    stored = {"columns": [column | {"integer": False, "has_missing": False, "lenient": True}], "decimal_comma": False}
    with pytest.warns(DataWarning, match="'ef' is far from its training range"):
        matrix = TableEncoder.from_json(stored).transform(pd.DataFrame({"ef": ["58", "<0.1"]}))
    np.testing.assert_allclose(matrix[:, 0], [575, 0])


def leaks(labels, cells):
    frame = pd.DataFrame({"age": ROWS.age, "c": cells})
    rows = np.random.default_rng(0).permutation(400)[:240]
    return said(lambda: warn_of_leaks(frame, TableEncoder.fit(frame, rows), labels, rows))


@pytest.mark.parametrize(
    "cells",
    [
        rng.normal(6 * SICK),
        np.where(SICK, "died", rng.choice(["home", "ward"], 400)),
        np.where(SICK, rng.random(400), np.nan),
        np.where(SICK, 0.5, rng.choice([-1, 1], 400) * (1 + rng.random(400))),
    ],
)
def test_a_column_that_gives_the_class_is_named(cells):
    (message,) = leaks(SICK, cells)
    assert message.startswith("Column 'c' alone nearly gives the class")


@pytest.mark.parametrize(
    "cells",
    [
        1_600_000_000 + np.cumsum(rng.integers(1, 900, 400)),
        -np.arange(400) * 2.5 + rng.normal(0, 20, 400),
        np.arange(400) % 150 * 7,
    ],
)
def test_a_column_that_follows_the_rows_is_named(cells):
    (message,) = leaks(SICK, cells)
    assert message.startswith("Column 'c' follows the order")


def test_useful_columns_and_chance_are_no_leaks():
    draw = np.random.default_rng(2)
    assert not leaks(SICK, draw.normal(2 * SICK))
    assert not leaks(SICK, draw.integers(0, 45, 400).astype(str) + "-x")
    assert not leaks(np.arange(400) < 4, np.where(np.arange(400) < 4, 9.5, draw.random(400)))
    three = draw.integers(0, 3, 400)
    assert not leaks(three, draw.normal(9 * (three == 0)))
    assert leaks(three, draw.normal(9 * three))
