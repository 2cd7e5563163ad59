"""`data._target_` as the user's own `Dataset`, or a function that makes one."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from hydra.utils import get_object, instantiate

from bclightning.data.images import load_images
from bclightning.data.loaded import Context, Loaded
from bclightning.data.own import load_dataset
from bclightning.errors import InputError


def find_target(name: str) -> Callable[..., Any]:
    try:
        return get_object(name)
    except (ImportError, ValueError) as error:
        raise InputError(
            f"data._target_ is {name!r}, which cannot be imported ({error.__cause__ or error}). Check the name, and "
            "install its package or add its folder to PYTHONPATH."
        ) from error


def is_loader(target: Callable[..., Any], arguments: Mapping[str, Any]) -> bool:
    """A loader is a function whose first argument, the `Context`, does not come from the settings."""
    if inspect.isclass(target):
        return False
    first = next(iter(inspect.signature(target).parameters.values()), None)
    if first is None or first.kind not in (first.POSITIONAL_ONLY, first.POSITIONAL_OR_KEYWORD):
        return False
    return first.name == "context" or (first.name not in arguments and first.default is first.empty)


def load_own_dataset(context: Context, make: Callable[..., Any], arguments: Mapping[str, Any]) -> Loaded:
    """Keys of `data=images` that were left at their defaults are dropped.

    Of the others, `make` gets those that it names, `load_dataset` those that it knows, and `make` the rest.
    """
    defaults = {name: one.default for name, one in inspect.signature(load_images).parameters.items()} | {"path": None}
    signature = inspect.signature(make)
    ours = inspect.signature(load_dataset).parameters
    own = {}
    reading = {}
    for name, value in arguments.items():
        named = signature.parameters.get(name)
        needed = named is not None and named.default is named.empty and value is not None
        if name in defaults and value == defaults[name] and not needed:
            continue
        if named is not None or name not in ours:
            own[name] = value
        if name in ours and (named is None or name in ("frames", "size")):
            reading[name] = value
    try:
        signature.bind(**own)
    except TypeError as error:
        raise InputError(
            f"The data settings do not fit {make.__name__}: {error}. Add one by +data.NAME=VALUE."
        ) from error
    return load_dataset(context, make(**instantiate(own, _convert_="all")), **reading)
