"""The step for lazy datasets without an encoder: synthetic rows are made from recent inputs.

Those inputs may be patients' scans, so they are never stored. A checkpoint holds a digest of each, and a resumed fit
finds them again in the batches of the last epochs, which are a function of the seed.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator
from hashlib import blake2b
from typing import Any

import torch
from torch import Tensor, nn

from bclightning.errors import DataWarning
from bclightning.losses.features import MAJORITY_BANKS, SNAPSHOT_STEPS
from bclightning.plugin.candidates import CandidateModule, candidate_logits
from bclightning.plugin.checks import ids_error
from bclightning.plugin.data import ImbalancedDataModule
from bclightning.plugin.data.samplers import Shard
from bclightning.plugin.inputs import NetworkInputs
from bclightning.plugin.steps.bank import BankStep


class InputBankStep(BankStep):
    """Each candidate is a whole network, and the bank holds its inputs. A method without synthesis takes any input.

    Args:
        module: Holds the candidates.
        data: Is from `from_datasets`.
    """

    def __init__(self, module: CandidateModule, data: ImbalancedDataModule) -> None:
        super().__init__(module, data)
        self._example, _ = module.schema.separate(data.row_source.example())
        self._epoch = 0
        if self.synthesises:
            _check_interpolable(self._example)

    def losses(self, batch: Any, batch_idx: int) -> Tensor:
        self._epoch = self.module.current_epoch
        inputs, labels = self._inputs_and_indices(batch)
        numbers = range(len(self.module.strengths))
        if self.synthesises:
            (rows,) = inputs.values
            groups = self.criterion.step(rows, labels)
            return torch.stack([self._loss(groups, rows, number, self.logits) for number in numbers])
        all_logits = [candidate_logits(self.module, inputs, number, len(labels)) for number in numbers]
        groups = self.criterion.step(all_logits[0], labels)
        return torch.stack([groups.loss(nn.Identity(), logits, 0.0).loss for logits in all_logits])

    def logits(self, rows: Tensor, number: int) -> Tensor:
        return candidate_logits(self.module, self._example.with_rows(rows), number, len(rows))

    def state_dict(self) -> dict[str, Any]:
        """The bank's state, with a description in place of each tensor of inputs."""
        state = super().state_dict()
        for name, rows in state.items():
            if rows.is_floating_point() and len(rows):
                digests = [_digest(row) for row in rows.cpu()]
                state[name] = {"digests": digests, "shape": list(rows.shape), "dtype": rows.dtype, "epoch": self._epoch}
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        described = {name: value for name, value in state.items() if isinstance(value, dict)}
        found = self._find_again(described) if described else {}
        if found is not None:
            super().load_state_dict(state | found)
            return
        warnings.warn(
            "Checkpoints hold no training inputs, and the bank's rows were not found again: the data, the seed or a "
            "transform on the device differs. The bank starts empty, so the synthetic rows differ for a while.",
            DataWarning,
            stacklevel=2,
        )

    def _find_again(self, described: dict[str, dict[str, Any]]) -> dict[str, Tensor] | None:
        """The tensors that `state_dict` described, or None if a row is in none of the recent batches."""
        first = next(iter(described.values()))
        self._epoch = first["epoch"]
        unfilled = _digest(torch.zeros(first["shape"][1:], dtype=first["dtype"]))
        tensors = {}
        missing: dict[str, list[Tensor]] = defaultdict(list)
        for name, description in described.items():
            tensors[name] = torch.zeros(description["shape"], dtype=description["dtype"])
            for digest, slot in zip(description["digests"], tensors[name], strict=True):
                if digest != unfilled:
                    missing[digest].append(slot)
        for row in self._recent_rows():
            for slot in missing.pop(_digest(row.to(first["dtype"])), ()):
                slot.copy_(row)
            if not missing:
                return tensors
        return None

    def _recent_rows(self) -> Iterator[Tensor]:
        """All ranks' inputs, from the latest epoch back to the oldest that can have reached the bank."""
        loader = self.data.real_row_loader(Shard())
        epochs = 1 + MAJORITY_BANKS + math.ceil(SNAPSHOT_STEPS / len(loader))
        for epoch in range(self._epoch, max(self._epoch - epochs, -1), -1):
            for batch in loader.batches_of(epoch):
                inputs, _ = self.module.schema.separate(batch)
                yield from inputs.values[0]


def _check_interpolable(inputs: NetworkInputs) -> None:
    rows, *others = inputs.values
    if others or not isinstance(rows, Tensor):
        raise ids_error("The network's input is not one tensor")
    if not rows.is_floating_point():
        raise ids_error(f"The network's input is {rows.dtype}")


def _digest(row: Tensor) -> str:
    return blake2b(row.contiguous().view(torch.uint8).numpy().data, digest_size=16).hexdigest()
