"""Atomic writes, and what a killed one leaves."""

import pytest

from bclightning.files import atomic, remove_abandoned, write_bytes


def test_what_a_dead_writer_left_is_removed_and_a_live_writers_file_is_not(tmp_path):
    (tmp_path / "deep").mkdir()
    dead, deeper = tmp_path / ".old.csv.0123abcd.partial", tmp_path / "deep/.old.csv.0123abcd.partial"
    mine = tmp_path / ".notes.partial"
    with atomic(tmp_path / "new.csv") as file:
        file.write("whole")
        for leftover in (dead, deeper, mine):
            leftover.write_text("half")
        write_bytes(tmp_path / "other", b"")
        assert (dead.exists(), deeper.exists()) == (False, True)
        remove_abandoned(tmp_path, depth=1)
    assert (tmp_path / "new.csv").read_text() == "whole"
    assert {file.name for file in tmp_path.rglob("*")} == {"new.csv", "other", "deep", mine.name}


def test_a_failed_write_leaves_the_old_file_and_names_it(tmp_path):
    write_bytes(tmp_path / "results.csv", b"old")
    with pytest.raises(OSError, match=r"results\.csv"), atomic(tmp_path / "results.csv"):
        raise OSError(28, "No space left on device")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]
