"""The groups of Algorithm 1 for one training set: who is filled up, by how much, and from which rows."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bclightning.errors import DataWarning, InputError
from bclightning.generators import make_generator
from bclightning.generators.base import Remember, forget, most_lenders, warn_if_identical
from bclightning.generators.devices import where_supported
from bclightning.generators.weights import relative_weights, resampled
from bclightning.objective import Guards, Objective
from bclightning.rows import Rows
from bclightning.seeding import derive_seed, make_rng
from bclightning.synthesis.sources import Source

ROTATION_ROWS = 5000
"""Once the generation sets hold this many rows, one more adds cost and no precision."""
LEAST_LENDERS = 256
"""Generation sets share out the rows that they borrow from, but each gets this many if there are."""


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

    source: Source
    correction_rows: Tensor


class Augmentation:
    """Splits the largest class and fits generators, each when it is first needed.

    Args:
        rows: Training rows only.
        labels: Their positions in `classes`.
        weights: How much each row counts, in its class and in its class's mass. A row of weight 0 is in no group.
    """

    weights: Tensor | None = None
    """On the CPU, with a mean of 1 over the rows that count. `None` if those are equal."""

    def __init__(
        self, rows: Rows, labels: Tensor, classes: Sequence[Any], synthesis: Synthesis, seed: int, weights: Any = None
    ) -> None:
        self.rows, self.labels, self.classes, self.synthesis, self.seed = rows, labels, classes, synthesis, seed
        if weights is not None:
            kept, self.weights = relative_weights(weights, len(labels))
            if lost := set(labels.unique().tolist()) - set(labels.cpu()[kept].unique().tolist()):
                raise InputError(
                    f"Every training row of class {str(classes[min(lost)])!r} has a weight of zero. "
                    "Give some of them a weight above 0, or drop the class."
                )
            labels = labels.cpu().masked_fill(~kept, -1)
        self.members = [(labels == c).nonzero()[:, 0].to(rows.index_device) for c in range(len(classes))]
        self.counts = [len(members) for members in self.members]
        self.majority = max(range(len(classes)), key=lambda c: (self.counts[c], self.masses[c]))
        """The class with the most rows, whatever they weigh: only it has rows to spare for generation sets."""
        self.prototype = None if synthesis.generator is None else make_generator(synthesis.generator)
        wanted = {
            c: self._shortfall(c) if synthesis.synthetic_minority is None else synthesis.synthetic_minority
            for c in range(len(classes))
            if c != self.majority and self.prototype is not None
        }
        self.synthetic_counts = {c: int(count) for c, count in wanted.items() if count}
        """ñ₁ of each class that is filled up."""
        self._sources: dict[tuple[int, ...], Source] = {}
        self._centroids: dict[int, Tensor] = {}

    @cached_property
    def masses(self) -> list[float]:
        """Each class's total weight, where a synthetic row weighs 1. Without weights, `counts`."""
        if self.weights is None:
            return list(self.counts)
        return [float(self.weights[members.cpu()].sum()) for members in self.members]

    def objective(self, method: str, strength: float, guards: Guards) -> Objective:
        if method in ("raw", "weighted"):
            return Objective(tuple(self.class_weights(method)))
        if not self.synthetic_counts:
            cause = f"The classes are balanced, with {max(self.counts):,} training rows each"
            cause = cause if len(set(self.counts)) == 1 else "No synthetic rows were asked for"
            if self.weights is not None and not any(map(self._shortfall, range(len(self.counts)))):
                cause = "With their rows' weights, the smaller classes weigh as much as the largest, or more"
            warnings.warn(f"{cause}: there is nothing to generate, so {method} equals raw.", DataWarning, stacklevel=2)
        guarded = (guards.loss_cap, guards.non_negative, guards.align) if method == "bc" else ()
        return Objective(tuple(self.masses), tuple(self.synthetic_counts.values()), strength, *guarded)

    def class_weights(self, method: str) -> list[float]:
        """The class ratio that a model trained by `method` gives probabilities for."""
        if method == "weighted":
            return [1.0] * len(self.counts)
        added = {} if method == "raw" else self.synthetic_counts
        return [float(mass + added.get(c, 0)) for c, mass in enumerate(self.masses)]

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

    def minority_source(self, label: int) -> Source:
        if (label,) not in self._sources:
            self._sources[label,] = self.fit_source(label, self.members[label], f"class {label}")
        return self._sources[label,]

    def blocks(self, label: int, max_blocks: int | None) -> list[Block]:
        """The generation sets behind class `label`'s Δ̂₀.

        With `max_blocks=None`, the paper's: one set, compared with all other majority rows. Otherwise several
        disjoint sets, each compared with its own rows, which cancels the luck of the draw.

        A generator that borrows gets majority rows outside its set, and is never compared with those: the minority's
        lenders are no part of the class that its synthetic rows stand for, either.
        """
        size, majority = self.generation_size(label), self.members[self.majority]
        if size >= len(majority):
            raise InputError(
                f"Class {str(self.classes[self.majority])!r} has {len(majority):,} training rows, so a generation set "
                f"of {size:,} leaves no correction set. Set generation_size below {len(majority):,}."
            )
        order = torch.randperm(len(majority), generator=make_rng("cpu", derive_seed(self.seed, "generation", label)))
        shuffled = majority[order.to(majority.device)]
        costly = self.prototype is not None and self.prototype.costly
        count = min(len(majority) // size, math.ceil(ROTATION_ROWS / size), 1 if costly else max_blocks or 1)
        lent = 0
        if self.prototype is not None and self.prototype.borrows:
            spare = len(majority) - size
            share = max(LEAST_LENDERS, min(self._most_lenders(), spare) // count)
            lent = min(share, spare if max_blocks else spare // 2)
        blocks = []
        for number, generation_rows in enumerate(shuffled[: count * size].split(size)):
            key = (label, number, lent) if lent else (label, number)
            if key not in self._sources:
                following = torch.arange(lent, device=shuffled.device) + (number + 1) * size
                lenders = shuffled[following % len(shuffled)] if lent else None
                self._sources[key] = self.fit_source(self.majority, generation_rows, f"set {label} {number}", lenders)
            blocks.append(Block(self._sources[key], generation_rows if max_blocks else shuffled[size + lent :]))
        return blocks

    def fit_source(self, label: int, positions: Tensor, purpose: str, lenders: Tensor | None = None) -> Source:
        """Fit a copy of the generator on the rows at `positions`, which belong to class `label`.

        One that borrows gets the rows at `lenders`; by default, a sample of the majority outside `positions`.
        """
        generator, synthesis = make_generator(self.prototype), self.synthesis
        subject = "The generation set" if label == self.majority else f"Class {str(self.classes[label])!r}"
        generator.check_size(len(positions), subject)
        generator.warns = False
        seed, others = derive_seed(self.seed, purpose), None
        if generator.borrows:
            others = self._lent_rows(self._lenders(positions, seed) if lenders is None else lenders, seed)
        elif generator.needs_others:
            others = self.rows.take(torch.cat(self.members[:label] + self.members[label + 1 :]).sort().values)
        weighted = {} if self.weights is None else {"weights": self.weights[positions.cpu()]}
        generator.fit(self.rows.take(positions), others=others, seed=seed, remember=synthesis.remember, **weighted)
        centroid = self._centroid(label) if synthesis.rho != 1 or synthesis.one_hot_groups else None
        return Source(generator, centroid, synthesis.rho, synthesis.one_hot_groups, seed)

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
            members, sums, start = self.members[label], [], 0
            for chunk in map(where_supported, self.rows.select(members).chunks()):
                if self.weights is not None:
                    weights = self.weights[members[start : start + len(chunk)].cpu()].to(chunk.device)
                    chunk = chunk * weights.view(-1, *[1] * (chunk.ndim - 1))
                sums.append(chunk.sum(0, dtype=torch.float64))
                start += len(chunk)
            centroid = torch.stack(sums).sum(0) / self.masses[label]
            self._centroids[label] = centroid.to(self.rows.dtype).to(self.rows.device)
        return self._centroids[label]
