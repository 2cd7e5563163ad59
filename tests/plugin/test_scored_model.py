"""The model in the user's layers and in a checkpoint is the one whose score was logged, whatever the callbacks do."""

from functools import partial

import pandas as pd
import pytest
import torch
from lightning.pytorch import callbacks
from lightning.pytorch.loggers import CSVLogger
from plugin_models import VAL, X, Y, arrays, build, datasets, layers, load, validation_loss
from sklearn.metrics import average_precision_score, roc_auc_score
from support import ROOT, trainer
from torch import nn

from bclightning import BiasCorrectedModule
from bclightning.errors import DataWarning, InputError
from bclightning.plugin import state


@pytest.fixture
def last_rival_wins(monkeypatch):
    """The hard case: the chosen weights are not in the user's network."""
    monkeypatch.setattr(state, "choose_strength", lambda candidates, guards, **judges: candidates[-1])


class Thaw(callbacks.BaseFinetuning):
    def __init__(self, backbone):
        super().__init__()
        self.backbone = backbone

    def freeze_before_training(self, module):
        self.freeze(self.backbone, train_bn=False)

    def finetune_function(self, module, epoch, optimizer):
        if epoch == 1:
            self.unfreeze_and_add_param_group(self.backbone, optimizer, lr=0.02)


def by_hand(own):
    def switch(trainer, module):
        own[0].requires_grad_(trainer.current_epoch > 0) if trainer.current_epoch < 2 else None

    own[0].requires_grad_(False)
    return callbacks.LambdaCallback(on_train_epoch_start=switch)


CALLBACKS = {
    "none": lambda own: callbacks.EarlyStopping("val/roc_auc", mode="max", patience=9),
    "swa": lambda own: callbacks.StochasticWeightAveraging(0.05, swa_epoch_start=2),
    "ema": lambda own: callbacks.EMAWeightAveraging(decay=0.5),
    "pruning": lambda own: callbacks.ModelPruning(
        "l1_unstructured", [(own[0][0], "weight")], amount=0.1, use_lottery_ticket_hypothesis=False
    ),
    "finetuning": lambda own: Thaw(own[0]),
    "thawing": by_hand,
}


def saving(folder, *others, epochs=4, **options):
    return trainer(epochs, enable_checkpointing=True, default_root_dir=folder, callbacks=list(others), **options)


@pytest.mark.usefixtures("last_rival_wins")
@pytest.mark.parametrize(
    ("way", "name"), [*(("arrays", name) for name in CALLBACKS), ("encoder", "swa"), ("encoder", "ema")]
)
def test_the_users_layers_and_the_default_checkpoint_hold_the_scored_model(tmp_path, way, name):
    module, data, own = build(way, guards={"max_growth": None})
    first = own[0][0].weight.clone()
    runner = saving(tmp_path, CALLBACKS[name](own), accumulate_grad_batches=2, gradient_clip_val=1.0)
    runner.fit(module, data)
    scored = module.history[module.best_epoch]["val/balanced_bce"]
    loaded, other = load(way, runner.checkpoint_callback.best_model_path)
    assert (module.strength, loaded.strength, loaded.best_epoch) == (1, 1, module.best_epoch)
    assert [validation_loss(own), validation_loss(other)] == pytest.approx([scored, scored], abs=1e-5)
    for path in (None, "best"):
        assert runner.validate(module, data, path, False)[0]["val/balanced_bce"] == pytest.approx(scored, abs=1e-5)
    if name == "pruning":
        assert (own[0][0].weight == 0).sum() == 22  # 10% of the rest of 64, four times
    if way == "arrays" and name in ("finetuning", "thawing"):
        assert not any(torch.equal(copy[0][0].weight, first) for copy in module.candidates if copy is not own)


@pytest.mark.usefixtures("last_rival_wins")
@pytest.mark.parametrize(
    ("way", "name"),
    [("datasets", "none"), ("arrays", "finetuning"), *(("encoder", name) for name in ("ema", "pruning", "thawing"))],
)
def test_resuming_repeats_dropout_transforms_and_callbacks(tmp_path, way, name):
    """Step 6 is in the middle of an epoch, and step 8 is its last."""
    whole, data, own = build(way)
    saver = callbacks.ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1)
    saving(tmp_path, CALLBACKS[name](own), saver, epochs=3).fit(whole, data)
    for stop in (6, 8):
        resumed, data, other = build(way, seed=5)
        runner = trainer(3, callbacks=[CALLBACKS[name](other)])
        runner.fit(resumed, data, ckpt_path=tmp_path / f"step={stop}.ckpt", weights_only=True)
        if name == "pruning" and stop == 8:  # Lightning skips the end of that epoch, and with it a round of pruning
            assert (other[0][0].weight == 0).sum() >= 12
        else:
            assert resumed.history == whole.history
            torch.testing.assert_close(other.state_dict(), own.state_dict(), rtol=0, atol=0)


@pytest.mark.slow
def test_a_checkpoint_saved_after_the_fit_predicts_with_the_best_and_resumes_from_the_last(tmp_path):
    (whole, data, _), (part, _, own), (resumed, _, _) = (build("encoder", lr=0.3) for _ in range(3))
    trainer(9).fit(whole, data)
    scores = [epoch["val/balanced_bce"] for epoch in whole.history]
    last = next(epoch for epoch in range(1, 8) if scores[epoch] > min(scores[:epoch]))
    trainer(last + 1).fit(part, data)
    assert part.best_epoch < last
    part.trainer.save_checkpoint(tmp_path / "after.ckpt")
    assert validation_loss(load("encoder", tmp_path / "after.ckpt")[1]) == validation_loss(own)
    trainer(9).fit(resumed, data, ckpt_path=tmp_path / "after.ckpt")
    assert resumed.history == whole.history


@pytest.mark.parametrize("way", ["arrays", "encoder"])
def test_a_monitored_checkpoint_holds_the_model_that_the_monitor_saw(tmp_path, way):
    module, data, own = build(way, lr=0.3)
    options = {"monitor": "val/average_precision", "mode": "max", "save_top_k": 4, "save_last": True}
    saver = callbacks.ModelCheckpoint(tmp_path, save_weights_only=True, **options)
    saving(tmp_path, saver, callbacks.EMAWeightAveraging(decay=0.3)).fit(module, data)
    for path, score in saver.best_k_models.items():
        scores = load(way, path)[0].predict_proba(X[VAL])[:, 1]
        assert average_precision_score(Y[VAL], scores) == pytest.approx(float(score), abs=1e-5)
    assert validation_loss(load(way, saver.last_model_path)[1]) == validation_loss(own)


def test_a_checkpoint_holds_a_frozen_backbone_once_and_a_trained_one_at_most_twice(tmp_path):
    def backbones(frozen, **options):
        torch.manual_seed(0)
        backbone = nn.Sequential(nn.Linear(4, 400), nn.Linear(400, 400), nn.Linear(400, 4)).requires_grad_(not frozen)
        module = BiasCorrectedModule(nn.Linear(4, 1), encoder=backbone, lr=0.1, optimizer=torch.optim.SGD)
        saver = callbacks.ModelCheckpoint(tmp_path / f"{frozen}{options}", **options)
        saving(tmp_path, saver).fit(module, datasets())
        (path,) = (tmp_path / f"{frozen}{options}").iterdir()
        return path.stat().st_size / (4 * 400 * 400)

    assert backbones(True) < 1.1
    assert backbones(False) < 2.2
    assert backbones(False, save_weights_only=True) < 1.1


def test_the_average_is_kept_and_a_rewound_network_is_reported(tmp_path):
    module, data, own = build("arrays", plain=True, method="syn")
    swa = CALLBACKS["swa"](own)
    trainer(4, callbacks=[swa]).fit(module, data)
    torch.testing.assert_close(own.state_dict(), swa._average_model.network.state_dict())
    module, data, own = build("encoder")
    with pytest.warns(DataWarning, match="use_lottery_ticket_hypothesis"):
        trainer(1, callbacks=[callbacks.ModelPruning("l1_unstructured", amount=0.1)]).fit(module, data)
    assert validation_loss(own) == pytest.approx(module.history[-1]["val/balanced_bce"], abs=1e-5)


def test_an_interrupt_leaves_the_best_model():
    def interrupt(trainer, *_):
        if trainer.current_epoch == 2:
            raise KeyboardInterrupt

    module, data, own = build("encoder")
    with pytest.raises(SystemExit):
        trainer(callbacks=[callbacks.LambdaCallback(on_train_batch_end=interrupt)]).fit(module, data)
    assert validation_loss(own) == pytest.approx(min(epoch["val/balanced_bce"] for epoch in module.history), abs=1e-5)


@pytest.mark.parametrize("way", ["arrays", "encoder"])
def test_the_users_logger_gets_the_settings_and_the_rankings(tmp_path, way):
    module, data, _ = build(way)
    logger = CSVLogger(tmp_path)
    trainer(2, logger=logger, log_every_n_steps=1, callbacks=[callbacks.LearningRateMonitor()]).fit(module, data)
    assert logger.experiment.hparams.items() >= {"generator": "smote", "rho": 1.0, "method": "bc"}.items()
    logged = pd.read_csv(logger.experiment.metrics_file_path).groupby("epoch").last().loc[module.best_epoch]
    assert logged["val/roc_auc"] == pytest.approx(roc_auc_score(Y[VAL], module.predict_proba(X[VAL])[:, 1]))
    assert logged["val/strength"] == module.strength
    assert logged["train/delta0"] != 0


def test_rows_are_not_ranked_if_nothing_reads_the_result():
    module, data, _ = build("encoder", method="adjusted")
    runner = trainer(1)
    runner.fit(module, data)
    assert set(runner.callback_metrics) == {"train/loss", "val/balanced_bce"}


def test_the_optimisers_own_decay_is_kept_unless_l2_is_given():
    def decays(**options):
        optimizer = partial(torch.optim.AdamW, weight_decay=0.05)
        groups = BiasCorrectedModule(nn.Linear(4, 1), "syn", optimizer=optimizer, **options).configure_optimizers()
        return [group["weight_decay"] for group in groups.param_groups]

    assert (decays(), decays(l2=0.3), decays(l2=0)) == ([0.05], [0.3, 0], [0])


def test_own_parameter_groups_and_lazy_layers_treat_all_candidates_alike():
    def candidates(own, optimizer):
        module = BiasCorrectedModule(own, lr=0.05, optimizer=optimizer)
        trainer(2).fit(module, arrays())
        return [copy.state_dict() for copy in module.copies]

    torch.manual_seed(0)
    expected = candidates(nn.Linear(4, 1), torch.optim.Adam)
    torch.manual_seed(0)
    own = nn.LazyLinear(1)
    by_group = candidates(own, lambda groups, lr: torch.optim.Adam([{"params": [p]} for p in own.parameters()], lr))
    torch.testing.assert_close(by_group, expected)


def test_backbone_finetuning_gives_the_backbone_its_own_rate():
    module, data, own = build("encoder", plain=True)
    runner = trainer(3, callbacks=[callbacks.BackboneFinetuning(1, backbone_initial_lr=1e-3, train_bn=False)])
    runner.fit(module, data)
    group = runner.optimizers[0].param_groups[-1]
    assert (group["lr"], set(group["params"])) == (2e-3, set(own[0].parameters()))


def test_the_second_checkpoint_format_predicts_and_trains_on():
    """It holds three epochs of `build("encoder", lr=0.3)`."""
    path = ROOT / "tests/fixtures/module-v2.ckpt"
    module, own = load("encoder", path)
    stored = list(module.history)
    assert module.classes.tolist() == [0, 1]
    assert validation_loss(own) == pytest.approx(stored[module.best_epoch]["val/balanced_bce"], abs=1e-5)
    trainer(4).fit(module, datasets(), ckpt_path=path, weights_only=True)
    assert (module.history[:3], len(module.history)) == (stored, 4)
    with pytest.raises(InputError, match="encoder="):
        BiasCorrectedModule.load_from_checkpoint(path, network=layers()[1])
    with pytest.raises(InputError, match="version 3"):
        module.set_extra_state(module.get_extra_state() | {"version": 3})
