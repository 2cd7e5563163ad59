import copy
import math
import os
from unittest import mock

import pytest
import torch
from lightning import LightningModule
from plugin_models import TRAIN, VAL, layers, pairs
from simulated_device import DEVICE, simulated_device
from support import trainer
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader

from bclightning import BiasCorrectedLoss
from bclightning.errors import DataWarning, InputError
from bclightning.objective import bias_corrected_loss

CHEAP = ["smote", "borrowed", "bootstrap", "perturbed", "gaussian", "diagonal_gaussian", "adasyn", "borderline_smote"]


def batches(counts=(900, 100), steps=30, size=100, seed=0):
    """Unit Gaussians at the training prevalence. Class c lies 1.5 along axis c."""
    rng = torch.Generator().manual_seed(seed)
    for _ in range(steps):
        labels = torch.multinomial(torch.tensor(counts).float(), size, replacement=True, generator=rng)
        yield torch.randn(size, 4, generator=rng) + 1.5 * torch.eye(4)[labels], labels


def head_for(outputs=1):
    torch.manual_seed(0)
    return nn.Linear(4, outputs)


def losses(criterion, head, some):
    return torch.stack([torch.stack(criterion(head, *batch)).detach() for batch in some])


@pytest.mark.parametrize("counts", [(90, 10), (10, 70, 20)])
@pytest.mark.parametrize("method", ["raw", "weighted"])
def test_without_synthesis_it_is_torchs_cross_entropy(method, counts):
    labels = torch.arange(len(counts)).repeat_interleave(torch.tensor(counts))
    rows, head = torch.randn(100, 4), head_for(len(counts))
    expected = functional.cross_entropy(head(rows), labels, 1 / torch.tensor(counts) if method == "weighted" else None)
    out = BiasCorrectedLoss(counts, method=method)(head, rows, labels)
    torch.testing.assert_close((out.loss, out.delta0), (expected, torch.tensor(0.0)))


def test_bc_paper_is_the_papers_loss_on_the_rows_that_the_head_saw():
    """Of 90 and 10 rows, the rare class is raised to 30: 15 for its real rows and 15 for synthetic ones."""
    labels, head, seen = (torch.arange(100) < 10).long(), head_for(), []
    head.register_forward_hook(lambda _, inputs, output: seen.append(output[:, 0] + math.log(30 / 90)))
    out = BiasCorrectedLoss([90, 10], method="bc_paper")(head, torch.randn(100, 4), labels)
    (logits,) = seen
    real, synthetic, correction, majority = logits.split([100, 64, len(logits) - 228, 64])
    real = functional.binary_cross_entropy_with_logits(real, labels.float(), reduction="none") * (1 + labels / 2)
    groups = functional.softplus(-synthetic), functional.softplus(correction), functional.softplus(majority)
    expected = bias_corrected_loss((real.sum() / 105).expand(105), groups[0].mean().expand(15), *groups[1:])
    torch.testing.assert_close(tuple(out), tuple(expected))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("counts", "method", "generator"),
    [
        ((950, 50), "syn", "gaussian"),
        ((50, 950), "bc", "smote"),
        ((800, 60, 140), "bc", "smote"),
    ],
)
def test_the_head_learns_the_true_log_odds_of_balanced_classes(counts, method, generator):
    head, criterion = head_for(len(counts)), BiasCorrectedLoss(counts, generator, method)
    optimizer = torch.optim.Adam(head.parameters(), 0.1)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, 300)
    for batch in batches(counts, 300, 200):
        optimizer.zero_grad()
        criterion(head, *batch).loss.backward()
        optimizer.step()
        schedule.step()
    ((rows, _),) = batches([1] * len(counts), 1, 2000, seed=1)
    assert (head(rows).softmax(1) - (1.5 * rows[:, : len(counts)]).softmax(1)).abs().mean() < 0.03


def test_delta0_measures_a_generator_that_is_too_narrow():
    """The loss is convex, so rows shrunk to their centroid have less of it than real ones."""
    head = nn.Linear(4, 1).requires_grad_(False)
    head.weight.fill_(1), head.bias.zero_()
    fair, narrow = (
        losses(BiasCorrectedLoss([900, 100], "bootstrap", rho=rho), head, batches(steps=200))[:, 1].mean()
        for rho in (1.0, 0.01)
    )
    logits = 1.5 + 2 * torch.randn(200_000) - math.log(3)
    assert abs(fair) < 0.06
    assert abs(narrow - (functional.softplus(logits).mean() - functional.softplus(logits.mean()))) < 0.06


@pytest.mark.parametrize("generator", CHEAP)
def test_every_cheap_generator_trains_the_backbone_from_the_first_step(generator):
    (backbone, head), criterion = layers(plain=True), BiasCorrectedLoss([980, 20], generator)
    some = list(batches((980, 20), steps=40, size=16))
    assert not some[0][1].any()
    for rows, labels in some:
        backbone.zero_grad()
        out = criterion(head, backbone(rows), labels)
        out.loss.backward()
        assert 0 < backbone[0].weight.grad.abs().sum() < math.inf
    assert out.delta0 != 0


@pytest.mark.slow
def test_a_network_that_could_tell_synthetic_rows_from_real_ones_does_not_run_away():
    backbone, head = layers(plain=True)[0], nn.Sequential(nn.Linear(16, 64), nn.ReLU(), nn.Linear(64, 1))
    criterion = BiasCorrectedLoss([900, 100], rho=0.3)
    optimizer, values = torch.optim.Adam([*backbone.parameters(), *head.parameters()], 0.01), []
    for rows, labels in batches(steps=500):
        optimizer.zero_grad()
        values.append(criterion(head, backbone(rows), labels).loss)
        values[-1].backward()
        optimizer.step()
    ((rows, labels),) = batches((1, 1), 1, 2000, seed=1)
    assert min(values) > 0
    assert functional.binary_cross_entropy_with_logits(head(backbone(rows))[:, 0], labels.float()) < 0.45


@pytest.mark.parametrize("cut", [0, 1, 12])
def test_a_stored_bank_goes_on_as_if_nothing_had_happened(cut, tmp_path):
    head, some, first, second = head_for(), list(batches()), *(BiasCorrectedLoss([900, 100]) for _ in "12")
    for batch in some[:cut]:
        first(head, *batch)
    torch.save(first.state_dict(), tmp_path / "loss.pt")
    second.load_state_dict(torch.load(tmp_path / "loss.pt", weights_only=True))
    copied, stream = copy.deepcopy(first), torch.get_rng_state()
    expected = losses(first, head, some[cut:])
    assert torch.equal(losses(second, head, some[cut:]), expected)
    assert torch.equal(losses(copied, head, some[cut:]), expected)
    assert torch.equal(torch.get_rng_state(), stream)


@pytest.mark.parametrize("way", ["eval", "no_grad", "inference_mode"])
def test_validation_leaves_the_bank_alone_and_gives_the_class_weighted_loss(way):
    head, criterion, (*some, last) = head_for(), BiasCorrectedLoss([900, 100]), batches(steps=5)
    losses(criterion, head, some)
    before = criterion.bank_state()
    criterion.train(way != "eval")
    with torch.enable_grad() if way == "eval" else getattr(torch, way)():
        found = criterion(lambda rows: head(rows), *last).loss
    torch.testing.assert_close(criterion.bank_state(), before)
    assert found.item() == pytest.approx(BiasCorrectedLoss([900, 100], method="weighted")(head, *last).loss.item())


def test_the_bank_follows_to_and_stays_in_float32_under_autocast():
    backbone, head = layers(plain=True)

    def run(criterion):
        return losses(criterion, head, ((backbone(rows), labels) for rows, labels in batches(steps=10)))

    expected, criterion = run(BiasCorrectedLoss([900, 100], "bootstrap")), BiasCorrectedLoss([900, 100], "bootstrap")
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(run(criterion), expected, atol=0.01, rtol=0)
    assert criterion.bank.rows.dtype == torch.float32
    assert criterion.double().bank.rows.dtype == torch.float64


@pytest.mark.parametrize("generator", CHEAP)
def test_an_accelerator_without_float64_gives_the_hosts_losses(generator):
    def run(device):
        head, criterion = head_for(), BiasCorrectedLoss([900, 100], generator)
        first, *later = batches(steps=3)
        criterion(head, *first)
        moved = [(rows.to(device), labels.to(device)) for rows, labels in later]
        return losses(criterion.to(device), head.to(device), moved).cpu()

    with simulated_device(float64=False):
        found = run(DEVICE)
    torch.testing.assert_close(found, run("cpu"), atol=1e-4, rtol=0)


def test_an_overflowing_row_stays_out_of_the_bank():
    head, criterion, ((rows, labels), *later) = head_for(), BiasCorrectedLoss([900, 100]), batches(steps=10)
    criterion(head, rows.index_fill(0, labels.nonzero()[0], math.inf), labels)
    assert losses(criterion, head, later).isfinite().all()


class Users(LightningModule):
    def __init__(self):
        super().__init__()
        self.backbone, self.head = layers(plain=True)
        self.criterion = BiasCorrectedLoss(pairs(TRAIN).tensors[1].bincount())

    def training_step(self, batch):
        return self.criterion(self.head, self.backbone(batch[0]), batch[1]).loss

    def validation_step(self, batch):
        self.training_step(batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.3)


def fitted(epochs=3, ranks=1, resume=None, **options):
    module, runner = Users(), trainer(epochs, accumulate_grad_batches=2, use_distributed_sampler=False, **options)

    def loader():
        return DataLoader(pairs(TRAIN), 32 // ranks, sampler=range(module.global_rank, 128, ranks))

    module.train_dataloader, module.val_dataloader = loader, lambda: DataLoader(pairs(VAL), 32)
    with mock.patch.dict(os.environ):
        runner.fit(module, ckpt_path=resume)
    return module.state_dict() | module.criterion.bank_state(), runner


def test_a_users_module_resumes_from_its_checkpoint(tmp_path):
    fitted(1)[1].save_checkpoint(tmp_path / "first.ckpt")
    torch.testing.assert_close(fitted(resume=tmp_path / "first.ckpt")[0], fitted()[0])


@pytest.mark.slow
def test_two_ranks_keep_one_bank_and_train_as_one_does():
    torch.testing.assert_close(fitted(ranks=2, devices=2, strategy="ddp_fork")[0], fitted()[0], atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"class_counts": [100]}, "two or more classes"),
        ({"class_counts": [100, 0]}, "at least 1"),
        ({"class_counts": [0.9, 0.1]}, "number of training rows"),
        ({"method": "auto"}, "auto"),
        ({"generator": "diffusion"}, "too slow"),
        ({"strength": -1}, "0 or more"),
        ({"synthetic_share": 1}, "below 1"),
    ],
)
def test_wrong_settings_are_refused(options, remedy):
    with pytest.raises(InputError, match=remedy):
        BiasCorrectedLoss(**{"class_counts": [90, 10]} | options)


@pytest.mark.parametrize(
    ("outputs", "rows", "labels", "remedy"),
    [
        (1, torch.ones(2, 4), [0, -1], "drop unlabelled"),
        (1, torch.ones(2, 4), [0, 0.5], "whole numbers"),
        (1, torch.ones(2, 4), [[0, 1], [1, 0]], "not one-hot"),
        (1, torch.ones(2, 4).long(), [0, 1], "backbone's output"),
        (3, torch.ones(2, 4), [0, 1], "Return logits"),
    ],
)
def test_wrong_batches_are_refused(outputs, rows, labels, remedy):
    with pytest.raises(InputError, match=remedy):
        BiasCorrectedLoss([90, 10])(head_for(outputs), rows, labels)


def test_a_head_that_gives_probabilities_is_refused():
    with pytest.raises(InputError, match="ends in a Sigmoid"):
        BiasCorrectedLoss([900, 100])(nn.Sequential(head_for(), nn.Sigmoid()), *next(batches()))


def test_with_many_classes_it_names_its_cost_and_the_loss_on_logits():
    with pytest.warns(DataWarning, match="99 rare classes.*BiasCorrectedCrossEntropy"):
        BiasCorrectedLoss(range(10, 110))
