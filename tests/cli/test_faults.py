import errno
import os
import shlex
from pathlib import Path

import pandas as pd
import pytest
import torch
import yaml
from support import ROOT, TABLE, TINY_ECHONET, command, free_port, mlflow_process, mlflow_runs, python, results, train

from bclightning.errors import DataWarning
from bclightning.jobs import job
from bclightning.jobs.cache import remember_in
from bclightning.tracking.credentials import connectable, hide_password

# The encoder trains by `weighted`, which no head here does.
PHANTOM = [*TINY_ECHONET, "data.phantom_videos=100", "encoder.max_epochs=2", "methods=[syn,bc]", "batch_size=20"]


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    return train(folder, *PHANTOM, f"cache_dir={folder}/cache")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGKILL", "SIGTERM"])
@pytest.mark.parametrize("moment", ["weighted", "bc", "cache"], ids=["encoder", "head", "cache write"])
def test_a_rerun_after_a_signal_gives_the_uninterrupted_result(uninterrupted, workdir, capsys, name, moment):
    arguments = [*PHANTOM, "checkpoint_seconds=0", "tracking.log_model=false"]
    tracked = moment == "bc"
    script = Path(__file__).with_name("faulty_train.py")
    stopped = python(script, name, moment, *arguments, "hydra.run.dir=run", f"tracking.enabled={tracked}")
    assert stopped.returncode == {"SIGKILL": -9, "SIGTERM": 143}[name], stopped.stderr
    assert not (workdir / "run/results.csv").exists()
    if tracked:
        assert {run.info.status for run in mlflow_runs()[1]} == {"RUNNING" if name == "SIGKILL" else "KILLED"}
    capsys.readouterr()
    pd.testing.assert_frame_equal(train("run", *arguments, tracking=tracked), uninterrupted)
    assert "resuming from a checkpoint" in capsys.readouterr().out
    assert not list(workdir.rglob("*.partial"))
    if tracked:
        assert [run.info.status for run in mlflow_runs()[1]] == ["FINISHED"] * 2


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-5], lambda b: b[:-1] + b"x", lambda b: b"x" * len(b)])
def test_a_damaged_cache_entry_is_rebuilt(tmp_path, damage):
    remember, values = remember_in(tmp_path, "things"), {"values": torch.arange(9.0)}
    remember("key", lambda: values)
    torch.testing.assert_close(remember("key", pytest.fail), values)
    (file,) = tmp_path.glob("things/*.safetensors")
    file.write_bytes(damage(file.read_bytes()))
    with pytest.warns(DataWarning, match="damaged"):
        torch.testing.assert_close(remember("key", lambda: values), values)


def test_a_full_disk_is_named_and_leaves_earlier_results_whole(patients, workdir, monkeypatch, capsys):
    sweep = ["-m", *TABLE, "methods=[syn]", "tracking=none", "hydra.sweep.dir=sweep"]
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
def test_a_server_that_goes_away_loses_nothing_and_its_password_is_never_written(patients, workdir, monkeypatch, capfd):
    """The server runs with the flags of the compose file."""
    flags = shlex.split(yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]["mlflow"]["command"])[1:]
    flags, port = [flag.replace("/store", str(workdir)) for flag in flags], free_port()
    uri, evaluate = f"http://me:s3cr3t@127.0.0.1:{port}", job.evaluate
    with mlflow_process(port, "health", *flags) as kill:
        monkeypatch.setattr(job, "evaluate", lambda *arguments: kill() or evaluate(*arguments))
        train("run", *TABLE, "methods=[syn,bc]", f"tracking.uri={uri}", "checkpoint_seconds=0", tracking=True)
    printed = capfd.readouterr()
    assert "python -m bclightning.upload" in printed.err
    with mlflow_process(port, "health", *flags):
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
