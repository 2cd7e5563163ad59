"""What the user types is what the job gets, as Hydra's own parser and sweeper read it."""

import pytest
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser

from bclightning.cli.arguments import readable

PATHS = [
    "données (2).csv",
    "[2024] final.csv",
    "[old]",
    "a (1, 2).csv",
    "copy(1)",
    "it's 5%; #1 = {x}.csv",
    "unclosed (.csv",
    "数据.csv",
    "1.10",
    r"C:\Users\José\data.csv",
    r"C:\data\(old)\[x].csv",
    r"\\server\share\data.csv",
    r"\\server\c$\data",
    "C:\\data\\",
    ".\\data\\",
]


def values(argument, several):
    parser = OverridesParser.create()
    (jobs,) = BasicSweeper.split_arguments([parser.parse_override(readable(argument, several))], None)
    return [parser.parse_override(override).value() for (override,) in jobs]


@pytest.mark.parametrize("path", PATHS)
def test_a_path_arrives_unchanged_in_a_run_and_in_a_sweep(path):
    assert values(f"data.path={path}", False) == values(f"data.path={path}", True) == [path]
    assert values(f"hydra.sweep.dir={path}", True) == [path]
    assert values(f"data.path={path},other.csv,{path}", True) == [path, "other.csv", path]


def test_a_comma_in_an_existing_name_parts_nothing(workdir):
    (workdir / "Smith, 2020.csv").touch()
    assert values("data.path=Smith, 2020.csv,b.csv", True) == ["Smith, 2020.csv", "b.csv"]
    assert values("data.path=a,b.csv", False) == ["a,b.csv"]


@pytest.mark.parametrize(
    ("argument", "expected"),
    [
        ("data.drop=[Größe (cm), 1.10,3],[]", [["Größe (cm)", "1.10", 3], []]),
        ("data.drop=['a,b',é]", [["a,b", "é"]]),
        ("data.target='a,b',c", ["a,b", "c"]),
        ("data.path=choice(a.csv,b.csv)", ["a.csv", "b.csv"]),
        ("data.size=range(1,3)", [1, 2]),
        ("data.digits=[0,1],[2,3]", [[0, 1], [2, 3]]),
        ("data.group=null,ward", [None, "ward"]),
        ("data.path=${oc.env:DIR,.}/é.csv", ["${oc.env:DIR,.}/é.csv"]),
        (r"data.path=a\,b.csv", ["a,b.csv"]),
        (r"data.path=\\\\server\\share", [r"\\server\share"]),
        ('data.root=C:\\my data"', ["C:\\my data"]),
        ("read.delimiter=;", [";"]),
        ("encoder.revision=1110e243", ["1110e243"]),
    ],
)
def test_hydras_own_syntax_still_holds_in_a_sweep(argument, expected):
    assert values(argument, True) == expected


@pytest.mark.parametrize("several", [False, True])
def test_a_comma_can_be_the_delimiter(several):
    assert values("read.delimiter=,", several) == [","]
