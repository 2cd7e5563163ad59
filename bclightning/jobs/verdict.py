"""What helped, and which model to use. Both are decided on held-out rows, before any test row is seen."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from bclightning.jobs.fitted import FittedMethod
from bclightning.objective import sample_losses
from bclightning.scoring.selection import balanced_mean
from bclightning.synthesis.diagnostics import VERDICT_LEAST_GAIN, Finding, findings, verdict


class Verdict(NamedTuple):
    findings: list[Finding]
    chosen: str
    conclusion: str
    """Without figures, so that seeds which agree can be counted."""
    text: str


def judge(contenders: Mapping[str, FittedMethod]) -> Verdict:
    _, labels, weights = next(iter(contenders.values())).held_out
    losses = {method: sample_losses(one.scored(one.held_out.values), labels) for method, one in contenders.items()}
    found = findings(losses, labels, weights)
    chosen = best_method({method: one.loss for method, one in contenders.items()})
    said, advice = verdict(found), f"Use the model {chosen}."
    text = " ".join(filter(None, [said, _gain(contenders, chosen), advice]))
    return Verdict(found, chosen, f"{said} {advice}", text)


def best_method(losses: Mapping[str, float]) -> str:
    """By validation loss. `raw` comes last: it decides at the real prevalence, and may never name the rare class."""
    return min(losses, key=lambda method: (method == "raw", math.isnan(losses[method]), losses[method]))


def _gain(contenders: Mapping[str, FittedMethod], chosen: str) -> str:
    """How far the chosen model leads class weights, and how much of that it owes to synthetic rows."""
    if chosen == "weighted" or "weighted" not in contenders:
        return ""
    best = contenders[chosen]
    gain, error = balanced_mean(
        contenders["weighted"].losses - best.losses, best.held_out.labels, best.held_out.weights
    )
    if not gain > VERDICT_LEAST_GAIN:
        return f"{chosen} and class weights are level, so synthetic rows gain nothing."
    lead = f"{chosen} gains {gain:.3f} ± {error:.3f} in balanced BCE over class weights"
    if math.isnan(best.synthetic_gain):  # the same head as `weighted`, on other rows
        return f"{lead}, all of it from synthetic rows."
    part = min(best.synthetic_gain, gain)
    return f"{lead}, {f'{part:.3f}' if part >= 0.0005 else 'none'} of it from synthetic rows."
