import numpy as np
import pytest
import torch
from support import blobs

from bclightning import Guards
from bclightning.methods import OBJECTIVES
from bclightning.objective import class_logits, log_odds_against
from bclightning.rows import Rows
from bclightning.synthesis.augmentation import Augmentation, Synthesis
from bclightning.synthesis.batches import Batches

X, Y = map(torch.tensor, blobs(205, 12))
W = torch.tensor([0.9, -0.4, 0.7, 0.2], dtype=torch.float64)


def augmentation(rows=X, labels=Y, **synthesis):
    return Augmentation(Rows(rows, torch.float64), labels, [0, 1], Synthesis(**synthesis), seed=0)


def loss(rows, label):
    return torch.nn.functional.softplus((1 - 2 * label) * rows @ W)


def groups(batch):
    return batch.inputs.split(batch.sizes)


@pytest.mark.parametrize("method", OBJECTIVES)
def test_the_mean_batch_loss_is_the_whole_objective(method):
    """With bootstrap rows shrunk by rho, the expected objective has a closed form."""
    guards = Guards(align=False, loss_cap=None, non_negative=False)
    data = augmentation(generator="bootstrap", rho=0.3)
    majority, minority = X[Y == 0], X[Y == 1]

    def shrunk(rows, label):
        return loss(0.7 * X[label == Y].mean(0) + 0.3 * rows, label).mean()

    blocks = data.blocks(1, guards.blocks_for(method))
    delta0 = np.mean([loss(X[b.correction_rows], 0).mean() - shrunk(b.source.generator.rows, 0) for b in blocks])
    real = loss(majority, 0).sum() + loss(minority, 1).sum()
    expected = {
        "raw": real / 217,
        "weighted": (loss(majority, 0).mean() + loss(minority, 1).mean()) / 2,
        "syn": (real + 193 * shrunk(minority, 1)) / 410,
    }.get(method, (real + 193 * (shrunk(minority, 1) + delta0)) / 410)

    batches, objective = Batches(data, method, guards, batch_size=16), data.objective(method, "bc" in method, guards)
    values = []
    for batch in (batches.batch(epoch, step) for epoch in range(100) for step in range(len(batches))):
        assert min(batch.sizes) >= 1
        odds = log_odds_against(class_logits(batch.inputs @ W), batch.labels)
        values.append(objective(objective.mean_losses(odds, batch.sizes)).item())
    assert np.mean(values) == pytest.approx(float(expected), abs=3 * np.std(values) / len(values) ** 0.5)
    assert abs(delta0) > 0.02


def test_an_epoch_holds_each_real_row_once():
    batches = Batches(augmentation(), "raw", Guards(), batch_size=50)
    seen = torch.cat([batches.batch(3, step).inputs for step in range(len(batches))])
    assert sorted(seen[:, 0].tolist()) == sorted(X[:, 0].tolist())


def test_draws_depend_on_epoch_and_step_alone_and_are_shared_by_methods():
    used = Batches(augmentation(), "bc", Guards(), 50)
    earlier = [used.batch(epoch, 1) for epoch in (5, 2)]
    fresh = Batches(augmentation(), "syn", Guards(), 50).batch(2, 1)
    assert torch.equal(earlier[1].inputs[: len(fresh.inputs)], fresh.inputs)
    assert not torch.equal(groups(earlier[0])[2], groups(fresh)[2])


def test_ranks_share_out_the_batch():
    batches = Batches(augmentation(), "bc", Guards(), 20)
    whole, parts = batches.batch(0, 0), [batches.batch(0, 0, rank, 3) for rank in range(3)]
    for rank, part in enumerate(parts):
        assert torch.equal(part.inputs, whole.inputs[rank::3])
        assert torch.equal(part.labels, whole.labels[rank::3])


def test_the_papers_split_is_a_partition_with_the_sizes_asked_for():
    data = augmentation(generator="bootstrap", generation_size=30, synthetic_minority=70, synthetic_majority=90)
    batch = Batches(data, "bc_paper", Guards()).batch(0, 0)
    assert batch.sizes == (205, 12, 70, 175, 90)
    correction, synthetic = (set(group[:, 0].tolist()) for group in groups(batch)[3:])
    assert synthetic <= set(X[Y == 0, 0].tolist()) - correction


def test_rotation_uses_disjoint_sets_of_the_minoritys_size():
    sets = [block.correction_rows.tolist() for block in augmentation().blocks(1, max_blocks=20)]
    assert [len(rows) for rows in sets] == [12] * 17
    assert len(set().union(*sets)) == 12 * 17


def test_rho_zero_gives_each_whole_class_centroid():
    batch = Batches(augmentation(rho=0), "bc_paper", Guards()).batch(0, 0)
    for group, label in ((2, 1), (4, 0)):
        torch.testing.assert_close(groups(batch)[group][-1], X[label == Y].mean(0))


@pytest.mark.parametrize("generator", ["smote", "perturbed", "gaussian"])
def test_synthetic_rows_hold_one_level_of_their_own_class(generator):
    levels = torch.where(Y == 1, torch.arange(len(Y)) % 2, torch.arange(len(Y)) % 3)
    rows = torch.cat([X, torch.eye(3)[levels], torch.eye(2)[levels % 2]], 1)
    data = augmentation(rows, generator=generator, rho=0.5, one_hot_groups=[[4, 5, 6], [7, 8]])
    synthetic = groups(Batches(data, "syn", Guards()).batch(0, 0))[2]
    assert set(map(tuple, synthetic[:, 4:7].tolist())) == {(1, 0, 0), (0, 1, 0)}
    assert set(map(tuple, synthetic[:, 7:].tolist())) == {(1, 0), (0, 1)}


@pytest.mark.parametrize("generator", ["smote", "bootstrap", "borrowed"])
def test_a_level_without_a_column_keeps_its_frequency(generator):
    """Each group lacks its first level. The rare class has it at times in one, always in one and never in one."""
    labels, turn = (torch.arange(20_000) < 100).long(), torch.arange(20_000)
    first = torch.eye(3)[torch.tensor([0, 0, 0, 1, 2])[turn % 5], 1:]
    rows = torch.cat([first, ((1 - labels) * (turn % 2))[:, None], torch.maximum(labels, turn % 2)[:, None]], 1)
    data = augmentation(rows, labels, generator=generator, rho=0.5, one_hot_groups=[[0, 1], [2], [3]])
    synthetic = groups(Batches(data, "syn", Guards()).batch(0, 0))[2]
    assert set(map(tuple, synthetic.tolist())) == {(0, 0, 0, 1), (1, 0, 0, 1), (0, 1, 0, 1)}
    assert synthetic[:, :2].mean(0).tolist() == pytest.approx([0.2, 0.2], abs=0.01)


def test_identical_rows_are_reported_for_the_class_and_not_for_each_fit(recwarn):
    data = augmentation(torch.ones_like(X))
    Batches(data, "bc", Guards())
    augmentation().warn_of_identical_rows()
    data.warn_of_identical_rows()
    assert [str(warning.message)[:34] for warning in recwarn] == ["Class '1' has 12 training rows, an"]
