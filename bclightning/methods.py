"""What each method is. Nothing heavy is imported here, so that a mistyped name is answered at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

from bclightning.errors import InputError, listing


class Balancing(Enum):
    """How a method makes the classes count alike."""

    NONE = "none"
    WEIGHTS = "class weights"
    OFFSETS = "logit offsets"
    SAMPLER = "a balanced sampler"
    SYNTHESIS = "synthetic rows"
    BLEND = "a blend of models"


@dataclass(frozen=True)
class Method:
    """One way to train a classifier on imbalanced classes.

    Attributes:
        name: What users call it.
        title: What reports call it in a sentence.
        balancing: How it makes the classes count alike.
        corrects: Whether it adds the measured bias Δ̂₀ to its loss.
        guarded: Whether `Guards` apply, so that validation chooses among several strengths.
        on_logits: Whether it is a loss or a sampler for a training loop, which the full-batch solver cannot fit.
        takes_loss: Whether it trains with a loss that the user gives.
        baseline: For a correction, the method that it equals at strength 0.
    """

    name: str
    title: str
    balancing: Balancing
    corrects: bool = False
    guarded: bool = False
    on_logits: bool = False
    takes_loss: bool = False
    baseline: str | None = None

    @property
    def balances(self) -> bool:
        """Whether its logits are for balanced classes, and not for the training prevalence."""
        return self.balancing is not Balancing.NONE

    @property
    def synthesises(self) -> bool:
        """Whether it trains on a generator's rows."""
        return self.balancing is Balancing.SYNTHESIS

    @property
    def blends(self) -> bool:
        """Whether it combines several models, and so is no single objective."""
        return self.balancing is Balancing.BLEND

    @property
    def is_rival(self) -> bool:
        """Whether it is what one would do without this package: balancing with no synthetic rows and no correction."""
        return self.balances and not (self.synthesises or self.corrects or self.blends)


TABLE = {
    method.name: method
    for method in (
        Method("raw", "no balancing", Balancing.NONE),
        Method("weighted", "class weights", Balancing.WEIGHTS),
        Method("adjusted", "logit adjustment", Balancing.OFFSETS, on_logits=True),
        Method("sampled", "a balanced sampler", Balancing.SAMPLER, on_logits=True),
        Method("focal", "focal loss", Balancing.WEIGHTS, on_logits=True),
        Method("custom", "your own loss", Balancing.OFFSETS, on_logits=True, takes_loss=True),
        Method(
            "bc_logits",
            "the correction on logits",
            Balancing.OFFSETS,
            corrects=True,
            on_logits=True,
            baseline="adjusted",
        ),
        Method("syn", "synthetic rows", Balancing.SYNTHESIS),
        Method("bc_paper", "the paper's correction", Balancing.SYNTHESIS, corrects=True, baseline="syn"),
        Method("bc", "the guarded correction", Balancing.SYNTHESIS, corrects=True, guarded=True, baseline="syn"),
        Method("auto", "the blend", Balancing.BLEND),
    )
}
"""Every method, the simplest first."""

SOLVABLE = tuple(name for name, method in TABLE.items() if not method.on_logits)
"""Those that the full-batch solver fits."""

OBJECTIVES = tuple(name for name in SOLVABLE if not TABLE[name].blends)
"""Those that are one `Objective`."""

TRAINABLE = tuple(name for name, method in TABLE.items() if not method.blends)
"""Those that train one network in Lightning."""


def method_named(name: str, allowed: Sequence[str] = tuple(TABLE)) -> Method:
    """The table's entry. A name that is unknown, or not among those `allowed` here, is an error."""
    if name in allowed:
        return TABLE[name]
    fault = f"The method {name!r} is not offered here" if name in tuple(TABLE) else f"Unknown method {name!r}"
    raise InputError(f"{fault}. Use one of {listing(allowed, len(allowed))}.")
