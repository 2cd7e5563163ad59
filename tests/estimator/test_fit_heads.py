import json
import math

import numpy as np
import pytest
import torch
from safetensors.torch import load, save
from scipy import optimize
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.tree import ExtraTreeRegressor
from support import blobs

from bclightning.errors import DataWarning
from bclightning.estimator import fitting, trees
from bclightning.estimator.auto import blend
from bclightning.estimator.fitting import Problem, fit_heads
from bclightning.estimator.linear import LinearFits
from bclightning.estimator.paths import Shape, fit_paths
from bclightning.estimator.resized import Resized
from bclightning.estimator.stacking import Stack
from bclightning.estimator.trials import Trials
from bclightning.generators import SMOTE, Bootstrap, Borrowed
from bclightning.methods import SOLVABLE
from bclightning.models.forest import Forest
from bclightning.models.heads import describe_head, empty_head
from bclightning.objective import Guards, class_logits, sample_losses
from bclightning.rows import Labelled, Rows
from bclightning.scoring.calibration import balanced_shares
from bclightning.scoring.selection import balanced_mean
from bclightning.synthesis.augmentation import Augmentation, Synthesis


def labelled(*arrays):
    return Labelled(*map(torch.as_tensor, arrays))


def problem(train, validation=None, generator="smote", groups=None):
    classes = list(range(int(train[1].max()) + 1))
    return Problem(
        labelled(*train), validation and labelled(*validation), classes, Synthesis(generator), Guards(), 0, groups
    )


def loss(head, rows, labels):
    rows, labels, _ = labelled(rows, labels)
    return balanced_mean(sample_losses(class_logits(head(rows)), labels), labels).value


def held_out_loss(fit):
    return balanced_mean(sample_losses(*fit.held_out[:2]), *fit.held_out[1:]).value


def corners(count, seed, classes=2):
    """The rare classes lie in opposite corners, where no line finds them. The columns are far from standardised."""
    rows = np.random.default_rng(seed).uniform(-1, 1, (count, 4))
    product = rows[:, 0] * rows[:, 1]
    return 1e4 + rows * [0.1, 10, 1, 1], (product > 0.4) + (classes - 2) * 2 * (product < -0.5)


@pytest.mark.parametrize(("features", "classes"), [(5, 2), (200, 2), (5, 3)])
def test_paths_equal_scikit_learn_for_each_penalty_and_set_of_weights(features, classes):
    rng = np.random.default_rng(0)
    labels = rng.integers(classes, size=150)
    rows = rng.normal(size=(150, features)) * np.geomspace(0.3, 3, features) + 0.3 * labels[:, None]
    shares = rng.random((3, 150)) * (rng.random((3, 150)) < 0.8)
    shares /= shares.sum(1, keepdims=True)
    penalties = np.array([3.0, 0.3, 0.03])
    fits = fit_paths(*map(torch.as_tensor, (rows, labels, shares, penalties)), classes)
    for point, weights, l2 in zip(fits, shares, penalties, strict=True):
        peer = LogisticRegression(C=1 / l2, tol=1e-9, max_iter=2000).fit(rows, labels, sample_weight=weights)
        found = class_logits(torch.as_tensor(rows) @ point[:-1] + point[-1]).softmax(1)
        np.testing.assert_allclose(found, peer.predict_proba(rows), atol=0.02)


def test_a_shape_leads_a_wide_corrected_fit_to_newtons_minimum():
    rows, labels, _ = labelled(*blobs(200, 30, features=150, shift=0.2))
    data = Augmentation(Rows(rows, torch.float64), labels, [0, 1], Synthesis(rho=0.5), 0)
    shape = Shape.of(rows.float(), torch.from_numpy(balanced_shares(labels.numpy())))
    newton, steered = (LinearFits(data, "bc", Guards(), shape=one).fit(0.5, 1.0).coefficients for one in (None, shape))
    np.testing.assert_allclose(steered, newton, atol=1e-5)


def test_the_solver_finds_scipys_minimum_of_a_weighted_corrected_objective():
    rows, labels, _ = labelled(*blobs(300, 60, shift=0.5))
    weights = np.random.default_rng(0).gamma(2, size=360)
    data = Augmentation(Rows(rows, torch.float64), labels, [0, 1], Synthesis(rho=0.5), 0, weights)
    fits = LinearFits(data, "bc", Guards())
    batch, objective = fits.batch, data.objective("bc", 1.0, Guards())

    def value(point):
        odds = (batch.inputs @ torch.as_tensor(point[:-1]) + point[-1]) * (1 - 2 * batch.labels)
        return float(objective(objective.mean_losses(odds, batch.sizes, batch.shares))) + point[:-1] @ point[:-1] / 200

    expected = optimize.minimize(value, np.zeros(5), tol=1e-9).x
    np.testing.assert_allclose(fits.fit(0.01, 1.0).coefficients[:-1, 0], expected[:-1], atol=1e-4)


@pytest.mark.parametrize("method", ["raw", "weighted", "bc"])
def test_a_sample_of_the_large_groups_has_nearly_the_same_minimum(method):
    rows, labels, _ = labelled(*blobs(20_000, 300, shift=0.5))
    data = Augmentation(Rows(rows, torch.float64), labels, [0, 1], Synthesis(rho=0.5), 0)
    whole, sample = (LinearFits(one, method, Guards()) for one in (data, Resized(data, 4000)))
    assert max(sample.batch.sizes[:3]) == 4000
    np.testing.assert_allclose(
        *(fits.fit(0.01, float(method == "bc")).coefficients for fits in (sample, whole)), atol=0.06
    )


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("units", [6, 40, 300])
def test_folds_keep_groups_whole_and_every_class_in_training(units, classes):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        groups = rng.integers(units, size=400)
        labels = np.where(groups % 3 == 0, rng.integers(classes, size=400), 0)
        folds = problem((np.zeros((400, 1)), labels), groups=groups.astype(str)).folds()
        assert sorted(torch.cat(folds).tolist()) == list(range(400))
        for held in folds:
            assert not set(groups[held]) & set(np.delete(groups, held))
            assert len(set(labels[held])) == len(set(np.delete(labels, held))) == classes


def test_a_rare_class_in_one_group_is_fitted_with_a_warning():
    rows, labels = blobs(100, 10, shift=3)
    with pytest.warns(DataWarning, match="one group"):
        fits = fit_heads(problem((rows, labels), groups=np.where(labels, -1, np.arange(110))), ["bc", "auto"])
    assert all(fit.held_out is None and loss(fit.head, rows, labels) < 0.1 for fit in fits.values())


def test_groups_keep_repeated_patients_from_making_auto_bold():
    rows, labels = blobs(80, 20, features=10, shift=0.2)
    patients = np.arange(100).repeat(4)
    repeated = rows[patients] + np.random.default_rng(0).normal(0, 0.02, (400, 10)), labels[patients]
    test = blobs(1000, 1000, features=10, shift=0.2, seed=1)
    bold, honest = (fit_heads(problem(repeated, groups=one), ["auto"])["auto"] for one in (None, patients))
    assert loss(honest.head, *test) < 0.75 < 1 < loss(bold.head, *test)


@pytest.mark.slow
def test_methods_share_their_held_out_rows_and_do_not_change_each_other():
    train, validation = blobs(200, 30), blobs(60, 10, seed=1)
    together = fit_heads(problem(train, validation), SOLVABLE)
    for method, fit in together.items():
        assert fit.held_out.labels.tolist() == together["raw"].held_out.labels.tolist()
        assert len(fit.held_out.labels) == 300
        if method != "auto":
            torch.testing.assert_close(
                fit.held_out.values[230:], class_logits(fit.head(torch.as_tensor(validation[0])))
            )
    for method in ("bc", "auto"):
        alone = fit_heads(problem(train, validation), [method])[method]
        torch.testing.assert_close(alone.held_out.values, together[method].held_out.values, atol=1e-5, rtol=0)


@pytest.mark.parametrize(("rare", "options", "held"), [(200, {}, 0), (10, {"use_folds": False}, 0), (10, {}, 230)])
def test_folds_are_cut_only_where_validation_is_short(rare, options, held):
    fit = fit_heads(problem(blobs(200, 30), blobs(300, rare, seed=1)), ["weighted"], **options)["weighted"]
    assert len(fit.held_out.labels) == held + 300 + rare


def test_a_costly_generator_is_fitted_once_beside_validation_rows():
    sizes = []

    class Costly(Bootstrap):
        costly = True

        def _fit(self, rows, context):
            sizes.append(len(rows))
            super()._fit(rows, context)

    fits = fit_heads(problem(blobs(200, 30), blobs(60, 10, seed=1), Costly()), ["syn", "auto"], centres=0)
    assert sizes == [30]
    assert [len(fit.held_out.values) for fit in fits.values()] == [70, 70]


def test_a_fold_that_is_too_small_for_the_generator_does_not_end_the_fit():
    class Picky(Bootstrap):
        def check_size(self, count, subject):
            SMOTE(k=5).check_size(count, subject)

    train = blobs(100, 6, shift=3)
    assert loss(fit_heads(problem(train, generator=Picky()), ["bc"])["bc"].head, *train) < 0.1


def test_calibration_cures_overconfidence_and_held_out_rows_foretell_the_loss():
    train, test = blobs(300, 40, features=100, shift=0.15), blobs(2000, 2000, features=100, shift=0.15, seed=1)
    plain, fit = (fit_heads(problem(train), ["syn"], l2=0.003, calibrate=on)["syn"] for on in (False, True))
    assert plain.held_out is None
    assert loss(fit.head, *test) < 0.69 < 1 < loss(plain.head, *test)
    assert held_out_loss(fit) == pytest.approx(loss(fit.head, *test), abs=0.08)
    rows = torch.as_tensor(test[0])
    torch.testing.assert_close(fit.calibration.undo(class_logits(fit.head(rows))), class_logits(plain.head(rows)))


def test_borrowed_rows_beat_class_weights_where_features_share_their_noise():
    rng = np.random.default_rng(0)
    mixing, centre = rng.normal(size=(40, 150)), rng.normal(size=150) * 0.6

    def draw(majority, minority):
        labels = np.arange(majority + minority) >= majority
        rows = rng.normal(size=(len(labels), 40)) @ mixing + rng.normal(size=(len(labels), 150))
        return rows + np.outer(labels, centre), labels.astype(np.int64)

    train, (rows, labels) = draw(600, 15), draw(1000, 1000)
    fits = fit_heads(problem(train, generator="borrowed"), ["weighted", "bc"])
    weighted, borrowed = (roc_auc_score(labels, fit.head(torch.as_tensor(rows))) for fit in fits.values())
    assert borrowed > weighted + 0.02


@pytest.mark.parametrize("classes", [2, 3])
def test_auto_learns_corners_and_its_stored_head_gives_the_same_logits(classes):
    train, test = corners(500, 0, classes), corners(3000, 1, classes)
    fit = fit_heads(problem(train), ["auto"])["auto"]
    assert loss(fit.head, *test) < 0.25 * math.log(classes)
    assert held_out_loss(fit) == pytest.approx(loss(fit.head, *test), abs=0.08)
    assert sum(fit.shares.values()) == pytest.approx(1)
    stored = save({name: tensor.contiguous() for name, tensor in fit.head.state_dict().items()})
    head, rows = empty_head(json.loads(json.dumps(describe_head(fit.head))), classes), torch.as_tensor(test[0])
    head.load_state_dict(load(stored))
    assert len(stored) < 1e6
    assert torch.equal(head(rows), fit.head(rows))
    torch.testing.assert_close(head(rows[7:8]), head(rows)[7:8])
    assert head(rows[:0]).shape == (0, head(rows).shape[1])
    assert head(rows * 1e30).isfinite().all()


@pytest.mark.parametrize("options", [{"centres": 0}, {"private": True}])
def test_auto_can_be_kept_linear(options):
    rows, labels = corners(300, 0)
    fit = fit_heads(problem((rows, labels)), ["auto"], **options)["auto"]
    assert sum(tensor.numel() for tensor in fit.head.state_dict().values()) == 5
    np.testing.assert_allclose(
        fit.head(torch.as_tensor(rows)), rows @ fit.coefficients[:-1].numpy() + fit.coefficients[-1].numpy(), atol=1e-8
    )


def test_auto_follows_the_rows_that_weigh_most():
    """Half the rows have the corners the other way round, and next to no weight."""
    rows, labels = corners(800, 0)
    rows[400:, 0] = 2e4 - rows[400:, 0]
    fit = fit_heads(problem((rows, labels, np.where(np.arange(800) < 400, 1, 1e-3))), ["auto"])["auto"]
    assert loss(fit.head, *corners(2000, 1)) < 0.2


@pytest.mark.filterwarnings("ignore::bclightning.errors.DataWarning")
@pytest.mark.parametrize("counts", [(30, 2), (20, 20), (2, 2), (30, 10, 1)])
@pytest.mark.parametrize("spread", [1, 0], ids=["varied", "constant"])
def test_auto_takes_tiny_balanced_and_constant_tables(counts, spread):
    labels = np.arange(len(counts)).repeat(counts)
    rows = spread * (np.random.default_rng(0).normal(size=(len(labels), 2)) + 5 * labels[:, None])
    guess = math.log(len(counts))
    assert loss(fit_heads(problem((rows, labels)), ["auto"])["auto"].head, rows, labels) < guess * (
        0.6 if spread else 1.1
    )


@pytest.mark.parametrize("outputs", [1, 3])
def test_a_forest_equals_scikit_learns_trees(outputs):
    rng = np.random.default_rng(0)
    rows, targets = rng.normal(size=(2500, 3)).astype(np.float32), rng.normal(size=(300, outputs))
    grown = [ExtraTreeRegressor(max_depth=d, random_state=0).fit(rows[:300], targets) for d in (1, 4, None) * 6]
    grown.append(ExtraTreeRegressor().fit(rows[:300], 0 * targets + 2))
    cuts = grown[2].tree_.threshold.astype(np.float32)[:200]
    rows[-200:] = cuts[:, None]
    forest = Forest.of([trees.read(one.tree_, one.tree_.value[:, :, 0]) for one in grown], votes=False)
    expected = sum(one.predict(rows) for one in grown).reshape(len(rows), -1)
    np.testing.assert_allclose(forest(torch.from_numpy(rows)), expected, atol=1e-5)


def test_a_stack_finds_the_true_weights_and_is_not_flattered_by_noise():
    rng = torch.Generator().manual_seed(0)
    labels = torch.arange(4000) % 2
    signal = torch.randn(2, 4000, generator=rng) + labels - 0.5  # each is the true log odds of its own evidence
    noise = torch.randn(30, 4000, generator=rng)
    judges = Labelled(torch.arange(4000), labels)
    shares, calibration = Stack([class_logits(z) for z in (signal[0], signal[1] / 2, noise[0])], judges, 0).fit(
        range(3)
    )
    np.testing.assert_allclose(np.array(shares) * calibration.scale, [1, 2, 0], atol=0.15)
    stack = Stack([class_logits(z[:60]) for z in noise], judges.select(torch.arange(60)), 0)
    shares, calibration = stack.fit(range(30))
    own = calibration.apply(class_logits(torch.tensor(shares) @ noise[:, :60]))
    crossed = stack.held_out(range(30), calibration)
    assert sample_losses(own, labels[:60]).mean() < 0.65 < math.log(2) < sample_losses(crossed, labels[:60]).mean()


def test_with_many_rare_rows_auto_finds_a_narrow_band_in_a_long_tail():
    def table(seed):
        rows = np.random.default_rng(seed).lognormal(0, 3, (3000, 8))
        return rows, ((rows[:, 0] > 2) & (rows[:, 0] < 4)).astype(np.int64)

    fit = fit_heads(problem(table(0), table(1)), ["auto"])["auto"]
    assert loss(fit.head, *table(2)) < 0.01  # the band decides the class, so the best loss is 0


@pytest.mark.parametrize("generator", ["smote", "gaussian_mixture"])
def test_auto_does_not_rest_on_float32_decompositions_which_can_fail(generator, monkeypatch):
    def failing(decompose):
        def decomposed(matrix, *arguments):
            if matrix.dtype != torch.float64:
                raise torch.linalg.LinAlgError("The algorithm failed to converge")
            return decompose(matrix, *arguments)

        return decomposed

    for name in ("eigh", "svd"):
        monkeypatch.setattr(torch.linalg, name, failing(getattr(torch.linalg, name)))
    rows, labels = corners(600, 0)
    (fit,) = fit_heads(problem(((rows - 1e4).astype(np.float32), labels), generator=generator), ["auto"]).values()
    assert held_out_loss(fit) < 0.3


@pytest.fixture
def seen(monkeypatch):
    """The members that `auto` is given to blend."""
    members = []
    monkeypatch.setattr(fitting, "blend", lambda *given: members.extend(given[1]) or blend(*given))
    return members


@pytest.mark.parametrize(
    ("features", "generator", "centres", "linear"),
    [
        (4, "smote", 8, ["weighted"]),
        (4, SMOTE(k=3), 8, ["bc", "weighted"]),
        (150, "smote", 8, ["borrowed"]),
        (4, "smote", 0, ["weighted", "borrowed"]),
    ],
    ids=["table", "a generator of the user's", "wide", "linear only"],
)
def test_autos_linear_members_suit_the_data_and_the_settings(features, generator, centres, linear, seen):
    data = problem(blobs(100, 20, features), blobs(200, 200, features, seed=1), generator)
    fit = fit_heads(data, ["auto"], centres=centres)["auto"]
    assert [member.name for member in seen if isinstance(member.model, torch.Tensor)] == linear
    assert math.isfinite(fit.synthetic_gain)


@pytest.mark.parametrize(("common", "rare", "borrows"), [(100, 20, True), (400, 250, False), (50, 50, False)])
def test_trees_borrow_only_for_a_smaller_class_of_few_rows(common, rare, borrows, seen):
    data = problem(blobs(common, rare, 4), blobs(200, 200, 4, seed=1))
    fit = fit_heads(data, ["auto"], centres=8)["auto"]
    assert [member.name for member in seen if member.synthetic] == ["borrowed trees"] * borrows
    assert math.isfinite(fit.synthetic_gain) == borrows


def test_borrowed_trees_reach_the_new_rare_rows_that_extra_trees_miss():
    rows, labels = blobs(600, 8, 4)
    trials = Trials(problem((rows, labels), blobs(500, 500, 4, seed=1)), use_folds=False)
    plain = trees.forest_member(trials)
    borrowing = trees.forest_member(trials, synthesis=Synthesis(Borrowed(0.8, 0.5)))
    assert trials.loss(borrowing.held_out) < 0.8 * trials.loss(plain.held_out)
    torch.testing.assert_close(borrowing.model(trials.whole.held.values.float()), borrowing.held_out, atol=1e-4, rtol=0)
