"""Meta tensors have no values, so any read-back to the host fails on them, as does a mix of devices."""

import pytest
import torch
from support import blobs, trainer

from bclightning import BiasCorrectedModule, Guards, ImbalancedDataModule
from bclightning.losses import class_logits, log_odds_against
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
