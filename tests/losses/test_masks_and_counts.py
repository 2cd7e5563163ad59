"""Masked logits, batches of changing size, and labels that are easily miscounted."""

import warnings
from collections import Counter

import pytest
import torch
from torch.utils.data import DataLoader

from bclightning import BiasCorrectedBCE, BiasCorrectedCrossEntropy, count_labels
from bclightning.errors import InputError
from bclightning.losses import FocalLoss

LABELS = torch.arange(64) % 3


def masked(value):
    """Well fitted logits, with the last class masked in the first rows that are not of it."""
    logits = 6 * torch.eye(3)[LABELS] + torch.randn(64, 3, generator=torch.Generator().manual_seed(0))
    logits[(LABELS != 2) & (torch.arange(64) < 30), 2] = value
    return logits.requires_grad_()


def test_a_finite_mask_does_not_inflate_the_correction():
    losses = []
    for value in (-torch.inf, -1e4, torch.finfo().min):
        torch.manual_seed(0)
        losses.append(BiasCorrectedCrossEntropy([900, 90, 10])(masked(value), LABELS).item())
    # Where both rows of a pair have a finite mask, their difference cannot show it.
    assert losses[1:] == pytest.approx([losses[0]] * 2, rel=0.1)


def test_a_masked_negative_is_no_spread_of_its_class():
    targets = (LABELS == 0).float()
    logits = (12 * targets - 6 + torch.linspace(-1, 1, 64)).requires_grad_()
    criterion = BiasCorrectedBCE(10, 1000, reduction="sum")
    without = criterion(logits[:-2], targets[:-2])
    assert criterion(logits[:-1].masked_fill(torch.arange(63) == 62, -1e4), targets[:-1]).item() == pytest.approx(
        without.item(),
        rel=1e-3,  # one more row without an error opens the gate a little
    )


def test_focal_loss_has_finite_gradients_beside_a_masked_class():
    logits = masked(-torch.inf)
    FocalLoss([900, 90, 10])(logits, LABELS).backward()
    assert logits.grad.isfinite().all()


def test_one_row_needs_no_batch_axis():
    logits = torch.tensor([1.0, -1.0, 0.5])
    classes = BiasCorrectedCrossEntropy([900, 90, 10])
    assert classes(logits, torch.tensor(1)) == classes(logits[None], torch.tensor([1]))
    labels = BiasCorrectedBCE([90, 10, 5], 1000)
    assert labels(logits, torch.eye(3)[0]) == labels(logits[None], torch.eye(3)[:1])


def test_logit_adjustment_leaves_the_random_stream_alone():
    state = torch.get_rng_state()
    BiasCorrectedCrossEntropy([9, 1], strength=0)(torch.zeros(5000, 2, requires_grad=True), torch.arange(5000) % 2)
    assert torch.get_rng_state().equal(state)


def test_an_ignored_class_among_the_counts_contradicts_nothing():
    labels = torch.tensor([0] * 54 + [1] * 8 + [2] * 2)
    criterion = BiasCorrectedCrossEntropy(100 * labels.bincount(), ignore_index=0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(64):
            criterion(torch.zeros(64, 3, requires_grad=True), labels)
    assert not caught


@pytest.mark.slow
def test_batches_of_many_sizes_share_a_compiled_graph():
    torch.compiler.reset()
    criterion = BiasCorrectedCrossEntropy([900, 90, 10])
    compiled = torch.compile(criterion, fullgraph=True, backend="eager")
    for rows in range(3000, 30_000, 2500):
        assert compiled(torch.randn(rows, 3, requires_grad=True), torch.arange(rows) % 3).isfinite()


def test_labels_are_counted_as_they_are_meant_or_refused():
    with pytest.raises(InputError, match="one-hot"):
        count_labels(torch.eye(3)[LABELS])
    with pytest.raises(InputError, match="positives"):
        BiasCorrectedBCE(Counter(cat=50, dog=7), 1000)
    positives, rows = count_labels(torch.eye(4).expand(10, 4, 4), 1, multilabel=True)
    assert (positives.tolist(), rows.tolist()) == ([40], [160])
    batched = DataLoader([(torch.zeros(8), torch.ones(8, 3))] * 2, batch_size=None)
    assert count_labels(batched, multilabel=True)[0].tolist() == [16] * 3
