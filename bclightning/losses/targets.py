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
    if logits.shape == (classes,):  # one row without a batch axis, as torch allows
        logits = logits[None]
        targets = targets[None]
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


def counted_rows(targets: Tensor, ignore_index: int) -> Tensor | int:
    """What a mean over the rows of class indices or probabilities divides by: at least 1."""
    if targets.is_floating_point():
        return max(targets.numel() // targets.shape[1], 1)
    return (targets != ignore_index).count_nonzero().clamp(min=1)


def binary_inputs(logits: Tensor, targets: Tensor, labels: int, any_shape: bool) -> tuple[Tensor, Tensor]:
    """Logits in at least float32 and targets of their type, both (N, labels, ...).

    With `any_shape`, one label was given as one number, so (N, T) logits are its tokens, and not too many labels.
    """
    logits = at_least_float32(logits)
    if labels == 1 and (any_shape or logits.ndim != 2):
        logits = torch.atleast_1d(logits)
        by_label = logits if logits.shape[1:2] == (1,) else logits[:, None]
    elif logits.shape == (labels,):
        by_label = logits[None]
        targets = targets[None]
    elif logits.ndim >= 2 and logits.shape[1] == labels:
        by_label = logits
    else:
        raise InputError(
            f"logits has shape {tuple(logits.shape)}, and positives has {labels} counts. Pass (N, {labels}) or "
            f"(N, {labels}, ...), with the labels on the second axis, where .movedim(-1, 1) puts them from the last. "
            "Give one count for each label."
        )
    targets = torch.atleast_1d(targets)
    if labels == 1 and targets.ndim < by_label.ndim:
        targets = targets[:, None]
    if targets.shape != by_label.shape:
        raise InputError(
            f"targets has shape {tuple(targets.shape)}, and logits {tuple(logits.shape)}. Pass a target for each "
            "logit. For class indices, use BiasCorrectedCrossEntropy."
        )
    return by_label, targets.to(by_label.dtype)
