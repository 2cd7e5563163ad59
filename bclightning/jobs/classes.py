"""The order of a job's classes. Of two, the second is the positive one, which scores and decisions are about."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bclightning.data.loaded import Loaded
from bclightning.errors import InputError, listing


def with_ordered_classes(loaded: Loaded, rows: np.ndarray, positive: Any = None) -> Loaded:
    """The classes by falling count among `rows`, ties in sorted order; or with `positive` as the second of two."""
    classes = loaded.classes
    if positive is not None:
        position = _position(positive, classes)
        order = [1 - position, position]
    else:
        counts = np.bincount(loaded.labels[loaded.counted(rows)], minlength=len(classes))
        if np.array_equal(counts, np.bincount(loaded.labels, minlength=len(classes))):
            return loaded
        order = sorted(range(len(classes)), key=lambda c: (-counts[c], isinstance(classes[c], str), classes[c]))
    return replace(loaded, labels=np.argsort(order)[loaded.labels], classes=[classes[c] for c in order])


def _position(positive: Any, classes: Sequence[Any]) -> int:
    """A command line turns text into numbers and truth values, so the label is also sought by its spelling."""
    if len(classes) != 2:
        raise InputError(
            f"data.positive names one of two classes, and the data has {len(classes)}. Leave it out, or merge the "
            "other classes into one."
        )
    for form in (lambda label: label, str, _plain):
        matches = [c for c, label in enumerate(classes) if form(label) == form(positive)]
        if len(matches) == 1:
            return matches[0]
    raise InputError(f"data.positive is {positive!r}, which is no class. Set it to one of {listing(classes)}.")


def _plain(label: Any) -> str | float:
    words = " ".join(str(label).casefold().split())
    try:
        return float({"false": "0", "true": "1"}.get(words, words))
    except ValueError:
        return words
