"""What the callbacks may ask of a step."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor

from bclightning.plugin.candidates import CandidateModule
from bclightning.plugin.data import ImbalancedDataModule
from bclightning.plugin.data.schema import plain_labels
from bclightning.plugin.inputs import NetworkInputs
from bclightning.rows import Labelled


class TrainingStep(ABC):
    """Computes each candidate's loss on a batch, for the length of one fit.

    Args:
        module: Holds the candidates.
        data: Serves the batches.
    """

    compares_together = True
    """Whether validation compares the candidates as they are at one time, and not each at its own best epoch."""

    same_on_all_ranks = True
    """Whether every rank computes the whole batch's losses. Otherwise their mean over the ranks is those."""

    may_be_negative = False
    """Whether a loss below 0 is no sign that the fit has run away."""

    def __init__(self, module: CandidateModule, data: ImbalancedDataModule) -> None:
        self.module = module
        self.data = data
        self._indexed = data.row_source.indexed

    @abstractmethod
    def losses(self, batch: Any, batch_idx: int) -> Tensor:
        """(candidates,) losses, with gradients."""

    @abstractmethod
    def close_epoch(self, number: int) -> float | None:
        """End an epoch, and return candidate `number`'s Δ̂₀ if there is one to log."""

    def training_logits(self) -> list[Labelled] | None:
        """Each candidate's own logits for some real training rows. None if there is nothing to choose by them."""
        return None

    def state_dict(self) -> dict[str, Any]:
        """What resuming needs, in tensors and plain values."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:  # noqa: B027
        """Take up what `state_dict` returned."""

    def _inputs_and_indices(self, batch: Any) -> tuple[NetworkInputs, Tensor]:
        """A batch of real rows, as the network's inputs and (rows,) class indices."""
        inputs, labels = self.module.schema.separate(batch)
        if self._indexed:
            return inputs, labels
        return inputs, self.module.schema.indices(plain_labels(labels))
