import pytest
import torch

from bclightning import Guards
from bclightning.errors import InputError
from bclightning.generators import Borrowed
from bclightning.rows import Rows
from bclightning.synthesis.augmentation import Augmentation, Synthesis
from bclightning.synthesis.batches import Batches


def normal(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


class Witness(Borrowed):
    """Keeps the first column of what it was fitted on."""

    def _fit(self, rows, context):
        super()._fit(rows, context)
        self.seen = set(rows[:, 0].long().tolist()), set(context.others[:, 0].long().tolist())


def numbered(*counts):
    labels = torch.arange(len(counts)).repeat_interleave(torch.tensor(counts))
    rows = torch.stack([torch.arange(len(labels)), labels], 1).float()
    return Augmentation(Rows(rows), labels, range(len(counts)), Synthesis(Witness()), seed=0)


@pytest.mark.parametrize(
    ("shrink", "spread", "own", "lent"), [(0.5, 0.8, 0.25, 0.64), ([0, 1], [1, 0.5], 0.5, 0.625), ([0, 1], 2, 0.5, 4)]
)
def test_it_has_the_rows_mean_and_a_sum_of_both_covariances(shrink, spread, own, lent):
    rows, others = 5 + normal(20, 3) @ normal(3, 3, seed=1), normal(900, 3, seed=2).exp() @ normal(3, 3, seed=3)
    drawn = Borrowed(shrink, spread).fit(rows, others=others).sample(200_000, seed=0)
    expected = own * rows.T.cov(correction=0) + lent * others.T.cov(correction=0)
    assert ((drawn.mean(0) - rows.mean(0)).abs() < 0.01 * drawn.std(0)).all()
    assert (drawn.T.cov() - expected).norm() < 0.05 * expected.norm()


def test_the_lenders_skew_is_not_borrowed():
    drawn = Borrowed(0, 1).fit(normal(9, 1), others=normal(900, 1).exp()).sample(50_000, seed=0)
    assert (drawn > drawn.mean()).double().mean() == pytest.approx(0.5, abs=0.01)


@pytest.mark.filterwarnings("ignore:.*all identical")
def test_a_column_stays_constant_unless_that_may_be_chance():
    others = torch.zeros(1000, 4)
    others[:20, 0], others[:500, 1], others[:, 2] = 1, 1, normal(1000)
    assert (Borrowed().fit(torch.zeros(30, 4), others=others).sample(999, seed=0).std(0) > 0).tolist() == [1, 0, 0, 0]
    assert (Borrowed().fit(torch.zeros(1, 4), others=others).sample(999, seed=0).std(0) > 0).tolist() == [1, 1, 1, 0]


def test_every_class_borrows_from_the_largest_alone():
    data = numbered(10, 300, 40)
    for label in (0, 2):
        assert data.minority_source(label).generator.seen[1] == set(range(10, 310))


@pytest.mark.parametrize("max_blocks", [20, None])
def test_a_generation_set_borrows_from_majority_rows_that_it_neither_holds_nor_is_compared_with(max_blocks):
    for block in numbered(300, 10, 40).blocks(1, max_blocks):
        own, lenders = block.source.generator.seen
        assert len(lenders) > 100
        assert lenders <= set(range(300)) - own - set(block.correction_rows.tolist())


def test_generation_sets_together_copy_a_bounded_part_of_a_large_majority():
    data = numbered(100_000, 30)
    assert sum(len(block.source.generator.lent) for block in data.blocks(1, 20)) <= 8192
    assert len(data.minority_source(1).generator.lent) == 8192


def test_levels_keep_their_frequency_in_the_rare_class():
    labels = (torch.arange(20_000) < 50).long()
    levels = torch.arange(20_000) % torch.where(labels == 1, 10, 2) == 0
    rows = torch.cat([torch.eye(2)[levels.long()], normal(20_000, 1).float()], 1)
    data = Augmentation(Rows(rows), labels, [0, 1], Synthesis("borrowed", one_hot_groups=[[0, 1]]), seed=0)
    synthetic = Batches(data, "syn", Guards()).batch(0, 0).inputs[20_000:]
    assert set(map(tuple, synthetic[:, :2].tolist())) == {(0, 1), (1, 0)}
    assert synthetic[:, 1].mean() == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize("settings", [{"shrink": -1}, {"spread": "1"}, {"spread": []}, {"shrink": [0, 1]}], ids=str)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(InputError, match=f"generator.{next(iter(settings))} "):
        Borrowed(**settings)
