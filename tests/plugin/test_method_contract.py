"""What every method of the table promises in `BiasCorrectedModule`. A new method is covered by being in the table."""

import pickle
from functools import cache

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from plugin_models import ROWS, TEST, VAL, X, Y, arrays, balanced_loss, build, load, options_for, validation_loss
from support import trainer
from torch import nn

from bclightning import BiasCorrectedModule, ImbalancedDataModule
from bclightning.errors import InputError
from bclightning.methods import TABLE, TRAINABLE

pytestmark = pytest.mark.parametrize("method", TRAINABLE)

EPOCHS = 2


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """One fit for each method and way, with the folder of its checkpoints."""

    @cache
    def fit(method, way):
        folder = tmp_path_factory.mktemp(method)
        module, data, own = build(way, **options_for(method))
        saver = ModelCheckpoint(folder, "{step}", every_n_train_steps=6, save_top_k=-1)
        runner = trainer(EPOCHS, enable_checkpointing=True, callbacks=[saver])
        runner.fit(module, data)
        runner.save_checkpoint(folder / "final.ckpt")
        return module, data, own, folder

    return fit


@pytest.mark.parametrize("way", ["arrays", "datasets", "encoder"])
def test_it_learns_and_ships_the_weights_that_it_scored(fitted, method, way):
    module, _, own, folder = fitted(method, way)
    scores = [epoch["val/balanced_bce"] for epoch in module.history]
    shipped = [module, load(way, folder / "final.ckpt")[0], pickle.loads(pickle.dumps(module))]
    for one in shipped:
        assert balanced_loss(one.predict_proba(X[VAL]), Y[VAL]) == pytest.approx(scores[module.best_epoch], abs=1e-5)
    assert scores[module.best_epoch] < np.log(2)
    if TABLE[method].balances:
        assert validation_loss(own) == pytest.approx(scores[module.best_epoch], abs=1e-5)
    if TABLE[method].corrects:
        assert all(epoch["train/delta0"] != 0 for epoch in module.history)


def test_it_resumes_in_the_middle_of_an_epoch_as_if_unbroken(fitted, method):
    whole, data, own, folder = fitted(method, "datasets")
    resumed, _, other = build("datasets", seed=5, **options_for(method))
    trainer(EPOCHS).fit(resumed, data, ckpt_path=folder / "step=6.ckpt", weights_only=True)
    assert resumed.history == whole.history
    torch.testing.assert_close(other.state_dict(), own.state_dict(), rtol=0, atol=0)


def test_its_checkpoints_hold_no_training_input(fitted, method):
    def tensors(value):
        if isinstance(value, dict):
            value = list(value.values())
        if isinstance(value, list | tuple):
            return [tensor for member in value for tensor in tensors(member)]
        return [value] if isinstance(value, torch.Tensor) else []

    module, _, _, folder = fitted(method, "datasets")
    for path in folder.iterdir():
        shapes = {tensor.shape for tensor in tensors(torch.load(path, weights_only=True))}
        assert {shape for shape in shapes if shape[1:] == ROWS.shape[1:]} == {module.network[0][0].weight.shape}


def test_test_rows_change_no_weight(fitted, method):
    _, data, own, _ = fitted(method, "arrays")
    changed = X.copy()
    changed[TEST] = 1e3
    module, _, other = build("arrays", **options_for(method))
    trainer(EPOCHS).fit(module, ImbalancedDataModule(changed, Y, split=data.split, batch_size=32))
    torch.testing.assert_close(other.state_dict(), own.state_dict(), rtol=0, atol=0)


def test_its_probabilities_are_for_the_prior_that_is_asked_for(method):
    """Where the inputs say nothing, the right probabilities are the prior itself."""
    labels = np.repeat([0, 1, 2], [140, 40, 20])
    network = nn.Linear(1, 3)
    nn.init.zeros_(network.bias)
    data = ImbalancedDataModule(np.zeros(200), labels, "bootstrap", batch_size=None, fractions=(1, 0, 0))
    options = options_for(method, counts=[140, 40, 20])
    module = BiasCorrectedModule(network, lr=2.0, optimizer=torch.optim.SGD, **options)
    trainer(20).fit(module, data)
    np.testing.assert_allclose(module.predict_proba(ROWS[:1, :1] * 0), [[1 / 3] * 3], atol=0.01)
    np.testing.assert_allclose(module.predict_proba(ROWS[:1, :1] * 0, "train"), [[0.7, 0.2, 0.1]], atol=0.01)


@pytest.mark.parametrize("way", ["arrays", "encoder"])
def test_rows_of_weight_zero_change_no_weight_or_weights_are_refused(method, way):
    weights = np.where(np.arange(240) % 4 == 1, 0, np.arange(240) % 3 + 1)

    def trained(rows):
        module, _, own = build(way, **options_for(method))
        trainer(1).fit(module, ImbalancedDataModule(rows, Y, split=arrays().split, sample_weight=weights))
        return own.state_dict()

    if way == "encoder" and not TABLE[method].on_logits:
        with pytest.raises(InputError, match="sample_weight"):
            trained(X)
    else:
        torch.testing.assert_close(trained(np.where(weights[:, None], X, 50)), trained(X), rtol=0, atol=0)
