"""The most recent features of each class, as state that is the same on every rank."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from bclightning.errors import InputError


class FeatureBank(nn.Module):
    """A ring of detached rows for each class, and a snapshot of the rings that generators are fitted on.

    The rows take their shape from the first batch. They follow `.to()` and are in the `state_dict`, but they are no
    buffers: DDP would send those at every step, and weight averaging would average them.

    Args:
        capacities: The rows to keep of each class.

    Attributes:
        steps: The batches added so far.
        snapshot_step: What `steps` was at the snapshot.
    """

    def __init__(self, capacities: Sequence[int]) -> None:
        super().__init__()
        self.capacities = list(capacities)
        self._starts = [0, *accumulate(capacities)]
        self.rows = torch.empty(0)
        self.reset()

    def reset(self) -> None:
        self.rows, self.snapshot = self.rows.new_empty(0), self.rows.new_empty(0)
        self.seen, self.snapshot_counts = [0] * len(self.capacities), [0] * len(self.capacities)
        self.steps = self.snapshot_step = 0

    @property
    def counts(self) -> list[int]:
        """The rows that each ring holds."""
        return list(map(min, self.seen, self.capacities))

    def add(self, features: Tensor, labels: Sequence[int]) -> None:
        """Overwrite each class's oldest rows. Rows that are not finite, as after an overflow in float16, stay out."""
        self._fit_to(features)
        rows = features.detach().to(self.rows.dtype)
        if not math.isfinite(rows.sum()):
            finite = rows.flatten(1).isfinite().all(1).tolist()
            labels = [label if kept else -1 for label, kept in zip(labels, finite, strict=True)]
        sources: dict[int, int] = {}
        for position, label in enumerate(labels):
            if label >= 0:
                sources[self._starts[label] + self.seen[label] % self.capacities[label]] = position
                self.seen[label] += 1
        slots, positions = (torch.from_numpy(np.fromiter(at, np.int64)) for at in (sources, sources.values()))
        slots, positions = slots.to(rows.device), positions.to(rows.device)
        self.rows.index_copy_(0, slots, rows.index_select(0, positions))
        self.steps += 1

    def take_snapshot(self) -> None:
        """Copy the rows that are held, class after class."""
        self.snapshot_counts, self.snapshot_step = self.counts, self.steps
        held = zip(self._starts, self.snapshot_counts, strict=False)
        self.snapshot = torch.cat([self.rows[start : start + count] for start, count in held])

    def _fit_to(self, features: Tensor) -> None:
        if not len(self.rows):
            dtype = torch.promote_types(self.rows.dtype, features.dtype)
            self.rows = torch.zeros(self._starts[-1], *features.shape[1:], dtype=dtype, device=features.device)
        if features.shape[1:] != self.rows.shape[1:]:
            raise InputError(
                f"Each row's features have shape {tuple(features.shape[1:])}, but the bank holds rows of shape "
                f"{tuple(self.rows.shape[1:])}. Pool the features to one shape, or use a new loss for a new backbone."
            )
        if features.device != self.rows.device:
            self.to(features.device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Lightning's validation moves a module under inference mode, whose tensors cannot be written to afterwards.
        with torch.inference_mode(False):
            self.rows, self.snapshot = fn(self.rows), fn(self.snapshot)
        return self

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        state = {
            "rows": self.rows,
            "snapshot": self.snapshot,
            "counts": torch.tensor([self.capacities, self.seen, self.snapshot_counts]),
            "steps": torch.tensor([self.steps, self.snapshot_step]),
        }
        destination.update({prefix + name: value.clone() for name, value in state.items()})

    def _load_from_state_dict(
        self,
        state: Mapping[str, Tensor],
        prefix: str,
        metadata: Any,
        strict: bool,
        missing: list[str],
        unexpected: list[str],
        errors: list[str],
    ) -> None:
        keys = [prefix + name for name in ("rows", "snapshot", "counts", "steps")]
        unexpected += [key for key in state if key.startswith(prefix) and key not in keys]
        if absent := [key for key in keys if key not in state]:
            missing += absent
            return
        rows, snapshot, counts, steps = (state[key] for key in keys)
        capacities, seen, snapshot_counts = counts.long().tolist()
        if capacities != self.capacities:
            errors.append(
                f"The stored bank keeps {capacities} rows of each class, and this one {self.capacities}. "
                "Use the class counts, generator and bank_size that it was stored with."
            )
            return
        like = self.rows
        dtype = torch.float64 if rows.dtype == torch.float64 and like.is_cpu else like.dtype
        with torch.inference_mode(False):
            self.rows, self.snapshot = (own.to(like.device, dtype, copy=True) for own in (rows, snapshot))
        self.seen, self.snapshot_counts = seen, snapshot_counts
        self.steps, self.snapshot_step = steps.long().tolist()
