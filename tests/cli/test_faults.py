import contextlib
import errno
import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from faulty_train import signalling_step, train_until
from support import ROOT, TABLE, TINY_ECHONET, command, free_port, mlflow_process, mlflow_runs, results, train

from bclightning.cli import train as train_command
from bclightning.cli.faults import explain
from bclightning.errors import DataWarning
from bclightning.files import read_json
from bclightning.jobs.cache import remember_in
from bclightning.plugin.module import BiasCorrectedModule
from bclightning.tracking.credentials import connectable, hide_password

# The encoder trains by `weighted`, which no head here does.
PHANTOM = [*TINY_ECHONET, "data.phantom_videos=100", "encoder.max_epochs=2", "methods=[syn,bc]", "batch_size=20"]
SOLVED = [*TABLE[:3], "methods=[weighted,syn]"]


@pytest.mark.slow
def test_a_job_killed_in_the_encoder_then_the_cache_then_a_head_gives_the_uninterrupted_result(workdir, capfd):
    uninterrupted = train("whole", *PHANTOM, "cache_dir=other")
    shutil.copytree(next(workdir.glob("other/phantom-*/")), workdir / "cache/phantom-100")
    arguments = [*PHANTOM, "checkpoint_seconds=0"]
    for moment in ("weighted", "cache", "bc"):
        assert train_until("SIGKILL", moment, *arguments, "hydra.run.dir=run", "tracking=none") == -9
        assert not (workdir / "run/results.csv").exists()
        assert bool(list(workdir.rglob("*.partial"))) == (moment == "cache")
    pd.testing.assert_frame_equal(train("run", *arguments), uninterrupted)
    assert capfd.readouterr().out.count("resuming from a checkpoint") == 3


@pytest.mark.slow
def test_a_signal_leaves_mlflows_runs_as_it_can_and_a_rerun_replaces_them(patients, mlflow_store, capsys):
    arguments = [*TABLE, "methods=[syn,bc]", "checkpoint_seconds=0", "tracking.log_model=false"]
    for name, code, status in [("SIGKILL", -9, "RUNNING"), ("SIGTERM", 143, "KILLED")]:
        shutil.rmtree("run/.resume", ignore_errors=True)
        assert train_until(name, "bc", *arguments, "hydra.run.dir=run") == code
        assert {run.info.status for run in mlflow_runs()[1]} == {status}
    pd.testing.assert_frame_equal(train("run", *arguments, tracking=True), train("whole", *arguments))
    assert "resuming from a checkpoint" in capsys.readouterr().out
    assert [run.info.status for run in mlflow_runs()[1]] == ["FINISHED"] * 2


@pytest.mark.slow
def test_a_launcher_that_sits_out_sigterm_is_left_to_do_so(patients, monkeypatch):
    """submitit does, since SLURM's signal to requeue a job comes later."""
    received = []
    monkeypatch.setattr(BiasCorrectedModule, "training_step", signalling_step("SIGTERM", "syn"))
    before = signal.signal(signal.SIGTERM, lambda number, frame: received.append(number))
    try:
        assert list(train("run", *TABLE, "methods=[syn]").index) == ["syn"]
    finally:
        signal.signal(signal.SIGTERM, before)
    assert received == [signal.SIGTERM]


@pytest.fixture(scope="module")
def finished_job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    shutil.copy(ROOT / "tests/fixtures/job-v1/patients.csv", folder)
    with contextlib.chdir(folder):
        train("run", *SOLVED)
    return folder


@pytest.mark.parametrize(
    ("name", "cut"),
    [
        ("job.json", lambda whole: whole[:4]),
        ("results.csv", lambda whole: b""),
        ("results.csv", lambda whole: whole[:-3]),
        ("results.csv", lambda whole: b"".join(whole.splitlines(keepends=True)[:-1])),
        ("tracking/syn.json", lambda whole: whole[:50]),
        ("models/syn/head.safetensors", lambda whole: whole[:-1]),
    ],
)
@pytest.mark.slow
def test_a_job_with_a_cut_off_file_is_named_and_made_again_under_its_key(finished_job, workdir, capsys, name, cut):
    shutil.copytree(finished_job, workdir, dirs_exist_ok=True)
    file, key = workdir / "run" / name, read_json(workdir / "run/job.json")["key"]
    file.write_bytes(remains := cut(file.read_bytes()))
    assert command("report", "run") == 0
    assert name in capsys.readouterr().err
    pd.testing.assert_frame_equal(train("run", *SOLVED), results(finished_job / "run"))
    assert f"{file} is missing, cut off or damaged" in capsys.readouterr().err
    assert next(workdir.glob(f"run/replaced/*/{name}")).read_bytes() == remains
    assert read_json(workdir / "run/job.json")["key"] == key  # by which MLflow knows its runs


def test_another_programs_job_file_is_left_alone(patients, workdir, capsys):
    (workdir / "job.json").write_text('{"queue": "mine"}')
    assert command("train", *SOLVED, "tracking=none", "hydra.run.dir=.") == 1
    assert "'job.json', which this run would overwrite" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("exhaust", "message"),
    [
        (lambda: np.empty(2**60, np.uint8), "The machine ran out of memory when 1.00 EiB more were needed. Lower"),
        (lambda: torch.empty(2**60, dtype=torch.uint8), "The machine ran out of memory when 1,099,511,627,776 MiB"),
    ],
)
def test_running_out_of_memory_gets_a_remedy(patients, monkeypatch, capsys, exhaust, message):
    monkeypatch.setattr(train_command, "run_job", lambda *arguments: exhaust())
    assert command("train", *SOLVED, "tracking=none") == 1
    assert message in capsys.readouterr().err


def test_a_full_gpu_is_told_from_a_fault_of_the_program():
    full = torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.50 GiB. GPU 0 has a total capacity of")
    assert explain(full).startswith("The GPU ran out of memory when 2.50 GiB more were needed. Lower batch_size")
    assert explain(RuntimeError("shapes cannot be multiplied")) is None


@pytest.mark.slow
def test_a_killed_rank_gets_a_remedy(patients, monkeypatch, capsys):
    start, rank = subprocess.Popen, "import os; os.kill(os.getpid(), 9) if os.environ['RANK'] == '1' else input()"
    monkeypatch.setattr(subprocess, "Popen", lambda _, **options: start([sys.executable, "-c", rank], **options))
    assert command("train", *TABLE, "trainer=ddp_cpu", "tracking=none") == 1
    assert "Rank 1 was killed, most often because memory ran out" in capsys.readouterr().err


@pytest.mark.parametrize("sweep", [[], ["-m"]])
@pytest.mark.parametrize(
    ("number", "message"), [(errno.EROFS, "read-only"), (errno.EACCES, "permissions"), (errno.ENOSPC, "disk is full")]
)
def test_a_folder_that_cannot_be_made_is_named(patients, monkeypatch, capsys, sweep, number, message):
    def refuse(path, *arguments, **options):
        raise OSError(number, os.strerror(number), str(path))

    monkeypatch.setattr(Path, "mkdir", refuse)
    assert command("train", *SOLVED, *sweep, "tracking=none") == 1
    printed = capsys.readouterr().err
    assert message in printed
    assert "Traceback" not in printed


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-5], lambda b: b[:-1] + b"x", lambda b: b"x" * len(b)])
def test_a_damaged_cache_entry_is_rebuilt(tmp_path, damage):
    remember, values = remember_in(tmp_path, "things"), {"values": torch.arange(9.0)}
    remember("key", lambda: values)
    torch.testing.assert_close(remember("key", pytest.fail), values)
    (file,) = tmp_path.glob("things/*.safetensors")
    file.write_bytes(damage(file.read_bytes()))
    with pytest.warns(DataWarning, match="damaged"):
        torch.testing.assert_close(remember("key", lambda: values), values)


@pytest.mark.slow
def test_a_full_disk_is_named_and_leaves_earlier_results_whole(patients, workdir, monkeypatch, capsys):
    sweep = ["-m", *SOLVED, "tracking=none", "hydra.sweep.dir=sweep"]
    assert command("train", *sweep) == 0
    earlier = {file: file.read_bytes() for file in [*workdir.glob("sweep/*.csv"), *workdir.glob("sweep/*/*.csv")]}

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as disk:
        disk.setattr(os, "fsync", full)
        assert command("train", *sweep, "seed=0,1") == 1
    assert "The disk is full at" in capsys.readouterr().err
    assert earlier == {file: file.read_bytes() for file in earlier}
    assert command("train", *sweep, "seed=0,1") == 0


@pytest.mark.slow
def test_a_server_that_goes_away_loses_nothing_and_its_password_is_never_written(
    patients, mlflow_store, workdir, monkeypatch, capfd
):
    """The server runs with the flags of the compose file."""
    flags = shlex.split(yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]["mlflow"]["command"])[1:]
    flags, port = [flag.replace("/store", str(workdir)) for flag in flags], free_port()
    uri, write = f"http://me:s3cr3t@127.0.0.1:{port}", train_command.write_outputs

    def refuse(session, request, **options):
        raise OSError(errno.ECONNREFUSED, f"No answer from {uri}")

    with mlflow_process(port, "health", *flags):
        with monkeypatch.context() as outage:

            def write_in_an_outage(*arguments):
                outage.setattr("requests.Session.send", refuse)
                write(*arguments)

            outage.setattr(train_command, "write_outputs", write_in_an_outage)
            train("run", *TABLE, "methods=[syn,bc]", f"tracking.uri={uri}", "checkpoint_seconds=0", tracking=True)
        printed = capfd.readouterr()
        assert "python -m bclightning.upload" in printed.err
        assert command("upload", "run", "--uri", uri) == command("upload", "run", "--uri", uri) == 0
        client, runs = mlflow_runs(f"http://127.0.0.1:{port}")
        assert [run.info.status for run in runs] == ["FINISHED"] * 2
        logged = {run.data.params["method"]: run.data.metrics["test/balanced_bce"] for run in runs}
        assert logged == pytest.approx(results("run")["test_balanced_bce"].to_dict())
        assert "report.html" in [file.path for file in client.list_artifacts(runs[0].info.run_id)]
    assert "s3cr3t" not in printed.out + printed.err + "".join(capfd.readouterr())
    assert not [file for file in workdir.rglob("*") if file.is_file() and b"s3cr3t" in file.read_bytes()]


def test_a_database_gets_its_password_back(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    hidden = hide_password("postgresql://me:p%40ss@127.0.0.1/runs")
    assert "p%40ss" not in hidden
    assert connectable(hidden) == "postgresql://me:p%40ss@127.0.0.1/runs"
