"""Generators that model a density: their moments, their modes, and the cost of the trained ones."""

import numpy as np
import pytest
import torch
from scipy import stats

from bclightning.errors import InputError
from bclightning.generators import (
    DiagonalGaussian,
    Diffusion,
    FlowMatching,
    Gaussian,
    GaussianMixture,
    Perturbed,
    make_generator,
)
from bclightning.rows import Rows
from bclightning.synthesis.augmentation import Augmentation, Synthesis
from bclightning.synthesis.sources import POOL_EPOCHS, POOL_ROWS, SyntheticSource

NEURAL = [Diffusion, FlowMatching]
SMALL = {"steps": 3, "train_steps": 5, "width": 8}
UNTRAINED = {"train_steps": 1, "learning_rate": 1e-9, "width": 4, "components": 8}


def two_modes(count, seed):
    """Two modes along a diagonal, in columns of very different units."""
    rng = np.random.default_rng(seed)
    return (rng.normal(size=(count, 3)) + rng.choice([-4, 4], (count, 1))) * [1, 1000, 0.001]


@pytest.mark.parametrize("shape", [(200, 3), (10, 25)], ids=str)
@pytest.mark.parametrize(
    ("generator", "whole", "diagonal", "ddof"),
    [
        (Gaussian(), 1, 0, 1),
        (Gaussian(shrinkage=0.3), 0.7, 0.3, 1),
        (DiagonalGaussian(), 0, 1, 1),
        (Perturbed(scale=0.5), 1, 0.25, 0),
        (GaussianMixture(components=3), 1, 0, 0),
        (Diffusion(**UNTRAINED), 1, 0, 1),
        (FlowMatching(**UNTRAINED), 1, 0, 1),
    ],
    ids=["gaussian", "shrunk", "diagonal", "perturbed", "mixture", "untrained diffusion", "untrained flow"],
)
def test_mean_and_covariance_are_as_stated(generator, whole, diagonal, ddof, shape):
    rng = np.random.default_rng(0)
    rows = rng.exponential(size=shape) @ rng.normal(size=(shape[1], shape[1]))
    drawn = make_generator(generator).fit(rows).sample(40_000, seed=0).numpy()
    expected = whole * np.cov(rows.T, ddof=ddof) + diagonal * np.diag(rows.var(0, ddof=1))
    spread = np.sqrt(expected.diagonal())
    np.testing.assert_allclose((drawn.mean(0) - rows.mean(0)) / spread, 0, atol=0.025)
    np.testing.assert_allclose((np.cov(drawn.T) - expected) / np.outer(spread, spread), 0, atol=0.05)


@pytest.mark.parametrize(
    "name",
    [*(pytest.param(name, marks=pytest.mark.slow) for name in ("diffusion", "flow_matching")), "gaussian_mixture"],
)
def test_two_modes_are_recovered_clearly_better_than_by_one_gaussian(name):
    rows, held_out = two_modes(400, seed=0), two_modes(2000, seed=1)

    def energy_distance(name):
        drawn = make_generator(name).fit(rows).sample(1000, seed=0)
        ours, theirs = (torch.as_tensor(part) / torch.as_tensor(rows.std(0)) for part in (drawn, held_out))
        return 2 * torch.cdist(ours, theirs).mean() - torch.pdist(ours).mean() - torch.pdist(theirs).mean()

    assert energy_distance(name) < energy_distance("gaussian") / 4


@pytest.mark.parametrize("modes", [1, 2, 3])
def test_the_mixture_finds_the_number_of_modes_and_their_shares(modes):
    rng = np.random.default_rng(0)
    picks = rng.choice(modes, 600, p=np.arange(1, modes + 1) / sum(range(modes + 1)))
    mixture = GaussianMixture().fit(rng.normal(size=(600, 3)) + 12 * np.eye(3)[picks])
    np.testing.assert_allclose(mixture.shares.sort().values, np.bincount(picks) / 600, atol=0.01)


def test_the_mixture_needs_a_row_for_each_gaussian():
    with pytest.raises(InputError, match="3 training rows, too few for 4 Gaussians"):
        GaussianMixture(4).fit(torch.eye(3))


@pytest.mark.parametrize("kind", NEURAL)
def test_an_untrained_network_leaves_the_gaussian_shape(kind):
    rows = torch.from_numpy(two_modes(100, seed=0)[:, 0])
    drawn = kind(**UNTRAINED).fit(rows).sample(5000, seed=0)
    assert stats.kstest((drawn - rows.mean()) / rows.std(), "norm").pvalue > 1e-3


@pytest.mark.parametrize("kind", NEURAL)
def test_divergence_is_an_error(kind):
    with pytest.raises(InputError, match=r"diverged.*learning_rate below"):
        kind(train_steps=30, learning_rate=100).fit(two_modes(50, seed=0))


@pytest.mark.parametrize("kind", NEURAL)
def test_a_sweep_over_rho_trains_each_class_once(kind):
    stored = {}

    def remember(key, build):
        name = repr([part.tolist() if isinstance(part, torch.Tensor) else part for part in key])
        if name not in stored:
            stored[name] = build()
        return stored[name]

    def draw(rho=1.0, seed=0, data_seed=0, **settings):
        synthesis = Synthesis(kind(**SMALL | settings), rho, remember=remember)
        data = Augmentation(Rows(two_modes(90, data_seed)), (torch.arange(90) < 20).long(), [0, 1], synthesis, seed)
        sources = [data.minority_source(1), *(block.source for block in data.blocks(1, max_blocks=20))]
        return torch.cat([source.draw(10, torch.Generator().manual_seed(0)) for source in sources])

    trained = draw()
    draw(rho=0.6)
    assert torch.equal(draw(), trained)
    assert len(stored) == 2
    changes = {"seed": 1, "data_seed": 1, "steps": 4, "train_steps": 6, "width": 9, "depth": 2, "batch_size": 7}
    for name, value in (changes | {"learning_rate": 0.1, "components": 2}).items():
        before = len(stored)
        draw(**{name: value})
        assert len(stored) == before + 2, name


@pytest.mark.parametrize("kind", NEURAL)
def test_batches_come_from_a_pool_that_is_refreshed(kind):
    generator = kind(**SMALL).fit(two_modes(50, seed=0))
    source, rng, calls = SyntheticSource(generator, None, 1.0, (), seed=0), torch.Generator().manual_seed(0), []
    generator.field.register_forward_hook(lambda _, inputs, output: calls.append(len(output)))

    def distinct(epochs):
        return {tuple(row) for epoch in epochs for row in source.draw(1000, rng, epoch).tolist()}

    early = distinct(range(POOL_EPOCHS))
    assert sum(calls) == generator.steps * POOL_ROWS
    assert POOL_ROWS / 2 < len(early) <= POOL_ROWS
    assert early.isdisjoint(distinct([POOL_EPOCHS]))
