"""The paper's own step: synthetic rows are made from all training inputs, and pass through the whole network."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from bclightning.distributed import from_all_ranks
from bclightning.generators import Bootstrap
from bclightning.losses.batchnorm import batch_norms, statistics_from_first
from bclightning.methods import method_named
from bclightning.objective import log_odds_against
from bclightning.plugin.candidates import CandidateModule, candidate_logits, try_network
from bclightning.plugin.checks import check_no_ids, ids_error
from bclightning.plugin.data import ImbalancedDataModule
from bclightning.plugin.inputs import NetworkInputs
from bclightning.plugin.steps.synthetic import PROBE_ROWS, ProbeRows, SyntheticStep
from bclightning.synthesis.batches import Batch


class InputSpaceStep(SyntheticStep):
    """Each candidate is a whole network, and the DataModule's `Batch` already holds every group of rows.

    Draws depend on the seed, the epoch and the step alone, so there is no state to store.

    Args:
        module: Holds the candidates.
        data: Holds arrays, and serves their groups.
    """

    compares_together = False

    def __init__(self, module: CandidateModule, data: ImbalancedDataModule) -> None:
        super().__init__(module, data)
        augmentation = data.augmentation
        if method_named(module.method).synthesises and augmentation.synthetic_counts:
            self._check_rows()
        self.objectives = [augmentation.objective(module.method, one, module.guards) for one in module.strengths]
        self._probe_rows = self._choose_probe_rows(augmentation, max(PROBE_ROWS, self._chunk_rows // 2))

    def losses(self, batch: Batch, batch_idx: int) -> Tensor:
        return torch.stack([self._loss(batch, number) for number in range(len(self.objectives))])

    def logits(self, rows: Tensor, number: int) -> Tensor:
        return candidate_logits(self.module, NetworkInputs.of(rows), number, len(rows))

    def probe_rows(self) -> ProbeRows:
        return self._probe_rows

    def _loss(self, batch: Batch, number: int) -> Tensor:
        """A candidate at strength 0 sees only the leading groups, since the others would carry no weight."""
        objective = self.objectives[number]
        sizes = batch.sizes[: objective.groups]
        own_rows = self._own_share(sum(sizes))
        own_training_rows = self._own_share(sum(sizes[: objective.core_groups]))
        with statistics_from_first(self._batch_norms[number], own_training_rows, own_rows):
            logits = self.logits(batch.inputs[:own_rows], number)
        odds = log_odds_against(logits, batch.labels[:own_rows])
        if self.module.trainer.world_size > 1:
            odds = from_all_ranks(odds, sum(sizes))
        shares = None if batch.shares is None else batch.shares[: sum(sizes)]
        return objective(objective.mean_losses(odds, sizes, shares))

    def _own_share(self, rows: int) -> int:
        """How many of the whole batch's first `rows` this rank holds."""
        return len(range(self.module.global_rank, rows, self.module.trainer.world_size))

    @cached_property
    def _batch_norms(self) -> list[Any]:
        """Each candidate's. They are found at the first step, as `sync_batchnorm` replaces them after the setup."""
        return [batch_norms(candidate) for candidate in self.module.candidates]

    def _check_rows(self) -> None:
        """Refuse inputs between which there is nothing."""
        module = self.module
        data = self.data
        if module.schema.integers:
            raise ids_error()
        data.augmentation.warn_of_identical_rows()
        only_copies_rows = isinstance(data.augmentation.prototype, Bootstrap) and data.synthesis.rho == 1
        if not only_copies_rows:
            rows, _ = data.row_source.example()
            check_no_ids(
                module.network, lambda some: try_network(module, NetworkInputs.of(some)), rows, data.rows.whole
            )
