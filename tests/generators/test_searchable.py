import copy
import pickle

import numpy as np
import pytest
import torch
from imblearn import over_sampling
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.utils import estimator_html_repr
from support import blobs

from bclightning import BiasCorrectedClassifier
from bclightning.errors import InputError
from bclightning.generators import GENERATORS, SMOTE, Bootstrap, External, GaussianMixture, make_generator

X, Y = blobs(120, 24)


class Shifted(Bootstrap):
    """Stores its arguments in other units and under other names, as scikit-learn's own estimators may not."""

    def __init__(self, percent, times=1, log=None):
        super().__init__()
        self.percent, self._repeats = percent / 100, times

    def _sample(self, count, rng):
        return super()._sample(count, rng) + self.percent * self._repeats


class Passing(SMOTE):
    def __init__(self, *args, name="mine", **settings):
        super().__init__(*args, **settings)


@pytest.mark.parametrize("name", GENERATORS)
def test_the_settings_and_the_repr_rebuild_the_generator(name):
    kind = GENERATORS[name]
    generator = kind(sampling_strategy=0.5, random_state=3)
    rebuilt = [kind(**generator.get_params()), eval(repr(generator), {kind.__name__: kind})]
    for other in (*rebuilt, clone(generator), pickle.loads(pickle.dumps(generator))):
        assert (type(other), other.get_params()) == (kind, generator.get_params())
    assert generator.get_params()["sampling_strategy"] == 0.5


def test_the_repr_shows_the_generators_own_settings():
    assert (repr(SMOTE(3)), repr(GaussianMixture())) == ("SMOTE(k=3)", "GaussianMixture(components='auto')")
    assert "SMOTE(k=3)" in estimator_html_repr(BiasCorrectedClassifier(SMOTE(3)))


def test_new_settings_draw_as_a_new_generator_does_and_end_the_fit():
    generator = SMOTE(random_state=1).fit(X).set_params(k=2)
    for unfitted in (generator, clone(SMOTE().fit(X))):
        with pytest.raises(InputError, match="not fitted"):
            unfitted.sample(1)
    assert torch.equal(generator.fit(X).sample(50, seed=0), SMOTE(2).fit(X).sample(50, seed=0))
    assert generator.random_state == 1


@pytest.mark.parametrize(
    "settings", [{"k": 0}, {"kk": 2}, {"k__a": 1}, {"k": 2, "sampling_strategy": 2}, {"random_state": "x"}], ids=str
)
def test_a_bad_setting_is_refused_and_changes_nothing(settings):
    generator = SMOTE(3)
    with pytest.raises(InputError, match=list(settings)[-1]):
        generator.set_params(**settings)
    assert repr(generator) == "SMOTE(k=3)"


def test_a_misspelt_keyword_is_refused():
    with pytest.raises(TypeError, match="k_neighbors"):
        SMOTE(k_neighbors=3)


def test_a_users_subclass_need_not_follow_scikit_learns_rules():
    generator = clone(Shifted(50).set_params(random_state=4)).set_params(times=3)
    assert repr(generator) == "Shifted(percent=50, times=3, log=None, random_state=4)"
    assert set(generator.fit([0, 1]).sample(50, seed=0).tolist()) == {1.5, 2.5}
    assert Passing(2).set_params(name="other").k == 2
    assert Passing().set_params(k=4).get_params() == SMOTE(4).get_params() | {"name": "mine"}


def test_an_argument_that_is_not_kept_does_not_stop_copying_or_pickling(tmp_path):
    with (tmp_path / "log").open("w") as log:
        assert pickle.loads(pickle.dumps(copy.deepcopy(Shifted(50, log=log)))).get_params()["percent"] == 50


def test_an_assigned_attribute_is_the_setting():
    generator = SMOTE()
    generator.k = 2
    assert generator.get_params()["k"] == 2


def test_an_outside_models_settings_are_reached_and_the_model_is_left_alone():
    model = over_sampling.SMOTE()
    generator = clone(External(model)).set_params(model__k_neighbors=2, pool_rows=50)
    copied = clone(generator)
    assert copied.get_params()["model"] is copied.model
    assert (generator.model.k_neighbors, generator.get_params()["model__k_neighbors"], model.k_neighbors) == (2, 2, 5)


def test_our_generators_are_not_taken_for_outside_samplers():
    assert type(make_generator(SMOTE())) is SMOTE
    assert External(SMOTE(), pool_rows=50).fit(X).sample(3).shape == (3, 4)


def test_a_grid_search_reaches_the_generator():
    model = BiasCorrectedClassifier(SMOTE(), method="syn", l2=0.01)
    search = GridSearchCV(model, {"generator__k": [1, 7]}, cv=2, scoring="neg_log_loss").fit(X, Y)
    assert len(np.unique(search.cv_results_["mean_test_score"])) == 2
    assert (search.best_estimator_.generator.k, model.generator.k) == (search.best_params_["generator__k"], 5)
