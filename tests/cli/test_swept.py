"""What a sweeper and MLflow learn of a sweep's jobs."""

import json
from importlib.util import find_spec

import pandas as pd
import pytest
from hydra.experimental.callback import Callback
from support import TABLE, command, mlflow_runs

from bclightning.cli.swept import note_overrides
from bclightning.files import read_json
from bclightning.tracking.view import VIEW_TAG

RETURNED = []


class Listen(Callback):
    def on_job_end(self, config, job_return, **kwargs):
        RETURNED.append(job_return.return_value)


def test_a_key_varies_if_it_is_swept_or_a_later_command_changes_it(tmp_path):
    fixed = ["data.path=a.csv", "hydra.sweep.dir=one", "tracking.experiment=a"]
    assert note_overrides(tmp_path, [*fixed, "optimizer.lr=tag(log,interval(0.1,1))", "model=linear,mlp"]) == {}
    job = [*fixed, "optimizer.lr=0.5", "model=mlp"]
    assert note_overrides(tmp_path, job) == {"optimizer.lr": "0.5", "model": "mlp"}
    later = ["data.path='b c.csv'", "+trainer.min_epochs=2", "tracking.experiment=b", "hydra/launcher=joblib"]
    assert note_overrides(tmp_path, later) == {"data.path": "b c.csv", "trainer.min_epochs": "2"}
    (tmp_path / "swept.json").write_text('{"fi')
    assert note_overrides(tmp_path, job) == {}


@pytest.mark.slow
def test_jobs_return_their_validation_loss_log_into_their_folders_and_are_told_apart(patients, mlflow_store, workdir):
    logger = "+trainer.logger={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:'${hydra:runtime.output_dir}'}"
    sweep = ["-m", *TABLE, "methods=[raw,weighted]", "trainer.max_epochs=2", "model=linear,mlp", logger]
    sweep += ["hydra.sweep.dir=sweep", f"+hydra.callbacks.listen._target_={__name__}.Listen"]
    RETURNED.clear()
    assert command("train", *sweep) == 0
    folders = [file.parent for file in workdir.glob("sweep/*/job.json")]
    leftovers = [folders[0] / "models/raw/.head.safetensors.0123abcd.partial", workdir / "cache/a/.b.0123abcd.partial"]
    for file in leftovers:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.touch()
    assert command("train", *sweep) == 0
    assert not list(workdir.rglob("*.partial"))

    losses = []
    for folder in folders:
        results = pd.read_csv(folder / "results.csv", index_col="method")
        losses.append(results["val_balanced_bce"][read_json(folder / "job.json")["chosen"]])
        assert len(list(folder.glob("lightning_logs/*/version_0/metrics.csv"))) == 2
    assert sorted(RETURNED) == pytest.approx(sorted(losses * 2))

    client, runs = mlflow_runs()
    jobs = [run for run in runs if "method" in run.data.params]
    assert len({run.info.run_name for run in jobs}) == 4
    assert {run.data.params["model"] for run in jobs} == {"linear", "mlp"}
    assert (
        "params.`model`" in json.loads(client.get_experiment(jobs[0].info.experiment_id).tags[VIEW_TAG])["columnOrder"]
    )


@pytest.mark.skipif(find_spec("hydra_plugins.hydra_optuna_sweeper") is not None, reason="it is installed")
def test_a_missing_plugin_is_named_with_its_extra(workdir, capsys):
    assert command("train", "-m", "+sweeper=optuna") == 1
    assert "pip install 'bclightning[optuna]'" in capsys.readouterr().err
