import numpy as np
import pytest
import torch
from scipy import special

from bclightning import calibrate
from bclightning.errors import InputError


def drawn(rows, seed):
    """Balanced classes, and their true log odds."""
    y = np.arange(rows) % 2
    return 2 * (np.random.default_rng(seed).normal(size=rows) + 2 * y - 1), y


def test_overconfident_logits_become_the_true_risks_and_meet_a_recall():
    true, y = drawn(20_000, 0)
    calibrator = calibrate(3 * true + 1, y, prevalence=0.02, decision={"recall": 0.9})
    new, labels = drawn(20_000, 1)
    risks = calibrator.risks(3 * new + 1)
    np.testing.assert_allclose(special.logit(risks), new + special.logit(0.02), atol=0.05, rtol=0.08)
    assert calibrator.predict(3 * new + 1)[labels == 1].mean() == pytest.approx(0.9, abs=0.02)
    np.testing.assert_array_equal(calibrator.predict(3 * new + 1), risks > calibrator.threshold)


def test_either_class_can_be_the_positive_one_in_any_shape():
    logits, y = drawn(200, 0)
    aim = {"prevalence": 0.1, "decision": {"recall": 0.8}}
    single = calibrate(logits[:, None], y, **aim)
    columns = torch.tensor(np.c_[logits, 0 * logits], requires_grad=True)
    swapped = calibrate(columns, torch.tensor(1 - y), positive=0, **aim)
    torch.testing.assert_close(swapped.risks(columns)[:, :1].numpy(), single.risks(logits[:, None]))
    np.testing.assert_array_equal(1 - swapped.predict(columns), single.predict(logits))


def test_the_risks_of_many_classes_average_to_their_shares():
    y = torch.arange(3).repeat_interleave(torch.tensor([6000, 1500, 500]))
    logits = 4 * (torch.randn(len(y), 3, generator=torch.Generator().manual_seed(0)) + torch.eye(3)[y])
    assert calibrate(logits, y).risks(logits).mean(0).tolist() == pytest.approx([0.75, 0.1875, 0.0625], abs=0.015)
    with pytest.raises(InputError, match="need two classes"):
        calibrate(logits, y, decision={"recall": 0.9})
    with pytest.raises(InputError, match="from 0 to 2"):
        calibrate(logits, y + 1)
