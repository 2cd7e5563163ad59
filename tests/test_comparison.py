"""`compare`: the command's job, from Python."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.metrics import log_loss
from support import TABLE, blobs, command, python, train
from torch import nn

from bclightning import compare
from bclightning.errors import DataWarning, InputError
from bclightning.saved import load_model

X, Y = blobs()
PARTS = np.resize(["train", "train", "val", "train", "test"], len(Y))
TEST = PARTS == "test"


def balanced_bce(labels, probabilities):
    codes = np.unique(labels, return_inverse=True)[1]
    return log_loss(labels, probabilities, sample_weight=1 / np.bincount(codes)[codes])


def best_row(result):
    return result.table.set_index("method").loc[result.best.method]


@pytest.mark.parametrize(
    ("overrides", "settings"),
    [
        (["seed=3", "decision.recall=0.8"], {"seeds": [3], "decision": {"recall": 0.8}}),
        (["methods=[syn,bc]", "trainer.max_epochs=2"], {"methods": ["syn", "bc"], "trainer": {"max_epochs": 2}}),
    ],
    ids=["solved", "in Lightning"],
)
def test_it_gives_the_commands_numbers_and_writes_nothing(patients, workdir, overrides, settings):
    frame = pd.read_csv("patients.csv")
    result = compare(frame.drop(columns="outcome"), frame["outcome"], name="patients", **settings)
    assert [file.name for file in workdir.iterdir()] == ["patients.csv"]
    expected = train("run", *TABLE[:3], *overrides)
    pd.testing.assert_frame_equal(result.table.set_index("method"), expected, check_dtype=False)
    state = json.loads((workdir / "run/job.json").read_text())
    assert (result.verdict, result.best.method) == (state["verdict"], state["chosen"])


@pytest.mark.slow
def test_it_imports_neither_hydra_nor_mlflow_nor_lightning():
    program = "import sys, numpy as n, bclightning as b; r = n.random.default_rng(0).normal(size=(200, 2))\n"
    program += "print(b.compare(r, r[:, 0] > 1, ['syn']), *sys.modules)"
    finished = python("-c", program)
    assert "Use the model syn." in finished.stdout, finished.stderr
    assert not {"hydra", "omegaconf", "mlflow", "lightning"} & set(finished.stdout.split())


def test_the_best_model_is_the_one_that_was_scored_and_saved(workdir):
    frame = pd.DataFrame(X, columns=list("abcd"), index=np.arange(len(Y))[::-1]).assign(kind=np.resize(["x", "y"], 440))
    labels = np.where(Y, "fraud", "ok")
    result = compare(frame, labels, ["weighted", "auto"], split=PARTS, decision={"recall": 0.7})
    probabilities, row = result.best.predict_proba(frame[TEST]), best_row(result)
    assert list(result.best.classes_) == ["fraud", "ok"]
    assert balanced_bce(labels[TEST], probabilities) == pytest.approx(row["test_balanced_bce"])
    assert (result.best.predict(frame[TEST])[Y[TEST] == 1] == "fraud").mean() == pytest.approx(row["test_recall"])

    result.save("model")
    frame[TEST].to_csv("new.csv", index=False)
    assert command("predict", "model=model", "input=new.csv") == 0
    np.testing.assert_allclose(pd.read_csv("predictions.csv")["score_balanced"], probabilities[:, 0], atol=1e-6)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).best.predict_proba(frame[TEST]), probabilities)


def test_seeds_are_paired_and_shown(workdir):
    result = compare(X, np.where(Y, "<b>$rare$", "ok"), ["weighted", "syn"], seeds=range(3), name="<i>")
    scores = result.table.pivot(index="seed", columns="method", values="test_balanced_bce")
    row = result.summary.set_index("method").loc["weighted"]
    expected = stats.ttest_rel(scores["syn"], scores["weighted"]).confidence_interval()
    assert [row["ci_low"], row["ci_high"]] == pytest.approx(list(expected))
    assert result.best.method == result.table.groupby("method")["val_balanced_bce"].mean().idxmin()
    assert sum(int(line.split()[0]) for line in result.verdict.splitlines()[:-1]) == 3
    for shown in (repr(result), result._repr_html_(), result.report().read_text(encoding="utf-8")):
        assert f"{row['mean']:.4f}" in shown
    assert "<i>" not in result._repr_html_()
    assert result.plot()._repr_png_().startswith(b"\x89PNG")


class Residual(nn.Linear):
    def forward(self, rows):
        return super().forward(rows)[:, 0] + rows[:, 0]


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
    options = {"trainer": {"max_epochs": 5}, "optimizer": {"lr": 0.03}, "split": PARTS}
    result = compare(rows, Y, ["weighted", "syn"], network=network, **options)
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
    def unmet(seeds):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            compare(X, Y, ["weighted"], seeds=seeds, decision={"precision": 0.9})
        return [str(one.message) for one in caught if "A precision of 90% cannot" in str(one.message)]

    missed = [bool(unmet(seed)) for seed in range(8)]
    (said,) = unmet([missed.index(False), missed.index(True)])
    assert said.startswith("For 1 of 2 seeds, the aim is missed")


def test_a_column_s_name_in_place_of_its_values_is_explained():
    with pytest.raises(InputError, match=r"X.pop\('patient'\)"):
        compare(X, Y, groups="patient")
