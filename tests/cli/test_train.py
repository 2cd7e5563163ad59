"""The train command on tables, run in this process."""

import shutil

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score
from support import ROOT, TABLE, command, mlflow_runs, python, results, train

from bclightning.methods import OBJECTIVES
from bclightning.saved import load_model

pytestmark = pytest.mark.slow

SOLVED = [*TABLE[:3], "methods=[weighted]", "optimizer.l2=0.01"]
"""The cheapest job there is."""


def test_the_default_run_learns_and_logs(workdir, mlflow_store, capsys):
    table = train("run", "trainer.max_epochs=10", "tracking.log_model=false", tracking=True)
    header = (workdir / "run/results.csv").read_text().split(",")[:8]
    assert header == ["dataset", "generator", "rho", "seed", "method", "test_balanced_bce", "test_roc_auc", "delta0"]
    assert list(table.index) == list(OBJECTIVES)
    assert table.loc["bc", "test_balanced_bce"] < 0.35
    assert "Verdict" in capsys.readouterr().out

    client, runs = mlflow_runs()
    assert sorted(run.data.params["method"] for run in runs) == sorted(OBJECTIVES)
    for run in runs:
        row = table.loc[run.data.params["method"]]
        assert run.info.status == "FINISHED"
        assert run.data.metrics["test/balanced_bce"] == pytest.approx(row["test_balanced_bce"])
        assert [run.data.params[key] for key in ("dataset", "generator", "rho", "seed")] == [
            "digits",
            "smote",
            "1.0",
            "0",
        ]
        assert int(run.data.params["n0"]) + int(run.data.params["n1"]) == int(run.data.params["n_train"])
        curves = [
            client.get_metric_history(run.info.run_id, n) for n in ("val/balanced_bce", "train/loss", "train/delta0")
        ]
        assert all([point.step for point in curve] == list(range(len(curves[0]))) for curve in curves)
        kept = curves[0][row["best_epoch"]].value  # before calibration, which can only lower it
        assert row["val_balanced_bce"] <= kept + 1e-6
        if row.name != "bc":  # whose curve follows the strength that leads
            assert kept == min(point.value for point in curves[0])


def test_a_resaved_table_gives_the_same_results(patients):
    clean = train("clean", *SOLVED)
    untidy = patients.rename(columns=str.upper).assign(OUTCOME=patients["outcome"] + " ")
    untidy.to_csv("patients.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    pd.testing.assert_frame_equal(train("untidy", *SOLVED), clean)


def test_folds_groups_and_a_positive_class_reach_the_outputs(patients, workdir):
    families = [f"Family{row // 5}" for row in range(300)]
    patients.assign(family=families).to_csv("patients.csv", index=False)
    table = train("run", *SOLVED, "data.group=Family", "data.folds=3", "data.positive=Well")
    tested = pd.read_csv("run/predictions.csv")
    assert list(tested["group"]) == families
    assert set(tested["fold"]) == {1, 2, 3}
    assert set(tested.groupby("group")["fold"].nunique()) == {1}
    pooled = roc_auc_score(tested["label"] == "well", tested["probability_weighted"])
    assert table.loc["weighted", "test_roc_auc"] == pytest.approx(pooled, abs=0.01)
    model = load_model("run/models/weighted")
    assert model.classes == ["sick", "well"]
    assert model.prevalence == pytest.approx([50 / 300, 250 / 300])


def test_further_test_sets_are_reported_by_name(patients, workdir, capsys):
    part = np.resize(["train", "train", "Val", "TEST", "test_leeds"], len(patients))
    patients.assign(part=part).to_csv("patients.csv", index=False)
    train("run", *SOLVED, "data.split=part")
    assert list(pd.read_csv("run/test_sets.csv")["test_set"]) == ["test", "test_leeds"]
    assert "test_leeds" in capsys.readouterr().out
    assert "test_leeds" in (workdir / "run/report.html").read_text(encoding="utf-8")


def test_a_loss_is_built_from_the_config(patients):
    own = ["loss._target_=torch.nn.CrossEntropyLoss", "+loss.label_smoothing=0.9"]
    table = train("run", *TABLE, "methods=[adjusted,custom]", "optimizer.lr=0.1", *own)
    uncalibrated = table["test_uncalibrated_balanced_bce"]
    assert uncalibrated["adjusted"] < 0.55 < uncalibrated["custom"]


def test_exported_rows_are_in_the_users_columns_and_units(patients):
    train("run", *SOLVED, "generator=gaussian", "export_synthetic=500")
    rows, sick = pd.read_csv("run/synthetic.csv"), patients[patients["outcome"] == "sick"]
    assert list(rows) == ["age", "marker", "ward", "dose", "outcome", "synthetic"]
    assert [set(rows[name]) for name in list(rows)[2:]] == [{"east", "north"}, {2.5}, {"sick"}, {True}]
    assert rows["age"].mean() == pytest.approx(sick["age"].mean(), abs=4)


def test_other_settings_or_data_move_earlier_results_aside(patients, workdir):
    first = train("run", *SOLVED)
    train("run", *SOLVED, "rho=0.5")
    patients.iloc[1:].to_csv("patients.csv", index=False)
    train("run", *SOLVED, "rho=0.5")
    kept = [results(folder) for folder in (workdir / "run/replaced").iterdir()]
    assert len(kept) == 2
    assert any(table.equals(first) for table in kept)


def test_a_mistake_leaves_earlier_results_in_place(patients):
    first = train("run", *SOLVED)
    for mistake in ("rho=2", "data.target=outcom"):
        assert command("train", *TABLE, mistake, "hydra.run.dir=run") == 1
    assert results("run").equals(first)
    assert command("report", "run") == 0


def test_a_users_own_files_are_not_overwritten(patients, workdir, capsys):
    (workdir / "config.yaml").write_text("mine")
    for _ in range(2):
        assert command("train", *TABLE, "hydra.run.dir=.") == 1
    assert "'config.yaml', which this run would overwrite" in capsys.readouterr().err
    assert (workdir / "config.yaml").read_text() == "mine"


def test_a_finished_job_goes_to_the_experiment_that_is_set_now(patients, mlflow_store):
    train("run", *SOLVED, "tracking.log_model=false")
    train("run", *SOLVED, "tracking.log_model=false", "tracking.experiment=paper", tracking=True)
    client, (run,) = mlflow_runs()
    assert client.get_experiment(run.info.experiment_id).name == "paper"


def test_users_text_stays_text(patients, workdir, mlflow_store, capsys):
    label, column = "=<script>$x^$[/b]", "Größe (cm), [/red]"
    patients["outcome"] = patients["outcome"].replace("sick", label)
    patients.rename(columns={"outcome": column, "age": "[/b]\x1b[2J"}).to_csv("<i>data.csv", index=False)
    train(
        "run",
        TABLE[0],
        "data.path=<i>data.csv",
        f"data.target={column}",
        "methods=[weighted]",
        "tracking.log_model=false",
        "tracking.experiment=it's",
        tracking=True,
    )
    printed = capsys.readouterr().out
    assert "[/b]" in printed
    assert "\x1b" not in printed
    assert "&lt;i&gt;data" in (workdir / "run/report.html").read_text()
    assert not any(cell.startswith("=") for cell in pd.read_csv("run/predictions.csv")["label"])
    assert mlflow_runs()[1][0].data.params["data.target"] == column


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("data.path=nowhere.csv", "'nowhere.csv', which does not exist"),
        ("data.target=outcom", "'outcome'"),
        ("data.target=null", "data.target is not set"),
        ("data.target=marker", "marker"),
        ("data.group=outcome", "two roles"),
        ("rho=1.5", "rho is 1.5"),
        ("methods=[syn,best]", "Unknown method 'best'"),
        ("generator.k=40", "Class 'sick' has 30 training rows"),
        ("generator=smoot", "smote"),
        ("trainer.max_epoch=3", "max_epoch"),
        ("trainer.precision=12", "Lightning refuses"),
        ("tracking.uri=mlruns", "no scheme"),
        ("guards.align=no", "true or false"),
        ("+guards.cap=3", "guards.loss_cap"),
        ("+optimizer.momentum=0.9", "no setting optimizer.momentum"),
        ("+read.skiprows=1", "read.header_row"),
        ("+data.grop=ward", "Did you mean data.group?"),
        ("+threshold=0.9", "Did you mean decision.recall"),
        ("sead=1", "Did you mean seed?"),
        ("+lr=0.1", "Did you mean optimizer.lr?"),
        ("decision.recall=90", "0.9 for 90%"),
        ("data.folds=1", "2 or more"),
        ("+positive=sick", "Did you mean data.positive?"),
        ("data.drop=null", "[] for none"),
        ("cache_dir=null", "a folder"),
        ("trainer.devices=[]", "a count"),
        ("encoder=resnet18", "encoder=none"),
    ],
)
def test_a_mistake_gets_a_short_message(patients, capsys, mistake, message):
    assert command("train", *TABLE, mistake) == 1
    error = capsys.readouterr().err
    assert message in error
    assert "Traceback" not in error


@pytest.mark.parametrize("argument", ["--help", "rhoo=1", "methods=[best]"])
def test_help_and_typos_are_answered_without_torch(workdir, argument):
    finished = python("-X", "importtime", "-m", "bclightning.train", argument)
    assert finished.returncode == (argument != "--help")
    imported = {line.split("|")[-1].strip() for line in finished.stderr.splitlines()}
    assert "hydra" in imported
    assert not imported & {"torch", "mlflow", "pandas"}


def test_a_deleted_experiment_does_not_stop_tracking(patients, mlflow_store):
    train("first", *SOLVED, "tracking.log_model=false", tracking=True)
    client, (run,) = mlflow_runs()
    client.delete_experiment(run.info.experiment_id)
    train("second", *SOLVED, "rho=0.5", "tracking.log_model=false", tracking=True)
    assert [run.data.params["rho"] for run in mlflow_runs()[1]] == ["0.5"]


def test_the_score_of_guessing_follows_the_number_of_classes(workdir, capsys):
    labels = np.repeat(["a", "b", "c"], [120, 40, 30])
    pd.DataFrame({"x": np.random.default_rng(0).normal(size=190), "y": labels}).to_csv("three.csv", index=False)
    train("run", "+experiment=table", "data.path=three.csv", "data.target=y", "methods=[weighted]")
    assert "guessing scores 1.099" in " ".join(capsys.readouterr().out.split())
    assert "scores log K" in (workdir / "run/report.html").read_text(encoding="utf-8")


def test_the_wheel_runs_outside_the_checkout(patients, workdir):
    built = python("-m", "hatchling", "build", "-t", "wheel", "-d", workdir / "dist", cwd=ROOT)
    assert built.returncode == 0, built.stderr
    shutil.unpack_archive(next((workdir / "dist").glob("*.whl")), workdir, "zip")
    assert str(workdir) in python("-c", "import bclightning.cli.running as c; print(c.CONFIG_DIR)").stdout
    finished = python("-m", "bclightning.train", *SOLVED, "tracking=none", "hydra.run.dir=run")
    assert finished.returncode == 0, finished.stderr
    assert list(results("run").index) == ["weighted"]


def test_a_file_without_an_experiment_is_told_which_to_add(workdir, capsys):
    assert command("train", "data.path=patients.csv") == 1
    assert "+experiment=table" in capsys.readouterr().err
