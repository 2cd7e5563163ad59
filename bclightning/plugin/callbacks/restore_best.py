"""Which model a fit leaves: in the user's network, and in each checkpoint."""

import math
import warnings
from dataclasses import replace
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ModelPruning, StochasticWeightAveraging, WeightAveraging
from lightning.pytorch.plugins import AsyncCheckpointIO

from bclightning.errors import DataWarning, InputError
from bclightning.plugin.callbacks.evaluation_metrics import SCORE
from bclightning.plugin.callbacks.registry import callbacks_of
from bclightning.plugin.callbacks.strength_selection import StrengthSelection
from bclightning.plugin.checkpoints import AVERAGED_FROM, pack, unpack, with_extra
from bclightning.plugin.state import SelectionState
from bclightning.plugin.weights import (
    EXTRA,
    StateDict,
    candidate_weights,
    fingerprint,
    pruning_masks,
    same_tensor,
    snapshot,
    versioned_like,
)

MUCH_WORSE = 0.05
"""A final model that validates this much worse than an earlier epoch gets a warning."""


class RestoreBest(Callback):
    """Leaves the model that validated best in the user's network, and puts the right model into each checkpoint.

    The exception is a last model that a callback made, by pruning or by averaging. It has not been validated, so it
    is, the strength is chosen again, and it is kept.

    Args:
        selection: Knows the module, and validates it.
        own_loading: Whether a subclass overrides `on_load_checkpoint`, and so may have kept a checkpoint packed.
    """

    def __init__(self, selection: StrengthSelection, own_loading: bool) -> None:
        self.module = selection.module
        self.selection = selection
        self._own_loading = own_loading
        # To fall back on, if the fit runs away before its first validation.
        self._initial_weights: StateDict = {}
        # The last step's weights where the best ones replaced them, so that a later checkpoint can still resume.
        self._replaced_weights: StateDict = {}
        self._fingerprint_at_epoch_end: bytes | None = None
        self._pruned_at_start = 0
        self._monitored_scores: list[Any] = []

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        state = self.module.outcome
        if state.settled and any("weights" not in best for best in state.contest.best.values()):
            if self._own_loading:
                raise InputError("To resume, on_load_checkpoint must call super().on_load_checkpoint(checkpoint).")
            state.contest = SelectionState()
        state.settled = False
        if not state.contest.best:
            self._initial_weights = snapshot(candidate_weights(self.module.state_dict(), 0))
        self._pruned_at_start = self._pruned_weights()
        self._monitored_scores = _monitored_scores(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._fingerprint_at_epoch_end = fingerprint(pl_module)
        if self.module.outcome.contest.best:
            self._initial_weights = {}

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        all_ran_away = len(self.module.outcome.contest.runaways) == len(self.module.strengths)
        if all_ran_away or not self._made_by_callback(trainer):
            self._restore(trainer)
            return
        self._validate_final_model(trainer)
        self._restore(trainer)
        for saver in callbacks_of(trainer, ModelCheckpoint):
            if trainer.is_global_zero:
                for path in _unmonitored_paths(saver):
                    self._rewrite(trainer, path)
            trainer.strategy.barrier()

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """A fit that is resumed after its last epoch has no end of training."""
        self._restore(trainer)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if isinstance(exception, KeyboardInterrupt) and self.module.outcome.contest.best:
            self._restore(trainer)

    def fill_checkpoint(self, trainer: Trainer, checkpoint: dict[str, Any], fit: dict[str, Any]) -> None:
        """Give a checkpoint the model to use, and beside it the state of training, of which `fit` is a part."""
        state = self.module.outcome
        averaging = AVERAGED_FROM in checkpoint
        weights = checkpoint["state_dict"] if averaging and not state.settled else self.module.state_dict()
        training = with_extra(weights, replace(state, settled=False).to_dict(fit))
        training.update(self._replaced_weights)
        if averaging and state.settled:
            checkpoint[AVERAGED_FROM] = training
        pack(checkpoint, training, len(self.module.copies), self._model_to_store(trainer))

    def _model_to_store(self, trainer: Trainer) -> SelectionState:
        """A checkpoint that a monitor asked for holds the model that it saw. Any other holds the best so far."""
        # ModelCheckpoint takes a new score just before it saves for one.
        before = self._monitored_scores
        self._monitored_scores = _monitored_scores(trainer)
        monitored = any(now is not then for now, then in zip(self._monitored_scores, before, strict=False))
        state = self.module.outcome
        if state.settled:
            return self._restored_model()
        if monitored and self.selection.latest is not None:
            step, logged = self.selection.latest
            if step == trainer.global_step:
                return logged
        if monitored or self._pruned_weights() != self._pruned_at_start:
            return state.contest.with_only(_unscored(trainer.current_epoch))  # the weights as they are now
        return state.contest

    def _restored_model(self) -> SelectionState:
        """A selection whose leader is the user's network as it is now."""
        selection = self.module.outcome.contest
        weights = candidate_weights(self.module.state_dict(), 0)
        return selection.with_only((selection.leading or _unscored(None)) | {"weights": weights})

    def _restore(self, trainer: Trainer) -> None:
        module = self.module
        if module.outcome.settled:
            return
        chosen = self._chosen_weights()
        last = module.state_dict()
        differing = [name for name in chosen if name in last and not same_tensor(last[name], chosen[name])]
        self._replaced_weights = snapshot({name: last[name] for name in differing})
        module.load_state_dict(versioned_like(last, chosen), strict=False)
        module.outcome.settled = True
        self._initial_weights = {}
        for average in callbacks_of(trainer, WeightAveraging):  # or a later validate would score the last average
            average.setup(trainer, module, "fit")

    def _chosen_weights(self) -> StateDict:
        """Empty if the last weights stay."""
        module = self.module
        if leading := module.outcome.contest.leading:
            return leading["weights"]
        if module.runaway:
            return self._initial_weights
        if module.copies:
            warnings.warn(
                f"No validation ran, so {module.method} could not choose a strength and kept {module.strength}. "
                "Give validation rows, or fix it: Guards(strengths=[1]).",
                DataWarning,
                stacklevel=2,
            )
        return {}

    def _pruned_weights(self) -> int:
        return sum(int((mask == 0).sum()) for mask in pruning_masks(self.module).values())

    def _made_by_callback(self, trainer: Trainer) -> bool:
        """Whether the last weights are a callback's work, which no validation has seen."""
        for swa in callbacks_of(trainer, StochasticWeightAveraging):
            if swa.n_averaged is not None and trainer.current_epoch > swa.swa_end:
                return True
        if callbacks_of(trainer, ModelPruning) or self._pruned_weights() != self._pruned_at_start:
            return True
        if callbacks_of(trainer, WeightAveraging):  # validation has seen its averages, so the best of them is known
            return False
        return self._fingerprint_at_epoch_end not in (None, fingerprint(self.module))

    def _validate_final_model(self, trainer: Trainer) -> None:
        """Choose among the candidates as they are, and forget the earlier epochs."""
        state = self.module.outcome
        earlier = state.contest.leading
        if not earlier:
            return
        final = SelectionState(runaways=state.contest.runaways)
        epoch = int(state.history[-1]["epoch"])
        winner = self.selection.update(final, self.selection.validate(trainer), epoch, together=True)
        if not final.best:
            return
        state.contest = final
        state.record(epoch, {SCORE: winner.score})
        scores = {SCORE: winner.score} | self.selection.further_scores(winner)
        for logger in trainer.loggers:
            logger.log_metrics(scores, trainer.global_step)
        if winner.score > earlier["score"] + MUCH_WORSE:
            message = (
                f"The weights that the callbacks left are kept. They validate at {winner.score:.3f}, and epoch "
                f"{earlier['epoch']} at {earlier['score']:.3f}."
            )
            if callbacks_of(trainer, ModelPruning):
                message += " Unless use_lottery_ticket_hypothesis=False, ModelPruning ends on the first weights."
            warnings.warn(message, DataWarning, stacklevel=2)

    def _rewrite(self, trainer: Trainer, path: str) -> None:
        """Put the final model into a checkpoint of the last step, which was written before the callbacks made it."""
        files = trainer.strategy.checkpoint_io
        if isinstance(files, AsyncCheckpointIO):  # it may still be writing
            return
        checkpoint = files.load_checkpoint(path, weights_only=False)
        if checkpoint["global_step"] != trainer.global_step:
            return
        training = unpack(checkpoint)
        extra = replace(self.module.outcome, settled=False).to_dict(training[EXTRA].get("fit"))
        pack(checkpoint, with_extra(training, extra), len(self.module.copies), self._restored_model())
        files.save_checkpoint(checkpoint, path)


def _unscored(epoch: int | None) -> dict[str, Any]:
    return {"score": math.nan, "epoch": epoch}


def _monitored_scores(trainer: Trainer) -> list[Any]:
    return [saver.current_score for saver in callbacks_of(trainer, ModelCheckpoint)]


def _unmonitored_paths(saver: ModelCheckpoint) -> list[str]:
    """The files that stand for the latest model, and not for a score."""
    paths = []
    if saver.last_model_path and saver.save_last != "link":
        paths.append(saver.last_model_path)
    if saver.best_model_path and not saver.monitor:
        paths.append(saver.best_model_path)
    return paths
