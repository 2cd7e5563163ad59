"""A Trainer's list of callbacks: adding a module's own for one run, and finding the user's."""

from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint


def attach(trainer: Any, own: list[Callback]) -> None:
    """Add callbacks until the run ends: after the user's, and before those that save."""
    savers = callbacks_of(trainer, Checkpoint)
    others = [callback for callback in trainer.callbacks if callback not in savers]
    trainer.callbacks = [*others, *own, _Detach(own), *savers]


def callbacks_of(trainer: Any, kind: type = Callback) -> list[Any]:
    """The Trainer's callbacks of one class."""
    return [callback for callback in trainer.callbacks if isinstance(callback, kind)]


class _Detach(Callback):
    """Takes some callbacks, and itself, out of the Trainer when a run ends."""

    def __init__(self, callbacks: list[Callback]) -> None:
        self.callbacks = [*callbacks, self]

    def teardown(self, trainer: Any, pl_module: LightningModule, stage: str) -> None:
        trainer.callbacks = [callback for callback in trainer.callbacks if callback not in self.callbacks]

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.teardown(trainer, pl_module, "")
