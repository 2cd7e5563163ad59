"""What a module knows beside its weights: its data's schema, its history, and each candidate at its best."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

from bclightning.errors import InputError
from bclightning.objective import Guards, sample_losses
from bclightning.plugin.data import DataSchema
from bclightning.plugin.weights import snapshot
from bclightning.rows import Labelled
from bclightning.scoring.selection import balanced_mean
from bclightning.scoring.strength import choose_strength

VERSION = 2
"""Of the state in a checkpoint."""

CandidateLogits = Sequence[Labelled]
"""For each candidate, its balanced (rows, classes) logits of the same real rows."""

Keep = Callable[[int], dict[str, Any]]
"""From a candidate's number to its present `epoch` and `weights`."""


def balanced_loss(logits: Labelled) -> float:
    """The mean over the classes of each one's mean cross-entropy."""
    return balanced_mean(sample_losses(logits.values, logits.labels), logits.labels, logits.weights).value


@dataclass
class SelectionState:
    """The best validated state of each candidate, and which one is chosen so far.

    It holds plain values only, so that it loads from a checkpoint with `weights_only=True`.

    Attributes:
        best: By candidate, the `score`, `epoch`, `weights` and per-row `losses` and `training_losses` at its best.
        runaways: The candidates whose objective turned negative or non-finite. They no longer improve.
        leader: The chosen candidate.
    """

    best: dict[int, dict[str, Any]] = field(default_factory=dict)
    runaways: list[int] = field(default_factory=list)
    leader: int = 0

    @property
    def leading(self) -> dict[str, Any]:
        """The leader's entry in `best`, which is empty before the first validation."""
        return self.best.get(self.leader, {})

    def with_only(self, leading: dict[str, Any]) -> Self:
        """A copy whose one entry in `best` is `leading`, for the leader."""
        return replace(self, best={self.leader: leading})

    def summary(self) -> Self:
        """A copy without weights and losses, for when the chosen model is stored beside it."""
        if not self.leading:
            return replace(self, best={})
        return self.with_only({"score": self.leading["score"], "epoch": self.leading["epoch"]})

    def update_separately(
        self, validation: CandidateLogits, training: CandidateLogits | None, guards: Guards, keep: Keep
    ) -> int:
        """Take in one validation of candidates that each keep their own best epoch, and return the leader.

        Without `training` rows to judge rivals on, the first candidate has none.
        """
        for number in range(len(validation) if training else 1):
            score = balanced_loss(validation[number])
            if number in self.runaways or not score < self._score(number):
                continue
            if number and training and guards.overgrown(training[number].values, training[0].values):
                continue
            self.best[number] = {
                "score": score,
                "losses": sample_losses(*validation[number][:2]),
                **keep(number),
                "training_losses": sample_losses(*training[number][:2]) if training else None,
            }
        if training and self.best:
            self.leader = choose_strength(
                sorted(self.best),
                guards,
                training=lambda number: training[0]._replace(values=self.best[number]["training_losses"]),
                validation=lambda number: validation[0]._replace(values=self.best[number]["losses"]),
            )
        return self.leader

    def update_together(
        self, validation: CandidateLogits, training: CandidateLogits | None, guards: Guards, keep: Keep
    ) -> int:
        """Choose among the candidates as they are now, and return the winner. It leads if none has scored better.

        So heads on one encoder keep one state of it, with the head that was scored on that state.
        """
        now = SelectionState(runaways=self.runaways)
        winner = now.update_separately(validation, training, guards, keep=lambda number: {})
        if now._score(winner) < self._score(self.leader):
            self.best = {winner: now.best[winner] | keep(winner)}
            self.leader = winner
        return winner

    def _score(self, number: int) -> float:
        return self.best[number]["score"] if number in self.best else math.inf


@dataclass
class ModuleState:
    """All of a module's state that is no weight. It is the `_extra_state` of its `state_dict`.

    Attributes:
        schema: Of the training data.
        contest: The choice among the candidates.
        history: For each epoch, the values that were logged.
        settled: Whether `network` holds the chosen model, as it does once training is over.
    """

    schema: DataSchema | None = None
    contest: SelectionState = field(default_factory=SelectionState)
    history: list[dict[str, float]] = field(default_factory=list)
    settled: bool = False

    @property
    def active(self) -> int:
        """The candidate that answers for the module."""
        return 0 if self.settled else self.contest.leader

    def record(self, epoch: int, values: Mapping[str, float]) -> None:
        """Add values to the history of the latest epoch, or of a new one."""
        if not self.history or self.history[-1]["epoch"] != epoch:
            self.history.append({"epoch": epoch})
        self.history[-1].update(values)

    def to_dict(self, fit: dict[str, Any] | None = None) -> dict[str, Any]:
        """Plain values. `fit` is what else an unfinished fit needs to resume."""
        schema = asdict(self.schema) if self.schema else {}
        if schema.get("class_numbers") is None:
            schema.pop("class_numbers", None)
        return {
            "version": VERSION,
            "classes": schema,
            "contest": vars(self.contest.summary() if self.settled else self.contest),
            "history": self.history,
            "settled": self.settled,
            "fit": fit,
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """From `to_dict` of this or an earlier version, with which it shares nothing."""
        version = stored.get("version", 1)
        if version > VERSION:
            raise InputError(f"The checkpoint has version {version}, and this is {VERSION}. Upgrade bclightning.")
        own = copy.deepcopy({name: value for name, value in stored.items() if name != "fit"})
        selection = SelectionState(**own["contest"])
        selection.best = {number: snapshot(best) for number, best in selection.best.items()}
        if version == 1:
            for best in selection.best.values():
                best["weights"] = {f"network.{name}": value for name, value in best["weights"].items()}
        schema = DataSchema(**own["classes"]) if own["classes"] else None
        return cls(schema, selection, own["history"], own["settled"])
