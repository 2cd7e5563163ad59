"""One fit of a job: the user's Trainer arguments, progress, early stopping and resuming."""

import logging
import signal
from contextlib import contextmanager

import pandas as pd
import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import CSVLogger
from support import blobs, job

from bclightning import BiasCorrectedModule, ImbalancedDataModule, compare
from bclightning.cli import terminal
from bclightning.cli.faults import explain
from bclightning.errors import InputError
from bclightning.jobs.context import JobContext
from bclightning.jobs.fit.loop import fit
from bclightning.settings.job import TrainerSettings

LOSS = "val/balanced_bce"
CSV = {"_target_": "lightning.pytorch.loggers.CSVLogger", "save_dir": "logs", "version": 0}
SAVER = {"_target_": "lightning.pytorch.callbacks.ModelCheckpoint", "dirpath": "kept"}


def fitted(name="weighted", epochs=2, lr=0.1, more=None, context=None, checkpoint=None, **options):
    torch.manual_seed(0)
    module = BiasCorrectedModule(torch.nn.Linear(4, 1), "weighted", lr=lr, optimizer=torch.optim.SGD)
    data = ImbalancedDataModule(*blobs(80, 20), batch_size=30)
    settings = TrainerSettings(epochs, "cpu", more=more or {})
    fit(module, data, settings, context or JobContext(), name, checkpoint, **options)
    return module


class Epochs(Callback):
    def __init__(self, seen, fail_at=None):
        self.seen = seen
        self.fail_at = fail_at

    def on_train_epoch_start(self, trainer, pl_module):
        if trainer.current_epoch == self.fail_at:
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.50 GiB.")
        self.seen.append(trainer.current_epoch)


@pytest.mark.parametrize("form", [lambda one: one, lambda one: [one], lambda one: {"mine": one, "off": None}])
def test_each_fit_keeps_its_own_logs_and_checkpoints(workdir, form):
    for name, epochs in (("weighted", 1), ("bc", 2)):
        module = fitted(name, epochs, more={"logger": form(CSV), "callbacks": form(SAVER)})
        logged = pd.read_csv(f"logs/lightning_logs/{name}/version_0/metrics.csv")[LOSS].dropna()
        assert list(logged) == pytest.approx([epoch[LOSS] for epoch in module.history])
    assert sorted(file.name.split("-")[0] for file in workdir.glob("kept/*.ckpt")) == ["bc", "weighted"]


def test_objects_start_anew_for_each_method_and_lightnings_log_level_stays(workdir):
    logging.getLogger("lightning.pytorch").setLevel(logging.INFO)
    seen = []
    never_better = EarlyStopping(LOSS, min_delta=9, patience=2)
    trainer = {"max_epochs": 9, "callbacks": [never_better, Epochs(seen)], "logger": CSVLogger("logs")}
    compare(*blobs(80, 20), ["raw", "weighted"], trainer=trainer)
    assert seen == [0, 1, 2] * 2
    assert len(list(workdir.glob("logs/**/metrics.csv"))) == 2
    assert never_better.wait_count == 0
    assert logging.getLogger("lightning.pytorch").level == logging.INFO


def test_any_other_argument_may_be_a_target_and_a_switch_is_obeyed(workdir):
    profiler = {"_target_": "lightning.pytorch.profilers.SimpleProfiler", "dirpath": ".", "filename": "times"}
    plugin = {"_target_": "lightning.pytorch.plugins.TorchCheckpointIO"}
    more = {"profiler": profiler, "plugins": plugin, "enable_checkpointing": False}
    fitted(more=more, context=JobContext(checkpoint_seconds=0), checkpoint=workdir / "resume.ckpt")
    assert [file.name for file in workdir.iterdir()] == ["fit-times.txt"]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"logger": "tensorboard"}, "trainer.logger holds 'tensorboard'"),
        ({"logger": {"save_dir": "logs"}}, "_target_"),
        ({"callbacks": CSV}, "trainer.callbacks holds"),
        ({"callbacks": {"_target_": "lightning.Nothing"}}, "cannot be made from lightning.Nothing"),
        ({"logger": CSV | {"colour": 1}}, "colour"),
    ],
)
def test_what_lightning_cannot_use_is_refused(workdir, more, message):
    with pytest.raises(InputError, match=message):
        fitted(more=more)


def test_a_fit_that_ran_out_of_memory_says_where_and_resumes_with_its_patience_and_its_progress(tmp_path):
    counts = []

    @contextmanager
    def progress(description, total):
        yield lambda done: counts.append((done, total))

    context = JobContext(progress=progress, checkpoint_seconds=0)
    users = {"callbacks": EarlyStopping(LOSS, patience=99)}
    options = {"epochs": 9, "lr": 0.0, "patience": 3, "more": users, "checkpoint": tmp_path / "last.ckpt"}
    seen = []
    with pytest.raises(torch.OutOfMemoryError) as failure:
        fitted(context=context, callbacks=[Epochs(seen, fail_at=2)], **options)
    assert "2.50 GiB more were needed. It happened in epoch 3 of training weighted. Lower" in explain(failure.value)
    fitted(context=context, callbacks=[Epochs(seen)], **options)
    assert seen == [0, 1, 2, 3]
    assert counts == [(done, 18) for done in range(1, 9)]


def test_a_log_gets_the_time_left_at_the_pace_since_resuming(monkeypatch, capsys):
    clock = iter([0, 10, 70])
    monkeypatch.setattr(terminal, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    with terminal.progress("bc", 1000) as report:
        report(400)
        report(500)
    assert capsys.readouterr().out == "bc: 500 of 1,000, about 5 min left\n"


def test_ctrl_c_in_training_is_an_interrupt_and_no_exit():
    class Interrupt(Callback):
        def on_train_batch_end(self, *arguments):
            raise KeyboardInterrupt

    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        job(*blobs(), trainer={"callbacks": [Interrupt()]})
    assert signal.getsignal(signal.SIGINT) is handler
