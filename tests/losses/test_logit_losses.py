"""The two losses on logits, against torch's and against their own formula written out."""

import copy
import io
import itertools
import math
import warnings

import pytest
import torch
from simulated_device import DEVICE, simulated_device
from torch import nn
from torch.nn import functional
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

from bclightning import BiasCorrectedBCE, BiasCorrectedCrossEntropy
from bclightning.errors import DataWarning, InputError
from bclightning.losses import correction, sample

COUNTS = torch.tensor([900.0, 80.0, 20.0])
POSITIVES = torch.tensor([20.0, 100.0, 950.0])
REDUCTIONS = ["mean", "sum", "none"]
KINDS = ["indices", "probabilities", "binary"]


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def fitted(kind, shape=(48,), **options):
    """A loss, logits that fit their targets as a memorising network's do, and those targets."""
    labels = torch.multinomial(torch.tensor([6.0, 2, 1]), math.prod(shape), replacement=True).view(shape)
    hot = functional.one_hot(labels, 3).movedim(-1, 1).float()
    if kind == "binary":
        logits = 10 * hot - 5 + torch.randn_like(hot)
        return BiasCorrectedBCE(POSITIVES, 1000, **options), logits.requires_grad_(), hot
    logits = 6 * hot + torch.randn_like(hot)
    return BiasCorrectedCrossEntropy(COUNTS, **options), logits.requires_grad_(), labels if kind == "indices" else hot


def seeded(criterion, logits, targets):
    torch.manual_seed(1)
    return criterion(logits, targets)


def with_gradient(loss, logits):
    return loss, torch.autograd.grad(loss.sum(), logits)[0]


@pytest.mark.parametrize("reduction", REDUCTIONS)
@pytest.mark.parametrize("shape", [(48,), (4, 5, 6)])
@pytest.mark.parametrize("kind", ["indices", "probabilities"])
def test_at_strength_0_it_is_torchs_cross_entropy_of_adjusted_logits(kind, shape, reduction):
    options = {"label_smoothing": 0.1, "reduction": reduction} | ({"ignore_index": 1} if kind == "indices" else {})
    criterion, logits, targets = fitted(kind, shape, strength=0, **options)
    expected = functional.cross_entropy((logits.movedim(1, -1) + COUNTS.log()).movedim(-1, 1), targets, **options)
    torch.testing.assert_close(with_gradient(criterion(logits, targets), logits), with_gradient(expected, logits))


@pytest.mark.parametrize("reduction", REDUCTIONS)
@pytest.mark.parametrize("shape", [(48,), (4, 5, 3)])
def test_at_strength_0_it_is_torchs_binary_loss_of_the_known_targets(shape, reduction):
    criterion, logits, targets = fitted("binary", shape, strength=0, reduction=reduction)
    targets = (0.8 * targets + 0.1).masked_fill(torch.rand_like(targets) < 0.3, torch.nan)
    known = ~targets.isnan()
    adjusted = (logits.movedim(1, -1) + (POSITIVES / 1000).logit()).movedim(-1, 1)
    expected = functional.binary_cross_entropy_with_logits(adjusted[known], targets[known], reduction=reduction)
    if reduction == "none":
        expected = torch.zeros_like(targets).masked_scatter(known, expected)
    torch.testing.assert_close(with_gradient(criterion(logits, targets), logits), with_gradient(expected, logits))


def test_with_one_pair_the_loss_and_its_gradient_are_the_documented_formula():
    labels = torch.tensor([0, 0, 1, 2])
    logits = torch.tensor([[3, 0, -2], [1, -1, 0.5], [0, 0.3, 0.4], [-1, 0, 4]], requires_grad=True)
    adjusted = logits + COUNTS.log()
    fixed = adjusted.detach()
    move = adjusted[0] - adjusted[1]

    def losses(rows):
        return functional.cross_entropy(rows, labels, reduction="none")

    few = 100 / (100 + COUNTS)
    shares = few * (1 - COUNTS / 900)
    spread = (losses(fixed + move) + losses(fixed - move)) / 2 - losses(fixed)
    margin = losses(adjusted - (0.6 * few * (900 / COUNTS).log()).diag()[labels]) - losses(adjusted)
    error = (0.3 + 0.6) / 4  # only the third row lacks a clear lead, and its rival is the rarest class
    delta0 = (3.5 * shares[labels] * spread + margin) / (1 + (error / 0.05) ** 2)
    criterion = BiasCorrectedCrossEntropy(COUNTS, strength=3, reduction="none")
    expected = losses(adjusted) + 3 * delta0
    torch.testing.assert_close(with_gradient(criterion(logits, labels), logits), with_gradient(expected, logits))
    torch.testing.assert_close(criterion.delta0, delta0.mean().detach())
    assert not criterion.delta0.requires_grad


def test_both_losses_give_the_mean_over_all_pairs_of_a_normal_class(monkeypatch):
    """With two classes they differ only in how they take that mean."""
    monkeypatch.setattr(correction, "MARGIN", 0)
    labels = (torch.arange(2000) < 200).long()
    logit = torch.where(labels == 1, 5 + torch.rand(2000), torch.randn(2000) - 5).requires_grad_()
    rare = logit[:200, None] + math.log(20 / 980)
    moves = (logit[200:] - logit[200:].roll(1))[None]
    rise = (functional.softplus(-rare - moves) - functional.softplus(-rare)).mean(1)
    expected = (3.5 * (1 - 20 / 980) * 100 / 120 * rise).sum() / 2000
    binary = BiasCorrectedBCE(20, 1000)
    binary(logit, labels)
    classes = BiasCorrectedCrossEntropy([980, 20])
    classes(functional.pad(logit[:, None], (1, 0)), labels)
    assert binary.delta0.item() == pytest.approx(expected.item(), rel=0.1)
    assert classes.delta0.item() == pytest.approx(expected.item(), rel=0.2)


def test_where_the_common_rows_are_all_alike_both_losses_add_the_margin_alone():
    labels = torch.tensor([0] * 63 + [1])
    logit = (10.0 * labels - 5).requires_grad_()
    adjusted = logit[-1] + math.log(20 / 980)
    margin = 0.6 * 100 / 120 * math.log(980 / 20)
    rise = functional.softplus(margin - adjusted) - functional.softplus(-adjusted)
    expected = rise.detach() / (1 + (0.3 / 64 / 0.05) ** 2) / 64
    binary = BiasCorrectedBCE(20, 1000)
    binary(logit, labels)
    classes = BiasCorrectedCrossEntropy([980, 20])
    classes(functional.pad(logit[:, None], (1, 0)), labels)
    torch.testing.assert_close([binary.delta0, classes.delta0], [expected, expected])


def test_classes_of_one_size_get_no_correction():
    _, logits, labels = fitted("indices")
    found = BiasCorrectedCrossEntropy([50, 50, 50])(logits, labels)
    expected = functional.cross_entropy(logits, labels)
    torch.testing.assert_close(with_gradient(found, logits), with_gradient(expected, logits))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(48,), (3, 37, 41)])
def test_the_reductions_agree_and_the_correction_is_delta0(kind, shape):
    criterion, logits, targets = fitted(kind, shape, strength=2)
    found = {}
    for criterion.reduction in REDUCTIONS:
        found[criterion.reduction] = seeded(criterion, logits, targets)
    delta0 = criterion.delta0
    torch.testing.assert_close(with_gradient(found["none"].mean(), logits), with_gradient(found["mean"], logits))
    torch.testing.assert_close(found["none"].sum(), found["sum"])
    added = found["none"] - criterion.eval()(logits, targets)
    assert added.min() >= 0
    assert added.mean().item() == pytest.approx(2 * delta0.item(), rel=1e-3)
    assert delta0 > 1e-3


@pytest.mark.parametrize("kind", ["indices", "binary"])
def test_a_sample_of_pixels_gives_each_the_correction_of_the_whole_on_average(kind, monkeypatch):
    criterion, logits, targets = fitted(kind, (2, 13, 19), reduction="none")
    plain = criterion.eval()(logits, targets)

    def mean_added(calls):
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return torch.stack([criterion.train()(logits, targets) - plain for _ in range(calls)]).mean(0).flatten()

    whole = mean_added(10)
    monkeypatch.setattr(sample, "MOST_ROWS", 200)
    sampled = mean_added(100)
    assert sampled.sum().item() == pytest.approx(whole.sum().item(), rel=0.15)
    assert torch.corrcoef(torch.stack([whole, sampled]))[0, 1] > 0.8


def test_one_hot_probabilities_are_class_indices():
    criterion, logits, labels = fitted("indices")
    hot = functional.one_hot(labels).float()
    torch.testing.assert_close(seeded(criterion, logits, hot), seeded(criterion, logits, labels))


def test_a_shift_of_all_logits_of_a_row_changes_nothing():
    criterion, logits, labels = fitted("indices")
    shifted = logits.double() + 100 * torch.randn(48, 1)
    torch.testing.assert_close(seeded(criterion, shifted, labels), seeded(criterion, logits.double(), labels))


def test_a_label_and_its_opposite_have_the_same_loss():
    criterion, logits, targets = fitted("binary")
    opposite = BiasCorrectedBCE(1000 - POSITIVES, 1000)
    torch.testing.assert_close(opposite(-logits, 1 - targets), criterion(logits, targets))


def test_a_batch_sorted_by_label_and_logit_gets_the_correction_of_a_shuffled_one():
    criterion, logits, labels = fitted("indices", (1500,))
    criterion(logits, labels)
    shuffled = criterion.delta0.item()
    order = (100 * labels + logits[:, 0] - logits[:, 2]).argsort()
    criterion(logits[order], labels[order])
    assert criterion.delta0.item() == pytest.approx(shuffled, rel=0.25)


@pytest.mark.parametrize("kind", KINDS)
def test_the_correction_fades_where_rows_are_not_fitted_or_are_many(kind):
    criterion, logits, targets = fitted(kind, (400,))
    large = BiasCorrectedBCE(1e4 * POSITIVES, 1e7) if kind == "binary" else BiasCorrectedCrossEntropy(1e4 * COUNTS)
    large(logits, targets)
    criterion(logits, targets)
    memorised = criterion.delta0
    criterion(torch.randn_like(logits), targets)
    assert criterion.delta0 < memorised / 10
    assert large.delta0 < memorised / 100


@pytest.mark.parametrize("kind", ["indices", "binary"])
def test_what_is_ignored_has_no_effect_and_no_gradient(kind):
    criterion, logits, targets = fitted(kind)
    targets[::3] = -100 if kind == "indices" else torch.nan
    other = logits.detach().clone()
    other[::3] = 50 * torch.randn(16, 3)
    loss, gradient = with_gradient(seeded(criterion, logits, targets), logits)
    torch.testing.assert_close(seeded(criterion, other, targets), loss)
    assert not gradient[::3].any()
    targets[:] = targets[0].clone()
    loss, gradient = with_gradient(criterion(logits, targets), logits)
    assert loss == 0
    assert not gradient.any()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
@pytest.mark.parametrize("kind", KINDS)
def test_every_small_batch_has_a_finite_loss_and_gradient(kind, dtype):
    """One class has no training row. The batches have no row, no pair or no rare row, and tied or huge logits."""
    criterion = BiasCorrectedBCE([0, 5, 90], 90) if kind == "binary" else BiasCorrectedCrossEntropy([90, 5, 0])
    batches = [[], [0], [2], [0, 0], [1, 1], [0, 1, 2], [0, 0, 1, 2]]
    for labels, scale in itertools.product(batches, (0, 1, 6e4)):
        labels = torch.tensor(labels, dtype=torch.long)
        logits = (scale * (2 * torch.rand(len(labels), 3) - 1)).to(dtype).requires_grad_()
        targets = labels if kind == "indices" else torch.eye(3, dtype=dtype)[labels]
        loss, gradient = with_gradient(copy.deepcopy(criterion)(logits, targets), logits)
        assert loss.isfinite()
        assert gradient.isfinite().all()
        assert loss.dtype == torch.promote_types(dtype, torch.float32)


def test_a_batch_with_no_pair_has_no_spread(monkeypatch):
    monkeypatch.setattr(correction, "MARGIN", 0)
    criterion = BiasCorrectedCrossEntropy(COUNTS)
    criterion(5 * torch.eye(3), torch.arange(3))
    assert criterion.delta0 == 0


def test_classes_may_be_masked_with_minus_infinity():
    criterion, logits, labels = fitted("indices")
    mask = (torch.rand(48, 3) < 0.3) & (functional.one_hot(labels) == 0)
    loss, gradient = with_gradient(criterion(logits.masked_fill(mask, -torch.inf), labels), logits)
    assert loss.isfinite()
    assert gradient.isfinite().all()


@pytest.mark.parametrize(
    ("shape", "target_shape"),
    [((60,), (60,)), ((60, 1), (60,)), ((6, 10), (6, 10)), ((3, 1, 4, 5), (3, 4, 5)), ((3, 4, 5), (3, 4, 5))],
)
def test_one_label_may_come_in_any_shape(shape, target_shape):
    targets = torch.arange(60) % 6 == 0
    logits = 8 * targets - 4 + torch.randn(60)
    criterion = BiasCorrectedBCE(20, 1000, reduction="none")
    expected = criterion(logits[:, None], targets[:, None].float())
    torch.testing.assert_close(criterion(logits.view(shape), targets.view(target_shape)), expected.view(shape))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("way", ["eval", "no_grad", "inference_mode"])
def test_validation_gives_the_adjusted_loss_and_draws_nothing(kind, way):
    criterion, logits, targets = fitted(kind, (3, 37, 41))
    stream = torch.get_rng_state()
    with torch.enable_grad() if way == "eval" else getattr(torch, way)():
        found = criterion.train(way != "eval")(logits.double(), targets)
    assert torch.equal(torch.get_rng_state(), stream)
    criterion.strength = 0
    assert criterion.train()(logits.double(), targets) == found


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_done_to_the_module_changes_the_loss(kind):
    criterion, logits, targets = fitted(kind)
    expected = seeded(criterion, logits, targets)
    stored = io.BytesIO()
    torch.save(criterion, stored)
    with torch.device("meta"):
        built_empty = BiasCorrectedBCE(POSITIVES, 1000) if kind == "binary" else BiasCorrectedCrossEntropy(COUNTS)
    variants = [
        copy.deepcopy(criterion).half(),
        torch.load(io.BytesIO(stored.getvalue()), weights_only=False),
        built_empty.to_empty(device="cpu"),
    ]
    for variant in variants:
        assert seeded(variant, logits, targets) == expected
    with torch.autocast("cpu"):
        assert seeded(criterion, logits, targets) == expected
    assert not criterion.state_dict()
    assert not list(criterion.buffers())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_gives_the_same_gradient(kind, reentrant):
    criterion, logits, targets = fitted(kind)
    _, expected = with_gradient(seeded(criterion, logits, targets), logits)
    torch.manual_seed(1)
    checkpoint(criterion, logits, targets, use_reentrant=reentrant).backward()
    torch.testing.assert_close(logits.grad, expected)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("moved_to", ["cpu", DEVICE])
def test_it_follows_the_logits_to_a_device_without_float64(kind, moved_to):
    criterion, logits, targets = fitted(kind, (3, 37, 41))
    expected = seeded(criterion, logits, targets)
    with simulated_device(float64=False):
        found = seeded(criterion.to(moved_to), logits.detach().to(DEVICE), targets.to(DEVICE)).cpu()
    torch.testing.assert_close(found, expected)


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.names.append(function.__name__.partition(".")[0])
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("binary", [False, True])
def test_a_step_reads_no_value_and_its_operations_do_not_grow_with_the_classes(binary):
    def operations(classes):
        counts = torch.arange(1, classes + 1)
        criterion = BiasCorrectedBCE(counts, 10_000) if binary else BiasCorrectedCrossEntropy(counts)
        targets = torch.rand(32, classes).round() if binary else torch.arange(32) % 3
        logits = torch.randn(32, classes, requires_grad=True)
        with Operations() as seen:
            criterion(logits, targets).backward()
        return seen.names

    few = operations(3)
    assert few == operations(300)
    assert not {"_local_scalar_dense", "nonzero", "masked_select", "bincount", "_unique2"} & set(few)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "shape"), [("indices", (3, 37, 41)), ("probabilities", (48,)), ("binary", (48,))])
def test_it_compiles_to_one_graph_that_serves_every_step(kind, shape):
    criterion, logits, targets = fitted(kind, shape)
    expected = with_gradient(seeded(criterion, logits, targets), logits)
    delta0 = criterion.delta0
    torch.compiler.reset()
    compiled = torch.compile(criterion, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(with_gradient(seeded(compiled, logits, targets), logits), expected)
    torch.testing.assert_close(criterion.delta0, delta0)
    with torch.compiler.set_stance("fail_on_recompile"):
        for _ in range(20):
            compiled(logits, targets)


def test_a_network_that_memorises_ends_with_a_lower_balanced_loss_than_under_logit_adjustment():
    def rows(counts):
        labels = torch.arange(4).repeat_interleave(torch.tensor(counts))
        return torch.randn(len(labels), 32) + 3 * torch.eye(32)[labels], labels

    counts = [200, 50, 15, 5]
    train = rows(counts)
    inputs, labels = rows([300] * 4)

    def tested(strength):
        torch.manual_seed(0)
        network = nn.Sequential(nn.Linear(32, 64), nn.ReLU(), nn.Linear(64, 4))
        criterion = BiasCorrectedCrossEntropy(counts, strength)
        optimizer = torch.optim.Adam(network.parameters(), 0.01)
        for _ in range(100):
            optimizer.zero_grad()
            criterion(network(train[0]), train[1]).backward()
            optimizer.step()
        return functional.cross_entropy(network(inputs), labels)

    assert tested(1) < 0.8 * tested(0)


@pytest.mark.parametrize(
    ("make", "remedy"),
    [
        (lambda: BiasCorrectedCrossEntropy([100]), "two or more classes"),
        (lambda: BiasCorrectedCrossEntropy([100, -1]), "number of training rows"),
        (lambda: BiasCorrectedCrossEntropy({"cat": 9, "dog": 1}), "label 0, 1"),
        (lambda: BiasCorrectedCrossEntropy([9, 1], strength=math.nan), "0 or more"),
        (lambda: BiasCorrectedCrossEntropy([9, 1], reduction="batchmean"), "'mean', 'sum' or 'none'"),
        (lambda: BiasCorrectedCrossEntropy([9, 1], label_smoothing=2), "between 0 and 1"),
        (lambda: BiasCorrectedCrossEntropy([9, 1])(torch.ones(4, 1), torch.ones(4).long()), "BiasCorrectedBCE"),
        (lambda: BiasCorrectedCrossEntropy([9, 1])(torch.ones(4, 2), torch.ones(4)), "integer class indices"),
        (lambda: BiasCorrectedCrossEntropy([9, 1])({"logits": 0}, torch.ones(4)), "`.logits`"),
        (lambda: BiasCorrectedBCE([], 10), "positive training rows"),
        (lambda: BiasCorrectedBCE([1, 2, 3], [10, 10]), "each of the 3 labels"),
        (lambda: BiasCorrectedBCE([1, 20], 10), "Label 1 has 20 positives"),
        (lambda: BiasCorrectedBCE([1], 10)(torch.ones(4, 3), torch.ones(4, 3)), "one count for each label"),
        (lambda: BiasCorrectedBCE([1, 2], 10)(torch.ones(4, 2), torch.ones(4)), "a target for each logit"),
    ],
)
def test_mistakes_are_refused(make, remedy):
    with pytest.raises(InputError, match=remedy):
        make()
