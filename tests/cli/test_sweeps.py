import logging
import os
import shutil

import numpy as np
import pandas as pd
import pytest
from faulty_train import train_side_by_side
from hydra.core.utils import JobReturn
from scipy import stats
from support import ROOT, TABLE, TINY_ECHONET, command, mlflow_runs

from bclightning.files import read_json
from bclightning.reports.summaries import trends
from bclightning.reports.sweeps import read_sweep

QUICK = [*TABLE[:3], "methods=[syn,bc_paper]", "hydra.sweep.dir=sweep"]


@pytest.fixture
def returned(monkeypatch):
    """What the sweeper reads from each job."""
    values, real = [], JobReturn.return_value

    def read(job):
        values.append(real.fget(job))
        return values[-1]

    monkeypatch.setattr(JobReturn, "return_value", property(read, real.fset))
    return values


def all_results(folder):
    return pd.concat(map(pd.read_csv, folder.glob("*/results.csv")))


@pytest.mark.slow
def test_a_sweep_is_summarised_tracked_and_not_repeated(patients, mlflow_store, workdir):
    assert command("train", *QUICK, "rho=1,0.2", "seed=0,1", "-m") == 0
    written = {file: file.stat().st_mtime_ns for file in workdir.glob("sweep/*/results.csv")}
    assert command("train", "-m", *QUICK, "rho=1,0.2", "seed=range(3)") == 0
    assert written == {file: file.stat().st_mtime_ns for file in written}

    jobs = all_results(workdir / "sweep")
    scores = jobs.pivot(index="seed", columns=["rho", "method"], values="test_balanced_bce")
    row = pd.read_csv("sweep/summary.csv").set_index(["rho", "method"]).loc[0.2, "bc_paper"]
    syn, corrected = scores[0.2, "syn"], scores[0.2, "bc_paper"]
    error = (syn - corrected).std() * np.sqrt(1 / 3 + 0.2 / 0.8)  # the seeds' test rows overlap
    expected = [3, corrected.mean(), corrected.std(), (syn - corrected).mean()]
    assert list(row[["n", "mean", "sd", "improvement", "wins"]]) == pytest.approx([*expected, (syn > corrected).sum()])
    assert row["ci_high"] - row["improvement"] > 0.999 * stats.t.ppf(0.975, 2) * error

    gains = scores.xs("syn", axis=1, level=1) - scores.xs("bc_paper", axis=1, level=1)
    sizes = jobs[jobs["method"] == "bc_paper"].pivot(index="seed", columns="rho", values="delta0").abs()
    trend = trends(read_sweep(workdir / "sweep").results).iloc[0]
    assert trend["slope"] == pytest.approx((gains[0.2] - gains[1.0]).mean() / 0.8)
    assert trend["spearman"] == pytest.approx(
        stats.spearmanr(np.ravel(sizes), np.ravel(gains[sizes.columns])).statistic
    )

    client, runs = mlflow_runs()
    (parent,) = (run for run in runs if "mlflow.parentRunId" not in run.data.tags)
    assert len(runs) == 1 + 12
    assert {run.info.status for run in runs} == {"FINISHED"}
    assert {run.data.tags.get("mlflow.parentRunId", parent.info.run_id) for run in runs} == {parent.info.run_id}
    assert {file.path for file in client.list_artifacts(parent.info.run_id)} == {"report.html", "summary.csv"}


@pytest.mark.slow
def test_a_failing_job_is_named_and_other_settings_are_not_pooled(patients, workdir, capsys):
    assert command("train", "-m", *QUICK, "generator.k=2,99,4", "tracking=none") == 1
    assert "SMOTE with k=99 needs 100" in (workdir / "sweep/report.html").read_text()
    summary = pd.read_csv("sweep/summary.csv")
    assert list(summary["settings"]) == ["generator.k=2"] * 2 + ["generator.k=4"] * 2
    assert set(summary["n"]) == {1}
    assert summary["ci_low"].isna().all()

    (workdir / "sweep/summary.csv").unlink()
    assert command("report", "sweep") == 0
    pd.testing.assert_frame_equal(pd.read_csv("sweep/summary.csv"), summary)
    assert command("report", "nowhere") == 1
    assert "holds no job" in capsys.readouterr().err


@pytest.mark.slow
def test_a_sweeps_exit_code_is_that_of_its_own_jobs(patients, workdir, capsys):
    sweep = ["-m", *QUICK, "methods=[syn]", "tracking=none"]
    assert [command("train", *sweep, *more) for more in (["data.target=why"], ["data.target=why"], [])] == [1, 1, 0]
    assert "Not finished by an earlier command" in capsys.readouterr().err
    (workdir / "patients.csv").rename("away.csv")
    assert command("train", *sweep) == 1
    (workdir / "away.csv").rename("patients.csv")
    assert command("train", *sweep) == 0


@pytest.mark.slow
def test_a_finished_job_gets_its_model_on_request_and_a_damaged_sweep_keeps_its_run(
    patients, mlflow_store, workdir, capsys
):
    (workdir / "patients.csv").rename("données (2), [neu].csv")
    sweep = ["-m", *QUICK, "data.path=données (2), [neu].csv", "methods=[syn]"]
    for more, logged in [([], False), (["tracking.log_model=true"], True)]:
        assert command("train", *sweep, *more) == 0
        client, runs = mlflow_runs()
        (run,) = (run for run in runs if "method" in run.data.params)
        assert len(runs) == 2
        assert ("model" in [file.path for file in client.list_artifacts(run.info.run_id)]) == logged
        (workdir / "sweep/sweep.json").write_text('{"na')
    assert capsys.readouterr().out.count("viewStateShareKey=bclightning") == 2
    assert not logging.getLogger("any.library").isEnabledFor(logging.INFO)
    assert logging.getLogger("hydra_plugins.launcher").isEnabledFor(logging.INFO)


KILL_THE_FIRST_JOB = """
import os, sys
if "submitit.core._submit" in sys.orig_argv:
    try:
        os.mkdir("killed")
        os.kill(os.getpid(), 9)
    except FileExistsError:
        pass
"""


@pytest.mark.slow
def test_a_killed_cluster_job_is_listed_as_missing_beside_the_others_results(patients, workdir, monkeypatch, returned):
    (workdir / "site").mkdir()
    (workdir / "site/sitecustomize.py").write_text(KILL_THE_FIRST_JOB)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(workdir / "site"), str(ROOT)]))
    monkeypatch.setattr("submitit.Job._results_timeout_s", 1)
    sweep = ["-m", *QUICK, "seed=0,1", "tracking=none"]
    preset = ["+launcher=slurm", "hydra/launcher=submitit_local", "hydra.launcher.gpus_per_node=0"]
    assert command("train", *sweep, *preset) == 1
    (loss,) = set(returned) - {None}
    assert min(abs(all_results(workdir / "sweep")["val_balanced_bce"] - loss)) < 1e-9
    assert "Missing: the cluster job" in (workdir / "sweep/report.html").read_text()
    assert set(pd.read_csv("sweep/summary.csv")["n"]) == {1}
    assert command("train", *sweep) == 0
    assert [read_json(file)["status"] for file in workdir.glob("sweep/*/job.json")] == ["finished"] * 2


@pytest.mark.slow
def test_a_sweep_whose_launcher_breaks_still_reports(patients, workdir, monkeypatch, capsys):
    from hydra._internal.core_plugins import basic_launcher
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    def run_job(*, config, **others):
        if config.seed == 1:
            raise TerminatedWorkerError("SIGKILL(-9)")
        return real(config=config, **others)

    real = basic_launcher.run_job
    monkeypatch.setattr(basic_launcher, "run_job", run_job)
    assert command("train", "-m", *QUICK, "seed=0,1", "tracking=none") == 1
    assert "memory ran out" in capsys.readouterr().err
    assert set(pd.read_csv("sweep/summary.csv")["n"]) == {1}


@pytest.mark.slow
def test_a_stored_job_of_format_1_is_reported_and_uploaded(mlflow_store, workdir):
    shutil.copytree(ROOT / "tests/fixtures/job-v1", "job")
    assert command("report", "job") == command("upload", "job") == 0
    stored = pd.read_csv("job/results.csv")["test_balanced_bce"]
    assert list(pd.read_csv("job/summary.csv")["mean"]) == pytest.approx(list(stored))
    assert sorted(run.data.metrics["test/balanced_bce"] for run in mlflow_runs()[1]) == pytest.approx(sorted(stored))


@pytest.mark.slow
def test_a_costly_generator_is_fitted_once_for_all_rho(patients, workdir):
    arguments = ["-m", *QUICK, "generator=flow_matching", "generator.steps=20", "methods=[syn]", "tracking=none"]
    assert command("train", *arguments, "rho=1") == 0
    written = [{file: file.stat().st_mtime_ns for file in workdir.glob("cache/generators/*.safetensors")}]
    assert command("train", *arguments, "rho=0.5") == 0
    written += [{file: file.stat().st_mtime_ns for file in workdir.glob("cache/generators/*.safetensors")}]
    assert written[0] == written[1] != {}


@pytest.mark.slow
def test_parallel_jobs_share_one_new_database_and_one_encoder(workdir, capfd):
    import bclightning.tracking.store  # noqa: F401  so that the forks have it

    arguments = [*TINY_ECHONET, "data.phantom_videos=100", "methods=[syn]", "tracking.log_model=false"]
    arguments += ["+trainer.logger={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:'${hydra:sweep.dir}'}"]
    jobs = [["-m", *arguments, f"rho={rho}", f"hydra.sweep.dir={rho}"] for rho in (1, 0.5)]
    assert train_side_by_side(*jobs) == [0, 0]
    assert capfd.readouterr().out.count("Training the encoder") == 1
    runs = [run for run in mlflow_runs()[1] if "method" in run.data.params]
    assert [run.info.status for run in runs] == ["FINISHED"] * 2
    assert all("train/encoder/loss" in run.data.metrics for run in runs)


@pytest.mark.slow
def test_a_job_under_joblib_is_tracked_and_returns_its_loss(patients, mlflow_store, workdir, returned):
    assert command("train", "-m", *QUICK, "methods=[syn]", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2") == 0
    assert returned == pytest.approx(list(all_results(workdir / "sweep")["val_balanced_bce"]))
    assert [run.info.status for run in mlflow_runs()[1]] == ["FINISHED"] * 2
