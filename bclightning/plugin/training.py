"""Every candidate's objective on one batch, and the training rows on which the candidates are compared."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from types import MethodType
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn

from bclightning.distributed import from_all_ranks
from bclightning.errors import DataWarning, InputError
from bclightning.losses.batchnorm import batch_norms, statistics_from_first
from bclightning.losses.features import BiasCorrectedLoss
from bclightning.losses.outputs import bare_logits, check_not_probabilities, checked_logits
from bclightning.losses.step import Step
from bclightning.objective import log_odds_against
from bclightning.plugin.calls import candidate_logits, through
from bclightning.plugin.checks import ids_error
from bclightning.plugin.datamodule import ImbalancedDataModule
from bclightning.plugin.inputs import Inputs, plain_labels
from bclightning.rows import Rows
from bclightning.synthesis.augmentation import Augmentation
from bclightning.synthesis.batches import Batch
from bclightning.synthesis.diagnostics import RowPair, majority_comparisons

if TYPE_CHECKING:
    from bclightning.plugin.module import BiasCorrectedModule

PROBE_ROWS = 256


class Evidence(NamedTuple):
    """The rows behind the logged Δ̂₀, and real training rows with their labels and weights, if there are rivals."""

    comparisons: list[RowPair]
    real: tuple[Tensor, Tensor, Tensor | None] | None = None


def _evidence(data: Augmentation, module: "BiasCorrectedModule", most_rows: int) -> Evidence:
    if not data.rows.dtype.is_floating_point:
        return Evidence([])
    comparisons = majority_comparisons(data, module.guards.blocks_for(module.method), most_rows)
    if not module.copies:
        return Evidence(comparisons)
    positions = torch.cat([members[:: math.ceil(len(members) / most_rows)] for members in data.members]).cpu()
    weights = None if data.weights is None else data.weights[positions]
    return Evidence(comparisons, (data.rows.take(positions), data.labels[positions], weights))


class FromBatches:
    """The DataModule has made the synthetic rows, and each candidate is a whole network."""

    together = False
    """Whether candidates are compared as they are at one time, and not each at its best."""

    def __init__(self, module: "BiasCorrectedModule", data: ImbalancedDataModule) -> None:
        self.module, augmentation = module, data.augmentation
        self.objectives = [augmentation.objective(module.method, one, module.guards) for one in module.strengths]
        self._evidence = _evidence(augmentation, module, max(PROBE_ROWS, data.evaluation_batch_size // 2))

    @cached_property
    def layers(self) -> list[Any]:
        """Found at the first step, as `sync_batchnorm` replaces them after the setup."""
        return [batch_norms(candidate) for candidate in self.module.candidates]

    def losses(self, batch: Batch) -> Tensor:
        """The same on every rank."""
        rank, world_size, values = self.module.global_rank, self.module.trainer.world_size, []
        for number, (objective, layers) in enumerate(zip(self.objectives, self.layers, strict=True)):
            sizes = batch.sizes[: objective.groups]
            core, rows = (len(range(rank, sum(some), world_size)) for some in (sizes[: objective.core_groups], sizes))
            with statistics_from_first(layers, core, rows):
                logits = self.logits(batch.inputs[:rows], number)
            odds = log_odds_against(logits, batch.labels[:rows])
            if world_size > 1:
                odds = from_all_ranks(odds, sum(sizes))
            shares = None if batch.shares is None else batch.shares[: sum(sizes)]
            values.append(objective(objective.mean_losses(odds, sizes, shares)))
        return torch.stack(values)

    def logits(self, rows: Tensor, number: int) -> Tensor:
        return candidate_logits(self.module, Inputs((rows,), {}), number, len(rows))

    def evidence(self) -> Evidence:
        return self._evidence

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Draws depend on the seed, the epoch and the step alone."""


class FromBank:
    """Batches hold real rows. Synthetic ones come from a bank of the encoder's features, or else of the inputs."""

    together = True

    def __init__(self, module: "BiasCorrectedModule", data: ImbalancedDataModule, method: str) -> None:
        if data.weights is not None:
            raise InputError("A bank of features holds no weights. Leave out sample_weight, or leave out encoder.")
        if method != module.method:
            message = f"No synthetic rows were asked for: there is nothing to generate, so {module.method} equals raw."
            warnings.warn(message, DataWarning, stacklevel=2)
        self.module, self.seed, self.synthesises = module, data.seed, method not in ("raw", "weighted")
        self.coded = data.coded
        counts, (generator, rho) = torch.bincount(data.training_labels), (data.synthesis.generator, data.synthesis.rho)
        self.criterion = BiasCorrectedLoss(counts, generator, method, rho=rho, guards=module.guards, seed=data.seed)
        self._form: Inputs | None = None
        self._evidence: tuple[int, Evidence] | None = None
        if self.synthesises and not module.has_encoder:
            self._form = module.schema.separate(data.example())[0]
            rows, *others = self._form.values
            if others or not isinstance(rows, Tensor):
                raise ids_error("The network's input is not one tensor")
            if not rows.is_floating_point():
                raise ids_error(f"The network's input is {rows.dtype}")

    def losses(self, batch: Any) -> Tensor:
        """Their mean over the ranks is the loss of the whole batch."""
        module = self.module
        inputs, labels = module.schema.separate(batch)
        if not self.coded:
            labels = module.schema.positions(plain_labels(labels), or_positions=False)
        if module.has_encoder:
            return self._behind_encoder(inputs, labels)
        if self._form is None:
            logits = candidate_logits(module, inputs, 0, len(labels))
            step = self.criterion.step(logits, labels)
            rivals = [candidate_logits(module, inputs, n, len(labels)) for n in range(1, len(module.strengths))]
            return torch.stack([step.loss(nn.Identity(), own, 0.0).loss for own in (logits, *rivals)])
        (rows,) = inputs.values
        step = self.criterion.step(rows, labels)
        return torch.stack([self._loss(step, rows, number, self.logits) for number in range(len(module.strengths))])

    def logits(self, rows: Tensor, number: int) -> Tensor:
        """For rows like the bank's."""
        if self._form is not None:
            return candidate_logits(self.module, self._form.holding(rows), number, len(rows))
        return checked_logits(self.module.candidates[number](rows), len(rows), len(self.module.schema.counts))

    def evidence(self) -> Evidence:
        bank = self.criterion.bank
        if not all(bank.counts):
            return Evidence([])
        if self._evidence is None or self._evidence[0] != bank.steps:
            held = [ring[:count] for ring, count in zip(bank.rows.split(bank.capacities), bank.counts, strict=True)]
            labels = torch.arange(len(held)).repeat_interleave(torch.tensor(bank.counts))
            data = Augmentation(Rows(torch.cat(held)), labels, range(len(held)), self.criterion.synthesis, self.seed)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DataWarning)
                self._evidence = bank.steps, _evidence(data, self.module, PROBE_ROWS)
        return self._evidence[1]

    def state_dict(self) -> dict[str, Any]:
        return dict(self.criterion.state_dict())

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.criterion.load_state_dict(state)
        self._evidence = None

    def _loss(self, step: Step, rows: Tensor, number: int, logits: Any) -> Tensor:
        """As a method of the candidate, `head` shows the step whose BatchNorm layers to look after."""
        head = MethodType(lambda _, rows: logits(rows, number), self.module.candidates[number])
        return step.loss(head, rows, self.module.strengths[number]).loss

    def _behind_encoder(self, inputs: Inputs, labels: Tensor) -> Tensor:
        """One call of the module's `forward`, in which all heads and all synthetic rows stand in for `network`.

        The encoder learns from the first head alone, so it is that of the `syn` fit whichever rivals there are.
        """
        numbers, outputs = range(len(self.module.strengths)), []
        calls: list[tuple[Step, Tensor, list[Tensor], Tensor]] = []

        def recorded(rows: Tensor, number: int) -> Tensor:
            outputs.append(bare_logits(self.module.candidates[number](rows)))
            return outputs[-1]

        def heads(features: Tensor) -> Tensor:
            step = self.criterion.step(features, labels)
            losses = [self._loss(step, features.detach() if n else features, n, recorded) for n in numbers]
            calls.append((step, features, losses, logits := torch.cat(outputs)))
            return logits

        returned = through(self.module, heads, inputs)
        if len(calls) != 1:
            raise InputError("With an encoder, forward must call self.network once, on the encoder's features.")
        step, features, losses, logits = calls[0]
        check_not_probabilities(bare_logits(returned))
        if returned is not logits:  # an overridden forward went on with the logits
            parts = bare_logits(returned).split([len(output) for output in outputs])
            losses = [self._loss(step, features, n, lambda _, number: parts[number]) for n in numbers]
        return torch.stack(losses)


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Dropout that depends on the step alone, so that a resumed fit repeats it. The user's stream is left as it was."""
    kinds: list[Any] = [] if device.type in ("cpu", "meta") else [torch.get_device_module(device)]
    host, states = torch.get_rng_state(), [kind.get_rng_state(device) for kind in kinds]
    torch.default_generator.manual_seed(seed)
    for kind in kinds:
        kind.manual_seed(seed)
    try:
        yield
    finally:
        torch.set_rng_state(host)
        for kind, state in zip(kinds, states, strict=True):
            kind.set_rng_state(state, device)
