import copy
from functools import cache

import numpy as np
import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from sklearn.metrics import log_loss
from support import ROOT, blobs, trainer
from torch import nn

from bclightning import BiasCorrectedClassifier, BiasCorrectedModule, Guards, ImbalancedDataModule
from bclightning.errors import InputError, RunawayWarning
from bclightning.losses.batchnorm import batch_norms, statistics_from_first
from bclightning.methods import OBJECTIVES
from bclightning.models.heads import make_head

X, Y = blobs()


def fit(method="bc", rows=X, labels=Y, network=None, epochs=3, data=None, arguments=None, **options):
    module = BiasCorrectedModule(network or make_head(rows.shape[1], [8], [1, 1]), method, **options)
    datamodule = ImbalancedDataModule(rows, labels, **{"batch_size": 64} | (data or {}))
    trainer(epochs, **arguments or {}).fit(module, datamodule)
    return module, datamodule


def weights(module):
    return nn.utils.parameters_to_vector(module.network.parameters())


@pytest.mark.parametrize("method", ["syn", "bc_logits"])
def test_the_data_modules_seed_sets_the_draws(method):
    def trained(seed):
        return weights(fit(method, epochs=1, data={"seed": seed, "split": (range(440), [], [])})[0])

    assert torch.equal(trained(0), trained(0))
    assert not torch.equal(trained(0), trained(1))


@pytest.mark.slow
@pytest.mark.parametrize("method", OBJECTIVES)
def test_both_optimisers_reach_the_same_optimum(method):
    """At rho = 0 the synthetic rows are the centroids, so the two objectives are the same function."""
    rows, labels = blobs(200, 40, shift=0.5)
    rows = (rows - rows.mean(0)) / rows.std(0)
    guards = Guards(strengths=[1])
    model = BiasCorrectedClassifier(rho=0, method=method, l2=0.3, guards=guards, generation_size=None).fit(rows, labels)
    data = {"rho": 0, "batch_size": None, "fractions": (1, 0, 0), "seed": np.random.RandomState(0).randint(2**31)}
    options = {"lr": 0.8, "l2": 0.3, "guards": guards, "optimizer": torch.optim.SGD}
    module, _ = fit(method, rows, labels, make_head(4, [], [1, 1]), 85, data, **options)
    np.testing.assert_allclose(module.predict_proba(rows), model.predict_proba(rows), atol=1e-4)


def test_the_best_validated_epoch_is_kept_and_tested():
    module, data = fit("syn", epochs=25, lr=0.1)
    curve = [epoch["val/balanced_bce"] for epoch in module.history]
    assert module.best_epoch == np.argmin(curve) < 24
    for rows, reported in [
        (data.split.val, min(curve)),
        (data.split.test, trainer().test(module, data, verbose=False)[0]["test/balanced_bce"]),
    ]:
        weight = 1 / np.bincount(Y[rows])[Y[rows]]
        assert reported == pytest.approx(log_loss(Y[rows], module.predict_proba(X[rows]), sample_weight=weight), 1e-5)


def correlated(*sizes, seed=0):
    """Both classes have the same strong correlation, which a diagonal Gaussian drops from both."""
    noise, labels = blobs(*sizes, features=2, shift=0, seed=seed)
    return noise @ [[1, 0.9], [0, 0.44]] + labels[:, None] * [1, 0], labels


@cache
def fit_correlated(method, **guards):
    options = {"epochs": 12, "data": {"generator": "diagonal_gaussian", "batch_size": 512}, "lr": 0.15}
    return fit(method, *correlated(3000, 300), make_head(2, [], [1, 1]), guards=guards, **options)[0]


def test_bc_takes_the_correction_where_the_bias_transfers():
    corrected, plain, (fresh, truth) = fit_correlated("bc"), fit_correlated("syn"), correlated(5000, 5000, seed=1)
    assert corrected.strength > 0
    assert log_loss(truth, corrected.predict_proba(fresh)) < log_loss(truth, plain.predict_proba(fresh)) - 0.01


@pytest.mark.parametrize("margin", ["margin", "training_margin"])
def test_bc_without_enough_evidence_is_exactly_syn(margin):
    module = fit_correlated("bc", **{margin: 1e9})
    assert module.strength == 0
    assert torch.equal(weights(module), weights(fit_correlated("syn")))
    assert module.history[-1]["train/delta0"] != 0


@pytest.mark.slow
def test_the_literal_objective_runs_away_and_the_guarded_one_does_not():
    rows, labels = blobs(300, 30, features=20, shift=0.3)
    options = {"rows": rows, "labels": labels, "epochs": 60, "data": {"batch_size": None}, "lr": 0.03}
    with pytest.warns(RunawayWarning, match="turned negative"):
        literal, _ = fit("bc_paper", network=make_head(20, [64, 64], [1, 1]), **options)
    assert literal.runaway
    assert literal.best_epoch < len(literal.history) - 1 < 59
    guarded, _ = fit("bc", network=make_head(20, [64, 64], [1, 1]), guards=Guards(strengths=[1]), **options)
    assert len(guarded.history) == 60
    assert all(0 <= epoch["train/loss"] < 10 for epoch in guarded.history)


def test_a_non_finite_loss_leaves_finite_weights():
    with pytest.warns(RunawayWarning, match="not finite"):
        module, _ = fit("syn", rows=X * 1e30, lr=1e30, optimizer=torch.optim.SGD)
    assert weights(module).isfinite().all()


def test_rows_that_only_measure_delta0_stay_out_of_batch_norm():
    network = nn.Sequential(nn.Conv2d(1, 3, 2), nn.BatchNorm2d(3, momentum=1.0))
    nn.init.normal_(network[1].weight)
    reference, core = copy.deepcopy(network), torch.randn(10, 1, 4, 4)
    with statistics_from_first(batch_norms(network), 10, 14):
        output = network(torch.cat([core, core[:2], 100 + core[:2]]))
    torch.testing.assert_close(output[:10], reference(core))
    torch.testing.assert_close(output[10:12], output[:2])
    torch.testing.assert_close(network.state_dict(), reference.state_dict())


def test_a_step_is_one_forward_pass_and_batch_norm_sees_training_rows_only():
    network = nn.Sequential(nn.BatchNorm1d(4, momentum=1.0), nn.Linear(4, 1))
    _, data = fit("bc_paper", network=network, epochs=1, data={"batch_size": None, "rho": 0})
    assert network[0].num_batches_tracked == 1
    train = data.split.train
    class_means = [X[train][Y[train] == label].mean(0) for label in (0, 1)]
    np.testing.assert_allclose(network[0].running_mean, np.mean(class_means, 0), atol=1e-5)


def test_resuming_gives_the_uninterrupted_weights(tmp_path):
    """From the middle of an epoch, and from its last step."""
    saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1)
    whole, data = fit(arguments={"callbacks": [saver], "enable_checkpointing": True})
    for stop in (8, 10):
        resumed = BiasCorrectedModule(make_head(4, [8], [1, 1], seed=5))
        trainer().fit(resumed, data, ckpt_path=tmp_path / f"step={stop}.ckpt")
        assert torch.equal(weights(resumed), weights(whole))
        assert resumed.history[-1] == whole.history[-1]


def test_a_checkpoint_restores_the_method_and_the_chosen_model(tmp_path):
    module, _ = fit(guards=Guards(strengths=[0, 1], margin=0), data={"rho": 0.2})
    module.trainer.save_checkpoint(tmp_path / "model.ckpt")
    loaded = BiasCorrectedModule.load_from_checkpoint(tmp_path / "model.ckpt", network=make_head(4, [8], [1, 1], 3))
    assert (loaded.guards, loaded.strength) == (module.guards, module.strength)
    assert torch.equal(loaded.predict_proba(X, "train"), module.predict_proba(X, "train"))


def test_a_stored_checkpoint_gives_its_validation_loss_and_trains_on():
    """It holds three epochs of `fit(network=nn.Linear(4, 1), lr=0.1, data={"rho": 0.2})`."""
    path, data = ROOT / "tests/fixtures/module-v1.ckpt", ImbalancedDataModule(X, Y, rho=0.2, batch_size=64)
    module = BiasCorrectedModule.load_from_checkpoint(path, network=nn.Linear(4, 1), weights_only=True)
    stored, rows = list(module.history), data.split.val
    loss = log_loss(Y[rows], module.predict_proba(X[rows]), sample_weight=1 / np.bincount(Y[rows])[Y[rows]])
    assert loss == pytest.approx(stored[module.best_epoch]["val/balanced_bce"], 1e-5)
    trainer(5).fit(module, data, ckpt_path=path)
    assert (module.history[:3], len(module.history)) == (stored, 5)


def test_two_logits_give_the_one_logit_loss():
    single, double = nn.Linear(4, 1, bias=False), nn.Linear(4, 2, bias=False)
    double.weight.data = torch.cat([0 * single.weight, single.weight]).detach() + 0.3
    losses = [fit("bc_paper", network=network, epochs=1, lr=0)[0].history[0] for network in (single, double)]
    assert losses[0] == pytest.approx(losses[1], abs=1e-5)


def test_three_classes_are_each_filled_up_and_learnt():
    labels = np.repeat(["c", "a", "b"], [600, 90, 40])
    rows = np.random.default_rng(0).normal(size=(730, 3)) + 3 * (labels[:, None] == ["a", "b", "c"])
    module, data = fit(rows=rows, labels=labels, network=nn.Linear(3, 3), epochs=3, lr=0.1)
    assert data.augmentation.synthetic_counts == {0: 306, 1: 336}
    assert [data.augmentation.generation_size(label) for label in (0, 1)] == [54, 24]
    assert trainer().test(module, data, verbose=False)[0]["test/balanced_accuracy"] > 0.85


def test_mixed_precision_keeps_the_loss_in_float32():
    class Types(Callback):
        def on_before_backward(self, trainer, module, loss):
            seen.add(loss.dtype)

    seen = set()
    fit(epochs=1, arguments={"precision": "bf16-mixed", "callbacks": [Types()]})
    assert seen == {torch.float32}


def test_a_network_with_the_wrong_output_is_explained():
    with pytest.raises(InputError, match=r"Return logits, \(\d+, 2\) or"):
        fit(network=nn.Linear(4, 3))
