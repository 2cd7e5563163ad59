"""The adapter for outside generators."""

import pickle
import random

import numpy as np
import pandas as pd
import pytest
import torch
from imblearn import combine, over_sampling, pipeline, under_sampling
from sklearn import mixture

from bclightning.errors import InputError
from bclightning.estimator.classifier import BiasCorrectedClassifier
from bclightning.generators import External, make_generator

RNG = np.random.default_rng(0)
ROWS, OTHERS = RNG.normal(1.5, size=(80, 2)), RNG.normal(-1.5, size=(200, 2))


class Balancer:
    """Fills up the smaller class and cannot be told otherwise. It uses all three global random streams."""

    def fit_resample(self, X, y):
        counts = np.bincount(y)
        smaller, missing = counts.argmin(), np.ptp(counts)
        new = X[random.choices(np.flatnonzero(y == smaller), k=missing)]
        new += 0.1 * (np.random.randn(*new.shape) + torch.randn(new.shape).numpy())
        return np.vstack([new, X]), np.r_[np.full(missing, smaller), y]


class Returns:
    def __init__(self, make):
        self.make = make

    def fit(self, X):
        X[:] = 0

    def sample(self, count):
        return self.make(count)


class Network(torch.nn.Module):
    """Learns the mean by one gradient step."""

    def __init__(self):
        super().__init__()
        self.mean = torch.nn.Parameter(torch.zeros(2))

    def fit(self, X):
        (self.mean - torch.as_tensor(X)).square().mean(0).sum().backward()
        torch.optim.SGD(self.parameters(), lr=0.5).step()

    def sample(self, count):
        return self.mean + torch.randn(count, 2)


MODELS = {
    "smote": over_sampling.SMOTE(sampling_strategy=0.5, random_state=42),
    "svm": over_sampling.SVMSMOTE(),
    "cleaned": combine.SMOTETomek(smote=over_sampling.SMOTE()),
    "pipeline": pipeline.make_pipeline(over_sampling.SMOTE(), under_sampling.EditedNearestNeighbours()),
    "balancer": Balancer(),
    "mixture": mixture.GaussianMixture(2),
    "network": Network(),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("rows", "others"), [(ROWS, OTHERS), (OTHERS, ROWS), (OTHERS[:80], ROWS)], ids=range(3))
def test_new_rows_of_the_asked_class_come_back_whichever_is_smaller(name, rows, others):
    drawn = External(MODELS[name], pool_rows=600).fit(rows, others=others).sample(500, seed=0).numpy()
    assert np.linalg.norm(drawn.mean(0) - rows.mean(0)) < np.linalg.norm(drawn.mean(0) - others.mean(0))
    assert len(np.unique(drawn, axis=0)) > 200
    assert not set(map(tuple, drawn)) & set(map(tuple, np.vstack([rows, others])))


@pytest.mark.parametrize("name", [name for name in MODELS if name != "network"])
def test_the_seed_reaches_the_object_and_the_users_copy_is_untouched(name):
    def pool(seed):
        return set(External(MODELS[name], pool_rows=300).fit(ROWS, others=OTHERS, seed=seed).rows[:, 0].tolist())

    before = pickle.dumps(MODELS[name])
    assert pool(0) == pool(0)
    assert pool(0).isdisjoint(pool(1))
    assert pickle.dumps(MODELS[name]) == before


def test_a_network_trains_under_inference_mode_and_stays_the_users():
    network = Network()
    with torch.inference_mode():
        generator = make_generator(network).fit(ROWS)
    np.testing.assert_allclose(generator.sample(5000, seed=0).mean(0), ROWS.mean(0), atol=0.06)
    generator.double()
    assert network.mean.dtype == torch.float32
    assert not network.mean.any()


def test_copies_of_real_rows_count_as_added_rows():
    drawn = make_generator(over_sampling.RandomOverSampler()).fit(ROWS, others=OTHERS).sample(5000, seed=0)
    assert set(map(tuple, drawn.numpy())) == set(map(tuple, ROWS))


def test_a_table_is_accepted_and_the_input_is_protected():
    rows = ROWS.copy()
    generator = make_generator(Returns(lambda count: pd.DataFrame({"a": [1.0] * count, "b": 2}))).fit(rows)
    assert generator.sample(1).tolist() == [[1, 2]]
    np.testing.assert_array_equal(rows, ROWS)


def test_the_classifier_adapts_an_outside_object_by_itself():
    X, y = np.vstack([ROWS, OTHERS]), np.repeat([1, 0], [80, 200])
    ours, theirs = (
        BiasCorrectedClassifier(generator, method="syn", l2=0.1).fit(X, y).coef_
        for generator in ("smote", over_sampling.SMOTE())
    )
    np.testing.assert_allclose(theirs, ours, rtol=0.1)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (under_sampling.TomekLinks(), "TomekLinks returned no new rows"),
        (under_sampling.RandomUnderSampler(), "no new rows"),
        (Returns(lambda count: np.empty((0, 2))), "no new rows"),
        (Returns(lambda count: np.ones((count, 3))), r"must return \(count, 2\)"),
        (Returns(lambda count: None), r"must return \(count, 2\)"),
        (Returns(lambda count: np.full((count, 2), np.nan)), "missing or infinite"),
        (over_sampling.SMOTE(k_neighbors=100), "SMOTE failed on a class of 80 rows"),
        (over_sampling.SMOTE, r"Pass an instance: SMOTE\(\)"),
        ([1, 2], "A list cannot generate rows"),
    ],
)
def test_an_unusable_object_is_explained(model, message):
    with pytest.raises(InputError, match=message):
        make_generator(model).fit(ROWS, others=OTHERS)
