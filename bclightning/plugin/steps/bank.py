"""What the two steps with a bank share: batches hold real rows, and `BiasCorrectedLoss` adds the synthetic ones."""

import warnings
from collections.abc import Callable
from types import MethodType
from typing import Any

import torch
from torch import Tensor

from bclightning.errors import DataWarning, InputError, listing
from bclightning.losses import BiasCorrectedLoss
from bclightning.losses.step import Step
from bclightning.methods import TABLE, Method, method_named
from bclightning.objective import Guards
from bclightning.plugin.candidates import CandidateModule
from bclightning.plugin.data import ImbalancedDataModule
from bclightning.plugin.steps.synthetic import PROBE_ROWS, ProbeRows, SyntheticStep
from bclightning.rows import Rows
from bclightning.synthesis.augmentation import Augmentation


def effective_method(module: CandidateModule, data: ImbalancedDataModule) -> Method:
    """The module's method, but for one that synthesises and has no generator: that balances nothing."""
    method = method_named(module.method)
    if method.synthesises and data.synthesis.generator is None:
        return TABLE["raw"]
    return method


class BankStep(SyntheticStep):
    """Draws synthetic rows from a bank of each class's most recent rows. It takes `TrainingStep`'s arguments.

    Attributes:
        criterion: Keeps the bank, and weighs the groups.
        synthesises: Whether the bank is used at all.
    """

    same_on_all_ranks = False

    def __init__(self, module: CandidateModule, data: ImbalancedDataModule) -> None:
        super().__init__(module, data)
        method = effective_method(module, data)
        _check_settings(method, module.guards, data)
        if method.name != module.method:
            message = f"No synthetic rows were asked for: there is nothing to generate, so {module.method} equals raw."
            warnings.warn(message, DataWarning, stacklevel=2)
        self.synthesises = method.synthesises
        self.criterion = BiasCorrectedLoss(
            torch.bincount(data.row_source.training_labels()),
            data.synthesis.generator,
            method.name,
            rho=data.synthesis.rho,
            guards=module.guards,
            seed=data.seed,
        )
        self._probe_rows = ProbeRows([])
        self._probed_at: int | None = None

    def probe_rows(self) -> ProbeRows:
        """They are chosen from the bank as it is now."""
        bank = self.criterion.bank
        if not all(bank.counts):
            return ProbeRows([])
        if self._probed_at != bank.steps:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DataWarning)
                self._probe_rows = self._choose_probe_rows(self._bank_as_training_set(), PROBE_ROWS)
            self._probed_at = bank.steps
        return self._probe_rows

    def state_dict(self) -> dict[str, Any]:
        return self.criterion.bank_state()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.criterion.load_state_dict(state)
        self._probed_at = None

    def _loss(self, groups: Step, rows: Tensor, number: int, logits: Callable[[Tensor, int], Tensor]) -> Tensor:
        """Candidate `number`'s loss on the real `rows` and the rows drawn for them.

        Args:
            groups: What `criterion.step` returned for the batch.
            rows: The batch's rows, in the bank's space.
            number: The candidate.
            logits: Stands in for `self.logits`.
        """
        # As a method of the candidate, the head shows whose BatchNorm layers are to be looked after.
        head = MethodType(lambda _, some: logits(some, number), self.module.candidates[number])
        return groups.loss(head, rows, self.module.strengths[number]).loss

    def _bank_as_training_set(self) -> Augmentation:
        bank = self.criterion.bank
        rings = bank.rows.split(bank.capacities)
        rows = torch.cat([ring[:count] for ring, count in zip(rings, bank.counts, strict=True)])
        labels = torch.arange(len(rings)).repeat_interleave(torch.tensor(bank.counts))
        assert self.criterion.synthesis is not None  # or the bank would be empty
        return Augmentation(Rows(rows), labels, range(len(rings)), self.criterion.synthesis, self.data.seed)


def _check_settings(method: Method, guards: Guards, data: ImbalancedDataModule) -> None:
    """Refuse the settings that only synthesis from all training inputs can follow."""
    if data.weights is not None:
        raise InputError(
            f"Behind encoder=, {method.name} takes no sample_weight. Leave out either, or use a method on logits, "
            "such as 'adjusted' or 'bc_logits'."
        )
    if not method.synthesises:
        return
    synthesis = data.synthesis
    given = {
        "generation_size": synthesis.generation_size is not None,
        "synthetic_minority": synthesis.synthetic_minority is not None,
        "synthetic_majority": synthesis.synthetic_majority is not None,
        "one_hot_groups": len(synthesis.one_hot_groups) > 0,
        "guards.max_blocks": method.guarded and guards.max_blocks != Guards.max_blocks,
    }
    if unused := [name for name, is_given in given.items() if is_given]:
        raise InputError(
            f"Behind encoder= and with from_datasets, {method.name} draws from a bank of recent rows, which has no "
            f"use for {listing(unused)}. Leave that out, or train a whole network on ImbalancedDataModule(X, y)."
        )
