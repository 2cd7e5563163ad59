"""The callbacks that a job adds to each of its fits."""

import math
import signal
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping

from bclightning.distributed import decided_by_first
from bclightning.jobs.context import JobContext
from bclightning.plugin.callbacks.evaluation_metrics import SCORE

_SLOW_EPOCH_SECONDS = 10


class ReportProgress(Callback):
    """Counts the batches of the whole fit, from which the display takes the time left, and names each slow epoch.

    Args:
        display: Closes the progress display when the fit ends, in whatever way.
    """

    def __init__(self, name: str, context: JobContext, display: ExitStack) -> None:
        self.name = name
        self.context = context
        self.display = display
        self._report: Callable[[int], None] | None = None
        self._epoch_started = time.monotonic()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Reading `estimated_stepping_batches` would reset a resumed loader.
        total = trainer.num_training_batches * (trainer.max_epochs or 0)
        if 0 < total < math.inf and trainer.progress_bar_callback is None:
            description = f"{self.name}, batches of {trainer.max_epochs} epochs"
            self._report = self.display.enter_context(self.context.progress(description, int(total)))

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._epoch_started = time.monotonic()

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._report is not None:
            self._report(trainer.current_epoch * int(trainer.num_training_batches) + batch_idx + 1)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if time.monotonic() - self._epoch_started < _SLOW_EPOCH_SECONDS:
            return
        line = f"{self.name}: epoch {trainer.current_epoch + 1} of {trainer.max_epochs}"
        if (loss := trainer.callback_metrics.get(SCORE)) is not None:
            line += f", validation loss {float(loss):.4f}"
        if trainer.should_stop:
            line += ", stopping early"
        self.context.say(line)


class Patience(EarlyStopping):
    """Early stopping on the validation loss. As a class of its own, it can run beside a user's `EarlyStopping`."""

    def __init__(self, patience: int) -> None:
        super().__init__(SCORE, patience=patience, strict=False, check_finite=False, check_on_train_epoch_end=False)


class ResumeCheckpoint(Checkpoint):
    """Writes the file that a rerun resumes from. As a `Checkpoint`, it is called after all others closed the epoch.

    Args:
        seconds: The least time between two writes.
        on_epoch: Called when an epoch has been closed, but for epochs that follow each other within seconds.
    """

    def __init__(self, path: Path, seconds: float, on_epoch: Callable[[], None]) -> None:
        self.path = path
        self.seconds = seconds
        self.on_epoch = on_epoch
        self._saved_at = time.monotonic()
        self._reported_at = time.monotonic()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if time.monotonic() - self._reported_at >= min(self.seconds, _SLOW_EPOCH_SECONDS):
            self.on_epoch()
            self._reported_at = time.monotonic()
        if trainer.should_stop:  # a checkpoint does not record that, so a rerun would train on
            return
        if decided_by_first(lambda: time.monotonic() - self._saved_at >= self.seconds):
            trainer.save_checkpoint(self.path)
            self._saved_at = time.monotonic()


class KeepSignalHandler(Callback):
    """On SIGTERM Lightning ends the process with code 0, also when a handler such as submitit's would sit it out."""

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.handler not in (None, signal.SIG_DFL) and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.handler)
