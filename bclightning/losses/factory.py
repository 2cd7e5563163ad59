"""From a method's name to its loss."""

from collections.abc import Callable
from typing import Any

from torch import nn

from bclightning.losses.counts import Counts
from bclightning.losses.logits import BiasCorrectedCrossEntropy
from bclightning.losses.rivals import ClassWeightedCrossEntropy, FocalLoss
from bclightning.methods import method_named


def _plain(class_counts: Counts, **options: Any) -> nn.Module:
    return nn.CrossEntropyLoss(**options)


def _adjusted(class_counts: Counts, **options: Any) -> nn.Module:
    return BiasCorrectedCrossEntropy(class_counts, strength=0.0, **options)


CRITERIA: dict[str, Callable[..., nn.Module]] = {
    "raw": _plain,
    "weighted": ClassWeightedCrossEntropy,
    "adjusted": _adjusted,
    "sampled": _plain,
    "focal": FocalLoss,
    "bc_logits": BiasCorrectedCrossEntropy,
}


def make_criterion(method: str, class_counts: Counts, **options: Any) -> nn.Module:
    """A method's `criterion(logits, targets)`, for (N, C, ...) logits. All but "raw" train logits for balanced classes.

    Args:
        method: "raw", "weighted", "adjusted", "sampled", "focal" or "bc_logits". The loss of "sampled" is plain
            cross-entropy: its batches must come from a balanced sampler.
        class_counts: The training rows with label 0, 1, ...
        **options: For the loss's class, such as `reduction`, or `strength` for "bc_logits".
    """
    return CRITERIA[method_named(method, tuple(CRITERIA)).name](class_counts, **options)
