"""Files as repositories, R, Weka and spreadsheets publish them."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook
from pandas.testing import assert_frame_equal

from bclightning.data.tables import ReadOptions, TableEncoder, delimited, iter_table, limits, packing, read_table
from bclightning.data.tables.saving import save_csv
from bclightning.errors import DataWarning, InputError

TABLE = pd.DataFrame({"age": [34, 51, 47, 60], "dose": [1.5, np.nan, 2.25, 3], "ward": ["east", "far west"] * 2})
CSV = TABLE.to_csv(index=False).encode()
NO_HEADER = ReadOptions(header=False)


@pytest.fixture
def save(tmp_path):
    def save(content, name="table.data"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def zipped(files):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def tarred(content):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w:gz") as bundle:
        entry = tarfile.TarInfo("data/t.csv")
        entry.size = len(content)
        bundle.addfile(entry, io.BytesIO(content))
    return stream.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda content: zipped({"t.csv": content, "t.names": "", "README.txt": "", "__MACOSX/._t.csv": ""}),
    "zip.zip": lambda content: zipped({"inner.zip": zipped({"t.csv.gz": gzip.compress(content)})}),
    "tar.gz": tarred,
}


@pytest.mark.parametrize("kept", [0, 2**20])
@pytest.mark.parametrize("packer", PACKERS)
def test_packed_files_give_the_table_inside(save, monkeypatch, packer, kept):
    monkeypatch.setattr(packing, "_KEPT_BYTES", kept)
    assert_frame_equal(read_table(save(PACKERS[packer](CSV))), TABLE)
    assert_frame_equal(pd.concat(iter_table(save(PACKERS[packer](TABLE.to_parquet())), rows=3)), TABLE)


@pytest.mark.parametrize("packer", PACKERS)
def test_the_size_limit_is_on_the_unpacked_bytes(save, monkeypatch, packer):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 20_000)
    with pytest.raises(InputError, match="the limit is"):
        read_table(save(PACKERS[packer](b"a,b\n" + b"1,2\n" * 10_000)))


@pytest.mark.parametrize("packer", PACKERS)
def test_a_packed_file_that_is_cut_short_is_refused(save, packer):
    with pytest.raises(InputError, match="damaged or incomplete"):
        read_table(save(PACKERS[packer](CSV)[:-12]))


def test_an_archive_of_two_tables_needs_a_choice(save):
    path = save(zipped({"old.csv": "a,b\n1,2\n", "all.zip": zipped({"new/t.csv": CSV, "u.csv": "a\n1\n"})}))
    with pytest.raises(InputError, match=r"'old.csv', 'all.zip'.*read\.member"):
        read_table(path)
    with pytest.raises(InputError, match=r"'all.zip/new/t.csv'.*read\.member"):
        read_table(path, ReadOptions(member="all.zip"))
    assert_frame_equal(read_table(path, ReadOptions(member="all.zip/new/t.csv")), TABLE)


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "csv.bz2", "csv.xz", "zip"])
def test_pandas_opens_what_is_written_by_its_suffix(tmp_path, suffix):
    save_csv(TABLE, tmp_path / f"t.{suffix}")
    assert_frame_equal(pd.read_csv(tmp_path / f"t.{suffix}"), TABLE)


WEKA = """% A comment, with commas
@RELATION 'a test'
@ATTRIBUTE age INTEGER % years
@attribute 'dose'\treal
@attribute "ward" { east,
   'far west'}

@DATA
"""
KEEL = "@relation t\n@attribute age integer[34,60]\n@attribute dose real [1.5, 3.0]\n@attribute ward{east, far west}\n"


@pytest.mark.parametrize(
    "content",
    [
        WEKA + "34,1.5,east\n% gap\n51,?,'far west' % why\n47,2.25,east,\n60\t3\t\"far west\"\n",
        WEKA + "{0 34, 1 1.5}\n{0 51,1 ?,2 'far west'}\n{0 47, 1 2.25}\n{0 60, 1 3, 2 'far west'}\n",
        KEEL
        + "@inputs age, dose\n@outputs ward\n@data\n34, 1.5, east\n51, <null>, far west\n47,2.25,east\n60,3.,far west",
        'age dose ward\n34 1.5 east\n51  "far west"\n47 2.25 east\n60 3 "far west"\n',
        '# age dose ward\n  34   1.5  east \n  51    ?\t"far west"\n  47  2.25  east\n  60     3  "far west"\n',
    ],
)
def test_arff_keel_and_spaced_columns(save, content):
    assert_frame_equal(read_table(save(content)), TABLE)


def test_arff_quotes_hold_commas_quotes_and_percent_signs(save):
    frame = read_table(save("@relation r\n@attribute a string\n@attribute b real\n@data\n'it\\'s 5 %, or so',1\n"))
    assert frame.iloc[0].tolist() == ["it's 5 %, or so", 1]


def test_declared_kinds_overrule_the_look_of_the_cells(save):
    kinds = {"grade": "{1,2,3}", "ward_id": "numeric", "zip": "string", "seen": 'date "yyyy"', "gene": "{AA,Aa,aa}"}
    rows = [f"{n % 3 + 1},{n % 4},{100 + n % 2},{2000 + n % 5},{['AA', 'Aa', 'aa'][n % 3]}" for n in range(30)]
    lines = ["@relation r", *(f"@attribute {name} {kind}" for name, kind in kinds.items()), "@data", *rows]
    encoder = TableEncoder.fit(read_table(save("\n".join(lines))), np.arange(30))
    assert list(encoder.kinds.values()) == ["category", "number", "category", "date", "category"]
    assert sorted(encoder.feature_names[-3:]) == ["gene=AA", "gene=Aa", "gene=aa"]


@pytest.mark.parametrize(
    ("content", "message"),
    [(WEKA + "1,2\n", "3 attributes, but line 9 has 2"), (KEEL, "@data"), (WEKA + "1,2,east,{3}\n", "weight 3")],
)
def test_a_faulty_arff_file(save, content, message):
    with pytest.raises(InputError, match=message):
        read_table(save(content))


@pytest.mark.parametrize("separator", [" ", "\t", ",", ";"])
def test_write_table_leaves_its_row_names_without_a_heading(save, separator):
    lines = [
        '"age"|"dose"|"ward"',
        '"1"|34|1.5|"east"',
        '"2"|51|NA|"far west"',
        '"5"|47|2.25|"east"',
        '"6"|60|3|"far west"',
    ]
    frame = read_table(save("\n".join(lines).replace("|", separator)))
    assert frame.pop("Unnamed: 0").tolist() == [1, 2, 5, 6]
    assert_frame_equal(frame, TABLE)


def test_write_table_escapes_quotes_and_may_name_rows_in_words(save):
    with pytest.warns(DataWarning, match="row names"):
        frame = read_table(save('"size" "note"\n"Fiat 128" 1 "a \\"b\\" c"\n"Volvo" 2 "5\\""\n"Saab" 3 "x"\n'))
    assert frame.note.tolist() == ['a "b" c', '5"', "x"]


@pytest.mark.parametrize("content", ["full name\nAda King\nMax Born\n", "dose\n3.2 mg\n4.1 mg\n"])
def test_a_single_column_is_not_split_at_its_spaces(save, content):
    assert read_table(save(content)).shape == (2, 1)


@pytest.mark.parametrize(
    ("lines", "width"),
    [
        (["no,east,day", "yes,west,day", "no,east,day", "no,west,night", "yes,east,night"], 3),
        (
            [
                "ham\tSee you at the gate",
                "spam\tYou have won a prize",
                "ham\tOn my way home now",
                "ham\tCall me at 5 ok",
            ],
            2,
        ),
        (["P01,2024-01-05,a", "P02,2024-02-11,b", "P03,2024-03-01,c"], 3),
        (["39, State-gov, <=50K", "50, Private, >50K", "38, Private, <=50K"], 3),
        (
            [
                '18.0   8   307.0   130.0\t"ford torino"',
                '15.0   4   350.0   ?\t"vw"',
                '9.0   6   97.0   88.0\t"fiat x"',
            ],
            5,
        ),
        (["A11 6 A34 1169 1", "A12 48 A32 5951 2", "A14 12 A34 2096 1"], 5),
        (["15.26\t14.84\t1", "14.88\t\t14.57\t1", "14.29\t14.09\t2"], 3),
    ],
)
def test_a_file_without_a_header_is_noticed_and_read_whole(save, lines, width):
    path = save("\n".join(lines))
    with pytest.raises(InputError, match=rf"read\.header=false.* 1 to {width}\."):
        read_table(path)
    frame = read_table(path, NO_HEADER)
    assert (len(frame), list(frame)) == (len(lines), [str(n + 1) for n in range(width)])


@pytest.mark.parametrize(
    "content",
    [
        "spam,text\nham,See you at the gate\nspam,You have won a prize\nham,On my way home now\n",
        "male,ward,shift\nmale,east,day\nfemale,west,night\nmale,east,day\n",
        "milk,eggs\nmilk,\n,eggs\nmilk,eggs \n",
    ],
)
def test_a_name_that_is_also_a_value_is_still_a_header(save, content):
    assert len(read_table(save(content))) == 3


def test_titles_and_record_numbers_around_a_table_without_a_header(save):
    path = save("|1x3 Cross validator\n41,F,negative.|3733\n23,M,sick.|1442\n")
    with pytest.warns(DataWarning, match="above line 2"):
        assert read_table(path, NO_HEADER)["1"].tolist() == [41, 23]
    assert read_table(path, ReadOptions(header=False, header_row=2))["3"].tolist() == ["negative", "sick"]


@pytest.mark.filterwarnings("ignore:Lines 1 and 2")
@pytest.mark.parametrize(
    ("header", "names"),
    [
        (",X1,X2,X3,X4,Y\nid,a,b,c,d,y", "id a b c d y"),
        ("id,left,,right,,y\n,a,b,c,d,", "id a b c d y"),
        ("who,left,left,right,right,what\nid,a,b,a,b,y", "id left_a left_b right_a right_b y"),
        (",left,,right,,\nid,a,b,a,b,y", "id left_a left_b right_a right_b y"),
    ],
)
def test_two_header_rows(save, header, names):
    frame = read_table(save(header + "\n1,2,3,4,5,0\n2,3,4,5,6,1\n3,4,5,6,7,0\n"))
    assert ([name.replace(" ", "_") for name in frame], len(frame)) == (names.split(), 3)


def test_repeated_names_are_numbered_once_the_header_is_named(save):
    path = save("a,b,a\n1,2,3\n")
    with pytest.raises(InputError, match=r"read\.header_row=1 to number"):
        read_table(path)
    with pytest.warns(DataWarning, match="numbered"):
        assert list(read_table(path, ReadOptions(header_row=1))) == ["a", "b", "a.1"]


def test_notes_below_the_table_are_left_out(save):
    with pytest.warns(DataWarning, match="Line 7 .* notes"):
        assert_frame_equal(read_table(save(CSV + b"\n(4 rows affected)\nSource: the registry\n")), TABLE)


@pytest.mark.filterwarnings("ignore:Lines 2 and 3")
@pytest.mark.parametrize("suffix", ["xlsx", "xls"])
def test_merged_cells_in_the_title_the_header_and_the_rows(tmp_path, suffix):
    cells = [
        ("A survey", 0, 0, 0, 3),
        *(
            ("site", 1, 2, 0, 0),
            ("pressure", 1, 1, 1, 2),
            ("sick", 1, 2, 3, 3),
            ("high", 2, 2, 1, 1),
            ("low", 2, 2, 2, 2),
        ),
        *(("east", 3, 4, 0, 0), (120, 3, 3, 1, 1), (80.5, 3, 3, 2, 2), (True, 3, 3, 3, 3)),
        *((99, 4, 4, 1, 2), (False, 4, 5, 3, 3), ("west", 5, 5, 0, 0), (130, 5, 5, 1, 1), (1.234, 5, 5, 2, 2)),
    ]
    book = Workbook() if suffix == "xlsx" else pytest.importorskip("xlwt").Workbook()
    sheet = book.active if suffix == "xlsx" else book.add_sheet("data")
    for value, top, bottom, left, right in cells:
        if suffix == "xls":
            sheet.write_merge(top, bottom, left, right, value)
        else:
            sheet.cell(top + 1, left + 1, value)
            sheet.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    book.save(tmp_path / f"t.{suffix}")
    assert read_table(tmp_path / f"t.{suffix}").to_dict("list") == {
        "site": ["east", "east", "west"],
        "high": [120, 99, 130],
        "low": [80.5, 99, 1.234],
        "sick": ["True", "False", "False"],
    }


@pytest.mark.filterwarnings("ignore::bclightning.errors.DataWarning")
@pytest.mark.parametrize(
    "odd", ["", "\n", ",,\n", "a,b,c\n", '1,2,"x\ny"\n', '1, 2, "x, y"\n', "1,2,x,\n", '1,2,5" nail\n']
)
@pytest.mark.parametrize("end", ["", "Total,5,\n", "Total,5,\n" + ",,\n" * 10, "\n" * 30])
def test_arrow_splits_long_files_as_the_csv_module_does(save, monkeypatch, odd, end):
    rows = "".join(f'{n},{n / 4},"w ""{n % 3}"", x"\n' for n in range(60))
    path = save("a,b,c\n" + rows + odd + rows + end)
    slow = read_table(path)
    monkeypatch.setattr(delimited, "_BATCH", 700)
    assert_frame_equal(read_table(path), slow)


def test_a_fault_after_regular_lines_has_its_line_number(save, monkeypatch):
    monkeypatch.setattr(delimited, "_BATCH", 200)
    with pytest.raises(InputError, match="line 302 has 1"):
        read_table(save("a,b\n" + "1,2\n" * 300 + "3\n" + "1,2\n" * 300))
