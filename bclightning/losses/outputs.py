"""A network's output, checked to be logits."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from bclightning.errors import InputError
from bclightning.objective import class_logits

_KEEP_VALUES = ("Alias", "Cat", "Clamp", "Clone", "Reshape", "Select", "Slice", "Squeeze", "ToCopy", "Unsafe", "View")


def checked_logits(output: Any, rows: int | None, classes: int) -> Tensor:
    """A network's output as (rows, classes) logits."""
    output = bare_logits(output)
    logits = class_logits(output) if isinstance(output, Tensor) and output.ndim in (1, 2) else None
    if logits is None or logits.shape != (rows or len(logits), classes):
        got = f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
        count = rows or "rows"
        single = f" or ({count}, 1)" if classes == 2 else ""
        raise InputError(f"The network returned {got}. Return logits, ({count}, {classes}){single}.")
    check_not_probabilities(output)
    return logits


def check_not_probabilities(output: Tensor) -> None:
    """Autograd knows the last operation, whether a layer or a function did it."""
    node = output.grad_fn
    while node is not None and node.name().startswith(_KEEP_VALUES):
        node = node.next_functions[0][0]
    if node is not None and node.name().startswith(("SigmoidBackward", "SoftmaxBackward")):
        last = node.name().partition("Backward")[0]
        raise InputError(
            f"The network ends in a {last}, and the loss needs logits. Remove it, and apply it to predictions alone."
        )


def bare_logits(output: Any) -> Any:
    """The `logits` of an output that has them, as those of transformers do; otherwise the output."""
    logits = output.get("logits") if isinstance(output, Mapping) else getattr(output, "logits", None)
    return output if logits is None else logits
