"""The LightningModule: any network, or a head on any encoder, trained by any method of the table."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any, TypeVar

import numpy as np
import torch
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor, nn

from bclightning.errors import InputError, listing
from bclightning.methods import TRAINABLE, method_named
from bclightning.objective import Guards
from bclightning.plugin import checkpoints, optimizers
from bclightning.plugin.callbacks import EvaluationMetrics, attach
from bclightning.plugin.candidates import CandidateModule, candidate_logits, evaluating, to_module
from bclightning.plugin.checks import check_method_settings, check_network, check_strategy
from bclightning.plugin.data import ImbalancedDataModule
from bclightning.plugin.inputs import NetworkInputs
from bclightning.plugin.session import FitSession, describe
from bclightning.plugin.state import ModuleState
from bclightning.plugin.weights import EXTRA, duplicate, match_pruning, versioned_like
from bclightning.rows import CHUNK_VALUES
from bclightning.scoring.priors import Prior, class_ratio, shift_logits

DEFAULT_LR = 0.01
DEFAULT_ENCODER_LR = 0.001
MOST_PREDICTED_ROWS = 1024

T = TypeVar("T")


class BiasCorrectedModule(CandidateModule):
    """Trains `network` on an `ImbalancedDataModule`, and leaves it with the weights that validated best.

    The methods on logits train one network with one pass over each real row, for any number of classes:

    - "bc_logits": `BiasCorrectedCrossEntropy`, which is logit adjustment with the correction.
    - "adjusted": logit adjustment.
    - "focal": focal loss, with class weights.
    - "sampled": cross-entropy on batches with equally many rows of each class.
    - "custom": your own `loss`.

    The others are the paper's baselines, "raw" and "weighted", and its methods with synthetic rows:

    - "syn": the rare classes are filled up with a generator's rows.
    - "bc_paper": the same, with the measured bias Δ̂₀ added to the loss.
    - "bc": the same, under `guards`. It trains one copy of the network for each of `guards.strengths`, on the same
      batches. The copy at strength 0 is the `syn` fit, so the correction is kept only where it beats that fit.

    These three have the paper's class weights only without `encoder=`, on `ImbalancedDataModule(X, y)`. Behind an
    encoder, or with `from_datasets`, they have those of `BiasCorrectedLoss`: a class of n₁ rows beside a majority of
    n₀ is raised to a weight of √(n₁ n₀), not of n₀, and an offset on its logit stands for the rest.

    Args:
        network: Returns (rows, classes) logits, or with two classes (rows,) or (rows, 1).
        method: One of the names above.
        encoder: A backbone whose features `network` takes. It sees real rows only and is never copied, since
            synthetic rows are made from its features.
        lr: The learning rate; by default 0.01.
        encoder_lr: The encoder's; by default `lr`, or 0.001 if that is not given either.
        l2: The optimiser's `weight_decay` for parameters with two or more axes, and none for the others; for Adam
            and SGD, l2/2 |w|². By default the optimiser keeps its own.
        guards: The settings of "bc".
        optimizer: Called as `optimizer(parameter_groups, lr=lr)`. It may return all that `configure_optimizers` may.
        loss: For "custom". It is called with (rows, classes) logits and (rows,) class indices, and returns their mean
            loss, or each row's. It must balance the classes itself, since the logits are read as balanced ones. If it
            has a `delta0`, that is logged.

    Attributes:
        classes: The labels, in the order of the outputs, once the module has seen data or a checkpoint.
        history: For each epoch, the logged `train/loss`, `train/delta0` and `val/balanced_bce`.
        best_epoch: The epoch of the chosen model.
        strength: Its multiplier of Δ̂₀.
        runaway: Whether its objective later turned negative or non-finite.
    """

    _session: FitSession | None = None
    _evaluation: EvaluationMetrics | None = None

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
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__()
        chosen = method_named(method, TRAINABLE)
        self.method = chosen.name
        self.guards = Guards.of(guards)
        check_method_settings(chosen, self.guards, loss)
        check_network(network, "network")
        self.make_optimizer = optimizer
        self.lr = DEFAULT_LR if lr is None else float(lr)
        self.l2 = None if l2 is None else float(l2)
        settings = {"method": self.method, "lr": self.lr, "l2": self.l2}
        if not chosen.on_logits:
            settings["guards"] = asdict(self.guards)

        self.strengths = self.guards.strengths_for(self.method)
        self.network = network
        self.copies = nn.ModuleList(duplicate(network) for _ in self.strengths[1:])
        self.encoder = encoder
        self.given_loss = loss
        if encoder is not None:
            check_network(encoder, "encoder")
            self.has_encoder = True
            self.encoder_lr = _encoder_lr(encoder_lr, lr)
            settings["encoder_lr"] = self.encoder_lr
        elif encoder_lr is not None:
            raise InputError(f"encoder_lr is {encoder_lr}, but there is no encoder. Pass encoder= too, or set lr.")

        self.save_hyperparameters(settings)
        self.outcome = ModuleState()
        self.classes = None

    def predict_proba(self, inputs: Any, prior: Prior = "balanced") -> Tensor:
        """The chosen model's probabilities.

        Args:
            inputs: Rows, or the network's arguments for one batch: a dict, a tuple of tensors or a list of texts.
            prior: The class ratio that they are for: "balanced", "train", the rarer of two classes' prevalence, or a
                share for each class.

        Returns:
            (rows, classes) probabilities, in the order of `classes`.
        """
        return self._probabilities(self._as_batches(inputs), prior)

    def setup(self, stage: str) -> None:
        """Start a run. A checkpoint is loaded after this, and brings its own state."""
        trainer: Any = self.trainer
        check_strategy(trainer)
        data = trainer.datamodule
        self._evaluation = EvaluationMetrics(self)
        if stage != "fit":
            if isinstance(data, ImbalancedDataModule):
                self._prepare_to_score(data)
            attach(trainer, [self._evaluation])
            return
        if not isinstance(data, ImbalancedDataModule):
            raise InputError(
                "BiasCorrectedModule needs its DataModule: trainer.fit(module, ImbalancedDataModule(...)). For "
                "your own datasets, use ImbalancedDataModule.from_datasets(train, val)."
            )
        own_loading = is_overridden("on_load_checkpoint", self, BiasCorrectedModule)
        self._session = FitSession(self, data, self._evaluation, own_loading)
        self.classes = data.classes
        attach(trainer, [self._evaluation, *self._session.callbacks])

    def configure_optimizers(self) -> Any:
        return self.make_optimizer(optimizers.trainable_groups(self), lr=self.lr)

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        if gradient_clip_val:
            optimizers.clip_gradients(self, optimizer, gradient_clip_val, gradient_clip_algorithm)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return _set_up(self._session).training_step(batch, batch_idx)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        _set_up(self._evaluation).add(batch, batch_idx, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        _set_up(self._evaluation).add(batch, batch_idx, dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        inputs, _ = self.schema.separate(batch)
        return self._probabilities([inputs], "balanced")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._session is not None:
            self._session.restore_best.fill_checkpoint(self.trainer, checkpoint, self._session.state_dict())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stores_encoder = any(name.startswith("encoder.") for name in checkpoint["state_dict"])
        if stores_encoder and not hasattr(self.encoder, "state_dict"):
            raise InputError("The checkpoint holds an encoder. Pass it too: load_from_checkpoint(..., encoder=...).")
        run = None if self._trainer is None else self._trainer.state
        resuming = run is not None and run.fn == "fit" and not run.finished
        checkpoints.prepare_to_load(checkpoint, len(self.copies), resuming)
        if not resuming:
            self._session = None

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        if self.given_loss is None:  # predicting does not need the loss
            kept = {name: value for name, value in state_dict.items() if not name.startswith("given_loss.")}
            state_dict = versioned_like(state_dict, kept)
        match_pruning(self, state_dict)
        return super().load_state_dict(state_dict, *args, **kwargs)

    def get_extra_state(self) -> dict[str, Any]:
        if self._session is None or self.outcome.settled:
            return self.outcome.to_dict()
        return self.outcome.to_dict(self._session.state_dict())

    def set_extra_state(self, state: dict[str, Any]) -> None:
        known = self.outcome.schema
        loaded = ModuleState.from_dict(state)
        if loaded.schema is None:
            loaded.schema = known
        elif known is not None and loaded.schema.labels is None:
            loaded.schema.labels = known.labels
        elif known is not None and self._session is not None and not self.outcome.settled:
            _check_same_classes(loaded.schema.labels, known.labels)
        self.outcome = loaded
        if loaded.schema is not None and loaded.schema.labels:
            self.classes = np.asarray(loaded.schema.labels)
        if self._session is not None and state.get("fit"):
            self._session.load_state_dict(state["fit"])

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        """Tracing, as for ONNX and TorchScript, asks with `keep_vars` and takes every value for a tensor."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if keep_vars:
            del destination[prefix + EXTRA]

    def __getstate__(self) -> dict[str, Any]:
        """A copy or a pickle takes no training rows along."""
        attributes = super().__getstate__()
        return {name: value for name, value in attributes.items() if name not in ("_session", "_evaluation")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(checkpoints.upgrade_pickle(state))

    def _prepare_to_score(self, data: ImbalancedDataModule) -> None:
        if self.outcome.schema is None:  # it was never fitted, and a checkpoint may yet correct this
            self.outcome.schema = describe(self, data)
            self.classes = data.classes
        else:
            data.deliver_integers(self.schema.integers and data.could_be_ids())

    def _as_batches(self, inputs: Any) -> list[NetworkInputs]:
        """What `predict_proba` was given, in pieces that the network can take at once."""
        if isinstance(inputs, Mapping):
            return [self.schema.separate(inputs)[0]]
        if isinstance(inputs, tuple) and inputs and isinstance(inputs[0], Tensor) and inputs[0].ndim:
            return [NetworkInputs.of(*inputs)]
        if isinstance(inputs, list | tuple) and inputs and isinstance(inputs[0], str):
            return [NetworkInputs.of(list(inputs))]
        rows = self.schema.rows(inputs)
        affordable = 4 * CHUNK_VALUES // max(1, rows[:1].numel())
        return [NetworkInputs.of(chunk) for chunk in rows.split(max(1, min(MOST_PREDICTED_ROWS, affordable)))]

    def _probabilities(self, batches: list[NetworkInputs], prior: Prior) -> Tensor:
        schema = self.schema
        logits = []
        with evaluating(self):
            for inputs in batches:
                logits.append(candidate_logits(self, to_module(self, inputs, schema.integers), self.outcome.active))
        return shift_logits(torch.cat(logits), schema.weights, class_ratio(prior, schema.counts)).softmax(1)


def _encoder_lr(encoder_lr: float | None, lr: float | None) -> float | None:
    """None stands for `lr`."""
    if encoder_lr is not None:
        return float(encoder_lr)
    return DEFAULT_ENCODER_LR if lr is None else None


def _check_same_classes(stored: Any, given: Any) -> None:
    if stored != given:
        raise InputError(
            f"The checkpoint was trained on the classes {listing(stored)}, and the DataModule has {listing(given)}. "
            "Resume on the same data, or load the checkpoint with load_from_checkpoint and start a new fit."
        )


def _set_up(part: T | None) -> T:
    if part is None:
        raise InputError("A subclass's setup must call super().setup(stage).")
    return part
