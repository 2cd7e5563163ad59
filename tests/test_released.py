"""What earlier releases stored, and what programs written against them import. Fixtures are never rewritten."""

import importlib
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from support import ROOT, command, trainer
from torch import nn

from bclightning import BiasCorrectedModule

FIXTURES = ROOT / "tests/fixtures"


@pytest.fixture(scope="module")
def stored():
    """Fitted objects, each beside the answer that it gave before it was pickled."""
    return pickle.loads((FIXTURES / "objects-v1.pickle").read_bytes())


@pytest.mark.parametrize("name", ["bc", "auto", "frame"])
def test_a_pickled_estimator_predicts_alike_and_can_be_fitted_again(stored, name):
    model, expected = stored["estimators"][name]
    rows = pd.DataFrame(stored["X"], columns=list("abc")) if name == "frame" else stored["X"]
    np.testing.assert_allclose(model.predict_proba(rows), expected, atol=1e-9)
    assert list(model.predict(rows)) == list(model.classes_[expected.argmax(1)])
    assert (clone(model).fit(rows, stored["y"]).predict(rows) == stored["y"]).mean() > 0.7


def test_pickled_generators_draw_alike(stored):
    for generator, expected in stored["generators"].values():
        np.testing.assert_allclose(generator.sample(5, seed=1), expected, atol=1e-5)


def test_a_pickled_subspace_and_module_answer_alike(stored):
    (subspace, projected), (module, probabilities) = stored["subspace"], stored["module"]
    np.testing.assert_allclose(subspace.transform(stored["X"]), projected)
    np.testing.assert_allclose(module.predict_proba(stored["X"]), probabilities, atol=1e-6)


def test_a_pickled_data_module_trains(stored):
    module = BiasCorrectedModule(nn.Linear(3, 1), lr=0.1)
    trainer(10).fit(module, stored["data"])
    assert (module.predict_proba(stored["X"]).argmax(1).numpy() == stored["y"]).mean() > 0.7


@pytest.mark.parametrize(
    ("old", "new", "name"),
    [
        ("module", "plugin.module", "BiasCorrectedModule"),
        ("datamodule", "plugin.datamodule", "ImbalancedDataModule"),
        ("estimator", "estimator.classifier", "BiasCorrectedClassifier"),
        ("tables", "data.tables", "read_table"),
        ("tables.encoder", "data.tables.encoder", "TableEncoder"),
        ("datasets.tabular", "data.tabular", "load_table"),
        ("datasets.echonet", "data.echonet", "load_echonet"),
        ("experiment.launch", "cli.launch", "SweepCallback"),
        ("metrics", "scoring.metrics", "classification_metrics"),
    ],
)
def test_an_old_path_gives_the_same_object(old, new, name):
    before, now = (importlib.import_module(f"bclightning.{path}") for path in (old, new))
    assert getattr(before, name) is getattr(now, name)


@pytest.mark.parametrize("path", ["tables.nothing", "experiment.nothing", "nothing"])
def test_a_path_that_never_existed_does_not_import(path):
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module(f"bclightning.{path}")


def test_a_stored_sweep_reports_and_predicts_alike(workdir):
    shutil.copytree(FIXTURES / "sweep-v1", "sweep")
    before = pd.read_csv("sweep/summary.csv")
    assert command("report", "sweep") == 0
    pd.testing.assert_frame_equal(pd.read_csv("sweep/summary.csv")[before.columns], before)
    for job in workdir.glob("sweep/smote*"):
        assert command("predict", f"model={job}/models/bc", f"input={FIXTURES}/job-v1/patients.csv") == 0
        tested = pd.read_csv(job / "predictions.csv")
        scores = pd.read_csv("predictions.csv")["score_balanced"][tested["row"] - 1]
        np.testing.assert_allclose(scores, tested["score_balanced_bc"], atol=1e-6)


@pytest.mark.parametrize("name", ["auto", "layers"])
def test_a_model_folder_of_version_2_predicts_alike(name, workdir):
    """One holds every kind of member of `auto` and a chosen threshold, and one a user's own layers."""
    folder = FIXTURES / "model-v2"
    assert command("predict", f"model={folder / name}", f"input={folder}/scored.csv") == 0
    now, before = pd.read_csv("predictions.csv"), pd.read_csv(folder / "scored.csv")
    np.testing.assert_allclose(now["score_balanced"], before[f"score_{name}"], atol=1e-6)
    assert list(now["prediction"]) == list(before[f"prediction_{name}"])


def test_a_logged_model_loads_by_its_old_loader():
    from mlflow import pyfunc

    scores = pyfunc.load_model(str(FIXTURES / "mlflow-model-v1")).predict(pd.read_csv(FIXTURES / "job-v1/patients.csv"))
    tested = pd.read_csv(next(FIXTURES.glob("sweep-v1/*seed0*/predictions.csv")))
    np.testing.assert_allclose(scores["score_balanced"][tested["row"] - 1], tested["score_balanced_syn"], atol=1e-6)
