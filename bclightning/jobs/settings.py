"""A job's settings as plain values, checked before anything heavy is imported."""

import hashlib
import json
from collections.abc import Callable, Mapping
from typing import Any

from omegaconf import DictConfig, OmegaConf

from bclightning.errors import InputError
from bclightning.methods import ALL_METHODS, check_method
from bclightning.tracking.credentials import hide_password

Settings = dict[str, Any]

_WITHOUT_EFFECT = ("hydra", "tracking", "cache_dir", "checkpoint_seconds")


def _if_pretrained(then: Any, otherwise: Any, *, _root_: DictConfig) -> Any:
    """For config files: whether the encoder is given weights and uses them as they are."""
    return then if _root_.encoder.get("weights") and _root_.encoder.get("max_epochs") == 0 else otherwise


OmegaConf.register_new_resolver("if_pretrained", _if_pretrained, replace=True)


def _whole(least: int) -> Callable[[Any], bool]:
    return lambda value: type(value) is int and value >= least


def _number(low: float, high: float = float("inf")) -> Callable[[Any], bool]:
    return lambda value: type(value) in (int, float) and low <= value <= high


def _list_of(check: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, list) and all(map(check, value))


def _or(check: Callable[[Any], bool], *allowed: Any) -> Callable[[Any], bool]:
    return lambda value: value in allowed or check(value)


def _one_of(*allowed: Any) -> Callable[[Any], bool]:
    return lambda value: value in allowed


def _text(value: Any) -> bool:
    return isinstance(value, str | int) and value != ""


_SWITCHES = (
    "data.skip_bad_images", "data.skip_bad_videos", "encoder.enabled", "guards.align", "guards.non_negative",
    "restore_prevalence", "skip_bad_files", "tracking.enabled",
)  # fmt: skip
_CLOSED_GROUPS = ("encoder.", "guards.", "model.", "optimizer.", "read.", "tracking.")
_CHECKED_IN_USE = (
    "encoder.precision", "encoder.weights", "read.decimal", "read.delimiter", "read.encoding", "read.header_row",
    "read.sheet", "tracking.experiment", "tracking.uri",
)  # fmt: skip

_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "seed": (_whole(0), "a whole number, 0 or more"),
    "rho": (_number(0, 1), "a number from 0 (the class centroid) to 1 (no shrinkage)"),
    "fractions": (_list_of(_number(1e-9, 1)), "three positive shares that sum to 1"),
    "batch_size": (_or(_whole(1), None, "auto"), "a number of rows, auto, or null for all"),
    "optimizer.name": (_one_of("adam", "adamw", "sgd"), "adam, adamw or sgd"),
    "optimizer.lr": (_or(_number(1e-12), "auto"), "auto, or a number above 0"),
    "optimizer.l2": (_or(_number(0), "auto"), "auto, or a number, 0 or more"),
    "model.hidden": (_list_of(_whole(1)), "a list of layer widths, such as [64,64]"),
    "trainer.max_epochs": (_whole(1), "a whole number, 1 or more"),
    "trainer.devices": (
        _or(lambda v: _whole(1)(v) or (v and _list_of(_whole(0))(v)), "auto", -1),
        "a count, a list or auto",
    ),
    "guards.max_blocks": (_whole(1), "a whole number, 1 or more"),
    "guards.loss_cap": (_or(_number(1e-12), None), "a number above 0, or null"),
    "guards.strengths": (_list_of(_number(0)), "a list of numbers, 0 or more, such as [0,0.5,1]"),
    "guards.margin": (_number(0), "a number, 0 or more"),
    "guards.training_margin": (_or(_number(0), None), "a number, 0 or more, or null"),
    "guards.max_growth": (_or(_number(1), None), "a number, 1 or more, or null"),
    "encoder.max_epochs": (_whole(0), "a whole number, 0 or more"),
    "encoder.batch_size": (_whole(2), "a whole number, 2 or more"),
    "encoder.method": (_one_of("weighted", "raw"), "weighted or raw"),
    "encoder.lr": (_number(1e-12), "a number above 0"),
    "encoder.weight_decay": (_number(0), "a number, 0 or more"),
    "data.ef_threshold": (_number(0, 100), "a percentage"),
    "data.digits": (_list_of(_whole(0)), "a list of digits, such as [0,1,2]"),
    "data.tail": (_number(0), "a number above 0 and at most 1"),
    "tracking.log_model": (_or(lambda value: isinstance(value, bool), None), "true, false or null"),
    "cache_dir": (lambda value: isinstance(value, str), "a folder"),
    "output": (_text, "a CSV file"),
    "prevalence": (
        _or(lambda v: _number(1e-300, 1 - 1e-16)(v) or _list_of(_number(1e-300))(v), None),
        "a number between 0 and 1, such as 0.02, or a list with each class's share",
    ),
    **dict.fromkeys(_SWITCHES, (lambda value: isinstance(value, bool), "true or false")),
    **dict.fromkeys(
        ("data.categorical", "data.numeric", "data.drop"),
        (lambda value: _text(value) or _list_of(_text)(value), "a list of columns, such as [a,b]; [] for none"),
    ),
    "f_beta": (_number(1e-12), "a number above 0"),
    "export_synthetic": (_whole(0), "a number of rows"),
    "checkpoint_seconds": (_number(0), "a number of seconds"),
}


def plain_settings(config: DictConfig) -> Settings:
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    settings: Any = OmegaConf.to_container(own, resolve=True)
    if isinstance(settings["methods"], str):
        settings["methods"] = [settings["methods"]]
    if settings["tracking"]["uri"]:
        settings["tracking"]["uri"] = hide_password(str(settings["tracking"]["uri"]))
    if type(settings["rho"]) is int:
        settings["rho"] = float(settings["rho"])
    return dict(settings)


def check_values(settings: Settings) -> None:
    for key, value in flatten(settings).items():
        if key in _RULES and not _RULES[key][0](value):
            raise InputError(f"{key} is {value!r}. Set it to {_RULES[key][1]}.")
        if key.startswith(_CLOSED_GROUPS) and key not in (known := [*_RULES, *_CHECKED_IN_USE]):
            siblings = ", ".join(name for name in known if name.startswith(key.split(".")[0] + "."))
            raise InputError(f"There is no setting {key}. There are {siblings}.")


def check_settings(settings: Settings) -> None:
    check_values(settings)
    methods = settings["methods"]
    if not (isinstance(methods, list) and methods and len(set(map(str, methods))) == len(methods)):
        raise InputError(f"methods is {methods!r}. List each method once, as in methods=[syn,bc].")
    for method in methods:
        check_method(method, ALL_METHODS)


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def effective(settings: Settings) -> Settings:
    """The settings that a result depends on."""
    return {key: value for key, value in settings.items() if key not in _WITHOUT_EFFECT}


def digest(settings: Settings) -> str:
    return hashlib.sha256(json.dumps(effective(settings), sort_keys=True).encode()).hexdigest()[:8]
