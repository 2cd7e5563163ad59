"""What a module stores. A checkpoint's `state_dict` is the model to use; what resuming needs is kept beside it."""

import copy
from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

from bclightning.errors import InputError
from bclightning.plugin.contest import Contest
from bclightning.plugin.inputs import Schema
from bclightning.plugin.weights import EXTRA, Weights, candidate_weights, same, snapshot, unmasked, with_copies

VERSION = 2
RESUME = "bclightning_resume"
AVERAGED_FROM = "current_model_state"
"""Where Lightning's `WeightAveraging` puts the weights that are being trained. `state_dict` is then their average."""


@dataclass
class Outcome:
    """A module's state beside its weights.

    Args:
        settled: Whether `network` holds the chosen model, as it does once training is over.
    """

    schema: Schema | None = None
    contest: Contest = field(default_factory=Contest)
    history: list[dict[str, float]] = field(default_factory=list)
    settled: bool = False

    @property
    def acting(self) -> int:
        """The candidate that answers for the module."""
        return 0 if self.settled else self.contest.leader

    def state(self, fit: dict[str, Any] | None = None) -> dict[str, Any]:
        """Plain values. `fit` is what else an unfinished fit needs."""
        contest = self.contest
        if self.settled:  # the one model that matters is in the module
            kept = {n: best for n, best in contest.best.items() if n == contest.leader}
            contest = replace(contest, best={n: {"score": b["score"], "epoch": b["epoch"]} for n, b in kept.items()})
        state = {"contest": vars(contest), "history": self.history, "settled": self.settled, "fit": fit}
        return {"version": VERSION, "classes": asdict(self.schema) if self.schema else {}, **state}

    @classmethod
    def read(cls, state: Mapping[str, Any]) -> Self:
        """From the state of this or an earlier version, with which it shares nothing."""
        version = state.get("version", 1)
        if version > VERSION:
            raise InputError(f"The checkpoint has version {version}, and this is {VERSION}. Upgrade bclightning.")
        own = copy.deepcopy({name: value for name, value in state.items() if name != "fit"})
        contest = Contest(**own["contest"])
        contest.best = {number: snapshot(best) for number, best in contest.best.items()}
        for best in contest.best.values() if version == 1 else ():
            best["weights"] = {f"network.{name}": value for name, value in best["weights"].items()}
        return cls(Schema(**own["classes"]) if own["classes"] else None, contest, own["history"], own["settled"])


def pack(checkpoint: dict[str, Any], live: Mapping[str, Any], copies: int, chosen: Contest) -> None:
    """Make the leader of `chosen` the checkpoint's model. Nothing that equals that model is stored again.

    Args:
        live: The `state_dict` to resume from. The leader is taken from it if `chosen` holds no weights for it.
    """
    weights = candidate_weights(live, chosen.leader)
    best = chosen.best.get(chosen.leader, {}).get("weights", {})
    model = with_copies(unmasked(weights) | unmasked(best), copies)
    extra = live[EXTRA]
    stored = {
        **extra,
        "contest": Outcome(contest=chosen, settled=True).state()["contest"],
        "settled": True,
        "fit": None,
    }
    checkpoint["state_dict"] = like(live, model | {EXTRA: stored})
    if "optimizer_states" in checkpoint:  # otherwise it was saved with weights_only, and cannot be resumed
        checkpoint[RESUME] = _each_set(live, lambda name, value: None if same(value, model.get(name)) else value)


def unpack(checkpoint: Mapping[str, Any]) -> Mapping[str, Any]:
    """The `state_dict` to resume from."""
    model = checkpoint["state_dict"]
    if RESUME not in checkpoint:
        return model
    return like(model, _each_set(checkpoint[RESUME], lambda name, value: model.get(name) if value is None else value))


def prepare(checkpoint: dict[str, Any], copies: int, resuming: bool) -> None:
    """Leave in `state_dict` what is to be loaded: the state of training, or the chosen model."""
    state = checkpoint["state_dict"]
    if resuming:
        checkpoint["state_dict"] = unpack(checkpoint)
        return
    if EXTRA in state and not state[EXTRA]["settled"]:
        outcome = Outcome.read(checkpoint.get(AVERAGED_FROM, state)[EXTRA])
        pack(checkpoint, like(state, {**state, EXTRA: outcome.state()}), copies, outcome.contest)
    if AVERAGED_FROM in checkpoint:  # or the callback would load those after all
        checkpoint[AVERAGED_FROM] = checkpoint["state_dict"]


def upgrade_pickle(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled module. Version 1 had no `Outcome`, and kept what its last fit had used."""
    if "outcome" in state:
        return state
    state = dict(state)
    stored = {name: state.pop(f"_{name}") for name in ("contest", "classes", "settled")}
    outcome = Outcome.read(stored | {"contest": vars(stored["contest"]), "history": state.pop("history")})
    for name in ("objectives", "chunk_rows", "probe", "real_rows", "batch_norms", "first_weights", "loss_sum", "steps"):
        state.pop(f"_{name}", None)
    return {"classes": None, "encoder": None, "outcome": outcome} | state


def like(state: Mapping[str, Any], values: Weights) -> Weights:
    """`values` as a `state_dict` that names the layers' versions, as `state` does."""
    versioned: Any = OrderedDict(values)
    if hasattr(state, "_metadata"):
        versioned._metadata = state._metadata
    return versioned


def _each_set(state: Mapping[str, Any], change: Callable[[str, Any], Any]) -> Weights:
    """`state` with its weights changed, and those of the candidates at their best too."""

    def changed(weights: Mapping[str, Any]) -> Weights:
        return {name: change(name, value) for name, value in weights.items() if name != EXTRA}

    contest = state[EXTRA]["contest"]
    best = {n: b | {"weights": changed(b["weights"])} if "weights" in b else b for n, b in contest["best"].items()}
    return changed(state) | {EXTRA: state[EXTRA] | {"contest": contest | {"best": best}}}
