"""Real processes on gloo."""

import json

import numpy as np
import pytest
import user_trainer
from faulty_train import exit_codes, fork_ranks, start, torchrun, train_as_ranks, train_until
from support import ROOT, TABLE, TINY_ECHONET, command, free_port, mlflow_runs, results, train

pytestmark = pytest.mark.slow
SETTINGS = [
    *TABLE,
    f"data.path={ROOT}/tests/fixtures/job-v1/patients.csv",
    "batch_size=47",
    "rho=0.5",
    "guards.strengths=[1]",
]
COMPARED = ["test_balanced_bce", "delta0"]


def two_ranks():
    group = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    return [group | {"RANK": rank} for rank in "01"]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return train(tmp_path_factory.mktemp("alone"), *SETTINGS)[COMPARED]


def test_two_ranks_give_the_one_process_result_one_set_of_runs_and_one_of_logs(
    alone, mlflow_store, workdir, monkeypatch
):
    (workdir / "temporary files").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(workdir / "temporary files"))
    fork_ranks(monkeypatch, but_for=1)
    logger = "+trainer.logger={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:logs}"
    saver = "+trainer.callbacks=[{_target_:lightning.pytorch.callbacks.ModelCheckpoint,dirpath:kept}]"
    shared = train("two", *SETTINGS, "trainer=ddp_cpu", "tracking.log_model=false", logger, saver, tracking=True)
    np.testing.assert_allclose(shared[COMPARED], alone, atol=1e-4)
    assert [run.info.status for run in mlflow_runs()[1]] == ["FINISHED"] * len(alone)
    trained = sorted(set(alone.index) - {"auto"})
    assert sorted(file.parts[-3] for file in workdir.glob("logs/**/metrics.csv")) == trained
    assert sorted(file.name.split("-")[0] for file in workdir.glob("kept/*")) == trained


def test_torchrun_resumes_a_head(alone, workdir, capfd):
    arguments = [*SETTINGS, "methods=[bc]", "hydra.run.dir=run", "checkpoint_seconds=0", "tracking=none"]
    assert train_until("SIGKILL", "bc", *arguments) == -9
    assert torchrun(*arguments) == 0
    assert "resuming from a checkpoint" in capfd.readouterr().out
    np.testing.assert_allclose(results("run")[COMPARED], alone.loc[["bc"]], atol=1e-4)


def test_another_launchers_ranks_give_the_one_process_result_in_one_folder(alone, workdir):
    assert train_as_ranks(two_ranks(), *SETTINGS, "methods=[syn]", "tracking=none") == [0, 0]
    (folder,) = workdir.glob("outputs/*/*")
    assert [file.name for file in workdir.iterdir()] == ["outputs"]
    np.testing.assert_allclose(results(folder)[COMPARED], alone.loc[["syn"]], atol=1e-4)


def test_a_users_trainer_counts_every_row_once(workdir):
    runs = [start(user_trainer.main, 1, "auto", {})]
    runs += [start(user_trainer.main, 2, "ddp", rank | {"LOCAL_RANK": rank["RANK"]}) for rank in two_ranks()]
    assert exit_codes(*runs) == [0, 0, 0]
    alone, shared = (json.loads((workdir / f"{name}.json").read_text()) for name in ("auto", "ddp"))
    assert shared == pytest.approx(alone, abs=1e-4, nan_ok=True)


def test_a_distributed_sweep_trains_the_encoder_and_survives_a_failing_job(workdir, capfd, monkeypatch):
    fork_ranks(monkeypatch)
    arguments = [*TINY_ECHONET, "data.phantom_videos=100", "trainer=ddp_cpu", "methods=[bc]", "tracking=none"]
    assert command("train", "-m", *arguments, "generator.k=99,3", "hydra.sweep.dir=sweep") == 1
    printed = capfd.readouterr()
    assert printed.out.count("Training the encoder") == 1
    assert "SMOTE with k=99 needs 100" in (workdir / "sweep/report.html").read_text()
    assert len(list(workdir.glob("sweep/*/results.csv"))) == 1
