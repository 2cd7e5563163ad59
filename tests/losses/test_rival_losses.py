import pytest
import torch
from torch.nn import functional
from torchvision.ops import sigmoid_focal_loss

from bclightning.errors import InputError
from bclightning.losses import ClassWeightedCrossEntropy, FocalLoss, make_criterion

COUNTS = torch.tensor([70, 20, 10])
LABELS = torch.arange(3).repeat_interleave(COUNTS)


def test_class_weights_are_torchs_over_the_whole_training_set():
    logits = torch.randn(100, 3)
    expected = functional.cross_entropy(logits, LABELS, 1 / COUNTS)
    criterion = ClassWeightedCrossEntropy(COUNTS)
    padded = functional.pad(logits.T, (0, 5))[None], functional.pad(LABELS, (0, 5), value=-100)[None]
    for arguments in ((logits, LABELS), (logits, functional.one_hot(LABELS).float()), padded):
        torch.testing.assert_close(criterion(*arguments), expected)


def test_focal_loss_of_two_classes_is_torchvisions():
    logit = 3 * torch.randn(100)
    labels = (LABELS == 2).long()
    expected = sigmoid_focal_loss(logit, labels.float(), alpha=0.9) * 50 / 9
    found = FocalLoss([90, 10], reduction="none")(functional.pad(logit[:, None], (1, 0)), labels)
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("gamma", [0, 0.5, 2])
def test_focal_loss_has_a_gradient_at_certainty(gamma):
    logits = torch.tensor([[6e4, -6e4]] * 2, dtype=torch.float16, requires_grad=True)
    FocalLoss([90, 10], gamma)(logits, torch.tensor([0, 1])).backward()
    assert logits.grad.isfinite().all()


@pytest.mark.parametrize("method", ["raw", "weighted", "adjusted", "focal"])
def test_without_evidence_a_method_is_at_rest_at_balanced_odds_and_raw_at_the_prevalence(method):
    bias = (COUNTS.log() if method == "raw" else torch.zeros(3)).requires_grad_()
    make_criterion(method, COUNTS)(bias.expand(100, 3), LABELS).backward()
    torch.testing.assert_close(bias.grad, torch.zeros(3))


def test_without_evidence_the_correction_leaves_nearly_balanced_odds():
    """Logits that are all alike misclassify no row, and yet have memorised none."""
    criterion = make_criterion("bc_logits", COUNTS)
    bias = torch.zeros(3, requires_grad=True)
    optimizer = torch.optim.SGD([bias], lr=2)
    for _ in range(200):
        optimizer.zero_grad()
        criterion(bias.expand(100, 3), LABELS).backward()
        optimizer.step()
    torch.testing.assert_close(bias.softmax(0), torch.full((3,), 1 / 3), atol=0.02, rtol=0)


def test_a_method_that_needs_more_than_logits_has_no_criterion():
    with pytest.raises(InputError, match="not offered here"):
        make_criterion("bc", COUNTS)
