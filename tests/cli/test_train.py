"""The train command on tables, run in this process."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from support import ROOT, TABLE, command, mlflow_runs, python, results, train

from bclightning.methods import OBJECTIVES


@pytest.mark.slow
def test_the_default_run_learns_and_logs(workdir, capsys):
    table = train("run", tracking=True)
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


def test_the_same_seed_gives_the_same_results(patients):
    first, again, other = (train(f"run{n}", *TABLE, "model=mlp", f"seed={seed}") for n, seed in enumerate((0, 0, 1)))
    pd.testing.assert_frame_equal(first, again)
    assert not np.isclose(first["test_balanced_bce"], other["test_balanced_bce"]).any()


def test_test_rows_change_no_model_and_no_verdict(patients, workdir):
    patients["part"] = np.resize(["train", "train", "Val", "train", "TEST"], len(patients))
    for name in ("before", "after"):
        patients.to_csv("patients.csv", index=False)
        train(name, *TABLE, "data.split=part", "methods=[syn,bc,auto]")
        patients.loc[patients["part"] == "TEST", ["age", "ward"]] = 99, "south"
    for file in (workdir / "before/models").glob("*/*"):
        assert file.read_bytes() == (workdir / "after" / file.relative_to(workdir / "before")).read_bytes()
    before, after = (json.loads((workdir / name / "job.json").read_text()) for name in ("before", "after"))
    assert before["findings"] == after["findings"]
    assert before["fingerprint"] != after["fingerprint"]


def test_a_resaved_table_gives_the_same_results(patients):
    clean = train("clean", *TABLE, "methods=[bc]")
    untidy = patients.rename(columns=str.upper).assign(OUTCOME=patients["outcome"] + " ")
    untidy.to_csv("patients.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    pd.testing.assert_frame_equal(train("untidy", *TABLE, "methods=[bc]"), clean)


def test_a_group_stays_out_of_training_once_it_is_tested(patients):
    patients.assign(family=np.arange(300) // 5).to_csv("patients.csv", index=False)
    train("run", *TABLE, "data.group=Family", "methods=[raw]")
    families = (pd.read_csv("run/predictions.csv")["row"] - 1) // 5
    assert set(families.value_counts()) == {5}


def test_exported_rows_are_in_the_users_columns_and_units(patients):
    train("run", *TABLE, "methods=[syn]", "generator=gaussian", "export_synthetic=500")
    rows, sick = pd.read_csv("run/synthetic.csv"), patients[patients["outcome"] == "sick"]
    assert list(rows) == ["age", "marker", "ward", "dose", "outcome", "synthetic"]
    assert [set(rows[name]) for name in list(rows)[2:]] == [{"east", "north"}, {2.5}, {"sick"}, {True}]
    assert rows["age"].mean() == pytest.approx(sick["age"].mean(), abs=4)


def test_other_settings_or_data_move_earlier_results_aside(patients, workdir):
    first = train("run", *TABLE, "methods=[raw]")
    train("run", *TABLE, "methods=[syn]")
    patients.iloc[1:].to_csv("patients.csv", index=False)
    train("run", *TABLE, "methods=[syn]")
    kept = [results(folder) for folder in (workdir / "run/replaced").iterdir()]
    assert len(kept) == 2
    assert any(table.equals(first) for table in kept)


def test_a_mistake_leaves_earlier_results_in_place(patients):
    first = train("run", *TABLE, "methods=[raw]")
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


def test_raw_is_not_chosen_beside_another_method(patients, workdir, capsys):
    table = train("run", *TABLE, "methods=[raw,syn]", "rho=0", "trainer.max_epochs=40")
    assert table["val_balanced_bce"].idxmin() == "raw"
    assert json.loads((workdir / "run/job.json").read_text())["chosen"] == "syn"
    assert "Classes: well (250), sick (50)" in capsys.readouterr().out


def test_a_finished_job_goes_to_the_experiment_that_is_set_now(patients):
    train("run", *TABLE, "methods=[raw]", "tracking.log_model=false")
    train("run", *TABLE, "methods=[raw]", "tracking.experiment=paper", tracking=True)
    client, (run,) = mlflow_runs()
    assert client.get_experiment(run.info.experiment_id).name == "paper"


def test_users_text_stays_text(patients, workdir, capsys):
    label, column = "=<script>$x^$[/b]", "Größe (cm), [/red]"
    patients["outcome"] = patients["outcome"].replace("sick", label)
    patients.rename(columns={"outcome": column, "age": "[/b]\x1b[2J"}).to_csv("<i>data.csv", index=False)
    train(
        "run",
        *TABLE[::3],
        "data.path=<i>data.csv",
        f"data.target={column}",
        "methods=[bc]",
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
        ("rho=half", "rho is 'half'"),
        ("methods=[syn,best]", "Unknown method 'best'"),
        ("generator.k=40", "Class 'sick' has 30 training rows"),
        ("generator.k=0", "generator.k"),
        ("generator=smoot", "smote"),
        ("generation_size=500", "leaves no correction set"),
        ("trainer.max_epoch=3", "max_epoch"),
        ("trainer.precision=12", "Lightning refuses"),
        ("fractions=[0.5,0.5,0.5]", "sum to 1"),
        ("tracking.uri=mlruns", "no scheme"),
        ("guards.align=no", "true or false"),
        ("+guards.cap=3", "guards.loss_cap"),
        ("+optimizer.momentum=0.9", "no setting optimizer.momentum"),
        ("+read.skiprows=1", "read.header_row"),
        ("+data.id=ward", "'id'"),
        ("+data.grop=ward", "Did you mean data.group?"),
        ("+threshold=0.9", "Did you mean decision.recall"),
        ("sead=1", "Did you mean seed?"),
        ("data.grop=ward", "Did you mean data.group?"),
        ("+sead=1", "Did you mean seed?"),
        ("+lr=0.1", "Did you mean optimizer.lr?"),
        ("decision.recall=90", "0.9 for 90%"),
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


def test_a_deleted_experiment_does_not_stop_tracking(patients):
    train("first", *TABLE, "methods=[raw]", "tracking.log_model=false", tracking=True)
    client, (run,) = mlflow_runs()
    client.delete_experiment(run.info.experiment_id)
    train("second", *TABLE, "methods=[syn]", "tracking.log_model=false", tracking=True)
    assert [run.data.params["method"] for run in mlflow_runs()[1]] == ["syn"]


def test_the_score_of_guessing_follows_the_number_of_classes(workdir, capsys):
    labels = np.repeat(["a", "b", "c"], [120, 40, 30])
    pd.DataFrame({"x": np.random.default_rng(0).normal(size=190), "y": labels}).to_csv("three.csv", index=False)
    train("run", "+experiment=table", "data.path=three.csv", "data.target=y", "methods=[syn]", "trainer.max_epochs=1")
    assert "guessing scores 1.099" in " ".join(capsys.readouterr().out.split())
    assert "scores log K" in (workdir / "run/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("epochs", "warned"), [(2, True), (40, False)])
def test_a_head_that_stops_while_it_still_improves_is_named(patients, capsys, epochs, warned):
    train("run", *TABLE, "methods=[weighted]", f"trainer.max_epochs={epochs}")
    assert ("Still improving at the last epoch: weighted." in capsys.readouterr().err) == warned


@pytest.mark.slow
def test_the_wheel_runs_outside_the_checkout(patients, workdir):
    built = python("-m", "hatchling", "build", "-t", "wheel", "-d", workdir / "dist", cwd=ROOT)
    assert built.returncode == 0, built.stderr
    shutil.unpack_archive(next((workdir / "dist").glob("*.whl")), workdir, "zip")
    assert str(workdir) in python("-c", "import bclightning.cli.running as c; print(c.CONFIG_DIR)").stdout
    finished = python("-m", "bclightning.train", *TABLE, "tracking=none", "hydra.run.dir=run")
    assert finished.returncode == 0, finished.stderr
    assert len(results("run")) == 6


def test_a_file_without_an_experiment_is_told_which_to_add(workdir, capsys):
    assert command("train", "data.path=patients.csv") == 1
    assert "+experiment=table" in capsys.readouterr().err
