"""Δ̂₀ from the logits of one batch."""

import torch
from torch import Tensor
from torch.nn import functional


def class_correction(logits: Tensor, labels: Tensor, known: Tensor) -> Tensor:
    keys, order = labels.where(known, -1).sort()
    paired = (keys == keys.roll(1)) & (keys >= 0)
    drawn = torch.multinomial(paired + 1e-20, len(labels), replacement=True)
    moves = (logits[order[drawn]] - logits[order[drawn - 1]]) * paired[drawn, None]
    return ((logits + moves).logsumexp(1) + (logits - moves).logsumexp(1)) / 2 - logits.logsumexp(1)


def binary_correction(logits: Tensor, targets: Tensor, known: Tensor) -> Tensor:
    negative = known & (targets == 0)
    moves = (logits.roll(1, 0) - logits.roll(2, 0)) * (negative.roll(1, 0) & negative.roll(2, 0))
    return (functional.softplus(logits + moves) + functional.softplus(logits - moves)) / 2 - functional.softplus(logits)
