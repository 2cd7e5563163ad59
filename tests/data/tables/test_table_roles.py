import json
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from bclightning.data.loaded import Context
from bclightning.data.tables import TableEncoder, read_table
from bclightning.data.tables.times import as_times
from bclightning.data.tabular import load_table
from bclightning.errors import InputError

MOMENTS = [datetime(2023, 12, 31, 15, 4, tzinfo=UTC), datetime(1999, 2, 1, 9, 30, tzinfo=UTC)]


@pytest.fixture
def load(tmp_path):
    def table(content, **roles):
        (tmp_path / "t.csv").write_text(content)
        return load_table(Context(tmp_path), str(tmp_path / "t.csv"), "y", **roles)

    return table


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%SZ", "%Y/%m/%d %H:%M", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p"),
        *("%d.%m.%Y, %H:%M", "%d-%b-%Y %H:%M", "%B %d, %Y %H:%M", "%d%b%Y:%H:%M:%S", "%Y年%m月%d日 %H:%M"),
    ],
)
def test_dates_become_seconds(spelling):
    written = pd.Series([moment.strftime(spelling) for moment in MOMENTS])
    assert as_times(written).tolist() == [moment.timestamp() for moment in MOMENTS]


@pytest.mark.parametrize(
    "rising",
    [
        ["2024-01-01 12:00+05:00", "2024-01-01 08:00Z"],
        ["02.01.2024", "01.02.2024"],
        ["Dec 2023", "Jan 2024"],
        ["12/2023", "01/2024"],
        ["Q4 2023", "2024-Q1"],
        [9, 10.5],
        MOMENTS[::-1],
    ],
)
def test_times_keep_their_order(rising):
    first, second = as_times(pd.Series(rising))
    assert first < second


@pytest.mark.parametrize(
    ("written", "said"),
    [
        (["01/02/2024", "03/02/2024"], "day or the month"),
        (["13/02/2024", "02/13/2024"], "1 of 2 have none"),
        (["2024-01-01", None], "empty in data row 2"),
        (["2024-01-01", "today"], "'today'"),
        (["12:30", "13:30"], "2 of 2"),
        (["may", "june"], "2 of 2"),
    ],
)
def test_ambiguous_and_missing_times_are_refused(written, said):
    with pytest.raises(InputError, match=said):
        as_times(pd.Series(written))


def test_time_and_weight_leave_the_features(load):
    loaded = load("x,When,w,y\n1,1970-01-03,0.5,a\n2,1970-01-02,0,b\n", time="when", weight="w")
    assert list(loaded.rows) == ["x"]
    assert loaded.times.tolist() == [172_800, 86_400]
    assert loaded.weights.tolist() == [0.5, 0]


@pytest.mark.parametrize(("weights", "said"), [((1, -1), "negative"), ((1, ""), "finite"), ((0, 0), "0 in every row")])
def test_bad_weights_are_refused(load, weights, said):
    with pytest.raises(InputError, match=said):
        load("x,w,y\n1,{},a\n2,{},b\n".format(*weights), weight="w")


def test_text_alone_is_enough_and_stays_as_written(load):
    loaded = load("note,y\nNA,a\n1.0,b\n,a\n", text=["Note"])
    fitted = TableEncoder.fit(loaded.rows, np.arange(3), **loaded.column_kinds)
    encoder = TableEncoder.from_json(json.loads(json.dumps(fitted.to_json())))
    assert encoder.text_columns == ["note"]
    assert encoder.transform(loaded.rows).shape == (3, 0)
    assert encoder.texts(loaded.rows) == {"note": ["NA", "1.0", ""]}


def test_free_text_that_is_left_out_names_the_option():
    frame = pd.DataFrame({"note": [f"seen on day {n} again" for n in range(6)], "x": [1.5, 2, 3, 4, 5, 6]})
    assert "data.text=[note]" in TableEncoder.fit(frame, np.arange(6)).describe()[0][1]
    with pytest.raises(InputError, match=r"data.text=\[note\]"):
        TableEncoder.fit(frame[["note"]], np.arange(6))


def test_bare_quotation_marks_between_tabs_are_text(tmp_path):
    messages = ['"Soon, he said', "fine", 'and left"', '"Yes" or no']
    (tmp_path / "t.tsv").write_text("y\tmsg\n" + "".join(f"a\t{message}\n" for message in messages))
    assert read_table(tmp_path / "t.tsv").msg.tolist() == messages


def test_a_language_model_takes_more_classes_than_a_table_does(tmp_path):
    file = tmp_path / "t.csv"
    pd.DataFrame({"question": "where is it", "y": [f"topic {n % 150}" for n in range(450)]}).to_csv(file, index=False)
    assert len(load_table(Context(tmp_path, stream=True), str(file), "y", text=["question"]).classes) == 150
    with pytest.raises(InputError, match="The limit is 100"):
        load_table(Context(tmp_path), str(file), "y")
