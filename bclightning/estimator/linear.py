"""Linear fits of one training set, which share their synthetic draws and start from each other."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from bclightning.estimator.multinomial import HESSIAN_COEFFICIENTS
from bclightning.estimator.newton import Solution
from bclightning.estimator.paths import WIDE, Shape, fit_paths
from bclightning.estimator.solver import leading, linear_logits, minimise
from bclightning.methods import method_named
from bclightning.objective import Guards, Objective, class_logits, sample_losses
from bclightning.rows import Labelled
from bclightning.scoring.priors import shift_logits
from bclightning.scoring.selection import balanced_mean
from bclightning.synthesis.augmentation import Augmentation
from bclightning.synthesis.batches import Batch, Batches

DEAR_VALUES = 1_000_000


def default_l2(counts: list[int]) -> float:
    """The penalty to use until validation says otherwise. The rarest class limits what can be learnt."""
    return 0.3 / min(counts)


def judge(coefficients: Tensor, data: Labelled) -> Labelled:
    return Labelled(sample_losses(class_logits(linear_logits(data.values, coefficients)), data.labels), *data[1:])


def is_overgrown(guards: Guards, rows: Tensor, corrected: Tensor, uncorrected: Tensor) -> bool:
    """Whether the `corrected` coefficients break `Guards.max_growth` on these rows."""
    logits = class_logits(linear_logits(rows, corrected))
    return guards.overgrown(logits, class_logits(linear_logits(rows, uncorrected)))


@dataclass
class Uncorrected:
    """Fits at strength 0 by penalty, as trained. `syn`, `bc_paper` and `bc` have the same."""

    rough: dict[float, Tensor] = field(default_factory=dict)
    exact: dict[float, Tensor] = field(default_factory=dict)


class LinearFits:
    """Fits by one method, at any penalty and strength. Coefficients are returned for balanced classes.

    Args:
        known: Uncorrected fits of the same rows, which methods share.
        precise: Solve wide and many-class problems as exactly as others, which takes several times as long.
        shape: Of rows like these, to spare wide problems their Hessian.
    """

    def __init__(
        self,
        data: Augmentation,
        method: str,
        guards: Guards,
        known: Uncorrected | None = None,
        precise: bool = True,
        shape: Shape | None = None,
    ) -> None:
        self.data = data
        self.method = method
        self.guards = guards
        self.known = known or Uncorrected()
        self.precise = precise
        self.shape = shape
        self.features = data.rows.take(torch.arange(1)).shape[1]
        outputs = 1 if len(data.counts) == 2 else len(data.counts)
        self._to_balanced = torch.zeros(self.features + 1, outputs, dtype=torch.float64)
        intercepts = shift_logits(self._to_balanced.new_zeros(1, len(data.counts)), data.class_weights(method))
        self._to_balanced[-1] = intercepts[0, -outputs:]
        self._corrected: dict[tuple[float, float], tuple[Solution, list[Tensor]]] = {}

    @cached_property
    def batch(self) -> Batch:
        return Batches(self.data, self.method, self.guards).batch(0, 0)

    @cached_property
    def core(self) -> Batch:
        """The real and synthetic training rows. A fold may never need the groups of Δ̂₀, which cost more fits."""
        if not method_named(self.method).corrects or "batch" in vars(self):
            return leading(self.batch, self._objective(0.0).groups)
        return Batches(self.data, "syn", self.guards).batch(0, 0)

    @property
    def real(self) -> Labelled:
        rows, labels, _, shares = leading(self.core, len(self.data.counts))
        return Labelled(rows, labels, shares)

    def path(self, penalties: Sequence[float], near: Tensor | None = None) -> Tensor:
        """(penalties, features + 1, outputs) at strength 0, near enough to compare.

        Args:
            near: The path of similar rows, to start from.
        """
        known = self.known.rough
        if self._to_balanced.shape[1] > 1 and self._to_balanced.numel() <= HESSIAN_COEFFICIENTS:
            point = -self._to_balanced
            for k in sorted(range(len(penalties)), key=lambda k: -penalties[k]):
                if penalties[k] not in known:
                    start = point if near is None else near[k] - self._to_balanced
                    found = minimise(self.core, self._objective(0.0), penalties[k], start, precise=False)
                    known[penalties[k]] = found.coefficients
                point = known[penalties[k]]
        elif missing := [l2 for l2 in penalties if l2 not in known]:
            known.update(zip(missing, self._all_at_once(missing), strict=True))
        return torch.stack([known[l2] for l2 in penalties]) + self._to_balanced

    def fit(self, l2: float, strength: float = 0.0, validation: Labelled | None = None) -> Solution:
        """After a runaway, the result is the iterate that `validation` likes best, or else the uncorrected fit."""
        start = self._uncorrected(l2)
        if not (strength and self.data.synthetic_counts):
            return Solution(start + self._to_balanced)
        if (l2, strength) not in self._corrected:
            path = [start]
            guess = self._guess(l2, strength)
            solution = minimise(self.batch, self._objective(strength), l2, guess, path.append, self.shape, self.precise)
            self._corrected[l2, strength] = solution, path
        solution, path = self._corrected[l2, strength]
        if not solution.runaway:
            return Solution(solution.coefficients + self._to_balanced)
        path = [point + self._to_balanced for point in path]
        if validation is not None:
            path.sort(key=lambda point: balanced_mean(*judge(point, validation)).value)
        return Solution(path[0], runaway=True)

    def refine(self, sample: "LinearFits", l2: float, strength: float, validation: Labelled | None) -> Solution:
        """`fit`, started from that of a sample of the same rows. After a runaway it takes the way from strength 0."""
        if strength and self.data.synthetic_counts and not (guess := sample.fit(l2, strength)).runaway:
            start = guess.coefficients - self._to_balanced
            found = minimise(self.batch, self._objective(strength), l2, start, shape=self.shape, precise=self.precise)
            if not found.runaway:
                return Solution(found.coefficients + self._to_balanced)
        if l2 not in self.known.exact:
            self.known.exact[l2] = self._solve(l2, sample._uncorrected(l2))
        return self.fit(l2, strength, validation)

    def overgrown(self, coefficients: Tensor, l2: float) -> bool:
        """Whether a fit at penalty `l2` breaks `Guards.max_growth`, on the real training rows."""
        return is_overgrown(self.guards, self.real.values, coefficients, self._uncorrected(l2))

    def delta0(self, coefficients: Tensor) -> float:
        """Δ̂₀ of a fit, neither capped nor scaled; NaN for a method that does not split the majority."""
        if not (self.data.synthetic_counts and any(self.guards.strengths_for(self.method))):
            return float("nan")
        objective = self._objective(0.0)
        rows, labels, sizes, shares = self.batch
        counts = objective.synthetic_counts
        core = objective.core_groups
        rest = slice(sum(sizes[:core]), None)
        losses = judge(coefficients - self._to_balanced, Labelled(rows[rest], labels[rest])).values
        parts = (losses if shares is None else losses * shares[rest]).split(sizes[core:])
        means = [float(part.mean() if shares is None else part.sum()) for part in parts]
        return sum(count * (means[k] - means[len(counts) + k]) for k, count in enumerate(counts)) / sum(counts)

    def _all_at_once(self, penalties: Sequence[float]) -> Tensor:
        rows, labels, sizes, shares = self.core
        counts = torch.tensor(sizes)
        shares = (1 / counts).repeat_interleave(counts) if shares is None else shares
        weights = torch.tensor(self._objective(0.0).coefficients(())).repeat_interleave(counts)
        shares = (shares * weights).expand(len(penalties), -1)
        return fit_paths(rows, labels, shares, torch.tensor(penalties), len(self.data.counts), self.shape)

    def _objective(self, strength: float) -> Objective:
        return self.data.objective(self.method, strength, self.guards)

    def _guess(self, l2: float, strength: float) -> Tensor:
        """The uncorrected fit; where passes over the rows are dear, moved on as a lower strength has moved it."""
        start = self._uncorrected(l2)
        for (penalty, lower), (solution, _) in self._corrected.items():
            if penalty == l2 and lower < strength and not solution.runaway and self.batch.inputs.numel() > DEAR_VALUES:
                return start + (solution.coefficients - start) * min(strength / lower, 2)
        return start

    def _uncorrected(self, l2: float) -> Tensor:
        known = self.known
        if l2 not in known.exact:
            if self.precise or (self.features <= WIDE and len(self.data.counts) == 2):
                known.exact[l2] = self._solve(l2, known.rough.get(l2, -self._to_balanced))
            else:
                self.path([l2])
                known.exact[l2] = known.rough[l2]
        return known.exact[l2]

    def _solve(self, l2: float, start: Tensor) -> Tensor:
        objective = self._objective(0.0)
        return minimise(self.core, objective, l2, start, shape=self.shape, precise=self.precise).coefficients
