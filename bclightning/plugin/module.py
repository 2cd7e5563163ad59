"""The LightningModule: any network, trained by any of the five methods."""

import copy
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, distributed, nn

from bclightning.errors import DataWarning, InputError, RunawayWarning
from bclightning.losses import Guards, class_logits, log_odds_against, sample_losses
from bclightning.methods import check_method
from bclightning.plugin.batchnorm import batch_norms, statistics_from_first
from bclightning.plugin.contest import Contest, Scored, snapshot
from bclightning.plugin.datamodule import ImbalancedDataModule
from bclightning.plugin.loaders import PADDING
from bclightning.scoring.metrics import classification_metrics
from bclightning.scoring.priors import Prior, class_ratio, scored_logits, shift_logits
from bclightning.scoring.selection import balanced_mean
from bclightning.synthesis.batches import Batch
from bclightning.synthesis.diagnostics import discrepancy, majority_comparisons


class BiasCorrectedModule(LightningModule):
    """Trains `network` on an `ImbalancedDataModule`, and leaves it with the weights that validated best.

    `bc` trains one copy of the network for each of `guards.strengths` side by side, on the same batches. The copy
    at strength 0 is the `syn` fit, so the correction is kept only where it beats that fit on equal terms.

    Args:
        network: Returns one logit for each row, or one for each class.
        method: "raw", "weighted", "syn", "bc_paper" or "bc".
        lr: The learning rate.
        l2: The optimiser's `weight_decay` for parameters with two or more axes; for Adam and SGD, l2/2 |w|².
        guards: The settings of `bc`.
        optimizer: Called as `optimizer(parameter_groups, lr=lr)`. It may return all that `configure_optimizers` may.

    Attributes:
        history: For each epoch, the logged `train/loss`, `train/delta0` and `val/balanced_bce`.
    """

    def __init__(
        self,
        network: nn.Module,
        method: str = "bc",
        *,
        lr: float = 0.01,
        l2: float = 0.0,
        guards: Guards | Mapping[str, Any] | None = None,
        optimizer: Callable[..., Any] = torch.optim.Adam,
    ) -> None:
        super().__init__()
        check_method(method)
        self.guards = guards if isinstance(guards, Guards) else Guards(**(guards or {}))
        self.method, self.lr, self.l2, self.make_optimizer = str(method), float(lr), float(l2), optimizer
        self.save_hyperparameters({"method": self.method, "lr": self.lr, "l2": self.l2, "guards": asdict(self.guards)})
        self.strengths = self.guards.strengths_for(method)
        self.network = network
        self.copies = nn.ModuleList(copy.deepcopy(network) for _ in self.strengths[1:])
        self.history: list[dict[str, float]] = []
        self._contest = Contest()
        self._classes: dict[str, list[Any]] = {}
        self._settled = False
        self._loss_sum, self._steps = torch.zeros(len(self.strengths)), 0
        self._scored: list[tuple[Tensor, Tensor]] = []

    @property
    def strength(self) -> float:
        """The multiplier of Δ̂₀ behind the chosen model."""
        return self.strengths[self._contest.leader]

    @property
    def best_epoch(self) -> int | None:
        return self._contest.best.get(self._contest.leader, {}).get("epoch")

    @property
    def runaway(self) -> bool:
        """Whether the chosen model's objective turned negative or non-finite, after its best epoch."""
        return self._contest.leader in self._contest.runaways

    @property
    def _candidates(self) -> list[nn.Module]:
        return [self.network, *self.copies]

    def forward(self, inputs: Tensor) -> Tensor:
        """The chosen network's own output, for the class ratio that it was trained at."""
        return self._candidates[0 if self._settled else self._contest.leader](inputs)

    @torch.no_grad()
    def predict_proba(self, inputs: Any, prior: Prior = "balanced") -> Tensor:
        """(rows, classes) probabilities for "balanced" classes, the "train" prevalence or a stated one."""
        if not self._classes:
            raise InputError("The module is not fitted. Call Trainer.fit first, or load a checkpoint.")
        logits = self._logits(torch.as_tensor(inputs))
        return shift_logits(logits, self._classes["weights"], class_ratio(prior, self._classes["counts"])).softmax(1)

    def setup(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if stage != "fit" and self._classes:
            return
        if not isinstance(data, ImbalancedDataModule):
            raise InputError(
                "BiasCorrectedModule needs its DataModule: trainer.fit(module, ImbalancedDataModule(...))."
            )
        augmentation = data.augmentation
        self._classes = {"counts": augmentation.counts, "weights": augmentation.class_weights(self.method)}
        if stage != "fit":
            return
        # A checkpoint is loaded after this, and brings its own copies and contest.
        for other in self.copies:
            other.load_state_dict(self.network.state_dict())
        self._contest, self.history = Contest(), []
        self._objectives = [augmentation.objective(self.method, strength, self.guards) for strength in self.strengths]
        self._chunk_rows = data.evaluation_batch_size
        probe_rows = max(256, self._chunk_rows // 2)
        self._probe = majority_comparisons(augmentation, self.guards.blocks_for(self.method), probe_rows)
        self._real_rows = augmentation.real_sample(probe_rows if self.copies else 1)

    def configure_optimizers(self) -> Any:
        trained = [parameter for parameter in self.parameters() if parameter.requires_grad]
        by_decay: dict[float, list[nn.Parameter]] = {}
        for parameter in trained:
            by_decay.setdefault(self.l2 if parameter.ndim > 1 else 0.0, []).append(parameter)
        groups = [{"params": parameters, "weight_decay": decay} for decay, parameters in by_decay.items()]
        return self.make_optimizer(groups, lr=self.lr)

    def on_train_start(self) -> None:
        self._settled = False
        self._batch_norms = [batch_norms(network) for network in self._candidates]
        self._first_weights = snapshot(self.network)
        self._start_epoch()

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        rank, world_size, values = self.global_rank, self.trainer.world_size, []
        for network, objective, layers in zip(self._candidates, self._objectives, self._batch_norms, strict=True):
            sizes = batch.sizes[: objective.groups]
            core, rows = (len(range(rank, sum(some), world_size)) for some in (sizes[: objective.core_groups], sizes))
            with statistics_from_first(layers, core, rows):
                logits = self._checked(network(batch.inputs[:rows]), rows)
            odds = log_odds_against(logits, batch.labels[:rows])
            if world_size > 1:
                odds = _from_all_ranks(odds, sum(sizes))
            values.append(objective(objective.mean_losses(odds, sizes)))
        losses = torch.stack(values)
        self._loss_sum, self._steps = self._loss_sum + losses.detach(), self._steps + 1
        return losses.sum()

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        fitting = self.trainer.state.fn == "fit"
        self._score(self._candidates if fitting else [self], *batch)

    def on_validation_epoch_end(self) -> None:
        logits, labels = self._gather_scores()
        balanced = [shift_logits(own, self._classes["weights"]) for own in logits]

        def score(number: int) -> float:
            return balanced_mean(sample_losses(balanced[number], labels), labels).value

        if self.trainer.state.fn != "fit":
            self.log("val/balanced_bce", score(0), sync_dist=True)
        elif not self.trainer.sanity_checking:
            self._find_runaways()
            validation, training = Scored(balanced, labels), self._score_real_rows()
            self._contest.enter(self._candidates, validation, training, self.current_epoch, self.guards)
            self._record("val/balanced_bce", score(self._contest.leader))

    def on_train_epoch_end(self) -> None:
        self._find_runaways()
        if self._steps:
            self._record("train/loss", float(self._loss_sum[self._contest.leader]) / self._steps)
        if self._probe:
            self._record("train/delta0", discrepancy(partial(self._logits, chunk=self._chunk_rows), self._probe).value)
        self._start_epoch()

    def on_fit_end(self) -> None:
        if self._contest.leader in self._contest.best:
            self.network.load_state_dict(self._contest.best[self._contest.leader]["weights"])
        elif self.runaway:
            self.network.load_state_dict(self._first_weights)
        elif len(self.strengths) > 1:
            message = f"No validation ran, so bc could not choose a strength and kept {self.strength}."
            warnings.warn(
                f"{message} Give validation rows, or fix it: Guards(strengths=[1]).", DataWarning, stacklevel=2
            )
        self._settled = True

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self._score([self], *batch)

    def on_test_epoch_end(self) -> None:
        (logits,), labels = self._gather_scores()
        counts = self._classes["counts"]
        scored = scored_logits(logits, self.method, self._classes["weights"])
        metrics = classification_metrics(scored, labels, minority=int(counts[1] <= counts[0]))
        self.log_dict({f"test/{name}": value for name, value in metrics.items()}, sync_dist=True)

    def predict_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self.predict_proba(batch[0] if isinstance(batch, tuple | list) else batch)

    def get_extra_state(self) -> dict[str, Any]:
        contest = vars(self._contest)
        return {"contest": contest, "history": self.history, "classes": self._classes, "settled": self._settled}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        state = copy.deepcopy(state)
        self._contest = Contest(**state["contest"])
        self.history, self._classes, self._settled = state["history"], state["classes"], state["settled"]

    def _checked(self, output: Any, rows: int) -> Tensor:
        classes = len(self._classes["counts"])
        logits = class_logits(output) if isinstance(output, Tensor) and output.ndim in (1, 2) else None
        if logits is None or logits.shape != (rows, classes):
            got = f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
            single = f" or ({rows}, 1)" if classes == 2 else ""
            raise InputError(f"The network returned {got} for {rows} rows. Return logits, ({rows}, {classes}){single}.")
        return logits

    @torch.no_grad()
    def _logits(self, inputs: Tensor, chunk: int = 1024, network: nn.Module | None = None) -> Tensor:
        """Logits of the chosen network, or of another, in evaluation mode, which is left again layer by layer."""
        modes = [(layer, layer.training) for layer in self.modules()]
        self.eval()
        try:
            like, model = next(self.network.parameters()), self if network is None else network
            return torch.cat([class_logits(model(part.to(like))) for part in inputs.split(chunk)])
        finally:
            for layer, training in modes:
                layer.training = training

    def _score(self, networks: list[nn.Module], inputs: Tensor, labels: Tensor) -> None:
        logits = torch.stack([self._checked(network(inputs), len(inputs)) for network in networks])
        self._scored.append((logits, labels.long().flatten()))

    def _score_real_rows(self) -> Scored:
        inputs, labels = self._real_rows
        logits = [self._logits(inputs, self._chunk_rows, network).cpu().double() for network in self._candidates]
        return Scored([shift_logits(own, self._classes["weights"]) for own in logits], labels)

    def _gather_scores(self) -> tuple[Tensor, Tensor]:
        """(networks, rows, classes) logits and the labels of every rank's rows, the same on all ranks."""
        own = torch.cat([logits for logits, _ in self._scored], 1).cpu(), torch.cat([y for _, y in self._scored]).cpu()
        self._scored, shards = [], [own] * self.trainer.world_size
        if len(shards) > 1:
            distributed.all_gather_object(shards, own)
        logits, labels = torch.cat([shard[0] for shard in shards], 1), torch.cat([shard[1] for shard in shards])
        return logits[:, labels != PADDING].double(), labels[labels != PADDING]

    def _start_epoch(self) -> None:
        self._loss_sum, self._steps = torch.zeros(len(self.strengths), device=self.device), 0

    def _find_runaways(self) -> None:
        """The losses are global, so all ranks stop together."""
        for number, total in enumerate(self._loss_sum.tolist()):
            if not 0 <= total < math.inf and number not in self._contest.runaways:
                self._contest.runaways.append(number)
                cause = (
                    "turned negative: the network can tell synthetic majority rows from real ones, and gains by "
                    "being wrong on them. Use method bc with its default guards."
                    if total < 0
                    else "is not finite. Lower the learning rate, or scale the inputs."
                )
                message = f"Epoch {self.current_epoch}: the {self.method} objective {cause}"
                warnings.warn(f"{message} The best validated model is kept.", RunawayWarning, stacklevel=2)
        if len(self._contest.runaways) == len(self.strengths):
            self.trainer.should_stop = True

    def _record(self, name: str, value: float) -> None:
        if not self.history or self.history[-1]["epoch"] != self.current_epoch:
            self.history.append({"epoch": self.current_epoch})
        self.history[-1][name] = value
        self.log(name, value, prog_bar=True, sync_dist=self.trainer.world_size > 1)


def _from_all_ranks(own: Tensor, total: int) -> Tensor:
    """One value for each row of the global batch, so that every rank computes the same loss and takes the same branch.

    Gradients reach this rank's rows only, scaled to be right once DDP has averaged them.
    """
    rank, world_size = distributed.get_rank(), distributed.get_world_size()
    placed = own.new_zeros(total)
    placed[rank::world_size] = own
    everyone = placed.detach().clone()
    distributed.all_reduce(everyone)
    return everyone + (placed - placed.detach()) * world_size
