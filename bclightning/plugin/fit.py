"""Setting up one fit: its candidates, its way to synthetic rows, and the callbacks that look after it."""

from typing import TYPE_CHECKING, Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from torch import Tensor, nn

from bclightning.generators import Bootstrap
from bclightning.plugin.calls import evaluating, placed, through
from bclightning.plugin.checkpoints import Outcome
from bclightning.plugin.checks import check_no_ids, ids_error
from bclightning.plugin.datamodule import ImbalancedDataModule
from bclightning.plugin.ending import Ending
from bclightning.plugin.inputs import Inputs, Schema
from bclightning.plugin.optimizers import Upkeep
from bclightning.plugin.referee import Referee
from bclightning.plugin.scorer import Scorer
from bclightning.plugin.tally import Tally
from bclightning.plugin.training import FromBank, FromBatches, seeded
from bclightning.plugin.weights import duplicate
from bclightning.seeding import derive_seed

if TYPE_CHECKING:
    from bclightning.plugin.module import BiasCorrectedModule


class Fit:
    """The work is done by callbacks, so that a subclass may override any of the module's hooks."""

    def __init__(self, module: "BiasCorrectedModule", data: ImbalancedDataModule, scorer: Scorer) -> None:
        module.outcome = Outcome(describe(module, data))
        self.module, self.seed = module, data.seed
        _start_alike(module, data)
        self.training: FromBatches | FromBank
        if data.makes_rows(module):
            _check_rows(module, data)
            self.training = FromBatches(module, data)
        else:
            self.training = FromBank(module, data, _bank_method(module, data))
        self.tally = Tally(len(module.strengths), getattr(module.trainer.precision_plugin, "scaler", None) is not None)
        self.upkeep = Upkeep(module)
        referee = Referee(module, data, self.training, scorer, self.tally)
        self.ending = Ending(module, referee)
        self.callbacks = [self.upkeep, self.tally, referee, self.ending]

    def step(self, batch: Any, batch_idx: int) -> Tensor:
        module = self.module
        with seeded(
            derive_seed(self.seed, "dropout", module.current_epoch, batch_idx, module.global_rank), module.device
        ):
            losses = self.training.losses(batch)
        self.tally.add(losses.detach(), module.current_epoch)
        return losses.sum()

    def state(self) -> dict[str, Any]:
        return {"bank": self.training.state_dict(), "tally": self.tally.state(), "optimizers": self.upkeep.state()}

    def load(self, state: dict[str, Any]) -> None:
        self.training.load_state_dict(state["bank"])
        vars(self.tally).update(state["tally"])
        self.upkeep.loaded = state["optimizers"]


class Attached(Callback):
    """Puts a module's callbacks into a Trainer for one run: after the user's, and before those that save."""

    def __init__(self, trainer: Any, own: list[Callback]) -> None:
        self.own = [*own, self]
        savers = [callback for callback in trainer.callbacks if isinstance(callback, Checkpoint)]
        trainer.callbacks = [*(one for one in trainer.callbacks if one not in savers), *self.own, *savers]

    def teardown(self, trainer: Any, pl_module: LightningModule, stage: str) -> None:
        trainer.callbacks = [callback for callback in trainer.callbacks if callback not in self.own]

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.teardown(trainer, pl_module, "")


def describe(module: "BiasCorrectedModule", data: ImbalancedDataModule) -> Schema:
    data.deliver_integers(data.coded and _needs_integers(module, data))
    if data.makes_rows(module):
        return data.describe(list(data.augmentation.masses), data.augmentation.class_weights(module.method))
    counts = torch.bincount(data.training_labels).tolist()
    return data.describe(counts, counts if _bank_method(module, data) == "raw" else [1.0] * len(counts))


def _bank_method(module: "BiasCorrectedModule", data: ImbalancedDataModule) -> str:
    return "raw" if data.synthesis.generator is None and module.method != "weighted" else module.method


def _needs_integers(module: "BiasCorrectedModule", data: ImbalancedDataModule) -> bool:
    """Counts are delivered as floats, and ids as they are. Only the network can tell which these are."""
    if not data.rows.whole:
        return False
    data.deliver_integers(False)
    rows = data.example()[0]
    for integers in (False, True):
        try:
            _try(module, Inputs((rows.long() if integers else rows,), {}))
        except (IndexError, RuntimeError, TypeError, ValueError):
            continue
        return integers
    return False


def _try(module: "BiasCorrectedModule", inputs: Inputs) -> None:
    with evaluating(module):
        through(module, module.network, placed(module, inputs))


def _check_rows(module: "BiasCorrectedModule", data: ImbalancedDataModule) -> None:
    augmentation = data.augmentation
    if module.method in ("raw", "weighted") or not augmentation.synthetic_counts:
        return
    if module.schema.integers:
        raise ids_error()
    augmentation.warn_of_identical_rows()
    if not (isinstance(augmentation.prototype, Bootstrap) and data.synthesis.rho == 1):
        check_no_ids(module.network, lambda rows: _try(module, Inputs((rows,), {})), data.example()[0], data.rows.whole)


def _start_alike(module: "BiasCorrectedModule", data: ImbalancedDataModule) -> None:
    """Callbacks may hold the copies' layers by now, so a copy is replaced only if the network has changed its form."""
    if any(nn.parameter.is_lazy(tensor) for tensor in (*module.parameters(), *module.buffers())):
        _try(module, module.schema.separate(data.example())[0])
    for number, other in enumerate(module.copies):
        try:
            if [type(layer) for layer in other.modules()] == [type(layer) for layer in module.network.modules()]:
                other.load_state_dict(module.network.state_dict())
                continue
        except RuntimeError:
            pass
        module.copies[number] = duplicate(module.network)
