"""Commands and jobs that use one sweep's folder at the same time."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from filelock import FileLock

from bclightning.cli.report import report_folder
from bclightning.files import read_json, write_json
from bclightning.jobs.store import folder as folders


def test_two_commands_that_start_at_once_give_a_sweep_one_key(tmp_path, monkeypatch):
    both_writing = threading.Barrier(2)
    written = []

    def write_when_both_would(file, value):
        with suppress(threading.BrokenBarrierError):
            both_writing.wait(0.3)
        written.append(value)
        write_json(file, value)

    monkeypatch.setattr(folders, "write_json", write_when_both_would)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(folders.claim_sweep, [tmp_path] * 2))
    assert written == [read_json(tmp_path / "sweep.json")]


def test_jobs_are_listed_while_one_removes_its_checkpoints(tmp_path, monkeypatch):
    for name in ("a", "b", "b/replaced/old"):
        write_json(tmp_path / name / "job.json", {})
    (tmp_path / "a/.resume").mkdir()
    scandir = os.scandir

    def scan_too_late(folder):
        if str(folder).endswith(".resume"):
            (tmp_path / "a/.resume").rmdir()
        return scandir(folder)

    monkeypatch.setattr(os, "scandir", scan_too_late)
    assert folders.job_folders(tmp_path) == [tmp_path / "a", tmp_path / "b"]


def test_a_job_that_another_command_is_running_does_not_fail_this_sweep(tmp_path):
    job = folders.JobFolder(tmp_path / "other", {"rho": 1.0, "seed": 0}, "smote")
    job.claim()
    with FileLock(job.path / folders.LOCK_FILE):
        assert report_folder(tmp_path)
    assert not report_folder(tmp_path)
