import json
import shutil
import urllib.error
import urllib.request
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from support import ROOT, TABLE, command, free_port, mlflow_process, mlflow_runs, train

from bclightning.errors import InputError
from bclightning.saved import FORMAT_VERSION, load_model

pytestmark = pytest.mark.slow

STORED = ROOT / "tests/fixtures/job-v1"


def predict(model, *arguments):
    assert command("predict", f"model={model}", "input=patients.csv", "output=scores.csv", *arguments) == 0
    return pd.read_csv("scores.csv")


@pytest.mark.parametrize("method", ["raw", "bc", "auto"])
def test_a_moved_model_repeats_the_training_runs_scores_and_decisions(patients, method):
    row = train("run", *TABLE, f"methods=[{method}]", "trainer.max_epochs=20").loc[method]
    shutil.move(f"run/models/{method}", "moved")
    patients[patients.columns[::-1]].rename(columns=str.upper).to_csv("patients.csv", index=False)
    scores, tested = predict("moved"), pd.read_csv("run/predictions.csv")
    assert list(scores) == ["PATIENT_ID", "score_balanced", "probability", "prediction"]
    assert list(scores["PATIENT_ID"]) == list(patients["patient_id"])
    scores = scores.iloc[tested["row"] - 1].reset_index()
    np.testing.assert_allclose(scores["score_balanced"], tested[f"score_balanced_{method}"], atol=1e-6)
    assert (scores["prediction"] == tested["label"]).mean() == pytest.approx(row["test_accuracy"])
    odds = [scores[name] / (1 - scores[name]) for name in ("probability", "score_balanced")]
    np.testing.assert_allclose(odds[0], odds[1] / 5)


def test_three_classes_get_a_probability_each(patients):
    patients.loc[patients["ward"] == "west", "outcome"] = "away"
    patients.to_csv("patients.csv", index=False)
    train("run", *TABLE, "methods=[bc]", "trainer.max_epochs=30")
    scores = predict("run/models/bc")
    np.testing.assert_allclose(scores[[f"probability_{c}" for c in ("well", "away", "sick")]].sum(axis=1), 1)
    assert (scores["prediction"] == patients["outcome"]).mean() > 0.8


@pytest.mark.parametrize("method", ["bc", "auto"])
def test_a_model_of_format_1_gives_the_scores_it_gave(patients, method):
    tested = pd.read_csv(STORED / "predictions.csv")
    shutil.copy(STORED / "patients.csv", "patients.csv")
    scores = predict(STORED / "models" / method)["score_balanced"]
    np.testing.assert_allclose(scores[tested["row"] - 1], tested[f"score_balanced_{method}"], atol=1e-6)


def test_a_long_file_is_scored_in_order_with_unseen_categories_and_a_stated_prevalence(patients):
    pd.concat([patients.assign(ward="new").drop(columns="patient_id")] * 200).to_csv("patients.csv", index=False)
    scores = predict(STORED / "models/bc", "prevalence=0.5")
    assert list(scores["row"]) == list(range(1, 60_001))
    np.testing.assert_allclose(scores["probability"], np.tile(scores["score_balanced"][:300], 200), atol=1e-6)


def test_a_stated_prevalence_is_the_rare_labels_also_where_training_had_more_of_it():
    model = replace(load_model(STORED / "models/bc"), prevalence=[0.45, 0.55])
    scores = model.predict(torch.zeros(1, model.head[0].in_features), 0.02).iloc[0, :2].astype(float)
    balanced, real = scores / (1 - scores)
    assert real == pytest.approx(balanced * 0.02 / 0.98)


def test_a_point_is_doubted_after_training_on_decimal_commas(patients, workdir, capsys):
    patients.to_csv("patients.csv", index=False, sep="\t", decimal=",")
    train("run", *TABLE, "methods=[syn]")
    (workdir / "patients.csv").write_text("age\tmarker\tward\tdose\n40\t1.500\teast\t2\n")
    assert command("predict", "model=run/models/syn", "input=patients.csv") == 1
    assert "read.decimal" in capsys.readouterr().err
    assert predict("run/models/syn", "read.decimal=comma")["score_balanced"][0] > 0.999


@pytest.mark.parametrize("mistake", ["prevalence=2%", "prevalence=1", "output=null", "skip_bad_files=no"])
def test_a_wrong_setting_is_named(patients, capsys, mistake):
    assert command("predict", f"model={STORED}/models/bc", "input=patients.csv", mistake) == 1
    assert f"{mistake.split('=')[0]} is" in capsys.readouterr().err


def test_a_missing_column_is_named_and_the_old_output_is_kept(patients, workdir, capsys):
    (workdir / "scores.csv").write_text("earlier")
    patients.drop(columns="marker").to_csv("patients.csv", index=False)
    assert command("predict", f"model={STORED}/models/bc", "input=patients.csv", "output=scores.csv") == 1
    assert "'marker'" in capsys.readouterr().err
    assert (workdir / "scores.csv").read_text() == "earlier"


def test_a_newer_or_damaged_model_is_refused(workdir):
    folder = shutil.copytree(STORED / "models/bc", workdir / "model")
    (folder / "head.safetensors").write_bytes(b"cut")
    with pytest.raises(InputError, match="is damaged"):
        load_model(folder)
    (folder / "model.json").write_text(json.dumps({"format_version": FORMAT_VERSION + 1}))
    with pytest.raises(InputError, match="Upgrade bclightning"):
        load_model(folder)


def test_mlflow_serves_the_chosen_model_on_raw_columns(patients, workdir):
    train("run", *TABLE, "methods=[weighted,bc]", tracking=True)
    chosen = json.loads((workdir / "run/job.json").read_text())["chosen"]
    (run,) = (run for run in mlflow_runs()[1] if run.data.tags["chosen"] == "True")
    port = free_port()

    def ask(frame):
        body = json.dumps({"dataframe_records": json.loads(frame.to_json(orient="records"))}).encode()
        request = urllib.request.Request(
            f"http://127.0.0.1:{port}/invocations", body, {"Content-Type": "application/json"}
        )
        return pd.DataFrame(json.load(urllib.request.urlopen(request, timeout=60))["predictions"])

    with mlflow_process(
        port, "ping", "models", "serve", "-m", f"runs:/{run.info.run_id}/model", "--env-manager", "local"
    ):
        served = ask(patients)
        with pytest.raises(urllib.error.HTTPError, match="400"):
            ask(patients.drop(columns="age"))
    pd.testing.assert_frame_equal(served, predict(f"run/models/{chosen}").drop(columns="patient_id"), atol=1e-6)


def test_options_for_files_are_named_as_unused_on_a_table(patients, capsys):
    shutil.copy(STORED / "patients.csv", "patients.csv")
    plain = predict(STORED / "models/bc")
    assert "has no effect" not in capsys.readouterr().err
    pd.testing.assert_frame_equal(predict(STORED / "models/bc", "image_column=scan", "skip_bad_files=true"), plain)
    assert "'image_column', 'skip_bad_files' has no effect" in capsys.readouterr().err
