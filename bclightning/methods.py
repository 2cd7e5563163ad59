"""The methods' names. Nothing heavy is imported here, so that a mistyped one is answered at once."""

from collections.abc import Sequence

from bclightning.errors import InputError, listing

METHODS = ("raw", "weighted", "syn", "bc_paper", "bc")
"""Those that are one objective."""

ALL_METHODS = (*METHODS, "auto")


def check_method(method: str, allowed: Sequence[str] = METHODS) -> None:
    if method not in allowed:
        raise InputError(f"Unknown method {method!r}. Use one of {listing(allowed)}.")
