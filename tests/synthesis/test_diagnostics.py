from unittest import mock

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from bclightning import diagnostics
from bclightning.objective import class_logits
from bclightning.rows import Rows
from bclightning.synthesis.augmentation import Augmentation, Synthesis


def measure(seed):
    """Mirrored classes N(±1, 1), the logit 2x, and bootstrap rows shrunk by half: Δ₁ = Δ₀."""
    labels = torch.tensor([0] * 3000 + [1] * 400)
    rows = np.random.default_rng(seed).normal(2 * labels.numpy()[:, None] - 1.0)
    data = Augmentation(Rows(rows), labels, [0, 1], Synthesis("bootstrap", rho=0.5), seed)
    sides = diagnostics.majority_comparisons(data, None, 2000), diagnostics.minority_comparisons(data, 2000)
    return diagnostics.diagnose(lambda x: class_logits(2 * x), *sides, cap=4)


def test_both_discrepancies_estimate_the_true_bias_and_their_gap_is_within_the_bound():
    def risk(sd):
        return integrate.quad(lambda x: np.logaddexp(0, -2 * x) * stats.norm.pdf(x, 1, sd), -12, 12)[0]

    runs = [measure(seed) for seed in range(20)]
    for name in ("delta0", "delta1"):
        values, errors = (np.array([run[key] for run in runs]) for key in (name, f"{name}_se"))
        assert values.mean() == pytest.approx(risk(1) - risk(0.5), abs=3 * stats.sem(values))
        assert 0.4 < values.std() / errors.mean() < 1.6
    assert all(abs(run["capped_gap"]) < run["gap_bound"] for run in runs)


def test_the_bound_is_the_sum_of_four_hoeffding_deviations():
    deviation = diagnostics.transfer_bound([500] * 4, cap=3, alpha=0.1) / 4
    assert 4 * 2 * np.exp(-2 * 500 * deviation**2 / 3**2) == pytest.approx(0.1)


def test_copies_of_a_rare_row_stay_in_one_fold_and_count_once():
    rare = np.random.default_rng(0).normal(size=(12, 1))
    units = torch.cat([torch.arange(12, 212), torch.arange(12).repeat(5)])
    rows = np.r_[np.zeros((200, 1)), np.tile(rare, (5, 1))]
    data = Augmentation(Rows(rows), (units < 12).long(), [0, 1], Synthesis("bootstrap"), seed=0)
    with mock.patch.object(data, "fit_source", wraps=data.fit_source) as fitted:
        pairs = diagnostics.minority_comparisons(data, 20_000, units)
    folds = [call.args[1] for call in fitted.call_args_list if call.args[2].startswith("fold")]
    assert len(folds) == 5
    assert all(set(units[kept].bincount().tolist()) == {0, 5} for kept in folds)
    error = diagnostics.discrepancy(class_logits, pairs).std_error
    assert error == pytest.approx(stats.sem(np.logaddexp(0, -rare[:, 0])), rel=0.02)
