"""`compare`: the command's job, from Python."""

import json
import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import log_loss
from support import TABLE, blobs, command, job, python, train
from torch import nn

from bclightning import compare
from bclightning.errors import DataWarning, InputError
from bclightning.reports.result import Comparison
from bclightning.saved import load_model

X, Y = blobs()
PARTS = np.resize(["train", "train", "val", "train", "test"], len(Y))
TEST = PARTS == "test"


def balanced_bce(labels, probabilities):
    codes = np.unique(labels, return_inverse=True)[1]
    return log_loss(labels, probabilities, sample_weight=1 / np.bincount(codes)[codes])


def best_row(result):
    return result.table.set_index("method").loc[result.best.method]


@pytest.mark.slow
def test_it_gives_the_commands_numbers_names_unused_columns_and_writes_nothing(patients, workdir):
    frame = pd.read_csv("patients.csv")
    with pytest.warns(DataWarning, match=r"left out: 'patient_id' \(identifier\)\. "):
        result = compare(
            frame, frame.pop("outcome"), ["syn", "bc"], seeds=[3], name="patients", decision={"recall": 0.8}
        )
    assert [file.name for file in workdir.iterdir()] == ["patients.csv"]
    overrides = ["methods=[syn,bc]", "seed=3", "decision.recall=0.8"]
    expected = train("run", *TABLE[:3], *overrides)
    pd.testing.assert_frame_equal(result.table.set_index("method"), expected, check_dtype=False)
    pd.testing.assert_frame_equal(
        result.predictions.drop(columns="seed"), pd.read_csv("run/predictions.csv"), check_dtype=False
    )
    state = json.loads((workdir / "run/job.json").read_text())
    assert (result.verdict, result.best.method) == (state["verdict"], state["chosen"])


@pytest.mark.slow
def test_it_imports_neither_hydra_nor_mlflow_nor_lightning():
    program = "import sys, numpy as n, bclightning as b; r = n.random.default_rng(0).normal(size=(200, 2))\n"
    program += "print(b.compare(r, r[:, 0] > 1, ['syn']), *sys.modules)"
    finished = python("-c", program)
    assert "Use the model syn." in finished.stdout, finished.stderr
    assert not {"hydra", "omegaconf", "mlflow", "lightning"} & set(finished.stdout.split())


@pytest.mark.slow
def test_the_best_model_is_the_one_that_was_scored_and_saved(workdir):
    frame = pd.DataFrame(X, columns=list("abcd"), index=np.arange(len(Y))[::-1]).assign(kind=np.resize(["x", "y"], 440))
    labels = np.where(Y, "fraud", "ok")
    result = compare(frame, labels, ["auto"], split=PARTS, decision={"recall": 0.7})
    probabilities, row = result.best.predict_proba(frame[TEST]), best_row(result)
    assert list(result.best.classes_) == ["fraud", "ok"]
    assert balanced_bce(labels[TEST], probabilities) == pytest.approx(row["test_balanced_bce"])
    assert (result.best.predict(frame[TEST])[Y[TEST] == 1] == "fraud").mean() == pytest.approx(row["test_recall"])

    result.save("model")
    frame[TEST].to_csv("new.csv", index=False)
    assert command("predict", "model=model", "input=new.csv") == 0
    np.testing.assert_allclose(pd.read_csv("predictions.csv")["score_balanced"], probabilities[:, 0], atol=1e-6)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).best.predict_proba(frame[TEST]), probabilities)


@pytest.mark.slow
def test_seeds_are_paired_and_shown(workdir):
    result = compare(X, np.where(Y, "<b>$rare$", "ok"), ["weighted", "syn"], seeds=range(2), name="<i>")
    row = result.summary.set_index("method").loc["weighted"]
    assert row["mean"] == pytest.approx(result.table.query("method == 'weighted'")["test_balanced_bce"].mean())
    advice, *answers = result.verdict.splitlines()
    assert advice.startswith(f"Use the model {result.best.method}:")
    assert sum(int(line.split()[0]) for line in answers) == 2
    for shown in (repr(result), result._repr_html_(), result.report().read_text(encoding="utf-8")):
        assert f"{row['mean']:.4f}" in shown
    assert "<i>" not in result._repr_html_()
    assert result.plot()._repr_png_().startswith(b"\x89PNG")


class Residual(nn.Linear):
    def forward(self, rows):
        return super().forward(rows)[:, 0] + rows[:, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "rows", "storable"),
    [
        (nn.Sequential(nn.LazyLinear(8), nn.BatchNorm1d(8), nn.GELU(), nn.Dropout(0.1), nn.Linear(8, 2)), X, True),
        (nn.Sequential(nn.Flatten(), nn.Linear(4, 1, bias=False)), X.reshape(-1, 2, 2), True),
        (lambda features: Residual(features, 1), X, False),
    ],
    ids=["standard layers", "rows with two axes", "own code"],
)
def test_a_users_network_is_trained_as_a_copy(workdir, network, rows, storable):
    before = pickle.dumps(network) if storable else None
    options = {"trainer": {"max_epochs": 3}, "optimizer": {"lr": 0.05}, "split": PARTS}
    result = compare(rows, Y, ["syn"], network=network, **options)
    probabilities = result.best.predict_proba(rows[TEST])
    assert balanced_bce(Y[TEST], probabilities) == pytest.approx(best_row(result)["test_balanced_bce"], abs=1e-6)
    assert best_row(result)["test_roc_auc"] > 0.75
    if not storable:
        with pytest.raises(InputError, match="'Residual'"):
            result.save("model")
        return
    assert all(nn.parameter.is_lazy(a) or torch.equal(a, b) for a, b in _pairs(network, pickle.loads(before)))
    result.save("model")
    model = load_model("model")
    frame = pd.DataFrame(X[TEST], columns=list("1234"))
    np.testing.assert_allclose(
        model.predict(model.preprocessing.features(frame))["score_balanced"], probabilities[:, 1]
    )


def test_the_losses_on_logits_and_a_users_own_are_compared():
    """The user's loss is logit adjustment written by hand, so it must train the model that `adjusted` does."""
    offsets = torch.tensor(np.bincount(Y[PARTS == "train"])).float().log()

    def by_hand(logits, labels):
        return nn.functional.cross_entropy(logits + offsets, labels)

    methods = ["adjusted", "sampled", "focal", "custom", "bc_logits"]
    result = compare(X, Y, methods, loss=by_hand, split=PARTS, trainer={"max_epochs": 3}, optimizer={"lr": 0.1})
    table = result.table.set_index("method")
    assert list(table.index) == methods
    assert (table["test_uncalibrated_balanced_bce"] < 0.6).all()
    np.testing.assert_allclose(
        result.predictions["probability_custom"], result.predictions["probability_adjusted"], atol=1e-3
    )
    assert "bc_logits" in result.verdict


def test_the_callers_random_streams_are_left_alone():
    before = torch.get_rng_state()
    with mock.patch("torch.cuda.manual_seed_all") as all_gpus, mock.patch("torch.cuda.manual_seed") as one_gpu:
        compare(X, Y, ["weighted"], network=nn.LazyLinear(1), trainer={"max_epochs": 1, "accelerator": "cpu"})
    assert torch.equal(torch.get_rng_state(), before)
    all_gpus.assert_not_called()
    one_gpu.assert_not_called()


def test_folds_and_the_positive_class_are_arguments():
    result = compare(X, np.where(Y, "rare", "common"), ["weighted"], folds=2, positive="common")
    assert sorted(result.predictions["fold"].value_counts()) == [220, 220]
    assert result.predictions["probability_weighted"].mean() == pytest.approx(400 / 440, abs=0.05)
    assert list(result.best.classes_) == ["common", "rare"]
    assert result.best.predict_proba(X, prior="train")[:, 0].mean() == pytest.approx(400 / 440, abs=0.05)


def _pairs(first, second):
    return zip(first.parameters(), second.parameters(), strict=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Y[1:]}, "X has 440 rows and y has 439"),
        ({"groups": [1, 2]}, "has 2"),
        ({"seeds": []}, "seeds is"),
        ({"seeds": [-1]}, "seed is -1"),
        ({"methods": ["best"]}, "Unknown method"),
        ({"calibration": False}, "Did you mean calibrate"),
        ({"data": {"folds": 3}}, "arguments of their own"),
        ({"groups": "patient"}, r"X.pop\('patient'\)"),
        ({"generator": "smoot"}, "Unknown generator"),
        ({"network": nn.Linear(7, 1)}, "LazyLinear"),
        ({"y": np.arange(440) % 3, "decision": {"recall": 0.9}}, "two classes"),
    ],
)
def test_a_mistake_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        compare(**{"X": X, "y": Y} | arguments)


def test_an_aim_that_cannot_be_met_is_said_and_shown():
    with pytest.warns(DataWarning, match="cannot be assured"):
        result = compare(X, Y, ["weighted"], decision={"recall": 0.999})
    assert "cannot be assured" in repr(result)
    assert "test rows it catches" in result._repr_html_()


def test_an_aim_that_only_a_later_seed_misses_is_said():
    results = [job(X, Y, seed=seed, decision={"recall": aim}) for seed, aim in enumerate((0.5, 0.999))]
    with pytest.warns(DataWarning, match="For 1 of 2 seeds, the aim is missed"):
        Comparison(results, "smote")
