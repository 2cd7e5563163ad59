"""The error and the warnings that users are meant to read."""

import warnings
from collections.abc import Iterable, Sequence


class InputError(ValueError):
    """A mistake in the data or the settings. The message gives the cause and the remedy."""


class DataWarning(UserWarning):
    """The data allows a result, but not quite the one that was asked for."""


class RunawayWarning(UserWarning):
    """Training stopped because the objective turned negative or was no longer finite."""


def listing(items: Iterable[object], most: int = 10) -> str:
    """Quote the first `most` items for a message, and count the rest."""
    quoted = [repr(str(item)) for item in items]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def warn_of_unused(keys: Sequence[str], reason: str, remedy: str = "Leave that out.") -> None:
    """For settings that are accepted where they have no effect. `reason` is a clause, such as "scans is a folder"."""
    if keys:
        warnings.warn(f"{reason}, so setting {listing(keys)} has no effect. {remedy}", DataWarning, stacklevel=3)
