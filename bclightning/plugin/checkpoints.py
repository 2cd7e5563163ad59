"""The stored format. A checkpoint's `state_dict` is the model to use, and what resuming needs is kept beside it."""

from collections.abc import Callable, Mapping
from typing import Any

from bclightning.plugin.state import ModuleState, SelectionState
from bclightning.plugin.weights import (
    EXTRA,
    StateDict,
    candidate_weights,
    same_tensor,
    unmasked,
    versioned_like,
    with_copies,
)

RESUME = "bclightning_resume"
"""The checkpoint's key for the `state_dict` of training. A weight is None there if the model to use has the same."""

AVERAGED_FROM = "current_model_state"
"""Where Lightning's `WeightAveraging` puts the weights that are being trained. `state_dict` is then their average."""

_FIT_ATTRIBUTES_V1 = (
    "_objectives",
    "_chunk_rows",
    "_probe",
    "_real_rows",
    "_batch_norms",
    "_first_weights",
    "_loss_sum",
    "_steps",
)


def pack(checkpoint: dict[str, Any], training: Mapping[str, Any], copies: int, chosen: SelectionState) -> None:
    """Make the leader of `chosen` the checkpoint's model. Nothing that equals that model is stored again.

    Args:
        checkpoint: Is changed in place.
        training: The `state_dict` to resume from. The leader is taken from it if `chosen` holds no weights for it.
        copies: The module's number of copies of its network.
        chosen: Names the leader, and may hold its weights.
    """
    current = candidate_weights(training, chosen.leader)
    best = chosen.leading.get("weights", {})
    model = with_copies(unmasked(current) | unmasked(best), copies)
    extra = training[EXTRA] | {"contest": vars(chosen.summary()), "settled": True, "fit": None}
    checkpoint["state_dict"] = versioned_like(training, model | {EXTRA: extra})

    def unless_in_model(name: str, value: Any) -> Any:
        return None if same_tensor(value, model.get(name)) else value

    if "optimizer_states" in checkpoint:  # otherwise it was saved with weights_only, and cannot be resumed
        checkpoint[RESUME] = _map_weights(training, unless_in_model)


def unpack(checkpoint: Mapping[str, Any]) -> Mapping[str, Any]:
    """The `state_dict` to resume from."""
    model = checkpoint["state_dict"]
    if RESUME not in checkpoint:
        return model

    def or_from_model(name: str, value: Any) -> Any:
        return model.get(name) if value is None else value

    return versioned_like(model, _map_weights(checkpoint[RESUME], or_from_model))


def prepare_to_load(checkpoint: dict[str, Any], copies: int, resuming: bool) -> None:
    """Leave in `state_dict` what is to be loaded: the state of training, or the chosen model."""
    if resuming:
        checkpoint["state_dict"] = unpack(checkpoint)
        return
    weights = checkpoint["state_dict"]
    if EXTRA in weights and not weights[EXTRA]["settled"]:  # it was not packed, as in version 1
        state = ModuleState.from_dict(checkpoint.get(AVERAGED_FROM, weights)[EXTRA])
        pack(checkpoint, with_extra(weights, state.to_dict()), copies, state.contest)
    if AVERAGED_FROM in checkpoint:  # or the callback would load those after all
        checkpoint[AVERAGED_FROM] = checkpoint["state_dict"]


def with_extra(weights: Mapping[str, Any], extra: dict[str, Any]) -> StateDict:
    """A `state_dict` with another `ModuleState`."""
    return versioned_like(weights, {**weights, EXTRA: extra})


def upgrade_pickle(attributes: dict[str, Any]) -> dict[str, Any]:
    """A pickled module's attributes as they are today. Version 1 had no `ModuleState`, and kept its last fit's."""
    attributes = dict(attributes)
    if "outcome" not in attributes:
        stored = {
            "contest": vars(attributes.pop("_contest")),
            "classes": attributes.pop("_classes"),
            "settled": attributes.pop("_settled"),
            "history": attributes.pop("history"),
        }
        for name in _FIT_ATTRIBUTES_V1:
            attributes.pop(name, None)
        attributes = {"classes": None, "encoder": None, "outcome": ModuleState.from_dict(stored)} | attributes
    if "given_loss" not in attributes["_modules"]:
        attributes.setdefault("given_loss", None)
    return attributes


def _map_weights(state: Mapping[str, Any], change: Callable[[str, Any], Any]) -> StateDict:
    """`state` with each weight changed, and each weight of the candidates at their best too."""

    def changed(weights: Mapping[str, Any]) -> StateDict:
        return {name: change(name, value) for name, value in weights.items() if name != EXTRA}

    selection = state[EXTRA]["contest"]
    best = dict(selection["best"])
    for number, entry in best.items():
        if "weights" in entry:
            best[number] = entry | {"weights": changed(entry["weights"])}
    extra = state[EXTRA] | {"contest": selection | {"best": best}}
    return changed(state) | {EXTRA: extra}
