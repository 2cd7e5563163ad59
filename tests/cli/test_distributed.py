"""Real processes on gloo."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from faulty_train import train_as_ranks, train_until
from support import ROOT, TABLE, TINY_ECHONET, command, free_port, mlflow_runs, python, results, train

pytestmark = pytest.mark.slow
SETTINGS = [
    *TABLE,
    f"data.path={ROOT}/tests/fixtures/job-v1/patients.csv",
    "batch_size=47",
    "rho=0.5",
    "guards.strengths=[1]",
]
COMPARED = ["test_balanced_bce", "delta0"]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return train(tmp_path_factory.mktemp("alone"), *SETTINGS)[COMPARED]


def test_two_ranks_give_the_one_process_result_and_one_set_of_runs(alone, workdir, monkeypatch):
    (workdir / "temporary files").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(workdir / "temporary files"))
    np.testing.assert_allclose(train("two", *SETTINGS, "trainer=ddp_cpu", tracking=True)[COMPARED], alone, atol=1e-4)
    assert [run.info.status for run in mlflow_runs()[1]] == ["FINISHED"] * 6


def test_torchrun_resumes_a_head(alone, workdir):
    arguments = [*SETTINGS, "methods=[bc]", "hydra.run.dir=run", "checkpoint_seconds=0", "tracking=none"]
    assert train_until("SIGKILL", "bc", *arguments) == -9
    launch = ["torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    finished = python("-m", *launch, "-m", "bclightning.train", *arguments)
    assert finished.returncode == 0, finished.stderr
    assert "resuming from a checkpoint" in finished.stdout
    np.testing.assert_allclose(results("run")[COMPARED], alone.loc[["bc"]], atol=1e-4)


def test_another_launchers_ranks_give_the_one_process_result_in_one_folder(alone, workdir):
    group = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    assert train_as_ranks([group | {"RANK": rank} for rank in "01"], *SETTINGS, "tracking=none") == [0, 0]
    (folder,) = workdir.glob("outputs/*/*")
    assert [file.name for file in workdir.iterdir()] == ["outputs"]
    np.testing.assert_allclose(results(folder)[COMPARED], alone, atol=1e-4)


def test_a_users_trainer_counts_every_row_once(workdir, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"), prepend=os.pathsep)
    for devices, strategy in [(1, "auto"), (2, "ddp")]:
        finished = python(Path(__file__).with_name("user_trainer.py"), devices, strategy, f"{strategy}.json")
        assert finished.returncode == 0, finished.stderr
    alone, shared = (json.loads((workdir / f"{name}.json").read_text()) for name in ("auto", "ddp"))
    assert shared == pytest.approx(alone, abs=1e-4)


def test_a_distributed_sweep_trains_the_encoder_and_survives_a_failing_job(workdir, capfd):
    arguments = [*TINY_ECHONET, "data.phantom_videos=100", "trainer=ddp_cpu", "methods=[bc]", "tracking=none"]
    assert command("train", "-m", *arguments, "generator.k=99,3", "hydra.sweep.dir=sweep") == 1
    printed = capfd.readouterr()
    assert printed.out.count("Training the encoder") == 1
    assert "SMOTE with k=99 needs 100" in (workdir / "sweep/report.html").read_text()
    assert len(list(workdir.glob("sweep/*/results.csv"))) == 1
