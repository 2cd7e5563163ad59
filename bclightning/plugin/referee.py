"""One fit, watched: each validation enters the contest, and each epoch is measured and logged."""

import math
import warnings
from itertools import islice
from typing import TYPE_CHECKING, Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import WeightAveraging
from torch import Tensor

from bclightning.distributed import averaged
from bclightning.errors import DataWarning, RunawayWarning, listing
from bclightning.plugin.calls import evaluating, placed
from bclightning.plugin.contest import Contest, Scored
from bclightning.plugin.datamodule import ImbalancedDataModule
from bclightning.plugin.scorer import Scorer
from bclightning.plugin.tally import Tally
from bclightning.plugin.training import FromBank, FromBatches
from bclightning.plugin.weights import candidate_weights, snapshot
from bclightning.synthesis.diagnostics import discrepancy

if TYPE_CHECKING:
    from bclightning.plugin.module import BiasCorrectedModule

SCORE = "val/balanced_bce"


class Referee(Callback):
    """It judges at a validation's last batch: by that epoch's end, weight averaging has taken its weights back.

    Attributes:
        latest: The step of the last validation, and the contest that holds the model which was logged for it.
    """

    def __init__(
        self,
        module: "BiasCorrectedModule",
        data: ImbalancedDataModule,
        training: FromBatches | FromBank,
        scorer: Scorer,
        tally: Tally,
    ) -> None:
        self.module, self.data, self.training, self.scorer, self.tally = module, data, training, scorer, tally
        self.latest: tuple[int, Contest] | None = None
        self._chunk_rows = data.evaluation_batch_size
        self._judged: tuple[Scored, int] | None = None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        generator, rho = self.data.synthesis.generator, float(self.data.synthesis.rho)
        name = str(generator) if isinstance(generator, str | None) else type(generator).__name__
        for logger in trainer.loggers if trainer.enable_autolog_hparams else ():
            logger.log_hyperparams({"generator": name, "rho": rho})

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Resumed from an epoch's last step, Lightning skips that epoch's end. It may have been the best."""
        epoch = self.tally.epoch
        if not self.tally.steps or epoch == trainer.current_epoch:
            return
        self._find_runaways(trainer)
        due = trainer.enable_validation and (epoch + 1) % (trainer.check_val_every_n_epoch or math.inf) == 0
        if due and len(self.data.val_dataloader()):
            averages = [one for one in trainer.callbacks if isinstance(one, WeightAveraging)]  # type: ignore[attr-defined]
            for average in averages:
                average.on_validation_epoch_start(trainer, pl_module)
            scored = self.validate(trainer)
            winner = self.enter(self.module.outcome.contest, scored, epoch, self.training.together)
            for average in averages:
                average.on_validation_epoch_end(trainer, pl_module)
            self._record(epoch, {SCORE: scored.score(winner)}, log=False)
        self._record(epoch, self._close_epoch(trainer), log=False)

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
            self._judge(trainer)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        scored, winner = self._judged or self._judge(trainer)
        self._judged = None
        self._record(trainer.current_epoch, {SCORE: scored.score(winner)})
        watchers = [*trainer.callbacks, *trainer.lr_scheduler_configs]  # type: ignore[attr-defined]
        if trainer.loggers or trainer.checkpoint_callback or any(getattr(one, "monitor", None) for one in watchers):
            more = self.scorer.rankings(scored, winner) | {"val/strength": self.module.strengths[winner]}
            self.module.log_dict(more, sync_dist=trainer.world_size > 1)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._record(trainer.current_epoch, self._close_epoch(trainer))

    def validate(self, trainer: Trainer) -> Scored:
        """Score the candidates outside Lightning's loop, on the batches that it would take."""
        module, loader, limit = self.module, self.data.val_dataloader(), trainer.limit_val_batches
        self.scorer.on_validation_epoch_start(trainer, module)
        with evaluating(module):
            for step, batch in enumerate(islice(loader, limit if isinstance(limit, int) else int(limit * len(loader)))):
                batch = module._on_before_batch_transfer(trainer.precision_plugin.convert_input(batch))
                batch = trainer.strategy.batch_to_device(batch)
                with trainer.precision_plugin.forward_context():
                    self.scorer.add(batch, step, loader=loader)
        return self.scorer.balanced(self.scorer.gather(loader=loader))

    def enter(self, contest: Contest, validation: Scored, epoch: int, together: bool) -> int:
        """Enter the candidates as they are, and return the one to log."""
        real, training = self.training.evidence().real, None
        if real is not None:
            logits = [self._logits(real[0], number).double() for number in range(len(validation.logits))]
            training = self.scorer.balanced(Scored(logits, *real[1:]))
        enter = contest.enter_together if together else contest.enter
        return enter(validation, training, self.module.guards, lambda number: self._keep(number, epoch))

    def _judge(self, trainer: Trainer) -> tuple[Scored, int]:
        self._find_runaways(trainer)
        scored, contest = self.scorer.balanced(self.scorer.gather()), self.module.outcome.contest
        if absent := set(range(len(self.data.classes))) - set(scored.labels.unique().tolist()):
            message = f"Validation scored no row of class {listing(self.data.classes[sorted(absent)])}"
            warnings.warn(f"{message}, so a model can win by ignoring it. Add rows.", DataWarning, stacklevel=2)
        before = dict(contest.best)
        winner = self.enter(contest, scored, trainer.current_epoch, self.training.together)
        if any(getattr(saver, "monitor", None) for saver in trainer.checkpoint_callbacks):
            best = contest.best.get(winner)
            if best is None or best is before.get(winner):
                best = {"score": scored.score(winner), **self._keep(winner, trainer.current_epoch)}
            self.latest = trainer.global_step, Contest({winner: best}, contest.runaways, winner)
        self._judged = scored, winner
        return self._judged

    def _keep(self, number: int, epoch: int) -> dict[str, Any]:
        return {"epoch": epoch, "weights": snapshot(candidate_weights(self.module.state_dict(), number))}

    def _logits(self, rows: Tensor, number: int) -> Tensor:
        with evaluating(self.module):
            parts = (placed(self.module, part) for part in rows.split(self._chunk_rows))
            return torch.cat([self.training.logits(part, number) for part in parts]).cpu()

    def _find_runaways(self, trainer: Trainer) -> Tensor:
        """Return the tally's totals. They are global, so all ranks stop together."""
        totals, runaways = self.tally.totals(), self.module.outcome.contest.runaways
        if trainer.world_size > 1 and isinstance(self.training, FromBank):
            totals = averaged(totals)
        for number, total in enumerate(totals[0].tolist()):
            if not 0 <= total < math.inf and number not in runaways:
                runaways.append(number)
                cause = (
                    "turned negative: the network can tell synthetic majority rows from real ones, and gains by "
                    "being wrong on them. Use method bc with its default guards."
                    if total < 0
                    else "is not finite. Lower the learning rate, or scale the inputs."
                )
                message = f"Epoch {trainer.current_epoch}: the {self.module.method} objective {cause}"
                warnings.warn(f"{message} The best validated model is kept.", RunawayWarning, stacklevel=2)
        if len(runaways) == len(self.module.strengths):
            trainer.should_stop = True
        return totals

    def _close_epoch(self, trainer: Trainer) -> dict[str, float]:
        leader = self.module.outcome.contest.leader
        total, steps = self._find_runaways(trainer)[:, leader].tolist()
        values = {"train/loss": total / steps} if steps else {}
        if comparisons := self.training.evidence().comparisons:
            values["train/delta0"] = discrepancy(lambda rows: self._logits(rows, leader), comparisons).value
        self.tally.clear()
        return values

    def _record(self, epoch: int, values: dict[str, float], log: bool = True) -> None:
        history = self.module.history
        if not history or history[-1]["epoch"] != epoch:
            history.append({"epoch": epoch})
        history[-1].update(values)
        for name, value in values.items() if log else ():
            self.module.log(name, value, prog_bar=True, sync_dist=self.module.trainer.world_size > 1)
