"""What can be wrong with one image or video file."""

from collections.abc import Iterator
from contextlib import contextmanager

from bclightning.errors import InputError

OUT_OF_RANGE = "far beyond the bit depth or range of the training images"
FAULTS = ("missing", "empty", "cut short", "unreadable", "too large", "neither grey nor colour", OUT_OF_RANGE)
"""Caches hold positions in this, so a new fault goes last."""


class BadFile(Exception):
    """A file that gives no pixels. Its argument is one of `FAULTS`."""


@contextmanager
def as_bad_file() -> Iterator[None]:
    """Around a decoder. None of their libraries has one error type for a damaged file."""
    try:
        yield
    except (BadFile, InputError, ImportError, MemoryError, Warning):
        raise
    except Exception as error:
        raise BadFile("unreadable") from error
