"""Records on their way into a store. Hosted stores are mocks: no cloud client is ever made."""

import json
import shutil
import sqlite3
import sys
from contextlib import closing
from unittest import mock

import pytest
from mlflow.exceptions import MlflowException
from mlflow.store.tracking.dbmodels.models import SqlDataset
from sqlalchemy import event
from sqlalchemy.orm import Session
from support import ROOT, mlflow_runs

from bclightning.errors import DataWarning, InputError
from bclightning.jobs.context import Overview
from bclightning.jobs.store.folder import JobFolder
from bclightning.settings.tracking import TrackingSettings
from bclightning.tracking import connection, database, store
from bclightning.tracking.addresses import directions, tracking_uri
from bclightning.tracking.job_runs import JobRuns
from bclightning.tracking.records import Record, saved_records
from bclightning.tracking.tracker import Tracker
from bclightning.tracking.view import VIEW_TAG, updated_view

JOB = ROOT / "tests/fixtures/job-v1"
ARN = "arn:aws:sagemaker:eu-west-1:000000000000:mlflow-tracking-server/team"


def tracker(folder, uri=None):
    return Tracker(TrackingSettings(uri=uri), folder)


def sql(file, statement):
    with closing(sqlite3.connect(file)) as opened, opened:
        return opened.execute(statement).fetchall()


@pytest.mark.slow
def test_a_store_that_was_left_half_made_is_made_whole(workdir):
    from mlflow.store.tracking.dbmodels.initial_models import Base
    from sqlalchemy import create_engine

    Base.metadata.create_all(create_engine("sqlite:///mlflow.db"))
    sql("mlflow.db", "CREATE TABLE experiment_tags (key TEXT)")  # a migration that was cut off before its stamp
    assert tracker(workdir).publish(Record("run", "trial"))
    assert [run.info.status for run in mlflow_runs()[1]] == ["FINISHED"]


def test_an_interrupted_creation_leaves_no_store(workdir, monkeypatch):
    monkeypatch.setattr("alembic.command.upgrade", mock.Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        database.open_database(tracking_uri(None))
    assert not list(workdir.glob("*.db"))


def test_a_broken_store_keeps_its_runs(mlflow_store, workdir):
    sql("mlflow.db", "INSERT INTO runs (run_uuid, experiment_id) VALUES ('kept', 0)")
    sql("mlflow.db", "DELETE FROM experiments")
    sql("mlflow.db", "UPDATE alembic_version SET version_num = 'unknown'")
    with pytest.warns(DataWarning, match="kept locally"):
        assert not tracker(workdir).publish(Record("run", "trial"))
    assert sql("mlflow.db", "SELECT run_uuid FROM runs") == [("kept",)]


def test_a_file_that_is_no_database_is_left_alone(workdir):
    (workdir / "mlflow.db").write_text("my notes " * 100)
    with pytest.warns(DataWarning, match="not a database"):
        tracker(workdir).publish(Record("run", "trial"))
    assert (workdir / "mlflow.db").read_text() == "my notes " * 100


def test_a_released_record_gets_its_data_set_and_every_column_of_the_view(mlflow_store, workdir):
    record = next(record for record in saved_records(JOB) if record.params["method"] == "bc")
    record.artifacts = {}
    (sending := tracker(workdir)).publish(record)
    client, (run,) = mlflow_runs()
    (used,) = run.inputs.dataset_inputs
    assert (used.dataset.name, used.dataset.digest) == ("patients", record.params["data_fingerprint"])
    assert json.loads(used.dataset.profile) == {"num_rows": 300}
    view = json.loads(json.loads(client.get_experiment(run.info.experiment_id).tags[VIEW_TAG])["state"])
    columns = [column.replace("`", "").split(".", 1) for column in view["selectedColumns"]]
    assert {"test/balanced_bce", "test/roc_auc", "method", "generator", "rho"} <= {name for _, name in columns}
    assert all(name in getattr(run.data, kind) for kind, name in columns if kind != "attributes")
    assert f"/#/experiments/{run.info.experiment_id}/runs?viewStateShareKey=bclightning" in sending.directions()


def test_two_jobs_that_log_one_new_data_set_at_once_both_finish(mlflow_store, workdir):
    params = {"dataset": "patients", "data_fingerprint": "a1b2"}
    others = [Record("other", "trial", params=params)]

    def come_first(session, *_):
        """The other job adds the data set after this one has looked for it, and before this one adds it."""
        if others and any(isinstance(row, SqlDataset) for row in session.new):
            tracker(workdir).publish(others.pop())

    event.listen(Session, "before_flush", come_first)
    try:
        tracker(workdir).publish(Record("run", "trial", params=params))
    finally:
        event.remove(Session, "before_flush", come_first)
    runs = mlflow_runs()[1]
    assert [run.info.status for run in runs] == ["FINISHED"] * 2
    assert [run.inputs.dataset_inputs[0].dataset.digest for run in runs] == ["a1b2"] * 2


def test_an_earlier_releases_view_is_ranked_by_validation_and_a_users_own_order_is_kept(mlflow_store, workdir):
    def tag(state):
        return json.dumps(state | {"name": "Scores", "state": json.dumps(state)})

    test_loss = "metrics.`test/balanced_bce`"
    released = {"selectedColumns": [test_loss, "params.`n0`"], "orderByKey": test_loss, "orderByAsc": True}
    client = mlflow_runs()[0]
    experiment = client.create_experiment("trial", tags={VIEW_TAG: tag(released)})
    tracker(workdir).publish(Record("run", "trial", swept=["optimizer.lr"]))
    stored = client.get_experiment(experiment).tags[VIEW_TAG]
    view = json.loads(json.loads(stored)["state"])
    assert view["orderByKey"] == json.loads(stored)["orderByKey"] == "metrics.`validated/val_balanced_bce`"
    assert {"params.`optimizer.lr`", "params.`n0`", "metrics.`test/roc_auc`"} <= set(view["selectedColumns"])
    assert updated_view(stored, ["optimizer.lr"]) is None
    assert updated_view(json.dumps({"name": "Scores", "state": "deflate;eJw"}), ["other"]) is None
    assert json.loads(updated_view(tag(view | {"orderByKey": "mine"}), ["other"]))["orderByKey"] == "mine"


def test_a_run_gets_each_point_of_the_encoders_the_folds_and_its_own_curves_once(mlflow_store, workdir):
    folder = JobFolder(workdir, {"rho": 1.0, "seed": 0}, "smote", swept={"data.path": "long" * 99})
    folder.claim("fingerprint")
    folder.update(dataset="scans", data_digest="content")
    runs, sending = JobRuns(folder, TrackingSettings(), ["syn", "bc"]), tracker(workdir)
    runs.start(Overview("scans", {"n_train": 9}))
    history = [{"epoch": epoch, "train/loss": 1 / (epoch + 1)} for epoch in range(2)]
    for name, epochs in [("encoder", 1), ("encoder", 2), ("bc fold 1", 2), ("bc", 1), ("bc", 2)]:
        for record in runs.progress(name, history[:epochs]):
            sending.update(record)
    client, (corrected, plain) = mlflow_runs()
    assert set(plain.data.metrics) == {"train/encoder/loss"}
    assert [used.dataset.digest for used in plain.inputs.dataset_inputs] == ["content"]  # whatever the backbone
    for name in ("train/encoder/loss", "train/fold_1/loss", "train/loss"):
        assert [point.value for point in client.get_metric_history(corrected.info.run_id, name)] == [1, 0.5]


@pytest.mark.parametrize(
    ("finetune", "swept", "expected"),
    [(False, {}, "smote rho=1.0 seed=0"), (True, {}, "seed=0"), (True, {"rho": "1.0", "seed": "0"}, "rho=1.0 seed=0")],
)
def test_a_run_is_not_named_after_a_generator_that_it_never_uses(workdir, finetune, swept, expected):
    config = {"rho": 1.0, "seed": 0, "methods": ["adjusted", "bc"], "encoder": {"finetune": finetune}}
    folder = JobFolder(workdir, config, "smote", swept=swept)
    folder.claim("fingerprint")
    folder.update(dataset="scans")
    records = JobRuns(folder, TrackingSettings(), ["adjusted", "bc"]).progress("encoder", [])
    assert [one.name for one in records] == [f"adjusted | {expected} | scans", "bc | smote rho=1.0 seed=0 | scans"]


def test_a_finished_run_gets_a_missing_model_once(mlflow_store):
    record = Record("run", "trial")
    assert [tracker(JOB).publish(record) for _ in range(2)] == [True, False]
    record.model = "models/bc"
    assert [tracker(JOB).publish(record) for _ in range(2)] == [True, False]
    client, (run,) = mlflow_runs()
    assert "model/MLmodel" in [file.path for file in client.list_artifacts(run.info.run_id, "model")]


@pytest.mark.slow
def test_a_second_process_sends_and_this_one_takes_over_when_it_is_gone(mlflow_store, workdir):
    uri, record = tracking_uri(None), Record("run", "trial", history=[{"epoch": 0, "loss": 2.0}])
    with mock.patch.dict(sys.modules):
        del sys.modules["mlflow"]
        connection.warm_up(uri)
    process, sending = connection._senders[uri].process, tracker(workdir)
    with mock.patch.object(connection, "_store", pytest.fail):
        sending.update(record)
    process.kill()
    record.history.append({"epoch": 1, "loss": 1.0})
    assert sending.publish(record)
    client, (run,) = mlflow_runs()
    assert [point.value for point in client.get_metric_history(run.info.run_id, "loss")] == [2, 1]
    assert not connection._senders


@pytest.fixture
def hosted(monkeypatch):
    """A store that forbids reading any experiment but one's own."""

    def by_name(name):
        if name == "Default":
            raise MlflowException("Permission denied")

    client = mock.Mock(get_experiment_by_name=by_name, search_runs=lambda *_: [])
    monkeypatch.setattr(store, "MlflowClient", lambda uri: client)
    connection._store.cache_clear()
    yield client
    connection._store.cache_clear()


@pytest.mark.parametrize(
    ("uri", "given", "made"),
    [
        ("http://127.0.0.1:1", "trial", "trial"),
        (ARN, "trial", "trial"),
        ("databricks", "trial", "/Shared/trial"),
        ("databricks://profile", "/Users/me/trial", "/Users/me/trial"),
    ],
)
def test_a_hosted_store_gets_a_name_that_it_accepts(hosted, tmp_path, uri, given, made):
    assert tracker(tmp_path, uri).publish(Record("run", given))
    assert hosted.create_experiment.call_args.args == (made,)
    hosted.set_terminated.assert_called_once()


def test_a_failure_at_sagemaker_names_its_plugin(hosted, tmp_path):
    hosted.create_experiment.side_effect = MlflowException("unsupported URI")
    with pytest.warns(DataWarning, match="sagemaker-mlflow"):
        tracker(tmp_path, ARN).publish(Record("run", "trial"))


def test_a_link_holds_no_login():
    assert directions("https://me:p@ss@host/mlflow/", "trial", "7").split()[-1].startswith("https://host/mlflow/#/")
    assert "secret" not in directions("postgresql://me:secret@host/runs", "trial", "7")


def test_a_cut_off_record_is_named(workdir):
    shutil.copytree(JOB, "job")
    (workdir / "job/tracking/bc.json").write_text('{"na')
    with pytest.raises(InputError, match=r"bc\.json is cut off"):
        saved_records(workdir / "job")
