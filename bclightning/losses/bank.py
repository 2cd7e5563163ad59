"""The most recent features of each class, as state that is the same on every rank."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from bclightning.errors import InputError

STATE_NAMES = ("rows", "snapshot", "counts", "steps")


class FeatureBank(nn.Module):
    """A ring of detached rows for each class, and a snapshot of the rings that generators are fitted on.

    The rows take their shape from the first batch, and follow `.to()`. They are no entries of the `state_dict`, where
    weight averaging, sharded checkpoints and strict loading expect fixed shapes. They travel in its metadata, which
    `torch.save` and Lightning's checkpoints keep. From a format that drops it, such as safetensors, the bank starts
    empty and fills again.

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
        self.rows = torch.empty(0, device="cpu")
        self.reset()

    def reset(self) -> None:
        self.rows = self.rows.new_empty(0)
        self.seen = [0] * len(self.capacities)
        self.steps = 0
        self.snapshot = self.rows.new_empty(0)
        self.snapshot_counts = [0] * len(self.capacities)
        self.snapshot_step = 0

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
        slots = torch.from_numpy(np.fromiter(sources, np.int64)).to(rows.device)
        positions = torch.from_numpy(np.fromiter(sources.values(), np.int64)).to(rows.device)
        self.rows.index_copy_(0, slots, rows.index_select(0, positions))
        self.steps += 1

    def take_snapshot(self) -> None:
        """Copy the rows that are held, class after class."""
        self.snapshot_counts = self.counts
        self.snapshot_step = self.steps
        held = zip(self._starts, self.snapshot_counts, strict=False)
        self.snapshot = torch.cat([self.rows[start : start + count] for start, count in held])

    def state(self) -> dict[str, Tensor]:
        """A copy of all that the bank holds."""
        return {
            "rows": self.rows.clone(),
            "snapshot": self.snapshot.clone(),
            "counts": torch.tensor([self.capacities, self.seen, self.snapshot_counts], device="cpu"),
            "steps": torch.tensor([self.steps, self.snapshot_step], device="cpu"),
        }

    def _restore(self, state: Mapping[str, Tensor]) -> None:
        keeps_float64 = state["rows"].dtype == torch.float64 and self.rows.is_cpu
        dtype = torch.float64 if keeps_float64 else self.rows.dtype
        with torch.inference_mode(False):
            self.rows = state["rows"].to(self.rows.device, dtype, copy=True)
            self.snapshot = state["snapshot"].to(self.rows.device, dtype, copy=True)
        _, self.seen, self.snapshot_counts = state["counts"].long().tolist()
        self.steps, self.snapshot_step = state["steps"].long().tolist()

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
            self.rows = fn(self.rows)
            self.snapshot = fn(self.snapshot)
        return self

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        if hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]]["bank"] = self.state()

    def _load_from_state_dict(
        self,
        state: Mapping[str, Tensor],
        prefix: str,
        metadata: Mapping[str, Any],
        strict: bool,
        missing: list[str],
        unexpected: list[str],
        errors: list[str],
    ) -> None:
        """Take the bank from entries, as `bank_state()` and earlier releases write them, or else from the metadata."""
        entries = {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}
        unexpected += [prefix + name for name in entries if name not in STATE_NAMES]
        stored = entries or metadata.get("bank")
        if stored is None:
            return
        if absent := [prefix + name for name in STATE_NAMES if name not in stored]:
            missing += absent
            return
        capacities = stored["counts"][0].long().tolist()
        if capacities == self.capacities:
            self._restore(stored)
        elif entries:
            errors.append(
                f"The stored bank keeps {capacities} rows of each class, and this one {self.capacities}. "
                "Use the class counts, generator and bank_size that it was stored with."
            )
