"""Meta tensors have no values, so any read-back to the host fails on them, as does a mix of devices."""

import math
import os
from functools import partial
from unittest import mock

import pytest
import torch
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.strategies import DeepSpeedStrategy, FSDPStrategy
from plugin_models import arrays, build, validation_loss
from simulated_device import simulated_device
from support import blobs, trainer

from bclightning import BiasCorrectedModule, Guards, ImbalancedDataModule
from bclightning.errors import InputError, RunawayWarning
from bclightning.generators import Bootstrap
from bclightning.objective import class_logits, log_odds_against
from bclightning.rows import Rows
from bclightning.synthesis.augmentation import Augmentation, Synthesis
from bclightning.synthesis.batches import Batches

X, Y = blobs()
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.mark.parametrize("generator", ["smote", "bootstrap", "perturbed", "gaussian", "diagonal_gaussian"])
def test_a_step_stays_on_the_device(generator):
    synthesis = Synthesis(generator, rho=0.5, one_hot_groups=[[2, 3]])
    data = Augmentation(Rows(X).to(torch.device("meta")), torch.tensor(Y), [0, 1], synthesis, seed=0)
    batch, objective = Batches(data, "bc", Guards(), 64).batch(1, 2), data.objective("bc", 1.0, Guards())
    network = torch.nn.Linear(4, 1, device="meta")
    odds = log_odds_against(class_logits(network(batch.inputs)), batch.labels)
    objective(objective.mean_losses(odds, batch.sizes)).backward()
    assert all(tensor.is_meta for tensor in (network.weight.grad, batch.labels))


@pytest.mark.parametrize(
    ("way", "method"), [("arrays", "bc"), ("encoder", "bc"), ("datasets", "syn"), ("arrays", "bc_logits")]
)
@pytest.mark.slow
def test_a_device_without_float64_trains_and_tests_as_the_host_does(way, method):
    def tested(**options):
        module, data, _ = build(way, plain=True, method=method)
        runner = trainer(1, **options)
        runner.fit(module, data)
        return runner.test(module, data, verbose=False)[0]

    with simulated_device(float64=False) as strategy:
        found = tested(strategy=strategy, accelerator="auto")
    assert found == pytest.approx(tested(), abs=1e-4)


def float16(epochs, **options):
    return trainer(epochs, plugins=[MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", 16.0))], **options)


def overflow(layer, steps):
    calls = []

    def hook(hooked, inputs, output):
        calls.extend([None] * (hooked is layer and layer.training))
        return output * torch.inf if layer.training and len(calls) in steps else output

    layer.register_forward_hook(hook)


@pytest.mark.parametrize(("way", "method"), [("arrays", "bc"), ("encoder", "bc"), ("encoder", "bc_logits")])
def test_an_overflow_costs_one_step_and_spares_batch_norm(way, method):
    module, data, own = build(way, method=method, optimizer=partial(torch.optim.AdamW, fused=True))
    overflow(own[0][0], {2})
    float16(3, gradient_clip_val=1.0).fit(module, data)
    assert (len(module.history), module.runaway) == (3, False)
    assert all(0 < epoch["train/loss"] < 2 for epoch in module.history)
    assert all(math.isfinite(epoch["train/delta0"]) for epoch in module.history)
    assert validation_loss(own) < 0.6


def test_endless_overflows_end_training():
    module, data, own = build("encoder")
    overflow(own[0][0], range(5, 99))
    with pytest.warns(RunawayWarning, match="not finite"):
        float16(20).fit(module, data)
    assert len(module.history) == 6


@pytest.mark.parametrize("kind", [FSDPStrategy, DeepSpeedStrategy])
def test_sharded_strategies_are_refused(kind):
    module = BiasCorrectedModule(torch.nn.Linear(4, 1))
    module.trainer = mock.Mock(strategy=mock.Mock(kind))
    with pytest.raises(InputError, match="Use strategy='ddp'"):
        module.setup("fit")


class Unequal(Bootstrap):
    """Keeps one row fewer on each further rank."""

    def _fit(self, rows, context):
        super()._fit(rows[int(os.environ.get("LOCAL_RANK", 0)) :], context)


@pytest.mark.slow
def test_ranks_whose_generators_differ_in_shape_train_as_one():
    def trained(**options):
        module, _, own = build("arrays", plain=True)
        with mock.patch.dict(os.environ):
            trainer(2, **options).fit(module, arrays(generator=Unequal()))
        return own.state_dict()

    torch.testing.assert_close(trained(devices=2, strategy="ddp_fork"), trained(), rtol=1e-3, atol=1e-4)


@needs_gpu
@pytest.mark.parametrize("precision", ["32-true", "16-mixed"])
@pytest.mark.parametrize("devices", [1, 2])
def test_training_on_gpus(precision, devices):
    if devices > torch.cuda.device_count():
        pytest.skip("needs two GPUs")
    module, data = BiasCorrectedModule(torch.nn.Linear(4, 1), lr=0.05), ImbalancedDataModule(X, Y, batch_size=64)
    strategy = "ddp_spawn" if devices > 1 else "auto"
    trainer(15, accelerator="cuda", devices=devices, strategy=strategy, precision=precision).fit(module, data)
    assert trainer().test(module, data, verbose=False)[0]["test/balanced_bce"] < 0.6
