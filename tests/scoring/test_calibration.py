import numpy as np
import pytest
import torch
from scipy import optimize

from bclightning.objective import class_logits
from bclightning.scoring.calibration import Calibration, fit_calibration


def drawn(counts, seed=0):
    """Gaussian classes, with their true logits for balanced classes."""
    labels = torch.arange(len(counts)).repeat_interleave(torch.tensor(counts))
    noise = torch.randn(len(labels), len(counts), generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    return noise + torch.eye(len(counts))[labels], labels


@pytest.mark.parametrize("counts", [(20_000, 3000), (20_000, 3000, 5000)])
def test_a_known_distortion_is_undone_for_balanced_classes(counts):
    logits, labels = drawn(counts)
    true = Calibration(0.25, (0.0, 1.0, -0.5)[: len(counts)])
    found = fit_calibration(true.undo(logits), labels)
    np.testing.assert_allclose([found.scale, *found.offsets], [true.scale, *true.offsets], rtol=0.07)
    torch.testing.assert_close(found.undo(found.apply(logits)), logits)


@pytest.mark.parametrize("factor", [0.01, 1, 300, -2])
def test_the_result_is_scipys_minimum_of_the_penalised_loss(factor):
    logits, labels = drawn((90, 10))
    z, y = factor * (logits[:, 1] - logits[:, 0]).numpy(), labels.numpy()

    def value(point):
        losses = np.logaddexp(0, (1 - 2 * y) * (np.exp(point[0]) * z + point[1]))
        return (losses[y == 0].mean() + losses[y == 1].mean()) / 2 + 0.3 / 10 * (point[0] ** 2 + point[1] ** 2 / 4)

    found = fit_calibration(class_logits(torch.from_numpy(z)), labels)
    expected = optimize.minimize(value, [0, 0], method="Nelder-Mead", tol=1e-9).x
    np.testing.assert_allclose([np.log(found.scale), found.offsets[1]], expected, atol=1e-3)


def test_rows_of_no_weight_do_not_count():
    logits, labels = drawn((90, 30))
    kept = torch.arange(120) % 3 > 0
    weighted, dropped = fit_calibration(logits, labels, 7.0 * kept), fit_calibration(logits[kept], labels[kept])
    assert (weighted.scale, *weighted.offsets) == pytest.approx((dropped.scale, *dropped.offsets))


def test_absent_classes_teach_nothing():
    logits, labels = drawn((60, 0, 20))
    found, pair = fit_calibration(logits, labels), fit_calibration(logits[:, ::2], labels // 2)
    assert (found.scale, *found.offsets) == pytest.approx((pair.scale, 0, pair.offsets[1] / 2, pair.offsets[1]))
    assert fit_calibration(logits[:60], labels[:60]) == Calibration()
