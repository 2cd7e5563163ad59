"""Settings as they are written down: plain values that name a job, and that tell two jobs apart."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

Config = Mapping[str, Any]

_WITHOUT_EFFECT = ("hydra", "tracking", "cache_dir", "checkpoint_seconds")
_LATER_KEYS: dict[str, Any] = {
    "calibrate": False,
    "data.clips": 4,
    "data.folds": None,
    "data.frames": None,
    "data.phantom": None,
    "data.positive": None,
    "data.stride": 1,
    "data.text": [],
    "data.time": None,
    "data.weight": None,
    "encoder.prompt": None,
    "loss": {"_target_": None},
    "read.header": None,
    "read.member": None,
}
"""Keys that job folders of the first release lack, each with the value that gives that release's result."""


def flatten(config: Config, prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in config.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def effective(config: Config) -> dict[str, Any]:
    """The settings that a result depends on."""
    return {key: value for key, value in config.items() if key not in _WITHOUT_EFFECT}


def comparable(config: Config, prefix: str = "") -> dict[str, Any]:
    """The same for equal jobs, whichever release wrote them: a rerun of a stored sweep finds its jobs again."""
    kept = {}
    for name, value in config.items():
        key = prefix + str(name)
        if isinstance(value, Mapping):
            value = comparable(value, f"{key}.")
        elif key == "data._target_":
            value = value.replace("bclightning.data.", "bclightning.datasets.")
        unset = key == "decision" and not any(target is not None for target in (value or {}).values())
        if key == "data.group" and str(config.get("_target_")).endswith("load_echonet"):
            unset = value is None  # the other loaders have always had this key
        if not (unset or (key in _LATER_KEYS and value == _LATER_KEYS[key])):
            kept[name] = value
    return kept


def digest(config: Config) -> str:
    return hashlib.sha256(json.dumps(comparable(effective(config)), sort_keys=True).encode()).hexdigest()[:8]
