"""The sampling laws of SMOTE and its border variants, and the neighbour search under them."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.neighbors import NearestNeighbors

from bclightning.errors import DataWarning, InputError
from bclightning.generators import ADASYN, SMOTE, BorderlineSMOTE
from bclightning.generators.neighbours import nearest_neighbours
from bclightning.rows import Rows
from bclightning.synthesis.augmentation import Augmentation, Synthesis


def reference_neighbours(rows, k):
    return NearestNeighbors(n_neighbors=k, algorithm="kd_tree").fit(np.asarray(rows, float)).kneighbors()


def assert_exact(rows, k, queries=None):
    """Distances are compared, not positions, because ties may be broken either way."""
    rows = torch.as_tensor(rows, dtype=torch.float32)
    found = nearest_neighbours(rows, k, queries)
    distances = (rows[found].double() - rows[:queries, None].double()).norm(dim=2).sort(1).values
    np.testing.assert_allclose(distances, reference_neighbours(rows, k)[0][:queries], rtol=1e-6, atol=1e-9)
    with_self = torch.cat([found, torch.arange(len(found))[:, None]], 1)
    assert (with_self.sort(1).values.diff(dim=1) > 0).all()


@pytest.mark.parametrize(
    ("count", "features"), [(333, 40), pytest.param(6500, 16, marks=pytest.mark.slow)], ids=["mirrored", "binned"]
)
def test_the_search_by_halves_finds_the_same_neighbours_in_the_same_order(count, features):
    rows = np.random.default_rng(0).normal(size=(count, features))
    rows[-9:] = rows[0]
    assert_exact(rows, 5)
    rows = torch.tensor(rows, dtype=torch.float32)
    assert torch.equal(rows[nearest_neighbours(rows, 5)], rows[nearest_neighbours(rows, 5, queries=count)])


@pytest.mark.parametrize("count", [6, 200, 3500])
@pytest.mark.parametrize("layout", ["plain", "duplicates", "far clusters"])
def test_neighbours_match_scikit_learn(count, layout):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(count, 4))
    if layout == "duplicates":
        rows = rows[rng.integers(count // 3, size=count)]
    if layout == "far clusters":
        rows += 1e4 * rng.integers(2, size=(count, 1))
    assert_exact(rows, 5)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(count=st.integers(2, 70), features=st.integers(1, 5), data=st.data())
def test_neighbours_are_exact_for_any_k_and_number_of_queries(count, features, data):
    rows = np.random.default_rng(count).integers(5, size=(count, features))
    assert_exact(rows, data.draw(st.integers(1, count - 1)), data.draw(st.integers(1, count)))


def assert_segment_law(generator, rows, anchor_shares, count=20_000):
    """Recover each sample's two parents and its step, which is possible because the rows are linearly independent."""
    mixes = np.linalg.solve(rows.T, generator.sample(count, seed=0).numpy().T).T
    parents = np.sort(np.argsort(-abs(mixes), axis=1)[:, :2], axis=1)
    steps = np.take_along_axis(mixes, parents, axis=1)
    np.testing.assert_allclose(steps.sum(1), 1, atol=1e-8)
    assert stats.kstest(steps[:, 0], "uniform").pvalue > 1e-3

    directed = np.zeros((len(rows), len(rows)))
    np.put_along_axis(directed, reference_neighbours(rows, generator.k)[1], anchor_shares[:, None] / generator.k, 1)
    expected, seen = count * np.triu(directed + directed.T), np.zeros_like(directed)
    np.add.at(seen, tuple(parents.T), 1)
    assert not seen[expected == 0].any()
    assert stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue > 1e-3


def test_smote_draws_anchor_neighbour_and_step_uniformly():
    rows = np.random.default_rng(0).normal(size=(12, 12))
    assert_segment_law(SMOTE(k=3).fit(rows), rows, np.full(12, 1 / 12))


@pytest.mark.parametrize(
    ("generator", "weigh"),
    [(BorderlineSMOTE(k=3, m=4), lambda n: (n >= 2) & (n < 4)), (ADASYN(k=3, m=4), lambda n: n)],
    ids=["borderline_smote", "adasyn"],
)
def test_border_variants_weigh_anchors_by_their_foreign_neighbours(generator, weigh):
    everyone = np.random.default_rng(0).normal(size=(60, 30))
    foreign = (reference_neighbours(everyone, 4)[1][:30] >= 30).sum(1)
    assert set(foreign) >= {1, 2, 3, 4}
    generator.fit(everyone[:30], others=everyone[30:])
    assert_segment_law(generator, everyone[:30], weigh(foreign) / weigh(foreign).sum())


@pytest.mark.parametrize("kind", [BorderlineSMOTE, ADASYN])
def test_without_border_rows_they_warn_and_weigh_evenly(kind):
    rows = np.random.default_rng(0).normal(size=(15, 15))
    with pytest.warns(DataWarning, match="no border rows among 15"):
        generator = kind(k=3).fit(rows, others=rows + 100)
    assert_segment_law(generator, rows, np.full(15, 1 / 15))


@pytest.mark.parametrize("name", ["borderline_smote", "adasyn"])
def test_on_the_majority_side_they_lean_towards_the_minority(name):
    labels = (torch.arange(2000) < 300).long()
    rows = torch.randn(2000, 2, generator=torch.Generator().manual_seed(0)) + 2 * labels[:, None]
    data = Augmentation(Rows(rows), labels, [0, 1], Synthesis(name), seed=0)
    rng = torch.Generator().manual_seed(0)
    assert data.blocks(1, None)[0].source.draw(2000, rng).mean() > 0.5
    assert data.minority_source(1).draw(2000, rng).mean() < 1.5


def test_too_few_rows_or_no_other_class_are_explained():
    with pytest.raises(InputError, match=r"4 training rows, but SMOTE with k=5 needs 6. Set generator.k=3"):
        SMOTE().fit(torch.eye(4))
    with pytest.raises(InputError, match="ADASYN needs the other class"):
        ADASYN().fit(torch.eye(8))
