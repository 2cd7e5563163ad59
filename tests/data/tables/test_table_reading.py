"""Files as people save them give the clean file's table, or a message with the remedy."""

import gzip
import unicodedata

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook
from pandas.testing import assert_frame_equal

from bclightning.data.tables import ReadOptions, iter_table, limits, numeric_column, read_table
from bclightning.errors import DataWarning, InputError

CLEAN = "id,age,income,city\n007,34,1234.5,Zürich\n008,,-20.25,Köln\n009,51,900,\n010,47,31000,Köln\n"
HEADER, BODY = CLEAN.split("\n", 1)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
TABLE = pd.DataFrame(
    {
        "id": ["007", "008", "009", "010"],
        "age": [34, np.nan, 51, 47],
        "income": [1234.5, -20.25, 900, 31000],
        "city": ["Zürich", "Köln", None, "Köln"],
    }
)
SAVINGS = {
    "clean": CLEAN,
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "split accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1234", "1.234").replace("31000", "31.000"),
    "thousands spaces": SEMICOLONS.replace("1234", "1\u00a0234"),
    "thousands commas": CLEAN.replace("1234.5", '"$1,234.5"').replace("31000", '"31,000"'),
    "brackets": CLEAN.replace("-20.25", "(20.25)"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "sep line": "sep=!\n" + CLEAN.replace(",", "!"),
    "title": "Patients, by city\n\n" + CLEAN,
    "padded title": "Patients,,,\n,,,\n" + CLEAN,
    "group names": "Who,,What,Where\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,\n  \n"),
    "spaces": CLEAN.replace("Köln", '"Köln"').replace(",", " , "),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "missing markers": CLEAN.replace("008,", "008,-").replace("900,", "900,N/A"),
    "repeated header": CLEAN.replace("009", f"{HEADER}\n009"),
}


@pytest.fixture
def save(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def workbook(path, **sheets):
    book = Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("saving", SAVINGS)
def test_each_way_of_saving_gives_the_clean_table(save, saving):
    assert_frame_equal(read_table(save(SAVINGS[saving])), TABLE)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252"),
        (CLEAN + "Total,132,33114.25,\n", "Line 6 .* totals"),
        (f"{HEADER}\n,-,-,\n{BODY}", "Line 2 .* dashes"),
    ],
)
def test_what_is_assumed_or_left_out_is_announced(save, content, warning):
    with pytest.warns(DataWarning, match=warning):
        assert_frame_equal(read_table(save(content)), TABLE)


def test_a_level_called_total_is_data(save):
    assert len(read_table(save("surgery,age\nPartial,1\nPartial,2\nTotal,3\nTotal,4\n"))) == 4


def test_a_row_of_units_needs_the_header_to_be_named(save):
    path = save(f"{HEADER}\n,years,EUR,\n{BODY}")
    with pytest.raises(InputError, match=r"units, set read\.header_row=1"):
        read_table(path)
    with pytest.warns(DataWarning, match="units"):
        assert_frame_equal(read_table(path, ReadOptions(header_row=1)), TABLE)


@pytest.mark.parametrize(
    ("content", "option", "value", "expected"),
    [
        ("a,b\nМосква,1\n".encode("cp1251"), "encoding", "cp1251", "Москва"),  # noqa: RUF001
        ("a,b\n男,1\n".encode("gbk"), "encoding", "gbk", "男"),
        ("a;b\n1,234;1\n", "decimal", "comma", 1.234),
        ("a;b\n1.234;1\n", "decimal", ",", 1234),
        ('a,b\n"1,234",1\n', "decimal", ".", 1234),
        ("400,550\n1,2\n", "header_row", 1, 1),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(save, content, option, value, expected):
    with pytest.raises(InputError, match=f"read.{option}"):
        read_table(save(content))
    assert read_table(save(content), ReadOptions(**{option: value})).iloc[0, 0] == expected


@pytest.mark.parametrize("name", ["007", "0X1A2B", "12E45", "9007199254740993"])
def test_identifiers_are_not_read_as_numbers(save, name):
    assert read_table(save(f"name,x\n12,1\n{name},2\n"))["name"].tolist() == ["12", name]


def test_text_columns_keep_numbers_and_missing_markers(save):
    frame = read_table(save("Name,x\n1.50,1\nNA,2\n"), text_columns=[" name", "absent"])
    assert frame["Name"].tolist() == ["1.50", "NA"]


def test_none_and_dashes_are_answers_among_words(save):
    assert read_table(save("pain,x\nNone,1\n-,2\nmild,3\n"))["pain"].tolist() == ["None", "-", "mild"]


def test_percentages_are_fractions_unless_mixed_with_plain_numbers(save):
    frame = read_table(save("a,b\n12.5%,12%\n50%,13\n"))
    assert frame["a"].tolist() == [0.125, 0.5]
    with pytest.raises(InputError, match="'12%' in data row 1"):
        numeric_column(frame, "b")


def test_a_column_with_a_bad_cell_remembers_the_decimal_mark_of_its_file(save):
    first, _ = iter_table(save("a;b\n1,234;0,5\nfailed;2\n"), rows=1)
    assert numeric_column(first, "a").tolist() == [1.234]


@pytest.mark.parametrize("header", [",a,b", "Unnamed: 0,a,b"])
def test_an_unnamed_index_does_not_hide_the_header(save, header):
    assert list(read_table(save(f"{header}\nr1,u,v\nr2,w,x\nr3,y,z\n"))) == ["Unnamed: 0", "a", "b"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\n , \n", "empty"),
        ("a,b\n", "no rows"),
        ("a,A \n1,2\n", "duplicate names"),
        ("a,b\n1,2\n3\n4,5\n", "has 2 cells, but line 3 has 1"),
        ("a,b\nu,v\nx,y,z\nu,w\n", "has 2 cells, but line 3 has 3"),
        ('a,b\n1,"x\n2,y\n3,z\n', "Line 2 has a quote"),
        ("1.5,2\n3.5,4\n", "numbers where the column names should be"),
        ("a,b\nü,1\n".encode() + b"\xe9,2\n", "Line 3 is not UTF-8"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        (bytes(range(256)), "binary"),
        (gzip.compress(b"a,b\n1,2\n", mtime=0)[:-6], "incomplete gzip"),
        (b"PAR1\x15 cut short", "damaged"),
        (b"PK\x03\x04 cut short", "damaged"),
    ],
)
def test_a_faulty_file_is_named_with_its_fault(save, content, message):
    with pytest.raises(InputError, match=rf"table\.csv.*{message}"):
        read_table(save(content))


def test_a_folder_and_a_missing_file(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        read_table(tmp_path)
    with pytest.raises(InputError, match="no such file"):
        next(iter_table(tmp_path / "absent.csv"))


@pytest.mark.parametrize("option", [{"encoding": "klingon"}, {"delimiter": ";;"}, {"decimal": ";"}, {"header_row": 0}])
def test_a_bad_option_is_named(option):
    with pytest.raises(InputError, match=f"read.{next(iter(option))}"):
        ReadOptions(**option)


def test_the_size_limit_spares_streaming(save, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10)
    with pytest.raises(InputError, match="the limit is"):
        read_table(save(CLEAN))
    assert_frame_equal(next(iter_table(save(CLEAN))), TABLE)


def test_too_many_columns(save, monkeypatch):
    monkeypatch.setattr(limits, "MAX_COLUMNS", 3)
    with pytest.raises(InputError, match="4 columns, and the limit is 3"):
        read_table(save(CLEAN))


def test_parquet_and_xlsx_give_the_table_of_the_csv(tmp_path):
    TABLE.astype({"age": "Int64", "city": "category"}).to_parquet(tmp_path / "t.parquet")
    TABLE.to_excel(tmp_path / "t.xlsx", index=False, startrow=2, startcol=1)
    assert_frame_equal(pd.concat(iter_table(tmp_path / "t.parquet", rows=3)), TABLE)
    assert_frame_equal(read_table(tmp_path / "t.xlsx"), TABLE)


def test_parquet_keeps_long_integers_and_booleans(tmp_path):
    pd.DataFrame({"id": pd.array([2**53 + 1, None]), "sick": [True, False]}).to_parquet(tmp_path / "t.parquet")
    assert read_table(tmp_path / "t.parquet").iloc[0].tolist() == ["9007199254740993", True]


def test_two_sheets_with_tables_need_a_choice(tmp_path):
    path = workbook(tmp_path / "t.xlsx", Notes=[["Read me"]], A=[["x", "y"], [1, 2]], B=[["x", "y"], [1.234, "1,5"]])
    with pytest.raises(InputError, match=r"'A', 'B'.*read\.sheet"):
        read_table(path)
    assert read_table(path, ReadOptions(sheet="b")).iloc[0].tolist() == [1.234, 1.5]


def test_a_formula_without_a_result_is_not_an_empty_cell(tmp_path):
    with pytest.raises(InputError, match="B2 holds a formula"):
        read_table(workbook(tmp_path / "t.xlsx", A=[["x", "y"], [1, "=A2*2"], [2, 4]]))


def test_npz_matrices_and_vectors_become_columns(tmp_path):
    np.savez(tmp_path / "t.npz", X=np.float32([[0.5, 1], [2, 3]]), y=np.array(["no", "yes"]))
    assert read_table(tmp_path / "t.npz").to_dict("list") == {"x0": [0.5, 2], "x1": [1, 3], "y": ["no", "yes"]}


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"y": np.array([{}, {}])}, "Python objects"),
        ({"X": np.ones((3, 2)), "y": np.ones(2)}, r"X \(3, 2\)"),
        ({"X": np.ones((2, 2, 2))}, "do not form a table"),
        ({"data": np.ones(2), "indptr": np.ones(3)}, "sparse"),
    ],
)
def test_an_npz_that_is_no_table(tmp_path, arrays, message):
    np.savez(tmp_path / "t.npz", **arrays)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "t.npz")
