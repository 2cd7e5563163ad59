import numpy as np
import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

from bclightning import Guards
from bclightning.errors import InputError
from bclightning.objective import Objective, bias_corrected_loss, class_logits, log_odds_against, sample_losses


def test_loss_and_gradient_equal_the_papers_equations():
    rng = np.random.default_rng(0)
    rows = [rng.normal(size=(count, 3)) for count in (30, 17, 11, 23)]
    labels = [rng.integers(2, size=30), np.ones(17), np.zeros(11), np.zeros(23)]
    w = rng.normal(size=3)
    p = [1 / (1 + np.exp(-x @ w)) for x in rows]
    losses = [-y * np.log(f) - (1 - y) * np.log(1 - f) for f, y in zip(p, labels, strict=True)]
    slopes = [(f - y)[:, None] * x for f, y, x in zip(p, labels, rows, strict=True)]

    def equation(real, minority, correction, majority):
        return (real.sum(0) + 17 * (minority.mean(0) + correction.mean(0) - majority.mean(0))) / (30 + 17)

    weight = torch.tensor(w, requires_grad=True)
    pairs = zip(map(torch.tensor, rows), map(torch.tensor, labels), strict=True)
    result = bias_corrected_loss(*(sample_losses(class_logits(x @ weight), y.long()) for x, y in pairs))
    result.loss.backward()
    assert result.loss.item() == pytest.approx(equation(*losses))
    assert result.delta0.item() == pytest.approx(losses[2].mean() - losses[3].mean())
    np.testing.assert_allclose(weight.grad, equation(*slopes))


def test_one_logit_is_binary_cross_entropy_even_when_extreme():
    logits, labels = torch.tensor([-500.0, -2, 0.3, 500]), torch.tensor([1, 0, 1, 0])
    expected = binary_cross_entropy_with_logits(logits, labels.float(), reduction="none")
    torch.testing.assert_close(sample_losses(class_logits(logits), labels), expected)


@pytest.mark.parametrize("classes", [2, 5])
def test_the_training_loops_form_of_the_objective_is_the_public_one(classes):
    logits, labels, sizes = 5 * torch.randn(40, classes), torch.randint(classes, (40,)), (12, 9, 8, 11)
    objective = Objective((12,), (9,), strength=1.0)
    value = objective(objective.mean_losses(log_odds_against(logits, labels), sizes))
    torch.testing.assert_close(value, bias_corrected_loss(*sample_losses(logits, labels).split(sizes)).loss)


def test_aligned_delta0_does_not_depend_on_where_the_majority_lies():
    odds, objective = torch.randn(40), Objective((10,), (10,), strength=1.0, align=True)
    moved = odds - 7 * (torch.arange(40) >= 20)
    torch.testing.assert_close(objective.mean_losses(moved, [10] * 4), objective.mean_losses(odds, [10] * 4))


def test_the_cap_bounds_what_synthetic_majority_rows_can_take_off():
    ones, huge = torch.ones(5), torch.full((5,), 1e6)
    result = bias_corrected_loss(ones, ones, 0 * ones, huge, loss_cap=4)
    assert result.loss == (1 + 1 - 4) / 2
    assert result.delta0 == -1e6


def test_a_negative_surrogate_is_reflected_and_its_gradient_reversed():
    majority = torch.full((5,), 3.0, requires_grad=True)
    result = bias_corrected_loss(torch.ones(5), torch.ones(5), torch.zeros(5), majority, non_negative=True)
    result.loss.backward()
    assert result.loss == (1 + abs(1 - 3)) / 2
    assert (majority.grad > 0).all()


def test_strength_zero_is_the_mean_over_real_and_synthetic_rows():
    groups = torch.rand(4, 9)
    torch.testing.assert_close(bias_corrected_loss(*groups, strength=0).loss, groups[:2].mean())


def test_reduced_losses_are_refused():
    with pytest.raises(InputError, match="reduction='none'"):
        bias_corrected_loss(torch.ones(3), torch.ones(3), torch.tensor(1.0), torch.ones(3))


@pytest.mark.parametrize(
    "wrong", [{"max_blocks": 0}, {"loss_cap": 0}, {"strengths": []}, {"margin": -1}, {"training_margin": -1}]
)
def test_guards_name_the_wrong_setting(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        Guards(**wrong)
