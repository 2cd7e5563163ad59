"""From Hydra's config to plain values and to typed settings."""

import copy
import re
from dataclasses import fields, replace
from typing import Any, TypeVar

from hydra.core.hydra_config import HydraConfig
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf, read_write

from bclightning.settings.fields import read_settings
from bclightning.tracking.credentials import hide_password

T = TypeVar("T")


def _if_pretrained(then: Any, otherwise: Any, *, _root_: DictConfig) -> Any:
    """For config files: whether the encoder has weights already, and uses them as they are."""
    encoder = _root_.encoder
    return then if "name" in encoder or (encoder.get("weights") and encoder.get("max_epochs") == 0) else otherwise


def _if_finetuned(then: Any, otherwise: Any, *, _root_: DictConfig) -> Any:
    """For config files: whether each method trains a backbone of its own."""
    return then if _root_.encoder.get("finetune") else otherwise


def _if_phantom(then: Any, otherwise: Any, *, _root_: DictConfig) -> Any:
    """For config files: whether a drawn phantom stands in for EchoNet."""
    return then if _root_.data.get("root") is None else otherwise


OmegaConf.register_new_resolver("if_pretrained", _if_pretrained, replace=True)
OmegaConf.register_new_resolver("if_finetuned", _if_finetuned, replace=True)
OmegaConf.register_new_resolver("if_phantom", _if_phantom, replace=True)


def plain_config(config: DictConfig) -> dict[str, Any]:
    """Resolved values as they are stored with results: without Hydra's own, and without a password."""
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    plain: Any = OmegaConf.to_container(own, resolve=True)
    if isinstance(plain.get("methods"), str):
        plain["methods"] = [plain["methods"]]
    if isinstance(plain.get("tracking"), dict) and plain["tracking"].get("uri"):
        plain["tracking"]["uri"] = hide_password(str(plain["tracking"]["uri"]))
    if type(plain.get("rho")) is int:
        plain["rho"] = float(plain["rho"])
    return dict(plain)


def stored_config(config: DictConfig) -> dict[str, Any]:
    """The plain config by which a job is known. Where the trainer's objects read `${hydra:...}`, that stays as written.

    A logger is told the job's folder in this way, and in a sweep that folder is named after these very settings.
    """
    written: Any = OmegaConf.to_container(config.trainer) if isinstance(config.get("trainer"), DictConfig) else {}
    late = {key: value for key, value in written.items() if "_target_" in str(value) and "${hydra:" in str(value)}
    if late:
        config = copy.deepcopy(config)
        with read_write(config):
            for key, value in late.items():
                config.trainer[key] = _escaped(value)
    return plain_config(config)


def _escaped(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_escaped(item) for item in value]
    return value.replace("${hydra:", "\\${hydra:") if isinstance(value, str) else value


def typed(kind: type[T], config: DictConfig) -> T:
    """Check `config` and give it as `kind`. A key of the user's own is allowed only if an interpolation reads it."""
    raw = [
        OmegaConf.to_container(part) for part in (config, *([HydraConfig.get()] if HydraConfig.initialized() else []))
    ]
    variables = set(re.findall(r"\$\{\.*(\w+)", str(raw))) - {one.name for one in fields(kind)}  # type: ignore[arg-type]
    return read_settings(kind, {key: value for key, value in plain_config(config).items() if key not in variables})


def built(settings: T, *names: str) -> T:
    """With the objects that the `_target_` mappings under `names` describe."""
    objects = {name: instantiate(getattr(settings, name), _convert_="all") for name in names}
    return replace(settings, **objects)  # type: ignore[type-var]
