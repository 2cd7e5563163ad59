"""What earlier releases stored, and what programs written against them import. Fixtures are never rewritten."""

import importlib
import pickle
import shutil
import tarfile

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from support import ROOT, command, results, train, trainer
from torch import nn

from bclightning import BiasCorrectedLoss, BiasCorrectedModule, Guards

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
        ("plugin.loss", "losses", "BiasCorrectedLoss"),
        ("losses", "objective", "bias_corrected_loss"),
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


@pytest.fixture
def second():
    """Objects that 0b99bb2 pickled, each beside the answer that it gave."""
    return pickle.loads((FIXTURES / "objects-v2.pickle").read_bytes())


@pytest.mark.parametrize("name", ["bc", "auto"])
def test_an_estimator_of_the_second_release_predicts_alike(second, name):
    model, probabilities, labels = second["estimators"][name]
    np.testing.assert_allclose(model.predict_proba(second["frame"]), probabilities, atol=1e-5)
    assert list(model.predict(second["frame"])) == list(labels)
    assert clone(model).get_params()["method"] == name


@pytest.mark.parametrize(("name", "data"), [("plain", "arrays"), ("encoder", "datasets")])
def test_a_module_of_the_second_release_answers_alike_and_trains_on(second, name, data):
    module, probabilities = second["modules"][name]
    np.testing.assert_allclose(module.predict_proba(second["X"]), probabilities, atol=1e-5)
    trainer(3).fit(module, second["data"][data])
    assert (module.predict_proba(second["X"]).argmax(1).numpy() == second["y"]).mean() > 0.6


def test_a_checkpoint_with_an_encoder_loads(second):
    parts = {"network": nn.Linear(4, 1), "encoder": nn.Linear(3, 4)}
    module = BiasCorrectedModule.load_from_checkpoint(FIXTURES / "encoder-module-v2.ckpt", **parts)
    np.testing.assert_allclose(module.predict_proba(second["X"]), second["modules"]["encoder"][1], atol=1e-5)


@pytest.mark.parametrize("form", ["pickle", "state_dict"])
def test_a_stored_loss_takes_the_same_next_step(second, form):
    stored = second["loss"]
    criterion = stored["criterion"]
    if form == "state_dict":
        criterion = BiasCorrectedLoss([120, 24])
        criterion.load_state_dict(stored["state"])
    step = criterion(stored["head"], torch.tensor(second["X"][:48]).float(), torch.tensor(second["y"][:48]))
    assert [step.loss.item(), step.delta0.item()] == pytest.approx(stored["next"], abs=1e-5)
    assert second["guards"] == Guards(margin=1.0)


JOBS = {
    "table": "+experiment=table data.path=patients.csv data.target=outcome",
    "pretrained": "+experiment=images data.path=scans encoder=pretrained encoder.name=vit methods=[weighted,syn,bc]",
    "phantom": "+experiment=echonet data.phantom_videos=160 data.size=32 encoder.max_epochs=1 encoder.batch_size=48 "
    "encoder.precision=32-true trainer.max_epochs=15 optimizer.lr=2.0",
}
"""The commands behind the results in jobs-v2.tar.xz."""


def unpack(*names):
    """The archive holds job folders of 0b99bb2, beside the drawn data that they read."""
    with tarfile.open(FIXTURES / "jobs-v2.tar.xz") as archive:
        members = [member for member in archive if member.name.split("/")[0] in names]
        archive.extractall(members=members, filter="data")


@pytest.mark.slow
@pytest.mark.parametrize(("job", "data"), [("table", "patients.csv"), ("pretrained", "scans"), ("resnet", "scans")])
def test_a_job_folder_of_the_second_release_reports_and_predicts_alike(job, data, workdir):
    unpack(job, data)
    assert command("report", job) == 0
    tested = pd.read_csv(f"{job}/predictions.csv")
    for method in results(job).index:
        assert command("predict", f"model={job}/models/{method}", f"input={data}") == 0
        scored = pd.read_csv("predictions.csv")
        scores = scored["score_balanced"][tested["row"] - 1]
        np.testing.assert_allclose(scores, tested[f"score_balanced_{method}"], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("job", "tolerance"), [("table", 1e-4), ("pretrained", 1e-3), ("phantom", 1e-2)])
def test_a_job_gives_the_results_of_the_second_release(job, tolerance, workdir):
    """A network's arithmetic differs between processors, and `auto`'s members are no promise."""
    unpack(job, "patients.csv", "scans", "vit")
    before = results(job).drop("auto", errors="ignore")
    now = train("again", *JOBS[job].split())
    columns = ["test_balanced_bce", "val_balanced_bce", "delta0", "delta1"]
    np.testing.assert_allclose(now.loc[before.index, columns], before[columns], atol=tolerance)
    assert set(before.columns) <= set(now.columns)


@pytest.mark.slow
@pytest.mark.parametrize("job", ["table", "pretrained"])
def test_a_finished_job_of_the_second_release_is_found_again(job, workdir):
    unpack(job, "patients.csv", "scans", "vit")
    before = (workdir / job / "results.csv").read_bytes()
    train(job, *JOBS[job].split())
    assert (workdir / job / "results.csv").read_bytes() == before
    assert not (workdir / job / "replaced").exists()
