"""Each validation of a fit: it keeps the best epoch's weights, and chooses among the strengths."""

import warnings
from itertools import islice
from typing import Any, NamedTuple

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import WeightAveraging

from bclightning.errors import DataWarning, listing
from bclightning.plugin.callbacks.evaluation_metrics import SCORE, EvaluationMetrics
from bclightning.plugin.callbacks.loss_monitor import LossMonitor, log_epoch
from bclightning.plugin.callbacks.registry import callbacks_of
from bclightning.plugin.candidates import evaluating
from bclightning.plugin.state import SelectionState, balanced_loss
from bclightning.plugin.steps import TrainingStep
from bclightning.plugin.weights import candidate_weights, snapshot
from bclightning.rows import Labelled


class Winner(NamedTuple):
    """The candidate whose scores are logged for one validation, and its balanced logits."""

    number: int
    logits: Labelled

    @property
    def score(self) -> float:
        return balanced_loss(self.logits)


class StrengthSelection(Callback):
    """Updates the module's `SelectionState` at each validation, and logs the winner's scores.

    It chooses at a validation's last batch, since weight averaging has taken its weights back by that epoch's end.

    Args:
        step: Knows the module and its data, and scores training rows.
        metrics: Scores the validation rows.
        loss_monitor: Knows which candidates have run away.

    Attributes:
        latest: For checkpoints with a monitor: the step of the last validation, and the model that was logged for it.
    """

    def __init__(self, step: TrainingStep, metrics: EvaluationMetrics, loss_monitor: LossMonitor) -> None:
        self.module = step.module
        self.data = step.data
        self.step = step
        self.metrics = metrics
        self.loss_monitor = loss_monitor
        self.latest: tuple[int, SelectionState] | None = None
        self._winner: Winner | None = None

    def validate(self, trainer: Trainer) -> list[Labelled]:
        """Each candidate's balanced logits, from outside Lightning's loop but on the batches that it would take."""
        loader = self.data.val_dataloader()
        limit = trainer.limit_val_batches
        steps = limit if isinstance(limit, int) else int(limit * len(loader))
        self.metrics.clear()
        with evaluating(self.module):
            for batch_idx, batch in enumerate(islice(loader, steps)):
                batch = trainer.precision_plugin.convert_input(batch)
                batch = self.module._on_before_batch_transfer(batch)
                batch = trainer.strategy.batch_to_device(batch)
                with trainer.precision_plugin.forward_context():
                    self.metrics.add(batch, batch_idx, loader=loader)
        return self.metrics.balanced(self.metrics.gather(loader=loader))

    def update(self, selection: SelectionState, validation: list[Labelled], epoch: int, together: bool) -> Winner:
        """Enter the candidates as they are now into `selection`."""
        validation = [self.module._as_judged(logits) for logits in validation]
        training = self.step.training_logits()
        if training is not None:
            training = self.metrics.balanced(training)
        update = selection.update_together if together else selection.update_separately
        number = update(validation, training, self.module.guards, lambda number: self._keep(number, epoch))
        return Winner(number, validation[number])

    def further_scores(self, winner: Winner) -> dict[str, float]:
        """What is logged beside the balanced loss."""
        return self.metrics.rankings(winner.logits) | {"val/strength": self.module.strengths[winner.number]}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Resumed from an epoch's last step, Lightning skips that epoch's end. It may have been the best."""
        epoch = self.loss_monitor.epoch
        if not self.loss_monitor.steps or epoch == trainer.current_epoch:
            return
        self.loss_monitor.find_runaways(trainer)
        if self._validates_after(trainer, epoch):
            winner = self._make_up_validation(trainer, epoch)
            self.module.outcome.record(epoch, {SCORE: winner.score})
        self.module.outcome.record(epoch, self.loss_monitor.close_epoch(trainer))

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if not trainer.sanity_checking and dataloader_idx == 0 and batch_idx + 1 == trainer.num_val_batches[0]:
            self._winner = self._choose(trainer)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        winner = self._winner or self._choose(trainer)
        self._winner = None
        log_epoch(self.module, {SCORE: winner.score})
        if _reads_further_scores(trainer):
            self.module.log_dict(self.further_scores(winner), sync_dist=trainer.world_size > 1)

    def _choose(self, trainer: Trainer) -> Winner:
        self.loss_monitor.find_runaways(trainer)
        validation = self.metrics.balanced(self.metrics.gather())
        self._warn_of_absent_classes(validation[0])
        selection = self.module.outcome.contest
        best_before = dict(selection.best)
        winner = self.update(selection, validation, trainer.current_epoch, self.step.compares_together)
        if any(getattr(saver, "monitor", None) for saver in trainer.checkpoint_callbacks):
            logged = selection.best.get(winner.number)
            if logged is None or logged is best_before.get(winner.number):  # this epoch is not its best
                logged = {"score": winner.score, **self._keep(winner.number, trainer.current_epoch)}
            state = SelectionState({winner.number: logged}, selection.runaways, winner.number)
            self.latest = trainer.global_step, state
        return winner

    def _keep(self, number: int, epoch: int) -> dict[str, Any]:
        return {"epoch": epoch, "weights": snapshot(candidate_weights(self.module.state_dict(), number))}

    def _validates_after(self, trainer: Trainer, epoch: int) -> bool:
        every = trainer.check_val_every_n_epoch
        if not trainer.enable_validation or not every or (epoch + 1) % every:
            return False
        return len(self.data.val_dataloader()) > 0

    def _make_up_validation(self, trainer: Trainer, epoch: int) -> Winner:
        averages = callbacks_of(trainer, WeightAveraging)
        for average in averages:
            average.on_validation_epoch_start(trainer, self.module)
        winner = self.update(self.module.outcome.contest, self.validate(trainer), epoch, self.step.compares_together)
        for average in averages:
            average.on_validation_epoch_end(trainer, self.module)
        return winner

    def _warn_of_absent_classes(self, scored: Labelled) -> None:
        counts = scored.labels.bincount(minlength=len(self.data.classes))
        if not counts.all():
            absent = self.data.classes[counts.numpy() == 0]
            message = f"Validation scored no row of class {listing(absent)}, so a model can win by ignoring it."
            warnings.warn(f"{message} Add rows.", DataWarning, stacklevel=2)


def _reads_further_scores(trainer: Trainer) -> bool:
    """Ranking the rows takes time, so it is only done for a logger, a checkpoint or a monitor."""
    if trainer.loggers or trainer.checkpoint_callback:
        return True
    watchers = [*callbacks_of(trainer), *trainer.lr_scheduler_configs]
    return any(getattr(watcher, "monitor", None) for watcher in watchers)
