"""What every generator promises, built in or adapted."""

import random
from pathlib import Path

import numpy as np
import pytest
import torch
from hydra.utils import instantiate
from hypothesis import given, settings
from hypothesis import strategies as st
from imblearn.over_sampling import SMOTE as OutsideSMOTE
from omegaconf import OmegaConf
from simulated_device import DEVICE, simulated_device
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KernelDensity

from bclightning import Guards
from bclightning.errors import DataWarning, InputError
from bclightning.estimator.classifier import BiasCorrectedClassifier
from bclightning.generators import GENERATORS, Bootstrap, Diffusion, External, FlowMatching, make_generator
from bclightning.rows import Rows
from bclightning.synthesis.augmentation import Augmentation, Synthesis
from bclightning.synthesis.batches import Batches

pytestmark = pytest.mark.filterwarnings("ignore:.*found no border rows", "ignore:.*all identical")

CONFIGS = Path(__file__).parents[2] / "conf" / "generator"
SMALL = {"steps": 10, "train_steps": 5, "width": 16, "batch_size": 16}
PROTOTYPES = {name: kind() for name, kind in GENERATORS.items()} | {
    "diffusion": Diffusion(**SMALL),
    "flow_matching": FlowMatching(**SMALL),
    "fit_resample": External(OutsideSMOTE(), pool_rows=500),
    "fit_and_sample": External(KernelDensity(bandwidth=0.1), pool_rows=500),
}


@pytest.fixture(params=PROTOTYPES)
def generator(request):
    return make_generator(PROTOTYPES[request.param])


def normal(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def fit(generator, rows, seed=0):
    """Fit a copy, beside another class that is mixed in with the rows."""
    rows_seen = torch.as_tensor(rows).double()
    others = rows_seen + normal(*rows_seen.shape, seed=1).to(rows_seen) * rows_seen.std(0)
    return make_generator(generator).fit(rows, others=others, seed=seed)


@pytest.mark.parametrize("shape", [(30,), (12, 2, 4, 4), (8, 200)], ids=str)
def test_samples_are_finite_and_shaped_like_the_rows(generator, shape):
    fitted = fit(generator, normal(*shape))
    for count in (0, 1, 77):
        drawn = fitted.sample(count, seed=0)
        assert drawn.shape == (count, *shape[1:])
        assert drawn.isfinite().all()
        assert not drawn.requires_grad


@pytest.mark.parametrize("kind", [np.uint8, np.bool_, np.float16, np.float64])
def test_any_numeric_type_gives_the_rows_that_floats_give(generator, kind):
    rows = np.random.default_rng(0).integers(0, 2 if kind is np.bool_ else 256, (60, 3)).astype(kind)
    drawn = fit(generator, rows).sample(1000, seed=0)
    assert drawn.dtype == (torch.float64 if kind is np.float64 else torch.float32)
    assert torch.equal(drawn, fit(generator, torch.from_numpy(rows).to(drawn.dtype)).sample(1000, seed=0))


def test_float64_keeps_detail_that_float32_would_lose(generator):
    drawn = fit(generator, 1e9 + normal(60, 2).double()).sample(1000, seed=0) - 1e9
    assert drawn.mean().abs() < 0.5
    assert 0.5 < drawn.std() < 1.5


def test_the_seeds_alone_decide_the_rows(generator):
    rows = normal(40, 3)
    first, second = fit(generator, rows), fit(generator, rows)
    assert torch.equal(first.sample(50, seed=0), second.sample(50, seed=0))
    assert torch.equal(first.sample(50, seed=0), first.sample(50, torch.Generator().manual_seed(0)))
    assert not torch.equal(first.sample(50, seed=0), first.sample(50, seed=1))
    assert not torch.equal(first.sample(50), first.sample(50))


def test_global_random_streams_are_left_alone(generator):
    def streams():
        return torch.get_rng_state().tolist(), str(np.random.get_state()), random.getstate()

    before = streams()
    fit(generator, normal(40, 3)).sample(10, seed=0)
    assert streams() == before


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")])
def test_the_callers_grad_mode_and_autocast_change_nothing(generator, mode):
    with mode():
        fitted = fit(generator, normal(40, 3))
        drawn = fitted.sample(50, seed=0)
    assert torch.equal(drawn, fit(generator, normal(40, 3)).sample(50, seed=0))
    assert not any(tensor.is_inference() for tensor in fitted.state_dict().values())


def test_the_state_dict_is_the_whole_fit(generator):
    source, target = fit(generator, normal(20, 3)), fit(generator, normal(20, 3, seed=2), seed=1)
    for received, sent in zip(target.state_dict().values(), source.state_dict().values(), strict=True):
        received.copy_(sent)
    assert torch.equal(target.sample(50, seed=0), source.sample(50, seed=0))


def test_a_second_fit_replaces_the_first(generator):
    rows, others = normal(30, 2), normal(30, 2, seed=1)
    refitted = fit(generator, torch.ones(20, 5)).fit(rows, others=others)
    assert torch.equal(refitted.sample(50, seed=0), generator.fit(rows, others=others).sample(50, seed=0))


def test_constant_columns_stay_constant(generator):
    rows = normal(40, 3).index_fill(1, torch.tensor([1]), 1e9 / 7)
    drawn = fit(generator, rows).sample(200, seed=0)
    assert (drawn[:, 1] == rows[0, 1]).all()
    assert 0.4 < drawn[:, 0].std() < 2


def test_identical_rows_give_that_row(generator):
    rows = torch.tensor([0.1, -3.0]).repeat(40, 1)
    with pytest.warns(DataWarning, match="40 training rows, and they are all identical"):
        assert torch.equal(fit(generator, rows).sample(40, seed=0), rows)


def test_the_fit_shares_no_memory_with_its_input_or_its_samples(generator):
    rows, others = normal(30, 3), normal(30, 3, seed=1)
    drawn = generator.fit(rows, others=others).sample(50, seed=0)
    assert torch.equal(rows, normal(30, 3))
    assert torch.equal(others, normal(30, 3, seed=1))
    expected = drawn.clone()
    for tensor in (rows, others, drawn):
        tensor.zero_()
    assert torch.equal(generator.sample(50, seed=0), expected)


def test_misuse_is_explained(generator):
    rows = normal(30, 3)
    with pytest.raises(InputError, match="not fitted"):
        generator.sample(1)
    with pytest.raises(InputError, match=r"(no|0) training rows"):
        generator.fit(rows[:0], others=rows)
    with pytest.raises(InputError, match="3 missing or infinite"):
        generator.fit(rows.index_fill(0, torch.tensor([4]), torch.nan), others=rows)
    with pytest.raises(InputError, match=r"others has shape \(30, 6\)"):
        generator.fit(rows, others=normal(30, 6))
    with pytest.raises(InputError, match="Cannot draw -1"):
        fit(generator, rows).sample(-1)


@pytest.mark.parametrize("name", PROTOTYPES)
@settings(max_examples=5, derandomize=True, deadline=None, database=None)
@given(count=st.integers(6, 50), features=st.integers(1, 12), power=st.integers(-6, 6), levels=st.sampled_from([2, 99]))
def test_samples_stay_near_the_rows_at_any_scale_and_with_ties(name, count, features, power, levels):
    rows = torch.randint(levels, (count, features), generator=torch.Generator().manual_seed(count)) * 10.0**power
    drawn = fit(PROTOTYPES[name], rows).sample(100, seed=0)
    bandwidth = 0.1 * (name == "fit_and_sample")
    assert ((drawn - rows.mean(0)).abs() <= 5 * (rows.amax(0) - rows.amin(0) + bandwidth) + 1e-4 * 10.0**power).all()


def test_samples_follow_the_weighted_mean_and_spread(generator):
    rows, others = normal(600, 2), 0.8 * normal(600, 2, seed=1) + 0.6
    weights = torch.where(rows[:, 0] > 0, 20.0, 1.0) * (-0.5 * rows[:, 1] ** 2).exp()
    drawn = generator.fit(rows, others=others, weights=weights).sample(4000, seed=0)
    np.testing.assert_allclose(drawn.mean(0), np.average(rows, 0, weights), atol=0.25)
    np.testing.assert_allclose(drawn.std(0), np.cov(rows.T, aweights=weights).diagonal() ** 0.5, atol=0.17)


def test_rows_of_weight_zero_and_the_weights_scale_change_nothing(generator):
    rows, others, weights = normal(40, 3), normal(40, 3, seed=1), torch.arange(40) % 4
    rows[weights == 0] = 1e6
    zeroed = generator.fit(rows, others=others, weights=8 * weights).sample(50, seed=0)
    without = generator.fit(rows[weights > 0], others=others, weights=weights[weights > 0]).sample(50, seed=0)
    assert torch.equal(zeroed, without)


def test_a_subclass_that_knows_no_weights_gets_its_rows_resampled():
    class Cycle(Bootstrap):
        def _sample(self, count, rng):
            return self.rows[torch.arange(count) % len(self.rows)]

    assert Cycle().fit([0, 1, 2, 3], weights=[1, 1e-9, 2, 1]).sample(4).tolist() == [0, 2, 2, 3]


@pytest.mark.slow
@pytest.mark.parametrize(("float64", "weighted"), [(True, False), (False, True)])
def test_another_device_gives_the_batches_of_the_cpu(generator, float64, weighted):
    rows, labels = two_classes()
    rows = torch.cat([rows, torch.eye(3)[torch.arange(400) % 3, 1:]], 1)
    rows[1:8] = rows[0]  # ties send the neighbour search to float64
    synthesis, weights = Synthesis(generator, 0.7, one_hot_groups=[[3, 4]]), 1 + torch.arange(400) % 3

    def batch(device):
        data = Augmentation(Rows(rows).to(device), labels, [0, 1], synthesis, 0, weights if weighted else None)
        return Batches(data, "bc", Guards(max_blocks=2), 100).batch(0, 1)

    with simulated_device(float64):
        placed = batch(DEVICE)
        assert {tensor.device for tensor in placed if isinstance(tensor, torch.Tensor)} == {DEVICE}
        moved = [part.cpu() if isinstance(part, torch.Tensor) else part for part in placed]
    torch.testing.assert_close(moved, list(batch(torch.device("cpu"))), atol=1e-3, rtol=0)


def two_classes(seed=0, gap=1):
    labels = (torch.arange(400) < 60).long()
    return normal(400, 3, seed=seed) + gap * labels[:, None], labels


@pytest.mark.parametrize("label", [0, 1], ids=["majority", "minority"])
def test_rho_shrinks_each_class_towards_its_own_centroid(generator, label):
    rows, labels = two_classes(gap=10)

    def draw(rho):
        data = Augmentation(Rows(rows), labels, ["common", "rare"], Synthesis(generator, rho), seed=0)
        source = data.minority_source(1) if label else data.blocks(1, None)[0].source
        return source.draw(500, torch.Generator().manual_seed(0))

    centroid, plain = rows[labels == label].mean(0), draw(1.0)
    torch.testing.assert_close(draw(0.25), centroid + 0.25 * (plain - centroid))
    assert (plain.mean(0) - centroid).norm() < 1


def test_the_classifier_learns_and_corrects_with_it(generator):
    model = BiasCorrectedClassifier(generator, rho=0.6, l2=0.01, guards={"max_blocks": 2})
    model.fit(*two_classes(), eval_set=two_classes(1))
    rows, labels = two_classes(2)
    assert roc_auc_score(labels, model.decision_function(rows)) > roc_auc_score(labels, rows.sum(1)) - 0.05
    assert np.isfinite(model.delta0_)
    assert generator.row_shape is None


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_samples_follow_the_device(generator):
    rows = normal(40, 3)
    for fitted in (fit(generator, rows.cuda()), fit(generator, rows).cuda()):
        assert fitted.sample(50, seed=0).is_cuda
        assert torch.equal(fitted.sample(50, seed=0), fitted.sample(50, seed=0))


@pytest.mark.parametrize("name", GENERATORS)
def test_each_config_builds_its_generator_with_the_python_defaults(name):
    def settings_of(generator):
        return type(generator), {key: value for key, value in vars(generator).items() if not key.startswith("_")}

    assert settings_of(instantiate(OmegaConf.load(CONFIGS / f"{name}.yaml"))) == settings_of(make_generator(name))


def test_the_only_other_config_adapts_an_outside_class():
    assert {path.stem for path in CONFIGS.iterdir()} == {*GENERATORS, "external"}
    config = OmegaConf.load(CONFIGS / "external.yaml")
    assert fit(instantiate(config), normal(30, 2)).sample(5).shape == (5, 2)
    config.model._target_ = "imblearn.over_sampling.SVMSMOTE"
    rows, labels = two_classes()
    assert instantiate(config).fit(rows[labels == 1], others=rows[labels == 0]).sample(5).shape == (5, 3)


@pytest.mark.parametrize(
    ("name", "setting", "value"),
    [
        ("smote", "k", 0),
        ("adasyn", "m", 1.5),
        ("perturbed", "scale", -1),
        ("gaussian", "shrinkage", 2),
        ("gaussian_mixture", "components", "many"),
        ("diffusion", "steps", 0),
        ("flow_matching", "learning_rate", 0),
    ],
)
def test_a_bad_setting_is_named(name, setting, value):
    with pytest.raises(InputError, match=f"generator.{setting} is"):
        GENERATORS[name](**{setting: value})


def test_an_unknown_name_lists_all_known_ones():
    with pytest.raises(InputError, match=r"'smot'.*'smote'.*'adasyn'"):
        make_generator("smot")
