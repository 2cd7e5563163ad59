import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bclightning.errors import InputError
from bclightning.synthesis.splits import Split, check_split, named_split, stratified_split, time_split

seeded = settings(derandomize=True, deadline=None)


@seeded
@given(st.lists(st.integers(3, 300), min_size=2, max_size=5), st.integers(0, 99))
def test_every_class_is_in_every_part_in_proportion(counts, seed):
    labels = np.repeat(range(len(counts)), counts)
    split = stratified_split(labels, seed)
    assert sorted(np.concatenate(split)) == list(range(len(labels)))
    for part in split[1:]:
        found = np.bincount(labels[part], minlength=len(counts))
        assert (found >= 1).all()
        assert (abs(found - 0.2 * np.array(counts)) <= 0.5).all()


@seeded
@given(st.integers(0, 99), st.integers(12, 80))
def test_a_group_stays_in_one_part(seed, group_count):
    groups = np.random.default_rng(seed).permutation(np.arange(400) % group_count)
    labels = (groups < 4).astype(int)
    split = stratified_split(labels, seed, groups=groups.astype(str))
    assert sum(len(set(groups[part])) for part in split) == group_count
    assert all(labels[part].any() for part in split)


def test_seed_zero_repeats_and_differs_from_seed_one():
    labels = np.arange(100) % 5 // 4
    first, again, other = (stratified_split(labels, seed).test.tolist() for seed in (0, 0, 1))
    assert first == again != other


def test_a_named_split_is_kept_and_gets_validation_rows_from_training():
    labels = np.arange(100) % 2
    split = named_split([" Train"] * 80 + ["TEST"] * 20, labels, 0)
    assert split.test.tolist() == list(range(80, 100))
    assert (len(split.train), len(split.val)) == (60, 20)


def test_a_named_split_may_not_cut_a_group_or_hold_other_words():
    with pytest.raises(InputError, match="'b' lie in more than one part"):
        named_split(["train", "val", "test"], np.zeros(3, int), 0, np.array(["a", "b", "b"]))
    with pytest.raises(InputError, match="'holdout'"):
        named_split(["train", "holdout"], np.zeros(2, int), 0)


def test_a_row_may_not_be_in_two_parts():
    with pytest.raises(InputError, match="distinct"):
        check_split(Split(np.array([0, 1]), np.array([1, 2]), np.array([3])), np.array([0, 1, 0, 1]), "ab")


@pytest.mark.parametrize("grouped", [False, True])
def test_no_training_row_is_later_than_the_end_of_a_tested_unit(grouped):
    rng = np.random.default_rng(0)
    times, groups = rng.integers(0, 100, 1000), rng.integers(0, 500, 1000) if grouped else np.arange(1000)
    split = time_split(times, (0.6, 0.2, 0.2), groups if grouped else None)
    ends = np.array([times[groups == group].max() for group in groups])
    assert times[split.train].max() < ends[split.val].min() <= times[split.val].max() < ends[split.test].min()
    assert [len(part) for part in split] == pytest.approx([600, 200, 200], abs=15)
