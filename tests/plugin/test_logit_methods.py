"""The methods on logits, against plain PyTorch, and the balanced sampler."""

import os
from unittest import mock

import numpy as np
import pytest
import torch
from plugin_models import ROWS, TRAIN, VAL, Jittered, X, Y, arrays, build, layers, pairs
from support import trainer
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from bclightning import BiasCorrectedCrossEntropy, BiasCorrectedModule, ImbalancedDataModule
from bclightning.errors import DataWarning, InputError
from bclightning.generators import SMOTE
from bclightning.plugin.data import BalancedBatchSampler, StratifiedBatchSampler
from bclightning.plugin.data.samplers import Shard

LABELS = torch.tensor(Y[TRAIN])
COUNTS = LABELS.bincount().float()


def adjusted(logits):
    return functional.cross_entropy(logits + COUNTS.log(), LABELS, reduction="none")


def focal(logits):
    own = logits.softmax(1).gather(1, LABELS[:, None])[:, 0]
    return -(COUNTS.mean() / COUNTS)[LABELS] * (1 - own) ** 2 * own.log()


@pytest.mark.parametrize(("method", "losses", "weighs"), [("adjusted", adjusted, True), ("focal", focal, False)])
def test_a_step_is_that_of_plain_pytorch(method, losses, weighs):
    weights = 1 + torch.arange(128.0) % 3 * weighs
    backbone, head = layers(plain=True)
    module = BiasCorrectedModule(head, method, encoder=backbone, lr=0.5, optimizer=torch.optim.SGD)
    data = ImbalancedDataModule(X[TRAIN], LABELS, batch_size=None, fractions=(1, 0, 0), sample_weight=weights)
    trainer(1).fit(module, data)

    reference = nn.Sequential(*layers(plain=True))
    within_class = weights * (COUNTS / LABELS.bincount(weights))[LABELS]
    loss = (losses(functional.pad(reference(ROWS[TRAIN]), (1, 0))) * within_class).mean()
    loss.backward()
    torch.optim.SGD(reference.parameters(), 0.5).step()
    torch.testing.assert_close(nn.Sequential(backbone, head).state_dict(), reference.state_dict())
    assert module.history == [{"epoch": 0, "train/loss": pytest.approx(loss.item(), 1e-5)}]


def test_the_criterion_as_ones_own_loss_is_the_method_and_its_delta0_is_logged():
    criterion = BiasCorrectedCrossEntropy(COUNTS, reduction="none")
    deltas = []
    criterion.register_forward_hook(lambda loss, *_: deltas.append(float(loss.delta0)))
    named, data, _ = build("encoder", method="bc_logits")
    own, _, _ = build("encoder", method="custom", loss=criterion)
    for module in (named, own):
        trainer(2).fit(module, data)
    assert own.history == named.history
    assert named.history[1]["train/delta0"] == pytest.approx(np.mean(deltas[4:]), abs=1e-6)


def test_a_loss_may_be_negative():
    module, data, _ = build("arrays", method="custom", loss=lambda *rows: functional.cross_entropy(*rows) - 5)
    trainer(2).fit(module, data)
    assert len(module.history) == 2
    assert not module.runaway


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "custom"}, "Pass it as loss="),
        ({"method": "adjusted", "loss": nn.CrossEntropyLoss()}, "method='custom'"),
        ({"method": "custom", "loss": nn.CrossEntropyLoss}, "Pass a function or a module"),
        ({"method": "custom", "loss": lambda logits, targets: logits}, r"returned shape \(32, 2\)"),
        ({"method": "custom", "loss": nn.CrossEntropyLoss()}, "reduction='none'"),
        ({"method": "bc_logits", "guards": {"strengths": [0.5]}}, "guards are settings of bc"),
        ({"method": "bc_logits", "encoder_lr": 0.1}, "no encoder"),
        ({"method": "auto"}, "not offered here"),
    ],
)
def test_what_would_be_ignored_is_refused(options, message):
    data = arrays(sample_weight=1 + np.arange(240) % 2)
    with pytest.raises(InputError, match=message):
        trainer(1).fit(BiasCorrectedModule(nn.Linear(4, 1), **options), data)


def test_a_long_tail_of_classes_needs_no_generator_and_no_validation_row_of_each():
    labels = torch.cat([torch.arange(1100), torch.arange(100).repeat(4)])
    rows = torch.randn(1100, 8, generator=torch.Generator().manual_seed(0))[labels]
    train = TensorDataset(rows, labels)
    data = ImbalancedDataModule.from_datasets(train, TensorDataset(*train[:50]), batch_size=500)
    module = BiasCorrectedModule(nn.Linear(8, 1100), "bc_logits", lr=0.3)
    with mock.patch.object(SMOTE, "fit") as fit, pytest.warns(DataWarning, match="scored no row of class '50'"):
        trainer(3).fit(module, data)
    assert not fit.called
    assert module.history[-1]["val/balanced_bce"] < np.log(1100) - 1


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bc_logits", "sampled"])
def test_two_ranks_fine_tune_as_one(method):
    """Steps of 31 rows give the ranks unequal shares."""

    def warmed_up(groups, lr):
        optimizer = torch.optim.SGD(groups, lr)
        schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 0.1, total_iters=4)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def trained(**options):
        backbone, head = layers(plain=True)
        module = BiasCorrectedModule(head, method, encoder=backbone, lr=0.3, encoder_lr=0.1, optimizer=warmed_up)
        data = ImbalancedDataModule.from_datasets(Jittered(TRAIN), pairs(VAL), batch_size=31)
        with mock.patch.dict(os.environ):
            trainer(2, **options).fit(module, data)
        return module.history, backbone.state_dict(), head.state_dict()

    torch.testing.assert_close(trained(devices=2, strategy="ddp_fork"), trained(), rtol=1e-4, atol=1e-5)


def test_the_balanced_sampler_gives_each_class_equal_turns_and_each_row_of_it_too():
    labels = torch.tensor([0, 1, 2]).repeat_interleave(torch.tensor([78, 9, 3]))
    sampler = BalancedBatchSampler(labels, 15, Shard(), seed=0)
    batches = [indices.positions for indices in sampler]
    assert all(labels[batch].bincount().tolist() == [5, 5, 5] for batch in batches)
    times = np.bincount(np.concatenate(batches), minlength=90)
    assert [set(times[labels == label]) for label in range(3)] == [{0, 1}, {3, 4}, {10}]

    shards = [list(BalancedBatchSampler(labels, 15, Shard(rank, 2), seed=0)) for rank in range(2)]
    for rank, shard in enumerate(shards):
        assert [indices.positions for indices in shard] == [batch[rank::2] for batch in batches]
    sampler.epoch = 1
    assert [indices.positions for indices in sampler] != batches


def test_a_row_that_is_sampled_again_is_transformed_anew():
    module, data, _ = build("encoder", method="sampled")
    seen = []
    module.encoder.register_forward_pre_hook(lambda layer, inputs: seen.append(inputs[0]))
    trainer(1, limit_val_batches=0).fit(module, data)
    assert len(torch.cat(seen).unique(dim=0)) == 128


@pytest.mark.parametrize("batch_size", [2, 3, 8])
def test_no_step_has_one_row(batch_size):
    for rows in range(2, 20):
        batches = [one.positions for one in StratifiedBatchSampler(torch.arange(rows) % 2, batch_size, Shard(), 0)]
        assert sorted(np.concatenate(batches)) == list(range(rows))
        assert min(map(len, batches)) > 1
