"""Weights against closed forms, and against leaving rows out."""

import numpy as np
import pytest
import torch
from support import blobs

from bclightning import Guards
from bclightning.errors import DataWarning, InputError
from bclightning.methods import OBJECTIVES
from bclightning.objective import class_logits, log_odds_against
from bclightning.rows import Rows
from bclightning.synthesis.augmentation import Augmentation, Synthesis
from bclightning.synthesis.batches import Batches

X, Y = map(torch.tensor, blobs(205, 12))
W = torch.tensor([0.9, -0.4, 0.7, 0.2], dtype=torch.float64)
WEIGHTS = torch.where(X[:, 0] > 0.5, 6.0, 1.0).double()


def augmentation(weights=WEIGHTS, rows=X, labels=Y, **synthesis):
    return Augmentation(Rows(rows, torch.float64), labels, [0, 1], Synthesis(**synthesis), seed=0, weights=weights)


def mean_loss(positions, label, rho=1.0):
    centroid = torch.tensor(np.average(X[label == Y], 0, WEIGHTS[label == Y]))
    rows = (1 - rho) * centroid + rho * X[positions]
    return np.average(torch.nn.functional.softplus((1 - 2 * label) * rows @ W), weights=WEIGHTS[positions])


@pytest.mark.parametrize("batch_size", [16, None])
@pytest.mark.parametrize("method", OBJECTIVES)
def test_the_mean_batch_loss_is_the_weighted_objective(method, batch_size):
    guards = Guards(align=False, loss_cap=None, non_negative=False, max_blocks=3)
    data = augmentation(generator="bootstrap", rho=0.3)
    masses = [float(WEIGHTS[c == Y].sum() / WEIGHTS.mean()) for c in (0, 1)]
    added, real = round(masses[0] - masses[1]), [mean_loss(c == Y, c) for c in (0, 1)]
    blocks = data.blocks(1, guards.blocks_for(method))
    sets = [torch.isin(X[:, 0].double(), block.source.generator.rows[:, 0]) for block in blocks]
    delta0 = np.mean(
        [mean_loss(b.correction_rows, 0) - mean_loss(s, 0, 0.3) for b, s in zip(blocks, sets, strict=True)]
    )
    filled = np.dot(masses, real) + added * (mean_loss(Y == 1, 1, 0.3) + ("bc" in method) * delta0)
    expected = {"raw": np.dot(masses, real) / 217, "weighted": np.mean(real)}.get(method, filled / (217 + added))

    batches, objective = Batches(data, method, guards, batch_size), data.objective(method, "bc" in method, guards)
    values = []
    for batch in (batches.batch(epoch, step) for epoch in range(40) for step in range(len(batches))):
        odds = log_odds_against(class_logits(batch.inputs @ W), batch.labels)
        values.append(objective(objective.mean_losses(odds, batch.sizes, batch.shares)).item())
    assert np.mean(values) == pytest.approx(expected, abs=1e-6 + 3 * np.std(values) / len(values) ** 0.5)
    assert data.class_weights("raw") == pytest.approx(masses)


@pytest.mark.parametrize("generator", ["smote", "adasyn", "borrowed"])
@pytest.mark.parametrize("weights", [WEIGHTS, torch.ones(217)], ids=["uneven", "even"])
def test_rows_of_weight_zero_and_the_weights_scale_change_nothing(generator, weights):
    kept = torch.arange(217) % 5 > 0
    zeroed = augmentation(1e3 * weights * kept, torch.where(kept[:, None], X, 1e6), generator=generator, rho=0.5)
    without = augmentation(weights[kept], X[kept], Y[kept], generator=generator, rho=0.5)
    torch.testing.assert_close(*(Batches(data, "bc", Guards(), 50).batch(1, 2) for data in (zeroed, without)))
    assert zeroed.class_weights("bc") == pytest.approx(without.class_weights("bc"))


def test_equal_weights_are_no_weights():
    even, plain = (Batches(augmentation(w), "bc", Guards()).batch(0, 0) for w in (np.full(217, 0.3), None))
    assert even.shares is None
    assert torch.equal(even.inputs, plain.inputs)


def test_every_rank_has_the_shares_of_the_whole_batch():
    batches = Batches(augmentation(), "bc", Guards(), 20)
    assert torch.equal(batches.batch(0, 0, 1, 3).shares, batches.batch(0, 0).shares)


def test_lenders_count_by_their_weight():
    weights = torch.where((Y == 0) & (X[:, 0].abs() > 0.5), 1e-6, 1.0)
    assert augmentation(weights, generator="borrowed").minority_source(1).generator.lent[:, 0].abs().max() < 0.6


def test_a_class_that_is_rare_by_weight_alone_is_filled_up_and_corrected():
    labels = torch.arange(200) % 2
    data = augmentation(1 + 8 * labels, X[:200], labels)
    assert data.class_weights("bc") == pytest.approx([180, 180])
    assert len(Batches(data, "bc", Guards()).batch(0, 0).sizes) == 5


def test_weights_that_already_balance_the_classes_leave_nothing_to_generate():
    with pytest.warns(DataWarning, match="weigh as much as the largest"):
        assert not augmentation(1 + 99 * Y).objective("syn", 0, Guards()).synthetic_counts


@pytest.mark.parametrize(
    ("weights", "message"),
    [(WEIGHTS[1:], r"shape \(216,\)"), (-WEIGHTS, "negative"), (0 * Y, "All 217"), (1 - Y, "class '1' has a weight")],
)
def test_bad_weights_are_explained(weights, message):
    with pytest.raises(InputError, match=message):
        augmentation(weights)
