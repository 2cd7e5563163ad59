"""From what the user must achieve to a threshold on the positive class's balanced score."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.special import expit, logit

from bclightning.errors import InputError, listing
from bclightning.scoring.estimates import effective_count, expected_rank, value_at_rank, wilson

MARGIN = 1e-4
"""A threshold keeps this far, in logits, from the score it was read at, so that rounding cannot split equal scores."""
FEWEST_CASES = 5
"""A precision that rests on fewer caught rows is not promised."""
MISCALIBRATED = 5.99
"""The 95% point of χ² with two degrees of freedom: a scale and an intercept."""


@dataclass(frozen=True)
class Decision:
    """The aim of a threshold. At most one is set, and a decision without any is false.

    Attributes:
        recall: The share of the positive class to catch.
        precision: The share of flagged rows that must be of the positive class.
        cost_ratio: The cost of a missed case over that of a false alarm.
        share: The share of all rows that can be reviewed.
    """

    recall: float | None = None
    precision: float | None = None
    cost_ratio: float | None = None
    share: float | None = None

    def __post_init__(self) -> None:
        if len(self.aims) > 1:
            raise InputError(f"decision sets {listing(self.aims)}, but one threshold serves one aim. Keep one of them.")
        for name, value in self.aims.items():
            number = isinstance(value, Real) and not isinstance(value, bool)
            if name == "cost_ratio" and not (number and 0 < value < math.inf):
                raise InputError(
                    f"decision.cost_ratio is {value!r}. Use a positive number: 20 if a missed case costs as much as "
                    "20 false alarms."
                )
            if name != "cost_ratio" and not (number and 0 < value <= 1):
                raise InputError(f"decision.{name} is {value!r}. Use a number above 0 and up to 1: 0.9 for 90%.")
            object.__setattr__(self, name, float(value))

    @classmethod
    def of(cls, given: "Decision | Mapping[str, Any] | None") -> "Decision":
        """Read a user's setting, such as {"recall": 0.9}."""
        if given is None or isinstance(given, Decision):
            return given or cls()
        if not isinstance(given, Mapping):
            raise InputError(f"decision is {given!r}. Name the aim, as in decision={{'recall': 0.9}}.")
        names = [field.name for field in fields(cls)]
        for key in given:
            if key not in names:
                near = "".join(f" Did you mean {n!r}?" for n in difflib.get_close_matches(str(key).lower(), names, 1))
                raise InputError(f"decision has no key {key!r}.{near} Use one of {listing(names)}.")
        return cls(**given)

    @property
    def aims(self) -> dict[str, float]:
        """What is set, in the form that `of` reads."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def __bool__(self) -> bool:
        return bool(self.aims)


class Threshold(NamedTuple):
    """The positive class is predicted where its balanced score exceeds `value`. `note` says how it was found."""

    value: float
    met: bool
    note: str


class _HeldOut(NamedTuple):
    """Rows by rising score. Each class's weights add up to its real prevalence."""

    scores: np.ndarray
    logits: np.ndarray
    positive: np.ndarray
    weights: np.ndarray

    @property
    def called(self) -> str:
        """What the notes call the positive class, which a user may have chosen to be the larger one."""
        return "rare" if self.weights[self.positive].sum() < 0.5 else "positive"

    def flags(self, threshold: float) -> str:
        return f"It flags {self.weights[self.scores > threshold].sum():.1%} of all rows."


def choose_threshold(
    decision: Decision, scores: ArrayLike, positive: ArrayLike, *, weights: ArrayLike | None = None, prevalence: float
) -> Threshold:
    """The threshold that serves `decision` on new rows.

    Args:
        scores: The positive class's balanced probabilities, for rows that the model was not trained on.
        positive: Which of those rows are of the positive class.
        weights: The rows' weights; only their ratios within a class matter.
        prevalence: The positive class's share of real rows, which the held-out rows need not have.
    """
    if not decision:
        return Threshold(0.5, True, "The threshold 0.5 treats both classes alike.")
    values, rare, masses = _arrays(scores, positive, weights)
    rows = _held_out(values, rare, masses, prevalence)
    ((name, aim),) = decision.aims.items()
    rule = {"recall": _for_recall, "precision": _for_precision, "cost_ratio": _for_cost, "share": _for_share}[name]
    return rule(rows, aim)


def _for_recall(rows: _HeldOut, aim: float) -> Threshold:
    logits = rows.logits[rows.positive]
    weights = rows.weights[rows.positive]
    rank = expected_rank(1 - aim, weights)
    value = _score(value_at_rank(logits, rank) - MARGIN)
    if (lost := weights[rows.scores[rows.positive] == 0].sum() / weights.sum()) > 1 - aim:
        cause = f"{lost:.0%} of the held-out {rows.called} rows score exactly 0"
        return Threshold(0.0, False, f"A recall of {_percent(aim)} cannot be met: {cause}. The threshold is 0.")
    if rank < 1 - 1e-9:
        needed = math.ceil(round((len(logits) + 1) / rank, 6)) - 1 if aim < 1 else 0
        cases = f"held-out {rows.called} rows"
        cause = f"that takes {needed:,} {cases}" if needed else f"no number of {cases} shows that"
        return Threshold(
            value,
            False,
            f"A recall of {_percent(aim)} cannot be assured: {cause}, and there are {len(logits):,}. The threshold "
            f"{value:.3g} is extrapolated below the lowest of their scores. {rows.flags(value)}",
        )
    basis = f"judged by {len(logits):,} held-out {rows.called} rows"
    note = f"The threshold {value:.3g} aims at a recall of {_percent(aim)}, {basis}. {rows.flags(value)}"
    return Threshold(value, True, note)


def _for_share(rows: _HeldOut, aim: float) -> Threshold:
    cut = value_at_rank(rows.logits, expected_rank(1 - aim, rows.weights)) + MARGIN if aim < 1 else -math.inf
    value = max(_score(cut), float(rows.scores[rows.logits < cut].max(initial=0)))
    flagged = rows.weights * (rows.scores > value)
    if not flagged.any():
        top = rows.weights[rows.logits >= rows.logits[-1] - MARGIN].sum()
        return Threshold(
            value,
            False,
            f"A share of {_percent(aim)} cannot be assured: the highest score alone holds {100 * top:.3g}% of the "
            f"{len(flagged):,} held-out rows. The threshold {value:.3g} flags none of them.",
        )
    caught = flagged[rows.positive].sum() / rows.weights[rows.positive].sum()
    found = f"It catches {caught:.0%} of the held-out {rows.called} rows."
    return Threshold(value, True, f"The threshold {value:.3g} aims to flag {_percent(aim)} of all rows. {found}")


def _for_precision(rows: _HeldOut, aim: float) -> Threshold:
    """The lowest cut that still reaches the aim with one more false alarm, which offsets the luck of searching."""
    starts = np.flatnonzero(np.diff(rows.logits, prepend=-np.inf) > 0)
    rare = rows.weights * rows.positive
    common = rows.weights * ~rows.positive
    caught, flagged, squares = (part[::-1].cumsum()[::-1][starts] for part in (rare, rows.weights, rows.weights**2))
    reached = caught / (flagged + common @ common / common.sum()) >= aim - 1e-12
    surest = wilson(caught / flagged, flagged**2 / squares)[0].argmax()
    cut = reached.argmax() if reached.any() else surest
    value = _score(rows.logits[starts[cut] - 1 : starts[cut] + 1].mean()) if cut else 0.0
    seen = f"a precision of {caught[cut] / flagged[cut]:.0%} and a recall of {caught[cut] / rare.sum():.0%}"
    if reached.any() and (cases := rows.positive[starts[cut] :].sum()) < FEWEST_CASES:
        cause = f"the threshold {value:.3g} has {seen} on held-out rows, but catches only {cases} of them"
        return Threshold(value, False, f"A precision of {_percent(aim)} cannot be assured: {cause}, maybe by luck.")
    if reached.any():
        note = f"The threshold {value:.3g} aims at a precision of {_percent(aim)}. On held-out rows it has {seen}."
        return Threshold(value, True, note)
    return Threshold(
        value,
        False,
        f"A precision of {_percent(aim)} cannot be met: no threshold reaches it on enough held-out rows. The "
        f"threshold {value:.3g} is the most surely precise one, with {seen} there.",
    )


def _for_cost(rows: _HeldOut, ratio: float) -> Threshold:
    """Flag where a miss is expected to cost more than an alarm. Clearly miscalibrated scores are corrected first."""
    prevalence = rows.weights[rows.positive].sum()
    cut = -math.log(ratio) - logit(prevalence)
    balanced = rows.weights / np.where(rows.positive, 2 * prevalence, 2 - 2 * prevalence)
    evidence = effective_count(balanced) * balanced
    signs = np.where(rows.positive, -1, 1)

    def deviance(change: np.ndarray) -> float:
        logits = np.exp(change[0]) * rows.logits + change[1]
        return 2 * evidence @ np.logaddexp(0, signs * logits) + change @ change

    best = minimize(deviance, np.zeros(2), bounds=[(-7, 7), (None, None)])
    if deviance(np.zeros(2)) - best.fun > MISCALIBRATED:
        cut = (cut - best.x[1]) / np.exp(best.x[0])
    value = _score(cut)
    return Threshold(
        value,
        True,
        f"The threshold {value:.3g} has the lowest expected cost when a missed case costs {ratio:g} false alarms and "
        f"{100 * prevalence:.3g}% of rows are {rows.called}. {rows.flags(value)}",
    )


def _arrays(scores: ArrayLike, positive: ArrayLike, weights: ArrayLike | None) -> tuple[np.ndarray, ...]:
    scores = np.asarray(scores, dtype=np.float64)
    positive = np.asarray(positive, dtype=bool)
    weights = np.ones_like(scores) if weights is None else np.asarray(weights, dtype=np.float64)
    return scores[weights > 0], positive[weights > 0], weights[weights > 0]


def _held_out(scores: np.ndarray, positive: np.ndarray, weights: np.ndarray, prevalence: float) -> _HeldOut:
    if positive.all() or not positive.any():
        raise InputError(
            f"A decision needs held-out rows of both classes, but {positive.sum():,} of the {len(positive):,} are of "
            "the positive class. Give more rows, or leave the decision out."
        )
    if not ((scores >= 0) & (scores <= 1)).all():
        raise InputError("Some held-out scores are not probabilities, so no threshold can be chosen. Check the fit.")
    logits = logit(scores)
    finite = logits[np.isfinite(logits)]
    logits = logits.clip(finite.min(initial=0) - 1, finite.max(initial=0) + 1)
    shares = np.where(positive, prevalence / weights[positive].sum(), (1 - prevalence) / weights[~positive].sum())
    order = scores.argsort(kind="stable")
    return _HeldOut(scores[order], logits[order], positive[order], (weights * shares)[order])


def _score(cut: float) -> float:
    """A cut as a score, which a saturated score of 1 still exceeds."""
    return min(float(expit(cut)), math.nextafter(1, 0))


def _percent(share: float) -> str:
    return f"{100 * share:.6g}%"
