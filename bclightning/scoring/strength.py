"""The one rule that chooses the multiplier of Δ̂₀, for the Lightning module, the solver and the studies."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from bclightning.objective import Guards
from bclightning.rows import Labelled
from bclightning.scoring.selection import beats, choose

T = TypeVar("T")


def choose_strength(
    candidates: Sequence[T],
    guards: Guards,
    training: Callable[[T], Labelled],
    validation: Callable[[T], Labelled],
    allowed: Callable[[T], bool] = lambda candidate: True,
) -> T:
    """The first candidate, unless a rival beats it on the real training rows and then validates best.

    Args:
        candidates: The one to fall back on, usually at strength 0, and then its rivals.
        training, validation: Judge a candidate. They are called only where needed, since a call may cost a fit.
        allowed: Whether a rival passes `Guards.max_growth`, and whatever else its optimiser asks of it.
    """
    first, *rivals = candidates
    if rivals:
        baseline, labels, weights = training(first)
        margin = guards.training_margin
        rivals = [
            one for one in rivals if beats(training(one).values, baseline, labels, margin, weights) and allowed(one)
        ]
    if not rivals:
        return first
    judged = [validation(one) for one in (first, *rivals)]
    _, labels, weights = judged[0]
    return (first, *rivals)[choose([one.values for one in judged], labels, guards.margin, weights)]
