"""Setting up one fit: its schema, its candidates' first weights, its step and its callbacks."""

from typing import Any

import torch
from torch import Tensor, nn

from bclightning.methods import method_named
from bclightning.plugin.callbacks import EvaluationMetrics, LossMonitor, RestoreBest, StrengthSelection, SyncCandidates
from bclightning.plugin.candidates import CandidateModule, try_network
from bclightning.plugin.data import DataSchema, ImbalancedDataModule
from bclightning.plugin.inputs import NetworkInputs
from bclightning.plugin.state import ModuleState
from bclightning.plugin.steps import FeatureSpaceStep, InputBankStep, InputSpaceStep, LogitStep, TrainingStep
from bclightning.plugin.steps.bank import effective_method
from bclightning.plugin.weights import duplicate
from bclightning.seeding import derive_seed, seeded


class FitSession:
    """All that a module needs during one `Trainer.fit`, and that a copy or a pickle of it leaves behind.

    Args:
        module: Is given a fresh `ModuleState`.
        data: Serves its batches.
        metrics: Scores its validation batches.
        own_loading: Whether a subclass overrides `on_load_checkpoint`.

    Attributes:
        callbacks: Those to add to the Trainer, in the order in which they must run.
    """

    def __init__(
        self, module: CandidateModule, data: ImbalancedDataModule, metrics: EvaluationMetrics, own_loading: bool
    ) -> None:
        self.module = module
        self.seed = data.seed
        module.outcome = ModuleState(describe(module, data))
        _start_alike(module, data)
        self.step = _step_class(module, data)(module, data)
        self.loss_monitor = LossMonitor(module, self.step)
        self.sync = SyncCandidates(module)
        selection = StrengthSelection(self.step, metrics, self.loss_monitor)
        self.restore_best = RestoreBest(selection, own_loading)
        self.callbacks = [self.sync, self.loss_monitor, selection, self.restore_best]
        _log_synthesis(module, data)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """The sum of the candidates' losses. Dropout depends on the step alone, so that a resumed fit repeats it."""
        module = self.module
        seed = derive_seed(self.seed, "dropout", module.current_epoch, batch_idx, module.global_rank)
        with seeded(seed, module.device):
            losses = self.step.losses(batch, batch_idx)
        self.loss_monitor.add(losses.detach())
        return losses.sum()

    def state_dict(self) -> dict[str, Any]:
        """What resuming needs beside the module's own state. Checkpoints hold these keys."""
        return {"bank": self.step.state_dict(), "tally": self.loss_monitor.progress(), "optimizers": self.sync.layout()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.step.load_state_dict(state["bank"])
        self.loss_monitor.load_progress(state["tally"])
        self.sync.load_layout(state["optimizers"])


def describe(module: CandidateModule, data: ImbalancedDataModule) -> DataSchema:
    """The schema of `data`, with the class ratio that the module's method trains its logits for."""
    data.deliver_integers(_needs_integers(module, data))
    source = data.row_source
    if data.serves_groups(module):
        return source.schema(list(data.augmentation.masses), data.augmentation.class_weights(module.method))
    if data.weights is None:
        counts = torch.bincount(source.training_labels()).tolist()
    else:
        counts = list(data.augmentation.masses)
    balanced = effective_method(module, data).balances
    return source.schema(counts, [1.0] * len(counts) if balanced else counts)


def _step_class(module: CandidateModule, data: ImbalancedDataModule) -> type[TrainingStep]:
    if method_named(module.method).on_logits:
        return LogitStep
    if data.serves_groups(module):
        return InputSpaceStep
    if module.has_encoder:
        return FeatureSpaceStep
    return InputBankStep


def _needs_integers(module: CandidateModule, data: ImbalancedDataModule) -> bool:
    """Counts are delivered as floats, and ids as they are. Only the network can tell which these are."""
    if not data.could_be_ids():
        return False
    data.deliver_integers(False)
    rows, _ = data.row_source.example()
    return not _takes(module, rows) and _takes(module, rows.long())


def _takes(module: CandidateModule, rows: Tensor) -> bool:
    try:
        try_network(module, NetworkInputs.of(rows))
    except (IndexError, RuntimeError, TypeError, ValueError):
        return False
    return True


def _start_alike(module: CandidateModule, data: ImbalancedDataModule) -> None:
    """Give every copy the network's weights, once its lazy layers have a shape."""
    if any(nn.parameter.is_lazy(tensor) for tensor in (*module.parameters(), *module.buffers())):
        inputs, _ = module.schema.separate(data.row_source.example())
        try_network(module, inputs)
    for number, other in enumerate(module.copies):
        # Callbacks may hold a copy's layers by now, so it is replaced only if the network has changed its form.
        if not _load_if_alike(other, module.network):
            module.copies[number] = duplicate(module.network)


def _load_if_alike(other: nn.Module, network: nn.Module) -> bool:
    if list(map(type, other.modules())) != list(map(type, network.modules())):
        return False
    try:
        other.load_state_dict(network.state_dict())
    except RuntimeError:
        return False
    return True


def _log_synthesis(module: CandidateModule, data: ImbalancedDataModule) -> None:
    """The generator and `rho` are settings of the DataModule, and belong among the run's hyper-parameters."""
    if method_named(module.method).on_logits or not module.trainer.enable_autolog_hparams:
        return
    generator = data.synthesis.generator
    name = str(generator) if isinstance(generator, str | None) else type(generator).__name__
    for logger in module.trainer.loggers:
        logger.log_hyperparams({"generator": name, "rho": float(data.synthesis.rho)})
