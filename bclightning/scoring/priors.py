"""Moving class probabilities from one class ratio to another."""

from collections.abc import Sequence

import torch
from torch import Tensor

from bclightning.errors import InputError

Prior = str | float | Sequence[float]


def shift_logits(logits: Tensor, source: Sequence[float], target: Sequence[float] | None = None) -> Tensor:
    """Turn (rows, classes) logits fitted at class ratio `source` into logits for `target` (default: balanced).

    By Bayes' rule each class's logit moves by log(target / source).
    """
    shift = -logits.new_tensor(source).log()
    if target is not None:
        shift += logits.new_tensor(target).log()
    return logits + (shift - shift[0])


def class_ratio(prior: Prior, counts: Sequence[float]) -> list[float]:
    """Read a prior: "balanced", "train", the rarer class's prevalence, or one share for each class."""
    if isinstance(prior, str):
        if prior in ("balanced", "train"):
            return [1.0 if prior == "balanced" else float(count) for count in counts]
    else:
        shares = torch.as_tensor(prior, dtype=torch.float64)
        if shares.ndim == 0 and len(counts) == 2:
            shares = torch.stack([1 - shares, shares] if counts[1] <= counts[0] else [shares, 1 - shares])
        if shares.shape == (len(counts),) and (shares > 0).all():
            return shares.tolist()
    raise InputError(
        f"prior is {prior!r}. Use 'balanced', 'train', {len(counts)} positive shares (one for each class), "
        "or with two classes the rarer one's prevalence, between 0 and 1."
    )
