"""Noticing when the training labels contradict the counts that a loss was given."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from bclightning.errors import DataWarning

CHECKED_CALLS = (16, 64, 256, 1024, 4096)
"""The training calls at which the labels seen so far are read from the device. After the last, none are counted."""


class CountCheck:
    """Warns once if the labels of the training batches clearly contradict the counts.

    Args:
        counts: For each label, the rows of each of its classes.
        argument: What the user passed them as.
    """

    def __init__(self, counts: Sequence[Sequence[float]], argument: str) -> None:
        self.counts = counts
        self.argument = argument
        self.calls = 0
        self.finished = False
        self._largest = torch.tensor(counts, device="cpu").argmax(1, keepdim=True)
        self._samples = 0
        self._seen: Tensor | None = None

    @property
    def active(self) -> bool:
        return not torch.compiler.is_compiling() and not self.finished

    def add(self, batch_counts: Tensor, samples: int) -> None:
        """Note a batch's (labels, classes) counts. The pixels or tokens of one of its `samples` are not independent."""
        largest = self._largest.to(batch_counts.device, non_blocking=True)
        present = batch_counts > 0
        mixed = present & present.gather(1, largest) & (present.sum(1, keepdim=True) > 1)
        seen = torch.stack([batch_counts, mixed])
        if self._seen is not None:
            seen += self._seen.to(seen.device)
        self._seen = seen
        self._samples += samples
        self.calls += 1
        if self.calls in CHECKED_CALLS:
            contradiction = self._contradiction(*seen.cpu().double())
            self.finished = contradiction is not None or self.calls == CHECKED_CALLS[-1]
            if contradiction is not None:
                warnings.warn(contradiction, DataWarning, stacklevel=2)

    def _contradiction(self, seen: Tensor, mixed_batches: Tensor) -> str | None:
        counts = torch.tensor(self.counts, dtype=torch.float64, device="cpu")
        rows = seen.sum(1, keepdim=True)
        expected = counts / counts.sum(1, keepdim=True)
        found = seen / rows
        units = rows.clamp(max=self._samples)
        twice_the_odds = found * (1 - expected) > 2 * expected * (1 - found)
        beyond_chance = (found - expected) * units > 5 * (units * expected * (1 - expected)).sqrt() + 10
        # Rows sorted by label show a class no more often than it occurs, and seldom in a mixed batch with the largest.
        epochs = (rows / counts.sum(1, keepdim=True)).ceil()
        beyond_order = (seen > counts * epochs) | (mixed_batches > self.calls / 2)
        contradicted = (twice_the_odds & beyond_chance & beyond_order).nonzero().tolist()
        if not contradicted:
            return None
        label, index = contradicted[0]
        name = f"Class {index}" if len(counts) == 1 else f"Class {index} of label {label}"
        return (
            f"{name} makes up {found[label, index]:.1%} of the first {self.calls:,} training batches, but "
            f"{expected[label, index]:.1%} by {self.argument}. The loss balances the classes itself: remove any "
            "balancing sampler, and pass numbers of training rows, not weights."
        )
