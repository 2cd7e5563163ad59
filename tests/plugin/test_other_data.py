"""A fitted module on data that is not its own, and settings that a way of training cannot follow."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from plugin_models import ROWS, TRAIN, VAL, Jittered, X, Y, arrays, build, datasets, pairs
from support import trainer
from torch import nn
from torch.utils.data import DataLoader, Subset

from bclightning import BiasCorrectedModule, ImbalancedDataModule
from bclightning.errors import DataWarning, InputError


def fitted(data):
    torch.manual_seed(0)
    module = BiasCorrectedModule(nn.Linear(4, 1), "adjusted", lr=0.3)
    trainer(2).fit(module, data)
    return module


def roc_auc(module, data):
    return trainer().test(module, data, verbose=False)[0]["test/roc_auc"]


def named(*classes):
    return ImbalancedDataModule(X, np.array(classes)[Y], split=arrays().split)


@pytest.mark.parametrize(
    ("trained", "other", "unknown"),
    [(("benign", "malignant"), ("normal", "malignant"), "normal"), ((1, 2), (0, 1), "0"), ((0, 1), ("b", "a"), "a")],
)
def test_other_labels_are_not_matched_by_position(trained, other, unknown):
    module = fitted(named(*trained))
    for run in (trainer().test, trainer().validate):
        with pytest.raises(InputError, match=f"has the labels '{unknown}'"):
            run(module, named(*other))


def test_labels_in_another_order_and_their_indices_are_matched():
    module = fitted(named("benign", "malignant"))
    reordered = pd.Categorical.from_codes(1 - Y, ["malignant", "benign"])
    expected = roc_auc(module, named("benign", "malignant"))
    assert roc_auc(module, ImbalancedDataModule(X, reordered, split=arrays().split)) == expected
    assert roc_auc(module, named(0, 1)) == expected


def folders(*names):
    """As `ImageFolder`, which numbers the folders that it finds."""
    dataset = pairs(slice(None))
    dataset.class_to_idx = {name: number for number, name in enumerate(names)}
    return dataset


def test_folders_that_are_numbered_otherwise_are_refused(tmp_path):
    train = folders("benign", "malignant")
    other = folders("malignant", "normal")
    module = fitted(ImbalancedDataModule.from_datasets(train))
    module.trainer.save_checkpoint(tmp_path / "model.ckpt")
    module = BiasCorrectedModule.load_from_checkpoint(tmp_path / "model.ckpt", network=nn.Linear(4, 1))
    for data in (
        ImbalancedDataModule.from_datasets(other, test=other),
        ImbalancedDataModule(other),
        DataLoader(Subset(other, range(99)), 50),
    ):
        with pytest.raises(InputError, match="'malignant', 'normal' in the data to score"):
            roc_auc(module, data)
    with pytest.raises(InputError, match="'malignant', 'normal' in test"):
        ImbalancedDataModule.from_datasets(train, test=other)
    with pytest.warns(DataWarning, match="matched by number"):
        assert roc_auc(module, DataLoader(folders("b", "m"), 240)) == roc_auc(module, DataLoader(train, 240))


def test_columns_in_another_order_are_refused():
    frame = pd.DataFrame(X, columns=list("abcd"))
    module = fitted(ImbalancedDataModule(frame, Y))
    for run in (trainer().test, trainer().predict):
        with pytest.raises(InputError, match="same columns in the same order"):
            run(module, ImbalancedDataModule(frame[list("dcba")], Y))


def test_a_fit_does_not_resume_on_other_classes(tmp_path):
    module = fitted(named("benign", "malignant"))
    module.trainer.save_checkpoint(tmp_path / "model.ckpt")
    with pytest.raises(InputError, match="DataModule has 'malignant', 'normal'"):
        trainer(3).fit(module, named("normal", "malignant"), ckpt_path=tmp_path / "model.ckpt")


@pytest.mark.parametrize(
    "setting",
    [{"generation_size": 10}, {"synthetic_minority": 0}, {"synthetic_majority": 9}, {"one_hot_groups": [[0, 1]]}],
)
def test_a_setting_of_synthesis_that_the_bank_cannot_follow_is_refused(setting):
    module, _, _ = build("encoder", method="syn")
    (name,) = setting
    with pytest.raises(InputError, match=name):
        trainer().fit(module, arrays(**setting))
    with pytest.raises(InputError, match=name):
        datasets(**setting)


def test_further_settings_that_the_bank_cannot_follow_are_refused():
    module, data, _ = build("datasets", guards={"max_blocks": 2})
    with pytest.raises(InputError, match="max_blocks"):
        trainer().fit(module, data)
    with pytest.raises(InputError, match="sample_weight"):
        datasets(sample_weight=np.ones(128))


@pytest.mark.parametrize("make", [ImbalancedDataModule, ImbalancedDataModule.from_datasets])
def test_the_ignore_index_is_no_class(make):
    with pytest.raises(InputError, match="24 of 240 rows have the label -100"):
        make(pairs(slice(None), np.where(np.arange(240) % 10, Y, -100)))
    assert make(pairs(slice(None), 200 * Y - 100)).classes.tolist() == [-100, 100]


class Scaled(ImbalancedDataModule):
    def __init__(self, *arguments, scale=0.0, **options):
        super().__init__(*arguments, **options)
        self.scale = scale

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return self.scale * batch[0], batch[1]


class FromPath(ImbalancedDataModule):
    def __init__(self, path):
        super().__init__(np.load(path))


def test_from_datasets_keeps_a_subclass_and_its_hooks():
    data = pickle.loads(pickle.dumps(Scaled.from_datasets(pairs(TRAIN), pairs(VAL), pairs(VAL))))
    assert roc_auc(fitted(data), data) == 0.5
    assert type(FromPath.from_datasets(pairs(TRAIN))) is FromPath


def test_a_bank_of_inputs_that_are_not_found_again_starts_empty(tmp_path):
    module, data, _ = build("datasets", method="syn")
    trainer(1, enable_checkpointing=True, callbacks=[ModelCheckpoint(tmp_path, "model")]).fit(module, data)
    with pytest.warns(DataWarning, match="starts empty"):
        trainer(2).fit(module, datasets(Jittered(TRAIN), seed=1), ckpt_path=tmp_path / "model.ckpt")
    assert len(module.history) == 2


@pytest.mark.parametrize("way", ["arrays", "encoder"])
@pytest.mark.slow
def test_the_tracing_exporters_give_the_chosen_model(tmp_path, way):
    from onnx.reference import ReferenceEvaluator

    module, data, own = build(way)
    trainer(1).fit(module, data)
    expected = own.eval()(ROWS[:5]).detach()
    module.to_onnx(tmp_path / "model.onnx", ROWS[5:10], dynamo=False, input_names=["rows"])
    (exported,) = ReferenceEvaluator(str(tmp_path / "model.onnx")).run(None, {"rows": ROWS[:5].numpy()})
    np.testing.assert_allclose(exported, expected, atol=1e-5)
    torch.testing.assert_close(module.to_torchscript(method="trace", example_inputs=ROWS[5:10])(ROWS[:5]), expected)
