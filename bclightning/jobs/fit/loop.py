"""One Lightning fit, with progress, and resumed where an earlier attempt stopped."""

import io
import logging
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch.callbacks import Callback, Checkpoint
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment

from bclightning.distributed import decided_by_first, world_size
from bclightning.errors import DataWarning, InputError
from bclightning.files import write_bytes
from bclightning.jobs.context import JobContext
from bclightning.jobs.devices import check_trainer, device_of
from bclightning.plugin.datamodule import ImbalancedDataModule
from bclightning.plugin.module import BiasCorrectedModule
from bclightning.settings.job import TrainerSettings

# At the start an intercept's gradient is 0 but for rounding, which Adam's usual eps would turn into a real step.
OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "adam": partial(torch.optim.Adam, eps=1e-4),
    "adamw": partial(torch.optim.AdamW, eps=1e-4),
    "sgd": torch.optim.SGD,
}


def fit(
    module: BiasCorrectedModule,
    data: ImbalancedDataModule,
    settings: TrainerSettings,
    context: JobContext,
    description: str,
    checkpoint: Path | None,
    on_checkpoint: Callable[[], None] = lambda: None,
) -> None:
    """Draws depend on (seed, epoch, step) alone, so resuming from `checkpoint` changes nothing."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    resume = decided_by_first(lambda: checkpoint is not None and _usable(checkpoint))
    if resume:
        context.say(f"{description}: resuming from a checkpoint")
    with context.progress(f"{description}, epochs", int(settings.max_epochs)) as report, warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=PossibleUserWarning)
        warnings.filterwarnings("ignore", module="lightning", category=FutureWarning)
        trainer = _trainer(settings, _Watcher(checkpoint, context.checkpoint_seconds, report, on_checkpoint))
        trainer.fit(module, data, ckpt_path=checkpoint if resume else None, weights_only=True)


def _trainer(settings: TrainerSettings, watcher: Checkpoint) -> Trainer:
    check_trainer(settings)
    environment = TorchElasticEnvironment() if world_size() > 1 else LightningEnvironment()
    own: dict[str, Any] = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    own |= {"num_sanity_val_steps": 0, **settings.arguments()}
    own |= {"callbacks": [_KeepSignalHandler(), watcher], "plugins": [environment, _AtomicFiles()]}
    if settings.accelerator in ("auto", "gpu"):  # as the encoder's features are placed, and as was printed
        own["accelerator"] = device_of(settings).type
    if world_size() > 1:
        local = int(os.environ["LOCAL_WORLD_SIZE"])
        devices = own["devices"] if isinstance(own["devices"], list) else local
        own |= {"devices": devices, "num_nodes": world_size() // local}
        own.setdefault("strategy", "ddp")
    try:
        return Trainer(**own)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"Lightning refuses the trainer settings: {error}") from error


def _usable(checkpoint: Path) -> bool:
    try:
        return checkpoint.exists() and "state_dict" in torch.load(checkpoint, "cpu", weights_only=True)
    except Exception:  # torch.load has no error type of its own
        warnings.warn(f"The checkpoint {checkpoint} is damaged, so training starts again.", DataWarning, stacklevel=2)
        return False


class _AtomicFiles(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        torch.save(checkpoint, buffer := io.BytesIO())
        write_bytes(Path(path), buffer.getvalue())


class _KeepSignalHandler(Callback):
    """On SIGTERM Lightning ends the process with code 0, also when a handler such as submitit's would sit it out."""

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.handler not in (None, signal.SIG_DFL) and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.handler)


class _Watcher(Checkpoint):
    """As a `Checkpoint`, it is called after the module has closed its epoch."""

    def __init__(
        self, path: Path | None, seconds: float, report: Callable[[int], None], on_save: Callable[[], None]
    ) -> None:
        self.path, self.seconds, self.report, self.on_save = path, seconds, report, on_save
        self.saved_at = time.monotonic()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.report(trainer.current_epoch + 1)
        if self.path is None or trainer.should_stop:
            return
        if decided_by_first(lambda: time.monotonic() - self.saved_at >= self.seconds):
            trainer.save_checkpoint(self.path)
            self.on_save()
            self.saved_at = time.monotonic()
