"""Which model a fit leaves: in the user's network, and in each checkpoint."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ModelPruning, StochasticWeightAveraging, WeightAveraging
from lightning.pytorch.plugins import AsyncCheckpointIO
from lightning.pytorch.utilities.model_helpers import is_overridden

from bclightning.errors import DataWarning, InputError
from bclightning.plugin.checkpoints import AVERAGED_FROM, like, pack, unpack
from bclightning.plugin.contest import Contest
from bclightning.plugin.referee import SCORE, Referee
from bclightning.plugin.weights import EXTRA, Weights, candidate_weights, fingerprint, masks, same, snapshot

if TYPE_CHECKING:
    from bclightning.plugin.module import BiasCorrectedModule

MUCH_WORSE = 0.05


class Ending(Callback):
    """Leaves the model that validated best, unless a callback made the last one: by pruning, or by averaging.

    Such a model has not been validated, so it is, and the strength is chosen again.
    """

    def __init__(self, module: "BiasCorrectedModule", referee: Referee) -> None:
        self.module, self.referee = module, referee
        self._first: Weights = {}
        self._displaced: Weights = {}
        self._fingerprint: bytes | None = None
        self._masks = 0
        self._scores: list[Any] = []

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        outcome = self.module.outcome
        if outcome.settled and any("weights" not in best for best in outcome.contest.best.values()):
            if is_overridden("on_load_checkpoint", pl_module, _base(pl_module)):
                raise InputError("To resume, on_load_checkpoint must call super().on_load_checkpoint(checkpoint).")
            outcome.contest = Contest()
        outcome.settled, self._masks = False, self._pruned()
        self._first = {} if outcome.contest.best else snapshot(candidate_weights(self.module.state_dict(), 0))
        self._scores = [saver.current_score for saver in _savers(trainer)]

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._fingerprint = fingerprint(pl_module)
        if self.module.outcome.contest.best:
            self._first = {}

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        remade = self._remade(trainer) and len(self.module.outcome.contest.runaways) < len(self.module.strengths)
        if remade:
            self._score_as_it_is(trainer)
        self.settle(trainer)
        for saver in _savers(trainer) if remade else ():
            last = "" if saver.save_last == "link" else saver.last_model_path
            for path in filter(None, (last, "" if saver.monitor else saver.best_model_path)):
                if trainer.is_global_zero:
                    self._rewrite(trainer, path)
            trainer.strategy.barrier()

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """A fit that is resumed after its last epoch has no end of training."""
        self.settle(trainer)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if isinstance(exception, KeyboardInterrupt) and self.module.outcome.contest.best:
            self.settle(trainer)

    def settle(self, trainer: Trainer) -> None:
        module, contest = self.module, self.module.outcome.contest
        if module.outcome.settled:
            return
        if contest.leader in contest.best:
            chosen = contest.best[contest.leader]["weights"]
        elif module.runaway:
            chosen = self._first
        else:
            chosen = {}
            if module.copies:
                message = f"No validation ran, so bc could not choose a strength and kept {module.strength}."
                remedy = "Give validation rows, or fix it: Guards(strengths=[1])."
                warnings.warn(f"{message} {remedy}", DataWarning, stacklevel=2)
        state = module.state_dict()
        self._displaced = snapshot({n: state[n] for n in chosen if n in state and not same(state[n], chosen[n])})
        module.load_state_dict(like(state, chosen), strict=False)
        module.outcome.settled, self._first = True, {}
        for callback in _callbacks(trainer, WeightAveraging):  # or a later validate would score the last average
            callback.setup(trainer, module, "fit")

    def store(self, trainer: Trainer, checkpoint: dict[str, Any], fit: dict[str, Any]) -> None:
        """A checkpoint that a monitor asked for holds the model that it saw. Any other holds the best so far."""
        module, outcome = self.module, self.module.outcome
        averaging = AVERAGED_FROM in checkpoint and not outcome.settled
        state = checkpoint["state_dict"] if averaging else module.state_dict()
        live = like(state, {**state, **self._displaced, EXTRA: replace(outcome, settled=False).state(fit)})
        if AVERAGED_FROM in checkpoint and outcome.settled:
            checkpoint[AVERAGED_FROM] = live
        # ModelCheckpoint takes a new score just before it saves for one.
        before, self._scores = self._scores, [saver.current_score for saver in _savers(trainer)]
        monitored = any(now is not then for now, then in zip(self._scores, before, strict=False))
        latest, contest = self.referee.latest, outcome.contest
        if outcome.settled:
            contest = self._settled()
        elif monitored and latest and latest[0] == trainer.global_step:
            contest = latest[1]
        elif monitored or self._pruned() != self._masks:
            contest = replace(contest, best={contest.leader: _unscored(trainer.current_epoch)})
        pack(checkpoint, live, len(module.copies), contest)

    def _settled(self) -> Contest:
        """The contest whose leader is the module's model as it is now."""
        contest, weights = self.module.outcome.contest, candidate_weights(self.module.state_dict(), 0)
        best = contest.best.get(contest.leader, _unscored(None)) | {"weights": weights}
        return replace(contest, best={contest.leader: best})

    def _pruned(self) -> int:
        return sum(int((mask == 0).sum()) for _, mask in masks(self.module))

    def _remade(self, trainer: Trainer) -> bool:
        averages = _callbacks(trainer, StochasticWeightAveraging)
        if any(swa.n_averaged is not None and trainer.current_epoch > swa.swa_end for swa in averages):
            return True
        if _callbacks(trainer, ModelPruning) or self._pruned() != self._masks:
            return True
        # Validation has seen the averages of `WeightAveraging`, so the best of them is known.
        changed = self._fingerprint not in (None, fingerprint(self.module))
        return changed and not _callbacks(trainer, WeightAveraging)

    def _score_as_it_is(self, trainer: Trainer) -> None:
        module, scorer, outcome = self.module, self.referee.scorer, self.module.outcome
        earlier = outcome.contest.best.get(outcome.contest.leader)
        if earlier is None:
            return
        scored, final = self.referee.validate(trainer), Contest(runaways=outcome.contest.runaways)
        epoch = int(outcome.history[-1]["epoch"])
        winner = self.referee.enter(final, scored, epoch, together=True)
        if not final.best:
            return
        outcome.contest, outcome.history[-1][SCORE] = final, scored.score(winner)
        logged = {SCORE: scored.score(winner), "val/strength": module.strength, **scorer.rankings(scored, winner)}
        for logger in trainer.loggers:
            logger.log_metrics(logged, trainer.global_step)
        if logged[SCORE] > earlier["score"] + MUCH_WORSE:
            rewinds = " Unless use_lottery_ticket_hypothesis=False, ModelPruning ends on the first weights."
            warnings.warn(
                f"The weights that the callbacks left are kept. They validate at {logged[SCORE]:.3f}, and epoch "
                f"{earlier['epoch']} at {earlier['score']:.3f}.{rewinds if _callbacks(trainer, ModelPruning) else ''}",
                DataWarning,
                stacklevel=2,
            )

    def _rewrite(self, trainer: Trainer, path: str) -> None:
        """Put the final model into a checkpoint of the last step, which was written before the callbacks made it."""
        files, outcome = trainer.strategy.checkpoint_io, self.module.outcome
        if isinstance(files, AsyncCheckpointIO):  # it may still be writing
            return
        checkpoint = files.load_checkpoint(path, weights_only=False)
        if checkpoint["global_step"] == trainer.global_step:
            state = unpack(checkpoint)
            extra = replace(outcome, settled=False).state(state[EXTRA].get("fit"))
            pack(checkpoint, like(state, {**state, EXTRA: extra}), len(self.module.copies), self._settled())
            files.save_checkpoint(checkpoint, path)


def _unscored(epoch: int | None) -> dict[str, Any]:
    return {"score": float("nan"), "epoch": epoch}


def _base(module: LightningModule) -> Any:
    return next(kind for kind in type(module).__mro__ if kind.__module__ == f"{__package__}.module")


def _callbacks(trainer: Trainer, kind: type) -> list[Any]:
    return [callback for callback in trainer.callbacks if isinstance(callback, kind)]  # type: ignore[attr-defined]


def _savers(trainer: Trainer) -> list[ModelCheckpoint]:
    return _callbacks(trainer, ModelCheckpoint)
