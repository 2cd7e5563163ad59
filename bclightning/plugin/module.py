"""The LightningModule: any network, or a head on any encoder, trained by any of the five methods."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor, nn

from bclightning.errors import InputError
from bclightning.methods import OBJECTIVES, method_named
from bclightning.objective import Guards
from bclightning.plugin import checkpoints, optimizers
from bclightning.plugin.calls import candidate_logits, evaluating, placed
from bclightning.plugin.checkpoints import Outcome
from bclightning.plugin.checks import check_network, check_strategy
from bclightning.plugin.datamodule import ImbalancedDataModule
from bclightning.plugin.fit import Attached, Fit, describe
from bclightning.plugin.inputs import Inputs, Schema, call, pooled
from bclightning.plugin.scorer import Scorer
from bclightning.plugin.weights import duplicate, match_pruning
from bclightning.rows import CHUNK_VALUES
from bclightning.scoring.priors import Prior, class_ratio, shift_logits


class BiasCorrectedModule(LightningModule):
    """Trains `network` on an `ImbalancedDataModule`, and leaves it with the weights that validated best.

    `bc` trains one copy of the network for each of `guards.strengths` side by side, on the same batches. The copy
    at strength 0 is the `syn` fit, so the correction is kept only where it beats that fit on equal terms.

    Args:
        network: Returns one logit for each row, or one for each class.
        method: "raw", "weighted", "syn", "bc_paper" or "bc".
        encoder: A backbone whose features `network` takes. It sees each real row once an epoch and is never copied,
            since synthetic rows are made from its features.
        lr: The learning rate; by default 0.01.
        encoder_lr: The encoder's; by default `lr`, or 0.001 if that is not given either.
        l2: The optimiser's `weight_decay` for parameters with two or more axes, and none for the others; for Adam
            and SGD, l2/2 |w|². By default the optimiser keeps its own.
        guards: The settings of `bc`.
        optimizer: Called as `optimizer(parameter_groups, lr=lr)`. It may return all that `configure_optimizers` may.

    Attributes:
        classes: The labels, in the order of the outputs, once the module has seen data or a checkpoint.
    """

    has_encoder = False
    encoder_lr: float | None = None
    _fit: Fit | None = None
    _scorer: Scorer | None = None

    def __init__(
        self,
        network: nn.Module,
        method: str = "bc",
        *,
        encoder: nn.Module | None = None,
        lr: float | None = None,
        encoder_lr: float | None = None,
        l2: float | None = None,
        guards: Guards | Mapping[str, Any] | None = None,
        optimizer: Callable[..., Any] = torch.optim.Adam,
    ) -> None:
        super().__init__()
        method_named(method, OBJECTIVES)
        check_network(network, "network")
        self.guards = Guards.of(guards)
        self.method, self.make_optimizer = str(method), optimizer
        self.lr, self.l2 = 0.01 if lr is None else float(lr), None if l2 is None else float(l2)
        settings = {"method": self.method, "lr": self.lr, "l2": self.l2, "guards": asdict(self.guards)}
        self.strengths = self.guards.strengths_for(method)
        self.network = network
        self.copies = nn.ModuleList(duplicate(network) for _ in self.strengths[1:])
        self.encoder: Any = encoder
        if encoder is not None:
            check_network(encoder, "encoder")
            self.has_encoder = True
            self.encoder_lr = float(encoder_lr) if encoder_lr is not None else 0.001 if lr is None else None
            settings["encoder_lr"] = self.encoder_lr
        self.save_hyperparameters(settings)
        self.outcome = Outcome()
        self.classes: np.ndarray | None = None

    @property
    def strength(self) -> float:
        """The multiplier of Δ̂₀ behind the chosen model."""
        return self.strengths[self.outcome.contest.leader]

    @property
    def best_epoch(self) -> int | None:
        return self.outcome.contest.best.get(self.outcome.contest.leader, {}).get("epoch")

    @property
    def runaway(self) -> bool:
        """Whether the chosen model's objective turned negative or non-finite, after its best epoch."""
        return self.outcome.contest.leader in self.outcome.contest.runaways

    @property
    def history(self) -> list[dict[str, float]]:
        """For each epoch, the logged `train/loss`, `train/delta0` and `val/balanced_bce`."""
        return self.outcome.history

    @property
    def backbone(self) -> nn.Module | None:
        """The encoder, by the name that Lightning's `BackboneFinetuning` looks for."""
        return self._modules.get("backbone", self._modules.get("encoder"))

    @property
    def schema(self) -> Schema:
        if self.outcome.schema is None:
            raise InputError("The module is not fitted. Call Trainer.fit first, or load a checkpoint.")
        return self.outcome.schema

    @property
    def candidates(self) -> list[Any]:
        return [self._modules["network"], *self.copies]

    def forward(self, *inputs: Any, **named: Any) -> Any:
        """The chosen model's own output, for the class ratio that it was trained at."""
        network = vars(self).get("network", self.candidates[self.outcome.acting])
        if self.has_encoder:
            return network(self.encode(*inputs, **named))
        return call(network, Inputs(inputs, named)) if isinstance(network, nn.Module) else network(*inputs, **named)

    def encode(self, *inputs: Any, **named: Any) -> Tensor:
        """The features that the head takes. Override it to pool the encoder's output in another way."""
        given = Inputs(inputs, named)
        return pooled(call(self.encoder, given), given)

    def predict_proba(self, inputs: Any, prior: Prior = "balanced") -> Tensor:
        """(rows, classes) probabilities for "balanced" classes, the "train" prevalence or a stated one.

        Args:
            inputs: Rows, or the network's arguments for one batch: a dict, a tuple of tensors or a list of texts.
        """
        if isinstance(inputs, Mapping):
            return self._probabilities([self.schema.separate(inputs)[0]], prior)
        if isinstance(inputs, tuple) and inputs and isinstance(inputs[0], Tensor) and inputs[0].ndim:
            return self._probabilities([Inputs(inputs, {})], prior)
        if isinstance(inputs, list | tuple) and inputs and isinstance(inputs[0], str):
            return self._probabilities([Inputs((list(inputs),), {})], prior)
        rows = self.schema.rows(inputs)
        chunk = max(1, min(1024, 4 * CHUNK_VALUES // max(1, rows[:1].numel())))
        return self._probabilities([Inputs((part,), {}) for part in rows.split(chunk)], prior)

    def setup(self, stage: str) -> None:
        """A checkpoint is loaded after this, and brings its own state."""
        trainer: Any = self.trainer
        check_strategy(trainer)
        data, self._scorer = trainer.datamodule, Scorer(self)
        if stage != "fit" and self.outcome.schema is not None:
            if isinstance(data, ImbalancedDataModule):
                data.deliver_integers(self.schema.integers and data.coded and data.rows.whole)
        elif not isinstance(data, ImbalancedDataModule):
            if stage == "fit":  # otherwise a checkpoint may yet say what the classes are
                raise InputError(
                    "BiasCorrectedModule needs its DataModule: trainer.fit(module, ImbalancedDataModule(...)). For "
                    "your own datasets, use ImbalancedDataModule.from_datasets(train, val)."
                )
        elif stage == "fit":
            self._fit, self.classes = Fit(self, data, self._scorer), data.classes
        else:
            self.outcome.schema, self.classes = describe(self, data), data.classes
        Attached(trainer, [self._scorer, *(self._fit.callbacks if self._fit and stage == "fit" else ())])

    def configure_optimizers(self) -> Any:
        groups = optimizers.parameter_groups(self)
        trained = [group | {"params": [p for p in group["params"] if p.requires_grad]} for group in groups]
        return self.make_optimizer(trained, lr=self.lr)

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        if gradient_clip_val:
            optimizers.clip(self, optimizer, gradient_clip_val, gradient_clip_algorithm)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return _set_up(self._fit).step(batch, batch_idx)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        _set_up(self._scorer).add(batch, batch_idx, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        _set_up(self._scorer).add(batch, batch_idx, dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self._probabilities([self.schema.separate(batch)[0]], "balanced")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._fit is not None:
            self._fit.ending.store(self.trainer, checkpoint, self._fit.state())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if not hasattr(self.encoder, "state_dict") and any(k.startswith("encoder.") for k in checkpoint["state_dict"]):
            raise InputError("The checkpoint holds an encoder. Pass it too: load_from_checkpoint(..., encoder=...).")
        resuming = self._trainer is not None and self._trainer.state.fn == "fit" and not self._trainer.state.finished
        checkpoints.prepare(checkpoint, len(self.copies), resuming)
        self._fit = self._fit if resuming else None

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        match_pruning(self, state_dict)
        return super().load_state_dict(state_dict, *args, **kwargs)

    def get_extra_state(self) -> dict[str, Any]:
        return self.outcome.state(None if self._fit is None or self.outcome.settled else self._fit.state())

    def set_extra_state(self, state: dict[str, Any]) -> None:
        known, self.outcome = self.outcome.schema, Outcome.read(state)
        schema = self.outcome.schema = self.outcome.schema or known
        if schema and known and schema.labels is None:
            schema.labels = known.labels
        if schema and schema.labels:
            self.classes = np.asarray(schema.labels)
        if self._fit is not None and state.get("fit"):
            self._fit.load(state["fit"])

    def __getstate__(self) -> dict[str, Any]:
        """A copy or a pickle takes no training rows along."""
        return {name: value for name, value in super().__getstate__().items() if name not in ("_fit", "_scorer")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(checkpoints.upgrade_pickle(state))

    def _probabilities(self, batches: list[Inputs], prior: Prior) -> Tensor:
        schema = self.schema
        with evaluating(self):
            moved = (placed(self, inputs, schema.integers) for inputs in batches)
            logits = torch.cat([candidate_logits(self, inputs, self.outcome.acting) for inputs in moved])
        return shift_logits(logits, schema.weights, class_ratio(prior, schema.counts)).softmax(1)


def _set_up(part: Any) -> Any:
    if part is None:
        raise InputError("A subclass's setup must call super().setup(stage).")
    return part
