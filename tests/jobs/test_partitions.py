"""Which class is positive, and which rows are tested: named sets, and folds."""

from dataclasses import replace
from importlib import import_module
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import recall_score, roc_auc_score
from support import blobs, job

from bclightning.data.loaded import ImageFiles, Loaded
from bclightning.data.memory import load_arrays
from bclightning.errors import DataWarning, InputError
from bclightning.jobs import JobContext, run_job
from bclightning.jobs.partitions import partitions
from bclightning.jobs.store.outputs import predictions_table
from bclightning.settings.fields import read_settings
from bclightning.settings.job import JobSettings

X, Y = blobs(240, 60)
ILL = np.where(Y, "ill", "healthy")
LOOP = {"trainer": {"max_epochs": 2}, "optimizer": {"lr": 0.2}}


def parted(y, rows=None, needs_validation=True, *, positive=None, folds=None, **roles):
    rows = np.arange(len(y)) + 0.5 if rows is None else rows
    settings = JobSettings(data={"positive": positive, "folds": folds})
    return partitions(load_arrays(rows, y, "data", {}, **roles), settings, needs_validation)


@pytest.mark.parametrize("role", ["split", "time"])
def test_a_test_cohort_rich_in_cases_does_not_turn_the_classes_round(role):
    labels = np.r_[np.resize(["ill", "healthy", "healthy"], 400), ["ill"] * 159, ["healthy"]]
    roles = {"split": ["train"] * 400 + ["test"] * 160, "time": np.arange(560)}
    (partition,) = parted(labels, **{role: roles[role]})
    assert (labels == "ill").mean() > 0.5
    assert partition.loaded.classes == ["healthy", "ill"]
    np.testing.assert_array_equal(partition.loaded.labels, labels == "ill")


@pytest.mark.parametrize(
    ("labels", "positive", "expected"),
    [
        (["Yes", "no"], "yes", "Yes"),
        (["1", "x"], 1, "1"),
        ([0, 1], "0", 0),
        (["True", "b"], True, "True"),
        (["true", "false"], True, "true"),
        (["FALSE", "TRUE"], 0, "FALSE"),
    ],
)
def test_the_positive_class_is_found_as_a_command_line_spells_it(labels, positive, expected):
    (partition,) = parted(np.repeat(labels, [30, 10]), positive=positive)
    assert partition.loaded.classes[1] == expected


@pytest.mark.parametrize("settings", [{}, LOOP], ids=["solved", "in Lightning"])
def test_the_larger_class_can_be_the_positive_one(settings):
    settings = settings | {"methods": ["raw", "bc"], "decision": {"recall": 0.9}}
    usual = job(X, ILL, **settings)
    named = job(X, ILL, data={"positive": "healthy"}, **settings)
    for method, fitted in named.fitted.items():
        ill = predictions_table(usual)[f"probability_{method}"]
        healthy = fitted.model.predict(fitted.encoded.features[named.tested.rows])
        assert np.abs(healthy["probability"] + ill - 1).mean() < 0.1  # the draws differ
        recall = recall_score(ILL[named.tested.rows], healthy["prediction"], pos_label="healthy")
        assert named.tested.figures(method, 1)["test_recall"] == pytest.approx(recall)
        assert recall > 0.75


def test_each_test_set_is_scored_by_its_name():
    split = np.resize(["train", "train", "val", "Site2_test", "TEST", "train"], len(Y)).astype(object)
    split[np.flatnonzero((Y == 0) & (split == "train"))[:10]] = "external"
    result = job(np.where((split == "Site2_test")[:, None], -X, X), Y, split=split)
    table = result.test_set_table().set_index("test_set")
    predictions = predictions_table(result)
    assert list(table.index) == ["test", "external", "Site2_test"]
    for name in ("test", "Site2_test"):
        own = predictions[predictions["test_set"] == name]
        assert table.loc[name, "test_roc_auc"] == pytest.approx(
            roc_auc_score(own["label"], own["probability_weighted"])
        )
    assert result.rows[0]["test_roc_auc"] == table.loc["test", "test_roc_auc"] > 0.7
    assert table.loc["Site2_test", "test_roc_auc"] < 0.3
    assert np.isnan(table.loc["external", "test_roc_auc"])
    assert table.loc["external", ["test_recall", "test_mcc", "test_balanced_bce"]].isna().all()
    assert table.loc["external", "test_specificity"] > 0.3
    assert result.facts()["cohort"]["external"]["classes"] == {"0": 10, "1": 0}


def test_without_test_rows_the_validation_rows_are_tested_and_choose_nothing():
    split = np.resize(["train", "train", "valid"], len(Y))
    with pytest.warns(DataWarning, match="its validation rows are tested"):
        (partition,) = parted(Y, split=split)
    np.testing.assert_array_equal(partition.split.test, np.flatnonzero(split == "valid"))
    assert set(split[partition.split.val]) == {"train"}


@pytest.mark.parametrize("needs_validation", [False, True])
def test_folds_test_every_row_once_and_part_no_group_and_no_copies(needs_validation):
    original = np.r_[np.arange(len(Y)), np.flatnonzero(Y)[:20]]
    groups = np.r_[np.arange(len(Y)) // 3, 1000 + np.arange(20)]
    frame = pd.DataFrame(X[original]).assign(id=np.arange(len(original)))
    whole, *folds = parted(Y[original], frame, needs_validation, folds=4, group=groups)
    assert sorted(np.concatenate([fold.split.test for fold in folds])) == list(range(len(original)))
    assert not len(whole.split.test)
    for partition in (whole, *folds):
        assert sum(map(len, partition.split)) == len(original)
        assert bool(len(partition.split.val)) == needs_validation
        for unit in (original, groups):
            assert sum(len(set(unit[rows])) for rows in partition.split) == len(set(unit))
    assert all(14 <= Y[original][fold.split.test].sum() <= 26 for fold in folds)


def test_folds_warn_of_copies_that_they_cannot_keep_together():
    """Each patient shares a row with the next, which chains them all into one unit."""
    rows = (np.arange(200) + 1) // 2
    with pytest.warns(DataWarning, match="duplicates of training rows") as warned:
        _, *folds = parted(Y[rows], X[rows], False, folds=2, group=np.arange(200) // 2)
    leaked = sum(np.isin(rows[fold.split.test], np.delete(rows, fold.split.test)).sum() for fold in folds)
    assert str(warned[0].message).startswith(f"{leaked} of 200 ")


def test_a_table_of_few_states_can_be_folded():
    _, *folds = parted(Y, (X[:, :1] > 0.5).astype(int), folds=5)
    assert [Y[fold.split.test].sum() for fold in folds] == [12] * 5


@pytest.mark.parametrize("settings", [{}, LOOP], ids=["solved", "in Lightning"])
def test_a_folds_own_rows_have_no_say_in_its_model(settings):
    settings = settings | {"data": {"folds": 2}, "decision": {"recall": 0.8}}
    before = job(X, Y, **settings)
    first, *others = np.flatnonzero(before.folds == 1)
    changed = X.copy()
    changed[others] = 100 - X[others]
    after = job(changed, Y, **settings)
    for own, other in zip(before.tested.scores["weighted"], after.tested.scores["weighted"], strict=True):
        assert torch.equal(own[first], other[first])
    predictions = predictions_table(before)
    assert list(predictions["row"]) == list(range(1, len(Y) + 1))
    assert before.rows[0]["test_roc_auc"] == pytest.approx(roc_auc_score(Y, predictions["score_balanced_weighted"]))
    assert before.rows[0]["test_recall"] == pytest.approx(recall_score(Y, predictions["prediction_weighted"]))


def test_a_class_of_fewer_rows_than_folds_is_still_pooled():
    labels = np.where(np.arange(len(Y)) < 3, 2, Y)
    result = job(X, labels, data={"folds": 4}, trainer={"max_epochs": 1})
    assert np.isfinite(result.rows[0]["test_balanced_bce"])


def test_an_interrupted_job_takes_up_its_finished_folds(tmp_path):
    def stop(text):
        if text == "Fold 3 of 3":
            raise KeyboardInterrupt

    settings = {"data": {"folds": 3}, "optimizer": {"l2": 0.1}}
    context = JobContext(say=stop, resume_dir=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        job(X, Y, context, **settings)
    (tmp_path / "fold-2/test-scores.pt").write_bytes(b"cut off")
    said = []
    resumed = job(X, Y, replace(context, say=said.append), **settings)
    assert said[1:] == ["Fold 1 of 3 is finished already.", "Fold 2 of 3", "Fold 3 of 3"]
    pd.testing.assert_frame_equal(predictions_table(resumed), predictions_table(job(X, Y, **settings)))


@pytest.mark.parametrize(
    ("labels", "arguments", "message"),
    [
        (Y, {"positive": "ill"}, "one of '0', '1'"),
        (np.arange(300) % 3, {"positive": 1}, "one of two classes"),
        (Y, {"folds": 3, "time": np.arange(300)}, "data.time and data.folds each choose"),
        (Y, {"split": ["train"] * 300, "time": np.arange(300)}, "data.split and data.time each choose"),
        (Y, {"folds": 5, "group": np.arange(300) % 4}, "only 4 rows or groups"),
        (np.arange(300) == 0, {"folds": 2}, "With data.folds=2: Class 'True' has 1 row"),
        (Y, {"split": np.resize(["train", "latest"], 300)}, "holds 'latest'"),
    ],
)
def test_rows_that_cannot_be_parted_as_asked_are_refused(labels, arguments, message):
    with pytest.raises(InputError, match=message):
        parted(labels, **arguments)


def test_copies_of_every_row_do_not_shrink_the_error_of_folds():
    once, twice = (job(X.repeat(copies, 0), Y.repeat(copies), data={"folds": 3}).rows[0] for copies in (1, 2))
    assert twice["test_balanced_bce_se"] == pytest.approx(once["test_balanced_bce_se"], rel=0.15)


def test_validation_rows_that_copy_training_rows_choose_no_epoch_and_no_calibration():
    split = np.resize(["train", "train", "train", "val", "test"], len(Y))
    rows = np.r_[np.arange(len(Y)), np.flatnonzero(split == "train")[:60]]
    plain = job(X, Y, split=split, **LOOP)
    with pytest.warns(DataWarning, match="60 of 180 validation and test rows are duplicates"):
        leaky = job(X[rows], Y[rows], split=[*split, *["val"] * 60], **LOOP)
    assert leaky.history("weighted") == plain.history("weighted")
    assert leaky.fitted["weighted"].calibration == plain.fitted["weighted"].calibration
    assert leaky.rows[0]["val_balanced_bce"] == plain.fitted["weighted"].loss


@pytest.mark.parametrize("kind", ["numbers", "texts", "files"])
@pytest.mark.parametrize("named", [False, True], ids=["all parts drawn", "validation drawn"])
def test_a_drawn_split_parts_no_copies(kind, named):
    original = np.r_[np.arange(len(Y)), np.flatnonzero(Y)[:30].repeat(5)]
    rows = {
        "numbers": pd.DataFrame(X[original]).assign(id=np.arange(len(original))),
        "texts": pd.DataFrame({"note": [f"note {number}" for number in original]}),
        "files": ImageFiles([], torch.from_numpy(np.random.default_rng(0).integers(2**62, size=len(Y))[original])),
    }[kind]
    loaded = Loaded(
        "data",
        "table",
        rows,
        Y[original],
        [0, 1],
        split=np.where(original % 5, "train", "test") if named else None,
        column_kinds={"text": ["note"]} if kind == "texts" else {},
    )
    with pytest.warns(DataWarning, match="150 of 450 rows are duplicates of other rows"):
        (partition,) = partitions(loaded, JobSettings())
    assert sum(map(len, partition.split)) == len(original)
    assert sum(len(set(original[rows])) for rows in partition.split) == len(Y)


@pytest.mark.filterwarnings("error")
def test_rows_that_are_identical_by_nature_are_split_as_any_others():
    """Of the 64 states, many have only two to four rows."""
    states = np.random.default_rng(0).choice(["yes", "no"], (len(Y), 6))
    np.testing.assert_equal(parted(Y, states)[0].split, parted(Y)[0].split)


@pytest.mark.filterwarnings("error")
def test_a_few_chance_twins_change_no_split_but_copies_among_them_are_found(patients):
    """Where the marker is missing, some patients have the same age and ward."""
    labels = (patients.pop("outcome") == "sick").to_numpy()
    assert patients.drop(columns="patient_id").duplicated().any()
    np.testing.assert_equal(parted(labels, patients)[0].split, parted(labels)[0].split)
    original = np.r_[np.arange(len(labels)), np.flatnonzero(labels)]
    with pytest.warns(DataWarning, match="duplicates of other rows"):
        (partition,) = parted(labels[original], patients.iloc[original])
    assert sum(len(set(original[rows])) for rows in partition.split) == len(labels)


def test_a_class_of_copies_still_fills_every_part():
    with pytest.warns(DataWarning, match="duplicates of training rows"):
        (partition,) = parted(np.arange(len(Y)) < 4, X[np.arange(len(Y)).clip(3)])
    assert [partition.loaded.labels[rows].sum() for rows in partition.split] == [2, 1, 1]


def test_fractions_are_used_by_folds_that_validate_and_refused_by_others():
    loaded = load_arrays(X, Y, "data", {})
    settings = JobSettings(data={"folds": 3}, fractions=(0.5, 0.3, 0.2))
    assert len(partitions(loaded, settings)[0].split.val) == 90
    with pytest.raises(InputError, match="Leave fractions out"):
        partitions(loaded, settings, needs_validation=False)
    with pytest.warns(DataWarning, match="fractions has no effect"):
        partitions(replace(loaded, split=np.resize(["train", "val", "test"], len(Y))), replace(settings, data={}))


def test_a_few_copies_move_no_other_row():
    original = np.r_[np.arange(len(Y)), np.flatnonzero(Y == 0)[:8]]
    with pytest.warns(DataWarning, match="duplicates of other rows"):
        (copied,) = parted(Y[original], X[original])
    (distinct,) = parted(Y[original])
    for own, other in zip(copied.split, distinct.split, strict=True):
        np.testing.assert_array_equal(own[own < len(Y)], other[other < len(Y)])
    assert sum(len(set(original[rows])) for rows in copied.split) == len(Y)


@pytest.mark.slow
def test_each_fold_trains_a_resnet_of_its_own_though_its_test_rows_lack_a_class():
    labels = np.repeat([0, 1, 2], [20, 10, 3])
    pixels = torch.randint(256, (len(labels), 1, 8, 8), dtype=torch.uint8)
    settings = {"methods": ["weighted"], "data": {"folds": 4}, "trainer": {"max_epochs": 1}}
    settings["encoder"] = {"enabled": True, "max_epochs": 1, "precision": "32-true"}
    trained = []

    def pretend(module, data, settings, context, name, *others):
        trained.append((name, set(data.split.train.tolist()) | set(data.split.val.tolist())))

    import_module("bclightning.jobs.fit.heads")  # the heads keep the real one
    with mock.patch("bclightning.jobs.fit.loop.fit", pretend):
        result = run_job(Loaded("scans", "images", pixels, labels, "abc"), read_settings(JobSettings, settings))
    assert [name for name, _ in trained] == ["Encoder", *(f"Encoder fold {fold}" for fold in range(1, 5))]
    for fold, (_, rows) in enumerate(trained):
        assert rows == set(np.flatnonzero(result.folds != fold))
    assert np.isfinite(result.tested.figures("weighted", 1)["test_balanced_bce"])
