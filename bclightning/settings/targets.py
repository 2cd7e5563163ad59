"""Objects that a setting describes in Hydra's way: a mapping with a `_target_` and its arguments."""

from collections.abc import Mapping
from typing import Any

from bclightning.errors import InputError


def is_target(value: Any) -> bool:
    return isinstance(value, Mapping) and "_target_" in value


def instantiate(description: Mapping[str, Any], key: str, *args: Any, **kwargs: Any) -> Any:
    """A new object at each call. `key` names the setting in an error, and further arguments go to the target."""
    from hydra.errors import InstantiationException
    from hydra.utils import instantiate as build

    try:
        return build(dict(description), *args, _convert_="all", **kwargs)
    except InstantiationException as error:
        cause = error.__cause__ or error
        raise InputError(
            f"{key} cannot be made from {description['_target_']} ({type(cause).__name__}: {cause}). "
            "Check the name and the arguments, and that its package is installed."
        ) from error
