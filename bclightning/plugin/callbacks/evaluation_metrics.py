"""The logits of validation and test rows, gathered from all ranks, and their metrics."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from bclightning.distributed import gathered
from bclightning.errors import InputError
from bclightning.methods import method_named
from bclightning.plugin.candidates import CandidateModule, all_logits, candidate_logits
from bclightning.plugin.data import ImbalancedDataModule, ShardedBatchSampler
from bclightning.plugin.data.datasets import DatasetBatches
from bclightning.plugin.data.items import class_numbers
from bclightning.plugin.data.schema import check_class_numbers, plain_labels
from bclightning.plugin.state import balanced_loss
from bclightning.rows import Labelled
from bclightning.scoring.metrics import classification_metrics, ranking_metrics
from bclightning.scoring.priors import shift_logits

SCORE = "val/balanced_bce"
"""The logged name of the balanced validation loss, by which a model is chosen."""


class _ScoredBatch(NamedTuple):
    """One batch on one rank.

    Attributes:
        logits: (candidates, rows, classes)
        labels: A tensor of indices into the sampler's `classes`, or a list of the labels themselves.
        positions: The rows' positions in their part of the data, if the sampler is ours.
    """

    logits: Tensor
    labels: Any
    positions: np.ndarray | None

    def cpu(self) -> "_ScoredBatch":
        labels = self.labels.cpu() if isinstance(self.labels, Tensor) else self.labels
        return _ScoredBatch(self.logits.cpu(), labels, self.positions)


class EvaluationMetrics(Callback):
    """Scores held-out batches, and logs the metrics of `Trainer.validate` and `Trainer.test`.

    Within a fit it scores every candidate, and `StrengthSelection` takes the logits from it. As a callback it also
    scores the batches of a subclass whose own steps do not call the module's.

    Args:
        module: Holds the candidates.
    """

    def __init__(self, module: CandidateModule) -> None:
        self.module = module
        self._batches: dict[int, list[_ScoredBatch]] = defaultdict(list)
        self._latest: tuple[int, int] | None = None

    def clear(self) -> None:
        self._batches.clear()
        self._latest = None

    def add(self, batch: Any, batch_idx: int, dataloader_idx: int = 0, loader: Any = None) -> None:
        """Score a batch of one of the Trainer's loaders, or of `loader`."""
        module = self.module
        sampler = self._sampler(dataloader_idx, loader)
        inputs, labels = module.schema.separate(batch)
        if labels is None:
            raise InputError("No label was found in a batch. Give batches of the form that training had.")
        indexed = sampler is not None and sampler.classes is not None
        labels = labels.flatten() if indexed else plain_labels(labels)
        if module.trainer.state.fn == "fit":
            logits = all_logits(module, inputs, len(labels))
        else:
            logits = candidate_logits(module, inputs, module.outcome.active, len(labels))[None]
        positions = None if sampler is None else sampler.positions(batch_idx)
        only_keeps_step = positions is not None and not len(positions)
        rows = 0 if only_keeps_step else len(labels)
        self._batches[dataloader_idx].append(_ScoredBatch(logits.detach()[:, :rows], labels[:rows], positions))
        self._latest = dataloader_idx, batch_idx

    def gather(self, dataloader_idx: int = 0, loader: Any = None) -> list[Labelled]:
        """Each scored candidate's own (rows, classes) logits for every rank's rows, the same on all ranks."""
        schema = self.module.schema
        sampler = self._sampler(dataloader_idx, loader)
        own = [batch.cpu() for batch in self._batches.pop(dataloader_idx, [])]
        batches = [batch for shard in gathered(own, self.module.trainer.world_size) for batch in shard]
        logits = torch.cat([batch.logits for batch in batches], 1).double()
        if sampler is None or sampler.classes is None:
            labels = schema.loader_indices([label for batch in batches for label in batch.labels])
            return [Labelled(one, labels) for one in logits]
        positions, order = torch.from_numpy(np.concatenate([batch.positions for batch in batches])).sort()
        indices = torch.cat([batch.labels for batch in batches]).long()[order]
        labels = schema.class_indices(sampler.classes)[indices]
        weights = None if sampler.weights is None else sampler.weights[positions]
        return [Labelled(one, labels, weights) for one in logits[:, order]]

    def balanced(self, candidates: list[Labelled]) -> list[Labelled]:
        """The networks' own logits, moved to those for balanced classes."""
        return [one._replace(values=shift_logits(one.values, self.module.schema.weights)) for one in candidates]

    def rankings(self, logits: Labelled) -> dict[str, float]:
        """`val/roc_auc` and `val/average_precision`."""
        metrics = ranking_metrics(logits.values, logits.labels, self._minority, logits.weights)
        return {f"val/{name}": value for name, value in metrics.items()}

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "fit":
            self._check_data(trainer)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._check_data(trainer)

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._check_columns(trainer)

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.clear()

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._latest != (dataloader_idx, batch_idx):
            with trainer.precision_plugin.forward_context():
                self.add(batch, batch_idx, dataloader_idx)

    on_test_epoch_start = on_validation_epoch_start
    on_test_batch_end = on_validation_batch_end

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit":
            return
        for dataloader_idx in sorted(self._batches):
            (logits,) = self.balanced(self.gather(dataloader_idx))
            self._log({SCORE: balanced_loss(logits), **self.rankings(logits)}, dataloader_idx)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for dataloader_idx in sorted(self._batches):
            (logits,) = self.gather(dataloader_idx)
            metrics = self._test_metrics(logits)
            self._log({f"test/{name}": value for name, value in metrics.items()}, dataloader_idx)

    def _test_metrics(self, own: Labelled) -> dict[str, float]:
        """Decisions are judged for balanced classes, but those of the baseline that does not balance as they are."""
        schema = self.module.schema
        judged = own.values
        if method_named(self.module.method).balances:
            judged = shift_logits(own.values, schema.weights)
        risk_logits = shift_logits(own.values, schema.weights, schema.counts)
        return classification_metrics(judged, own.labels, self._minority, weights=own.weights, risk_logits=risk_logits)

    def _check_data(self, trainer: Trainer) -> None:
        """Refuse data whose columns or class numbers mean something else than in training."""
        self._check_columns(trainer)
        for loader in self._loaders:
            dataset = getattr(loader, "dataset", None)
            if isinstance(dataset, DatasetBatches):
                dataset = dataset.dataset
            check_class_numbers(self.module.schema.class_numbers, class_numbers(dataset), "the data to score")

    def _check_columns(self, trainer: Trainer) -> None:
        data = getattr(trainer, "datamodule", None)
        if isinstance(data, ImbalancedDataModule):
            self.module.schema.check_columns(data.columns)

    def _log(self, values: dict[str, float], dataloader_idx: int) -> None:
        suffix = f"/dataloader_idx_{dataloader_idx}" if len(self._loaders) > 1 else ""
        named = {name + suffix: value for name, value in values.items()}
        self.module.log_dict(named, sync_dist=True, add_dataloader_idx=False)

    @property
    def _minority(self) -> int:
        """With two classes, the one whose recall and precision are meant."""
        counts = self.module.schema.counts
        return int(counts[1] <= counts[0])

    @property
    def _loaders(self) -> list[Any]:
        trainer = self.module.trainer
        loaders = trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders
        if isinstance(loaders, dict):
            return list(loaders.values())
        return list(loaders) if isinstance(loaders, list | tuple) else [loaders]

    def _sampler(self, dataloader_idx: int, loader: Any) -> ShardedBatchSampler | None:
        """The loader's sampler if it is one of ours, and so knows which rows a batch holds."""
        if loader is None and dataloader_idx < len(self._loaders):
            loader = self._loaders[dataloader_idx]
        sampler = getattr(loader, "sampler", None)
        return sampler if isinstance(sampler, ShardedBatchSampler) else None
