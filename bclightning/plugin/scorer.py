"""The logits of validation and test rows, gathered from all ranks, and their metrics."""

from collections import defaultdict
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from bclightning.distributed import gathered
from bclightning.errors import InputError
from bclightning.plugin.calls import all_logits, candidate_logits
from bclightning.plugin.contest import Scored
from bclightning.plugin.inputs import plain_labels
from bclightning.plugin.loaders import Turns
from bclightning.scoring.metrics import classification_metrics
from bclightning.scoring.priors import scored_logits, shift_logits

if TYPE_CHECKING:
    from bclightning.plugin.module import BiasCorrectedModule

RANKINGS = ("roc_auc", "average_precision")


class _Part(NamedTuple):
    """One batch on one rank: (candidates, rows, classes) logits, and each row's label and place in its loader."""

    logits: Tensor
    labels: Any
    places: np.ndarray | None


class Scorer(Callback):
    """As a callback it also scores the batches of a subclass whose own steps and hooks do not call the module's."""

    def __init__(self, module: "BiasCorrectedModule") -> None:
        self.module = module
        self._parts: dict[int, list[_Part]] = defaultdict(list)
        self._last: tuple[int, int] | None = None

    def add(self, batch: Any, step: int, number: int = 0, loader: Any = None) -> None:
        """Score batch `step` of the Trainer's loader `number`, or of `loader`: in a fit, with every candidate."""
        module, turns = self.module, _turns(self._loader(number) if loader is None else loader)
        inputs, labels = module.schema.separate(batch)
        if labels is None:
            raise InputError("No label was found in a batch. Give batches of the form that training had.")
        coded = turns is not None and turns.classes is not None
        labels = labels.flatten() if coded else plain_labels(labels)
        if module.trainer.state.fn == "fit":
            logits = all_logits(module, inputs, len(labels))
        else:
            logits = candidate_logits(module, inputs, module.outcome.acting, len(labels))[None]
        places, self._last = None if turns is None else turns.own(step), (number, step)
        kept = len(labels) if places is None or len(places) else 0
        self._parts[number].append(_Part(logits.detach()[:, :kept], labels[:kept], places))

    def gather(self, number: int = 0, loader: Any = None) -> Scored:
        """The networks' own logits for every rank's rows, the same on all ranks."""
        turns, schema = _turns(self._loader(number) if loader is None else loader), self.module.schema
        own = [_Part(z.cpu(), y.cpu() if isinstance(y, Tensor) else y, at) for z, y, at in self._parts.pop(number, [])]
        parts = [part for shard in gathered(own, self.module.trainer.world_size) for part in shard]
        logits = torch.cat([part.logits for part in parts], 1).double()
        if turns is None or turns.classes is None:
            return Scored(list(logits), schema.positions([label for part in parts for label in part.labels]))
        places, order = torch.from_numpy(np.concatenate([part.places for part in parts])).sort()
        labels = self._renumbered(turns.classes)[torch.cat([part.labels for part in parts]).long()[order]]
        return Scored(list(logits[:, order]), labels, None if turns.weights is None else turns.weights[places])

    def balanced(self, scored: Scored) -> Scored:
        return scored._replace(logits=[shift_logits(own, self.module.schema.weights) for own in scored.logits])

    def metrics(self, logits: Tensor, scored: Scored) -> dict[str, float]:
        counts = self.module.schema.counts
        return classification_metrics(
            logits, scored.labels, minority=int(counts[1] <= counts[0]), weights=scored.weights
        )

    def rankings(self, scored: Scored, number: int) -> dict[str, float]:
        metrics = self.metrics(scored.logits[number], scored)
        return {f"val/{name}": metrics[name] for name in RANKINGS}

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._parts.clear()
        self._last = None

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._last != (dataloader_idx, batch_idx):
            with trainer.precision_plugin.forward_context():
                self.add(batch, batch_idx, dataloader_idx)

    on_test_epoch_start = on_validation_epoch_start
    on_test_batch_end = on_validation_batch_end

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for number in sorted(self._parts) if trainer.state.fn != "fit" else ():
            scored = self.balanced(self.gather(number))
            self._log({"val/balanced_bce": scored.score(0), **self.rankings(scored, 0)}, number)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for number in sorted(self._parts):
            scored = self.gather(number)
            logits = scored_logits(scored.logits[0], self.module.method, self.module.schema.weights)
            self._log({f"test/{name}": value for name, value in self.metrics(logits, scored).items()}, number)

    def _log(self, values: dict[str, float], number: int) -> None:
        suffix = f"/dataloader_idx_{number}" if len(self._loaders) > 1 else ""
        named = {name + suffix: value for name, value in values.items()}
        self.module.log_dict(named, sync_dist=True, add_dataloader_idx=False)

    @property
    def _loaders(self) -> list[Any]:
        trainer = self.module.trainer
        loaders = trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders
        loaders = list(loaders.values()) if isinstance(loaders, dict) else loaders
        return list(loaders) if isinstance(loaders, list | tuple) else [loaders]

    def _loader(self, number: int) -> Any:
        return self._loaders[number] if number < len(self._loaders) else None

    def _renumbered(self, classes: Any) -> Tensor:
        """Another DataModule's classes are matched by label, or else by position."""
        schema = self.module.schema
        if len(classes) == len(schema.counts) and set(classes) != set(schema.labels or ()):
            return torch.arange(len(classes))
        return schema.positions(classes, or_positions=False)


def _turns(loader: Any) -> Turns | None:
    sampler = getattr(loader, "sampler", None)
    return sampler if isinstance(sampler, Turns) else None
