"""From the settings under `trainer.` to the Trainer of one fit."""

import copy
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint, ProgressBar
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from lightning.pytorch.plugins import CheckpointIO, ClusterEnvironment, TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment

from bclightning.distributed import world_size
from bclightning.errors import InputError
from bclightning.files import write_torch
from bclightning.jobs.devices import check_trainer, device_of
from bclightning.settings.job import TrainerSettings
from bclightning.settings.targets import instantiate, is_target

_LISTS: dict[str, type] = {"logger": Logger, "callbacks": Callback, "plugins": object}
"""The arguments that take one object or several, and what each must be."""


def make_trainer(settings: TrainerSettings, name: str, own: Sequence[Callback]) -> Trainer:
    """A Trainer that shares no object with another fit's.

    Args:
        name: What it will train. The user's logs and checkpoints are named after it.
        own: The job's callbacks, which run beside the user's.
    """
    check_trainer(settings)
    arguments = _user_arguments(settings)
    callbacks = arguments.get("callbacks", [])
    if arguments.get("enable_checkpointing") and not _any(callbacks, Checkpoint):
        callbacks = [*callbacks, ModelCheckpoint()]  # Lightning would take the job's own for the user's
    if arguments.get("enable_checkpointing") is False:
        own = [callback for callback in own if not isinstance(callback, Checkpoint)]
    loggers = arguments.get("logger")
    _name_files([*callbacks, *(loggers if isinstance(loggers, list) else [])], name)

    arguments["callbacks"] = [*callbacks, *own]
    arguments["plugins"] = _with_own_plugins(arguments.get("plugins", []))
    arguments.setdefault("logger", False)
    arguments.setdefault("enable_checkpointing", _any(arguments["callbacks"], Checkpoint))
    arguments.setdefault("enable_progress_bar", _any(callbacks, ProgressBar))
    arguments.setdefault("enable_model_summary", False)
    arguments.setdefault("num_sanity_val_steps", 0)
    if settings.accelerator in ("auto", "gpu"):  # as the encoder's features are placed, and as was printed
        arguments["accelerator"] = device_of(settings).type
    if world_size() > 1:
        on_this_node = int(os.environ["LOCAL_WORLD_SIZE"])
        if not isinstance(arguments["devices"], list):
            arguments["devices"] = on_this_node
        arguments["num_nodes"] = world_size() // on_this_node
        arguments.setdefault("strategy", "ddp")
    try:
        return Trainer(**arguments)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"Lightning refuses the trainer settings: {error}") from error


def _user_arguments(settings: TrainerSettings) -> dict[str, Any]:
    arguments = {}
    for key, value in settings.arguments().items():
        if key not in _LISTS or (key == "logger" and isinstance(value, bool | None)):
            arguments[key] = _fresh(value, key)
            continue
        arguments[key] = [_fresh(one, key) for one in _listed(value)]
        for one in arguments[key]:
            if isinstance(one, str | int | float | Mapping) or not isinstance(one, _LISTS[key]):
                raise InputError(
                    f"trainer.{key} holds {one!r}, which Lightning cannot use there. Name a class of the package "
                    "`lightning`, or a subclass, as in +trainer.logger._target_=lightning.pytorch.loggers.CSVLogger."
                )
    return arguments


def _listed(value: Any) -> list[Any]:
    """One object, a list, or a group with a name for each. An entry that is null is switched off."""
    if isinstance(value, Mapping) and not is_target(value):
        value = list(value.values())
    entries = value if isinstance(value, list | tuple) else [value]
    return [entry for entry in entries if entry is not None]


def _fresh(value: Any, key: str) -> Any:
    """A new object for a `_target_`, and a copy of one that was given, so that no fit sees another's best score.

    The copy is shallow but for the state that a callback declares. So it still fills a list of the user's.
    """
    if is_target(value):
        return instantiate(value, f"trainer.{key}")
    twin = copy.copy(value)
    if isinstance(value, Callback) and (state := value.state_dict()):
        twin.load_state_dict(copy.deepcopy(state))
    return twin


def _name_files(writers: Sequence[Any], name: str) -> None:
    """The fits of a job write to the same folders, where they could neither be told apart nor be kept apart."""
    stem = re.sub(r"[^\w.-]+", "_", name)
    for writer in writers:
        if isinstance(writer, CSVLogger | TensorBoardLogger):
            writer._name = str(Path(writer.name or "", stem))
        elif isinstance(writer, ModelCheckpoint) and writer.filename is None:
            writer.filename = f"{stem}-{{epoch}}-{{step}}"


def _with_own_plugins(plugins: list[Any]) -> list[Any]:
    """The command has started the ranks, so Lightning must not take a cluster's variables as a call to start more."""
    own: list[Any] = []
    if not _any(plugins, ClusterEnvironment):
        own.append(TorchElasticEnvironment() if world_size() > 1 else LightningEnvironment())
    if not _any(plugins, CheckpointIO):
        own.append(_AtomicFiles())
    return [*plugins, *own]


def _any(objects: Sequence[Any], kind: type) -> bool:
    return any(isinstance(one, kind) for one in objects)


class _AtomicFiles(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if "://" in str(path):
            return super().save_checkpoint(checkpoint, path, storage_options)
        write_torch(Path(path), checkpoint)
