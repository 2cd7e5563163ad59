"""Real processes on gloo."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import TABLE, TINY_ECHONET, command, free_port, mlflow_runs, python, results, train

pytestmark = pytest.mark.slow
SETTINGS = [*TABLE, "batch_size=47", "rho=0.5", "guards.strengths=[1]"]
COMPARED = ["test_balanced_bce", "delta0"]


def test_two_ranks_give_the_one_process_result_and_one_set_of_runs(patients):
    alone = train("alone", *SETTINGS)
    np.testing.assert_allclose(
        train("two", *SETTINGS, "trainer=ddp_cpu", tracking=True)[COMPARED], alone[COMPARED], atol=1e-4
    )
    assert [run.info.status for run in mlflow_runs()[1]] == ["FINISHED"] * 6


def torchrun(*arguments):
    launch = ["torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    finished = python("-m", *launch, "-m", "bclightning.train", *SETTINGS, "tracking=none", *arguments)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def test_torchrun_resumes_a_head(patients):
    arguments = ["methods=[bc]", "hydra.run.dir=run", "checkpoint_seconds=0"]
    python(Path(__file__).with_name("faulty_train.py"), "SIGKILL", "bc", *SETTINGS, *arguments, "tracking=none")
    assert "resuming from a checkpoint" in torchrun(*arguments)
    np.testing.assert_allclose(results("run")[COMPARED], train("alone", *SETTINGS, arguments[0])[COMPARED], atol=1e-4)


def test_torchrun_gives_the_one_process_result_in_one_folder(patients, workdir):
    torchrun()
    (folder,) = workdir.glob("outputs/*/*")
    np.testing.assert_allclose(results(folder)[COMPARED], train("alone", *SETTINGS)[COMPARED], atol=1e-4)


def test_a_users_trainer_counts_every_row_once(workdir):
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
