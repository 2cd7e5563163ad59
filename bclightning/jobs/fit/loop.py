"""One Lightning fit of a job: with progress, and resumed where an earlier attempt stopped."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import torch
from lightning import Callback, LightningDataModule, LightningModule
from lightning.fabric.utilities.warnings import PossibleUserWarning

from bclightning.distributed import decided_by_first
from bclightning.errors import DataWarning
from bclightning.jobs.context import JobContext
from bclightning.jobs.fit.callbacks import KeepSignalHandler, Patience, ReportProgress, ResumeCheckpoint
from bclightning.jobs.fit.trainer import make_trainer
from bclightning.settings.job import TrainerSettings

# At the start an intercept's gradient is 0 but for rounding, which Adam's usual eps would turn into a real step.
OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "adam": partial(torch.optim.Adam, eps=1e-4),
    "adamw": partial(torch.optim.AdamW, eps=1e-4),
    "sgd": torch.optim.SGD,
}


def fit(
    module: LightningModule,
    data: LightningDataModule,
    settings: TrainerSettings,
    context: JobContext,
    name: str,
    checkpoint: Path | None,
    on_epoch: Callable[[], None] = lambda: None,
    *,
    patience: int | None = None,
    callbacks: Sequence[Callback] = (),
) -> None:
    """Train `module` in place. All ranks call this.

    Args:
        name: What is trained, such as a method. It labels the progress, and the files of the user's loggers.
        checkpoint: A file that is written at the end of an epoch, at most every `context.checkpoint_seconds`, and
            that the fit resumes from if it exists. The caller removes it.
        on_epoch: With a `checkpoint`, called after each slow epoch, and every few seconds between fast ones.
        patience: Stop after this many validations without a lower loss.
        callbacks: The job's own, beside those in `settings`.
    """
    resume = decided_by_first(lambda: checkpoint is not None and _usable(checkpoint))
    if resume:
        context.say(f"{name}: resuming from a checkpoint")
    with _quiet_lightning(), ExitStack() as display:
        own = [KeepSignalHandler(), ReportProgress(name, context, display), *callbacks]
        if patience is not None:
            own.append(Patience(patience))
        if checkpoint is not None:
            own.append(ResumeCheckpoint(checkpoint, context.checkpoint_seconds, on_epoch))
        trainer = make_trainer(settings, name, own)
        try:
            trainer.fit(module, data, ckpt_path=checkpoint if resume else None, weights_only=True)
        except (RuntimeError, MemoryError) as error:
            error.add_note(f"It happened in epoch {trainer.current_epoch + 1} of training {name}.")
            raise
        except SystemExit as stop:
            if isinstance(stop.__context__, KeyboardInterrupt):  # Lightning answers Ctrl+C with a silent exit code 1
                raise stop.__context__ from None
            raise


def _usable(checkpoint: Path) -> bool:
    try:
        return checkpoint.exists() and "state_dict" in torch.load(checkpoint, "cpu", weights_only=True)
    except Exception:  # torch.load has no error type of its own
        warnings.warn(f"The checkpoint {checkpoint} is damaged, so training starts again.", DataWarning, stacklevel=2)
        return False


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hold back Lightning's banners and advice for one fit. What a callback or a profiler is asked to say is said."""
    levels = {
        "lightning.pytorch.callbacks": logging.getLogger("lightning.pytorch.callbacks").getEffectiveLevel(),
        "lightning.pytorch.profilers": logging.getLogger("lightning.pytorch.profilers").getEffectiveLevel(),
        "lightning.pytorch": max(logging.WARNING, logging.getLogger("lightning.pytorch").getEffectiveLevel()),
        "lightning.fabric": max(logging.WARNING, logging.getLogger("lightning.fabric").getEffectiveLevel()),
    }
    with ExitStack() as restore, warnings.catch_warnings():
        for name, level in levels.items():
            logger = logging.getLogger(name)
            restore.callback(logger.setLevel, logger.level)
            logger.setLevel(level)
        warnings.filterwarnings("ignore", category=PossibleUserWarning)
        warnings.filterwarnings("ignore", module="lightning", category=FutureWarning)
        warnings.filterwarnings("ignore", "Checkpoint directory .* exists and is not empty")  # the methods share it
        yield
