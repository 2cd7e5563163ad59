"""The step of the methods on logits: one network, one pass, and `criterion(logits, targets)`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bclightning.distributed import rows_of_all_ranks
from bclightning.errors import InputError
from bclightning.losses import make_criterion
from bclightning.methods import method_named
from bclightning.plugin.candidates import CandidateModule, candidate_logits
from bclightning.plugin.data import ImbalancedDataModule, WeightedBatch
from bclightning.plugin.steps.base import TrainingStep
from bclightning.rows import Labelled
from bclightning.seeding import derive_seed, seeded


class LogitStep(TrainingStep):
    """Applies the method's criterion, or the user's own, to the logits of real rows.

    Under DDP the ranks exchange their logits, and each computes the loss of the whole batch with the same draws. So
    the correction finds its pairs in the whole batch, and several devices train the same weights as one.

    Args:
        module: Holds the one candidate.
        data: Serves batches of real rows.
    """

    may_be_negative = True

    def __init__(self, module: CandidateModule, data: ImbalancedDataModule) -> None:
        super().__init__(module, data)
        method = method_named(module.method)
        self.criterion: Callable[[Tensor, Tensor], Tensor]
        if not method.takes_loss:
            counts = torch.bincount(data.row_source.training_labels())
            self.criterion = make_criterion(method.name, counts, reduction="none")
        elif module.given_loss is not None:
            self.criterion = module.given_loss
        else:
            raise InputError(f"The method {method.name} trains with your own loss. Pass it as loss=.")
        self._logs_delta0 = method.corrects or method.takes_loss
        self._delta0_sum = torch.zeros(())
        self._delta0_steps = torch.zeros(())

    def losses(self, batch: Any, batch_idx: int) -> Tensor:
        module = self.module
        rows = self._logits(batch)
        if module.trainer.world_size > 1:
            rows = _of_all_ranks(rows)
        with seeded(derive_seed(self.data.seed, "loss", module.current_epoch, batch_idx), module.device):
            losses = self._apply_criterion(rows)
        if self._logs_delta0:
            self._add_delta0(getattr(self.criterion, "delta0", None))
        if rows.weights is not None:
            losses = losses * rows.weights
        return losses.mean()[None]

    def close_epoch(self, number: int) -> float | None:
        """The mean of the criterion's `delta0` over the epoch's steps."""
        mean = float(self._delta0_sum / self._delta0_steps) if self._delta0_steps else None
        self._delta0_sum = torch.zeros(())
        self._delta0_steps = torch.zeros(())
        return mean

    def state_dict(self) -> dict[str, Any]:
        return {"delta0_sum": self._delta0_sum, "delta0_steps": self._delta0_steps}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if "delta0_sum" in state:  # the checkpoint may be another method's
            self._delta0_sum = state["delta0_sum"].cpu()
            self._delta0_steps = state["delta0_steps"].cpu()

    def _logits(self, batch: Any) -> Labelled:
        weights = None
        if isinstance(batch, WeightedBatch):
            weights = batch.weights
            batch = batch[:2]
        inputs, labels = self._inputs_and_indices(batch)
        logits = candidate_logits(self.module, inputs, 0, len(labels))
        return Labelled(logits, labels.to(logits.device), weights)

    def _apply_criterion(self, rows: Labelled) -> Tensor:
        """One loss for each row, or their mean."""
        try:
            losses = self.criterion(rows.values, rows.labels)
        except (RuntimeError, TypeError, ValueError) as error:
            error.add_note(
                f"The loss was called with logits of shape {tuple(rows.values.shape)} and {len(rows.labels)} class "
                "indices, as nn.CrossEntropyLoss is. A network's single logit z comes as (0, z)."
            )
            raise
        if not isinstance(losses, Tensor) or losses.shape not in ((), rows.labels.shape):
            got = f"shape {tuple(losses.shape)}" if isinstance(losses, Tensor) else f"a {type(losses).__name__}"
            raise InputError(f"The loss returned {got}. Return a tensor with one value, or with one for each row.")
        if rows.weights is not None and not losses.ndim:
            raise InputError("sample_weight needs one loss for each row. Give your loss reduction='none'.")
        return losses

    def _add_delta0(self, delta0: Tensor | None) -> None:
        """A step that overflowed is left out, and nothing is read from the device."""
        if not isinstance(delta0, Tensor):
            return
        finite = delta0.isfinite()
        self._delta0_sum = self._delta0_sum.to(delta0.device) + delta0.detach().where(finite, 0)
        self._delta0_steps = self._delta0_steps.to(delta0.device) + finite


def _of_all_ranks(own: Labelled) -> Labelled:
    """The whole batch, in one exchange: labels and weights ride in further columns of the logits."""
    classes = own.values.shape[1]
    riders = [own.labels] if own.weights is None else [own.labels, own.weights]
    table = rows_of_all_ranks(torch.column_stack([own.values, *(rider.to(own.values) for rider in riders)]))
    weights = None if own.weights is None else table[:, -1].detach()
    return Labelled(table[:, :classes], table[:, classes].long(), weights)
