"""The arguments of a `criterion(logits, targets)`, checked by shape and type alone, so that no value is read."""

import torch
from torch import Tensor

from bclightning.errors import InputError

REDUCTIONS = ("mean", "sum", "none")


def checked_reduction(reduction: str) -> str:
    if reduction not in REDUCTIONS:
        raise InputError(f"reduction is {reduction!r}. Use 'mean', 'sum' or 'none'.")
    return reduction


def at_least_float32(logits: Tensor) -> Tensor:
    if not (isinstance(logits, Tensor) and logits.is_floating_point()):
        got = f"a tensor of {logits.dtype}" if isinstance(logits, Tensor) else f"a {type(logits).__name__}"
        raise InputError(f"logits is {got}. Pass a floating-point tensor, such as a Hugging Face output's `.logits`.")
    return logits.to(torch.promote_types(logits.dtype, torch.float32))


def class_inputs(logits: Tensor, targets: Tensor, classes: int) -> tuple[Tensor, Tensor]:
    """(N, C, ...) logits in at least float32, and either long class indices or probabilities of the logits' type."""
    logits = at_least_float32(logits)
    if logits.ndim < 2 or logits.shape[1] != classes:
        raise InputError(
            f"logits has shape {tuple(logits.shape)}, and class_counts has {classes} classes. Pass (N, {classes}) or "
            f"(N, {classes}, ...), with the classes on the second axis. For a single logit, use BiasCorrectedBCE."
        )
    indices = (logits.shape[0], *logits.shape[2:])
    if targets.is_floating_point() and targets.shape == logits.shape:
        return logits, targets.to(logits.dtype)
    if not targets.is_floating_point() and targets.shape == indices:
        return logits, targets.long()
    raise InputError(
        f"targets is {targets.dtype} of shape {tuple(targets.shape)}. Pass integer class indices of shape {indices}, "
        f"or floating-point probabilities of shape {tuple(logits.shape)}."
    )
