"""The groups of Algorithm 1 for one training set: who is filled up, by how much, and from which rows."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bclightning.errors import DataWarning, InputError
from bclightning.generators import Generator, make_generator
from bclightning.generators.base import Remember, forget, most_lenders, warn_if_identical
from bclightning.generators.devices import where_supported
from bclightning.generators.weights import relative_weights, resampled
from bclightning.methods import OBJECTIVES, method_named
from bclightning.objective import Guards, Objective
from bclightning.rows import Rows
from bclightning.seeding import derive_seed, make_rng
from bclightning.synthesis.sources import SyntheticSource

ROTATION_ROWS = 5000
"""Once the generation sets hold this many rows, one more adds cost and no precision."""
LEAST_LENDERS = 256
"""Generation sets share out the rows that they borrow from, but each gets this many if there are."""
MOST_SCANNED_CLASSES = 32
"""With more classes, one sort of the labels is quicker than a scan for each."""


@dataclass(frozen=True)
class Synthesis:
    """How synthetic rows are made. `ImbalancedDataModule` describes each field."""

    generator: Any = "smote"
    rho: float = 1.0
    generation_size: int | None = None
    synthetic_minority: int | None = None
    synthetic_majority: int | None = None
    one_hot_groups: Sequence[Sequence[int]] = ()
    remember: Remember = forget

    def __post_init__(self) -> None:
        if isinstance(self.rho, str | bool | None) or not 0 <= self.rho <= 1:
            raise InputError(f"rho is {self.rho!r}. Set it between 0 (the class centroid) and 1 (no shrinkage).")
        for name, least in (("generation_size", 1), ("synthetic_minority", 0), ("synthetic_majority", 1)):
            value = getattr(self, name)
            if value is not None and not (hasattr(value, "__index__") and value >= least):
                raise InputError(f"{name} is {value!r}. Set it to a number of rows, {least} or more, or leave it out.")


class Block(NamedTuple):
    """One generation set's synthetic majority rows, and the real rows that Δ̂₀ compares them with."""

    source: SyntheticSource
    correction_rows: Tensor


class Augmentation:
    """One training set's classes and their sources of synthetic rows. A generator is fitted when it is first needed.

    Args:
        rows: (rows, ...) training rows only.
        labels: (rows,) indices into `classes`.
        classes: The labels themselves, for messages.
        synthesis: How synthetic rows are made.
        seed: Of the generation sets and the generators' fits.
        weights: How much each row counts, in its class and in its class's mass. A row of weight 0 is in no group.

    Attributes:
        members: For each class, the positions of its rows.
        counts: Their numbers.
        majority: The class with the most rows, whatever they weigh: only it has rows to spare for generation sets.
        prototype: The unfitted generator, or None.
        synthetic_counts: ñ₁ of each class that is filled up.
        weights: On the CPU, with a mean of 1 over the rows that count. None if those are equal.
    """

    weights: Tensor | None = None

    def __init__(
        self, rows: Rows, labels: Tensor, classes: Sequence[Any], synthesis: Synthesis, seed: int, weights: Any = None
    ) -> None:
        self.rows = rows
        self.labels = labels
        self.classes = classes
        self.synthesis = synthesis
        self.seed = seed
        counted = torch.ones(len(labels), dtype=torch.bool)
        if weights is not None:
            counted, self.weights = relative_weights(weights, len(labels))
            self._check_no_class_is_lost(counted)
        self.members = [one.to(rows.index_device) for one in _members(labels.cpu(), counted, len(classes))]
        self.counts = [len(members) for members in self.members]
        self.majority = max(range(len(classes)), key=lambda label: (self.counts[label], self.masses[label]))
        self.prototype: Generator | None = None
        self.synthetic_counts: dict[int, int] = {}
        if synthesis.generator is not None:
            self.prototype = make_generator(synthesis.generator)
            self.synthetic_counts = self._wanted_counts()
        self._sources: dict[tuple[int, ...], SyntheticSource] = {}
        self._centroids: dict[int, Tensor] = {}

    @cached_property
    def masses(self) -> list[float]:
        """Each class's total weight, where a synthetic row weighs 1. Without weights, `counts`."""
        if self.weights is None:
            return list(self.counts)
        return [float(self.weights[members.cpu()].sum()) for members in self.members]

    def objective(self, method: str, strength: float, guards: Guards) -> Objective:
        """A method's objective on this training set, at one strength of Δ̂₀."""
        described = method_named(method, OBJECTIVES)
        if not described.synthesises:
            return Objective(tuple(self.class_weights(method)))
        if not self.synthetic_counts:
            message = f"{self._why_nothing_is_generated()}: there is nothing to generate, so {method} equals raw."
            warnings.warn(message, DataWarning, stacklevel=2)
        objective = Objective(tuple(self.masses), tuple(self.synthetic_counts.values()), strength)
        if not described.guarded:
            return objective
        return replace(objective, loss_cap=guards.loss_cap, non_negative=guards.non_negative, align=guards.align)

    def class_weights(self, method: str) -> list[float]:
        """The class ratio that a model trained by `method` gives probabilities for."""
        described = method_named(method)
        if described.synthesises:
            return [float(mass + self.synthetic_counts.get(label, 0)) for label, mass in enumerate(self.masses)]
        if described.balances:
            return [1.0] * len(self.counts)
        return [float(mass) for mass in self.masses]

    def generation_size(self, label: int) -> int:
        """n₀g: by default, as many majority rows as class `label` has."""
        size = self.counts[label]
        if self.weights is not None and size == max(self.counts):  # rare by weight alone
            size = max(size // 2, 1)
        return self.synthesis.generation_size or size

    def synthetic_majority(self, label: int) -> int:
        """ñ₀: by default, n₀ − n₁."""
        fewer_rows = max(self.counts) - self.counts[label]
        return self.synthesis.synthetic_majority or max(fewer_rows, self._shortfall(label), 1)

    def warn_of_identical_rows(self) -> None:
        """For whoever holds the whole training set to call once. A fold or a generation set says nothing of it."""
        for label in self.synthetic_counts:
            warn_if_identical(self.rows.select(self.members[label]).chunks(), f"Class {str(self.classes[label])!r}")

    def minority_source(self, label: int) -> SyntheticSource:
        """The source that fills up class `label`, fitted on all its rows."""
        key = (label,)
        if key not in self._sources:
            self._sources[key] = self.fit_source(label, self.members[label], f"class {label}")
        return self._sources[key]

    def blocks(self, label: int, max_blocks: int | None) -> list[Block]:
        """The generation sets behind class `label`'s Δ̂₀.

        With `max_blocks=None`, the paper's: one set, compared with all other majority rows. Otherwise several
        disjoint sets, each compared with its own rows, which cancels the luck of the draw.

        A generator that borrows gets majority rows outside its set, and is never compared with those: the minority's
        lenders are no part of the class that its synthetic rows stand for, either.
        """
        size = self.generation_size(label)
        majority = self.members[self.majority]
        if size >= len(majority):
            raise InputError(
                f"Class {str(self.classes[self.majority])!r} has {len(majority):,} training rows, so a generation set "
                f"of {size:,} leaves no correction set. Set generation_size below {len(majority):,}."
            )
        order = torch.randperm(len(majority), generator=make_rng("cpu", derive_seed(self.seed, "generation", label)))
        shuffled = majority[order.to(majority.device)]
        count = self._block_count(size, max_blocks)
        lent = self._lenders_for_each_block(size, count, max_blocks)
        blocks = []
        for number, generation_rows in enumerate(shuffled[: count * size].split(size)):
            key = (label, number, lent) if lent else (label, number)
            if key not in self._sources:
                following = torch.arange(lent, device=shuffled.device) + (number + 1) * size
                lenders = shuffled[following % len(shuffled)] if lent else None
                self._sources[key] = self.fit_source(self.majority, generation_rows, f"set {label} {number}", lenders)
            correction_rows = generation_rows if max_blocks else shuffled[size + lent :]
            blocks.append(Block(self._sources[key], correction_rows))
        return blocks

    def fit_source(self, label: int, positions: Tensor, purpose: str, lenders: Tensor | None = None) -> SyntheticSource:
        """Fit a copy of the generator.

        Args:
            label: The class of the rows.
            positions: The rows to fit it on.
            purpose: Sets the seed of the fit.
            lenders: The rows for a generator that borrows; by default, a sample of the majority outside `positions`.
        """
        synthesis = self.synthesis
        generator = make_generator(self.prototype)
        subject = "The generation set" if label == self.majority else f"Class {str(self.classes[label])!r}"
        generator.check_size(len(positions), subject)
        generator.warns = False
        seed = derive_seed(self.seed, purpose)
        others = None
        if generator.borrows:
            others = self._lent_rows(self._lenders(positions, seed) if lenders is None else lenders, seed)
        elif generator.needs_others:
            other_classes = self.members[:label] + self.members[label + 1 :]
            others = self.rows.take(torch.cat(other_classes).sort().values)
        weighted = {} if self.weights is None else {"weights": self.weights[positions.cpu()]}
        generator.fit(self.rows.take(positions), others=others, seed=seed, remember=synthesis.remember, **weighted)
        centroid = self._centroid(label) if synthesis.rho != 1 or synthesis.one_hot_groups else None
        return SyntheticSource(generator, centroid, synthesis.rho, synthesis.one_hot_groups, seed)

    def _check_no_class_is_lost(self, counted: Tensor) -> None:
        labels = self.labels.cpu()
        if lost := set(labels.unique().tolist()) - set(labels[counted].unique().tolist()):
            raise InputError(
                f"Every training row of class {str(self.classes[min(lost)])!r} has a weight of zero. "
                "Give some of them a weight above 0, or drop the class."
            )

    def _wanted_counts(self) -> dict[int, int]:
        asked = self.synthesis.synthetic_minority
        counts = {}
        for label in range(len(self.classes)):
            count = self._shortfall(label) if asked is None else int(asked)
            if count and label != self.majority:
                counts[label] = count
        return counts

    def _why_nothing_is_generated(self) -> str:
        if self.weights is not None and not any(map(self._shortfall, range(len(self.counts)))):
            return "With their rows' weights, the smaller classes weigh as much as the largest, or more"
        if len(set(self.counts)) == 1:
            return f"The classes are balanced, with {max(self.counts):,} training rows each"
        return "No synthetic rows were asked for"

    def _block_count(self, size: int, max_blocks: int | None) -> int:
        """A costly generator is fitted on one generation set only."""
        if max_blocks is None or (self.prototype is not None and self.prototype.costly):
            return 1
        return min(len(self.members[self.majority]) // size, math.ceil(ROTATION_ROWS / size), max_blocks)

    def _lenders_for_each_block(self, size: int, count: int, max_blocks: int | None) -> int:
        """The paper's single generation set leaves half of the other rows to be its correction set."""
        if self.prototype is None or not self.prototype.borrows:
            return 0
        spare = len(self.members[self.majority]) - size
        share = max(LEAST_LENDERS, min(self._most_lenders(), spare) // count)
        return min(share, spare if max_blocks else spare // 2)

    def _shortfall(self, label: int) -> int:
        """Rounded with a nudge, or the weights' scale would decide which way an exact half goes."""
        return max(math.floor(self.masses[self.majority] - self.masses[label] + 0.501), 0)

    def _most_lenders(self) -> int:
        return most_lenders(self.rows.take(self.members[self.majority][:1]).numel())

    def _lenders(self, borrowers: Tensor, seed: int) -> Tensor:
        majority = self.members[self.majority].cpu()
        free = majority[~torch.isin(majority, borrowers.cpu())]
        return free[torch.randperm(len(free), generator=make_rng("cpu", seed))[: self._most_lenders()]]

    def _lent_rows(self, lenders: Tensor, seed: int) -> Tensor:
        """Categories lend no spread: cut back to valid levels, it would change how often the class has each."""
        if self.weights is not None:
            lenders = lenders.cpu()[resampled(self.weights[lenders.cpu()], seed)]
        rows = self.rows.take(lenders)
        if columns := [column for group in self.synthesis.one_hot_groups for column in group]:
            rows = rows.index_fill(1, torch.tensor(columns, device=rows.device), 0)
        return rows

    def _centroid(self, label: int) -> Tensor:
        if label not in self._centroids:
            centroid = self._weighted_sum(self.members[label]) / self.masses[label]
            self._centroids[label] = centroid.to(self.rows.dtype).to(self.rows.device)
        return self._centroids[label]

    def _weighted_sum(self, positions: Tensor) -> Tensor:
        """Of the rows at `positions`, in float64 and a few megabytes at a time."""
        sums = []
        start = 0
        for chunk in map(where_supported, self.rows.select(positions).chunks()):
            if self.weights is not None:
                weights = self.weights[positions[start : start + len(chunk)].cpu()].to(chunk.device)
                chunk = chunk * weights.view(-1, *[1] * (chunk.ndim - 1))
            sums.append(chunk.sum(0, dtype=torch.float64))
            start += len(chunk)
        return torch.stack(sums).sum(0)


def _members(labels: Tensor, counted: Tensor, classes: int) -> list[Tensor]:
    """For each class, the positions of its rows that count, in order."""
    if classes <= MOST_SCANNED_CLASSES:
        return [((labels == label) & counted).nonzero()[:, 0] for label in range(classes)]
    positions = counted.nonzero()[:, 0]
    own_labels = labels[positions]
    by_class = positions[own_labels.argsort(stable=True)]
    return list(by_class.split(own_labels.bincount(minlength=classes).tolist()))
