"""Which model to use, and what helped. Both are decided by the losses of rows that no model trained on."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bclightning.methods import TABLE
from bclightning.scoring.selection import Estimate, balanced_mean, critical_value

LEAST_GAIN = 0.002
"""Near-identical models differ by amounts that are significant and of no use."""


class Finding(NamedTuple):
    """One question, answered by the paired gain in held-out balanced BCE.

    Attributes:
        question: "rival" (our best against the best rival), "synthetic" or "correction".
        answer: "helps", "hurts" or "unclear".
    """

    question: str
    method: str
    baseline: str
    gain: float
    std_error: float
    answer: str


class Verdict(NamedTuple):
    """What a job advises.

    Attributes:
        chosen: The method whose model to use.
        conclusion: The text without figures, so that seeds which agree can be counted.
        text: The advice with its evidence in one sentence, and then what else was found.
    """

    findings: list[Finding]
    chosen: str
    conclusion: str
    text: str


@dataclass(frozen=True)
class Evidence:
    """How the methods compare on the same held-out rows.

    Attributes:
        losses: Each method's balanced BCE.
        errors: The standard error of each pair's difference.
        critical: How many standard errors make a difference clear.
        synthesised: Whether any synthetic rows were made. There are none where the classes are balanced already.
        synthetic_gains: For a blend, what it loses without its members that saw synthetic rows.
        one_random_fit: Whether the losses are of one seed, and of networks that another seed would train differently.
            The errors count held-out rows, so they cannot show by how much.
    """

    losses: Mapping[str, float]
    errors: Mapping[frozenset[str], float]
    critical: float
    synthesised: bool
    synthetic_gains: Mapping[str, float]
    one_random_fit: bool = False

    @classmethod
    def of(
        cls,
        losses: Mapping[str, Tensor],
        labels: Tensor,
        weights: Tensor | None = None,
        groups: Tensor | None = None,
        *,
        synthesised: bool = True,
        synthetic_gains: Mapping[str, float] | None = None,
        one_random_fit: bool = False,
    ) -> "Evidence":
        """From each method's (rows,) losses. The rows of one of `groups` count as one unit."""
        rows = _HeldOutRows(labels, weights, groups)
        return cls(
            losses={method: balanced_mean(own, labels, weights).value for method, own in losses.items()},
            errors={frozenset((a, b)): rows.std_error(losses[a] - losses[b]) for a, b in combinations(losses, 2)},
            critical=rows.critical(),
            synthesised=synthesised,
            synthetic_gains=synthetic_gains or {},
            one_random_fit=one_random_fit,
        )

    @classmethod
    def over_seeds(cls, seeds: Sequence["Evidence"]) -> "Evidence":
        """The seeds' mean. They share their rows, so errors never shrink with their number, and grow if they differ."""
        first, *others = seeds
        if not others:
            return first

        def error(method: str, baseline: str) -> float:
            gains, errors = zip(*(seed.gain(method, baseline) for seed in seeds), strict=True)
            return max(fmean(errors), float(np.std(gains, ddof=1)) / math.sqrt(len(seeds)))

        return cls(
            losses={method: fmean(seed.losses[method] for seed in seeds) for method in first.losses},
            errors={pair: error(*pair) for pair in first.errors},
            critical=fmean(seed.critical for seed in seeds),
            synthesised=any(seed.synthesised for seed in seeds),
            synthetic_gains={
                method: fmean(seed.synthetic_gains[method] for seed in seeds) for method in first.synthetic_gains
            },
        )

    def gain(self, method: str, baseline: str) -> Estimate:
        return Estimate(self.losses[baseline] - self.losses[method], self.errors[frozenset((method, baseline))])

    def beats(self, method: str, baseline: str) -> bool:
        """Whether the gain is both clear and of use."""
        gain = self.gain(method, baseline)
        return gain.value > LEAST_GAIN and gain.value > self.critical * gain.std_error


class _HeldOutRows:
    """Where a class has one unit, its spread is unknown. Its mean then counts as all error, which is cautious."""

    def __init__(self, labels: Tensor, weights: Tensor | None, groups: Tensor | None) -> None:
        self.labels = labels
        self.weights = torch.ones(len(labels), dtype=torch.float64) if weights is None else weights
        self.units = torch.arange(len(labels)) if groups is None else groups
        counted = self.weights > 0
        classes = int(labels.max()) + 1
        sizes = ((self.units * classes + labels)[counted].unique() % classes).bincount(minlength=classes)
        self.classes = int(sizes.count_nonzero())
        self.lone_classes = (sizes == 1).nonzero()[:, 0].tolist()
        self.spread_classes = int((sizes > 1).sum())
        self.spread = (sizes > 1)[labels]

    def std_error(self, values: Tensor) -> float:
        if not self.spread_classes:
            return math.inf
        parts = [self._mean(values, self.labels == label).value for label in self.lone_classes]
        parts.append(self.spread_classes * self._mean(values, self.spread).std_error)
        return math.hypot(*parts) / self.classes

    def critical(self) -> float:
        """Student's t for the rarest class. Of more than two classes, the rarest few share the error."""
        if not self.spread_classes:
            return math.inf
        labels = self.labels[self.spread]
        if self.spread_classes > 2:
            counts = labels.bincount()
            labels = (counts[labels] <= counts[counts > 0].median()).long()
        return critical_value(labels, self.weights[self.spread], self.units[self.spread])

    def _mean(self, values: Tensor, rows: Tensor) -> Estimate:
        return balanced_mean(values[rows], self.labels[rows], self.weights[rows], self.units[rows])


def judge(evidence: Evidence) -> Verdict:
    """Advise the simplest of the methods that are level with the best.

    A method that does not balance the classes is no yardstick, since any shift of its threshold beats it.
    """
    ranked = _ranked(evidence)
    level = _level(evidence, ranked)
    chosen = min(level, key=list(TABLE).index)
    found = _findings(evidence, ranked)
    claims = [_claim(finding) for finding in found if finding.question == "rival" or finding.answer != "unclear"]
    conclusion = " ".join([f"Use the model {chosen}.", *(f"{claim}." for claim in claims)])
    sentences = [_advice(evidence, chosen, ranked, level), *_remarks(evidence, chosen, ranked, found)]
    return Verdict(found, chosen, conclusion, " ".join(sentences))


def _ranked(evidence: Evidence) -> list[str]:
    """The methods that can be advised, the lowest loss first."""
    losses = evidence.losses
    finite = [method for method in losses if math.isfinite(losses[method])] or list(losses)
    balancing = [method for method in finite if TABLE[method].balances] or finite
    return sorted(balancing, key=lambda method: (losses[method], list(TABLE).index(method)))


def _level(evidence: Evidence, ranked: list[str]) -> list[str]:
    """The methods that no other clearly beats. Once a rival is beaten, so are those that did worse than it."""
    level = []
    for place, method in enumerate(ranked):
        if not any(evidence.beats(better, method) for better in ranked[:place]):
            level.append(method)
        elif TABLE[method].is_rival:
            break
    return level


def _findings(evidence: Evidence, ranked: list[str]) -> list[Finding]:
    """A method that made no synthetic rows where it should have is not credited with anything."""
    active = [method for method in ranked if evidence.synthesised or not TABLE[method].synthesises]
    rival = next((method for method in active if TABLE[method].is_rival), None)
    ours = [method for method in active if TABLE[method].balances and not TABLE[method].is_rival]
    questions = []
    if rival and ours:
        best = next((method for method in ours if evidence.beats(method, rival)), ours[0])
        questions.append(("rival", best, rival))
        plain = [method for method in ours if TABLE[method].synthesises and not TABLE[method].corrects]
        questions += [("synthetic", method, rival) for method in plain if method != best]
    corrections: dict[str, str] = {}
    for method in sorted(ours, key=list(TABLE).index):  # of two with one baseline, the later one is the guarded one
        if (baseline := TABLE[method].baseline) is not None and baseline in active:
            corrections[baseline] = method
    questions += [("correction", method, baseline) for baseline, method in corrections.items()]
    return [
        Finding(question, method, baseline, *evidence.gain(method, baseline), _answer(evidence, method, baseline))
        for question, method, baseline in questions
    ]


def _answer(evidence: Evidence, method: str, baseline: str) -> str:
    if evidence.beats(method, baseline):
        return "helps"
    return "hurts" if evidence.beats(baseline, method) else "unclear"


def _advice(evidence: Evidence, chosen: str, ranked: list[str], level: list[str]) -> str:
    advice = f"Use the model {chosen}"
    if len(ranked) == 1:
        return f"{advice}. Nothing else that balances the classes was fitted to compare it with."
    if len(level) == 1:
        lead = _amount(evidence.gain(chosen, ranked[1]))
        return f"{advice}: its held-out balanced BCE is {lead} below that of the next best, {ranked[1]}."
    others = _and([method for method in level if method != chosen])
    advice = f"{advice}: it is level with {others}, and is the {'simpler' if len(level) == 2 else 'simplest'}"
    if chosen == ranked[0]:
        own, next_best = (evidence.losses[method] for method in ranked[:2])
        return f"{advice} (its held-out balanced BCE is {own:.3f}, and that of {ranked[1]} {next_best:.3f})."
    lead = _amount(evidence.gain(ranked[0], chosen))
    return f"{advice} ({ranked[0]} leads it in held-out balanced BCE by {lead}, which is too little to count)."


def _remarks(evidence: Evidence, chosen: str, ranked: list[str], found: list[Finding]) -> list[str]:
    remarks = []
    for finding in found:
        claim = _claim(finding)
        if evidence.one_random_fit and finding.answer != "unclear":
            claim = f"In this run, {claim[0].lower()}{claim[1:]}"
        in_advice = [finding.method, finding.baseline] == ranked[:2] and finding.method == chosen
        if finding.answer != "unclear" and not in_advice:
            amount = _amount(Estimate(abs(finding.gain), finding.std_error))
            remarks.append(f"{claim}, by {amount}.")
        elif finding.question != "synthetic":
            remarks.append(f"{claim}.")
    if not evidence.synthesised and any(TABLE[method].synthesises or TABLE[method].blends for method in ranked):
        remarks.append("No synthetic rows were made.")
    elif (owed := evidence.synthetic_gains.get(chosen, math.nan)) > LEAST_GAIN:
        remarks.append(f"Without its members that saw synthetic rows, {chosen} would lose {owed:.3f}.")
    if not any(TABLE[method].is_rival for method in evidence.losses):
        remarks.append("To learn whether a plain rival would do as well, add weighted or adjusted to methods.")
    if evidence.one_random_fit and len(ranked) > 1:
        remarks.append(
            "This is one seed, so it compares models and not methods: the errors leave out the randomness of "
            "training, which can be as large. Sweep the seed before you credit a method."
        )
    return remarks


def _claim(finding: Finding) -> str:
    """A finding as a sentence without figures or a full stop."""
    claim = _CLAIMS[finding.question][finding.answer]
    correction = "The correction on logits" if TABLE[finding.method].on_logits else "The correction"
    rival = TABLE[finding.baseline].title
    return claim.format(method=finding.method, baseline=finding.baseline, rival=rival, correction=correction)


_CLAIMS = {
    "rival": {
        "helps": "{method} beats {rival}, the best rival",
        "hurts": "The best rival, {rival}, beats {method}",
        "unclear": "Nothing clearly beats {rival}, the best rival",
    },
    "synthetic": {
        "helps": "Synthetic rows help: {method} beats {baseline}",
        "hurts": "Synthetic rows do harm: {baseline} beats {method}",
        "unclear": "Synthetic rows make no clear difference",
    },
    "correction": {
        "helps": "{correction} helps: {method} beats {baseline}",
        "hurts": "{correction} does harm: {baseline} beats {method}",
        "unclear": "{correction} does not clearly help here: {method} is level with {baseline}",
    },
}


def _amount(gain: Estimate) -> str:
    return f"{gain.value:.3f}" + (f" ± {gain.std_error:.3f}" if math.isfinite(gain.std_error) else "")


def _and(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
