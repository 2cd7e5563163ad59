"""Quasi-Newton steps on the objective of a linear model with a logit for each of several classes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bclightning.estimator.newton import MEMORY, REUSE, Solution, apply_inverse, damped_inverse, importance_sample
from bclightning.estimator.paths import Shape
from bclightning.objective import Objective, soft_cap
from bclightning.synthesis.batches import Batch

MOST_STEPS = 300
MOST_PRECISE_STEPS = 1000
HESSIAN_COEFFICIENTS = 512
"""With more coefficients, a Hessian costs more than it saves, and a `Shape` stands in for it."""
HESSIAN_ROWS = 2000


class _Evaluation(NamedTuple):
    """The objective at one point.

    Attributes:
        loss: Without the penalty.
        odds: (rows,) log odds against each row's own class.
        rivals: (classes, rows): how the probability of being wrong is shared among the other classes.
        slopes: (rows,) derivatives of the loss in the odds.
    """

    loss: float
    odds: Tensor
    rivals: Tensor
    slopes: Tensor


class MultinomialNewton:
    """L-BFGS with the exact gradient, steered by the training rows' Hessian, which is renewed every few steps.

    A point is the flattened (classes, features + 1) coefficients. All groups are handled in one pass, so the number
    of operations in a step does not grow with the classes.
    """

    def __init__(self, batch: Batch, objective: Objective, l2: float, shape: Shape | None, precise: bool) -> None:
        rows, labels, sizes, shares = batch
        self.objective = objective
        self.l2 = l2
        self.shape = shape
        self.precise = precise
        self.classes = len(objective.real_counts)
        self.rows = functional.pad(rows if precise else rows.float(), (0, 1), value=1)
        self.labels = labels[None]
        self.sizes = np.array(sizes)
        self.starts = self.sizes.cumsum() - self.sizes
        self.core = sum(sizes[: objective.core_groups])
        self.shares = self._by_row(1 / self.sizes) if shares is None else shares.to(self.rows.dtype)
        self.penalty = functional.pad(torch.full((self.classes, rows.shape[1]), l2).double(), (0, 1)).flatten()

    def run(self, start: Tensor, visit: Callable[[Tensor], None]) -> Solution:
        """`start`, what `visit` sees and the result are (features + 1, classes)."""
        point = self._centred(start.T.flatten())
        here = self._evaluate(point)
        history: list[tuple[Tensor, Tensor]] = []
        last_point = last_gradient = point
        for step in range(MOST_PRECISE_STEPS if self.precise else MOST_STEPS):
            if not 0 <= here.loss < math.inf:
                return Solution(self._matrix(point).T, runaway=True)
            visit(self._matrix(point).T)
            gradient = self._gradient(here) + self.penalty * point
            if step and (point - last_point) @ (gradient - last_gradient) > 0:
                history.append((point - last_point, gradient - last_gradient))
            if step % REUSE == 0:
                inverse = self._inverse(here)
                history = [] if len(point) <= HESSIAN_COEFFICIENTS else history[-MEMORY:]
            direction = self._centred(-apply_inverse(inverse, history[-MEMORY:], gradient))
            promise = -float(gradient @ direction)
            before = here.loss + self._ridge(point)
            tolerance = self._tolerance(before)
            if not promise > tolerance:
                break
            last_point = point
            last_gradient = gradient
            for shortenings in range(20):
                size = 0.3**shortenings
                trial = point + size * direction
                here = self._evaluate(trial)
                gain = before - here.loss - self._ridge(trial)
                if gain >= 1e-4 * size * promise or size * promise < tolerance:
                    break
            if not gain > 0:
                break
            point = trial
            if gain < tolerance and here.loss >= 0:
                break
        return Solution(self._matrix(point).T)

    def _tolerance(self, value: float) -> float:
        if not self.precise:
            return 3e-5 * value + 1e-8
        return 1e-12 if self.rows.dtype == torch.float64 else 1e-7

    def _evaluate(self, point: Tensor) -> _Evaluation:
        """`Objective.mean_losses` of all groups at once, with its derivatives."""
        objective = self.objective
        odds, rivals = self._odds(point)
        aligned = odds
        aligns = objective.align and bool(objective.triples)
        if aligns:
            minority, correction, majority = np.array(objective.triples).T
            centres = self._sums(odds * self.shares)
            shifts = np.zeros(len(self.sizes))
            shifts[correction] = shifts[majority] = centres[minority] - centres[majority]
            aligned = odds + self._by_row(shifts)
        losses = functional.softplus(aligned.clamp(min=-40), threshold=40)
        slopes = aligned.clamp(min=-40).sigmoid_()
        if objective.loss_cap is not None:
            losses[self.core :] = soft_cap(losses[self.core :], objective.loss_cap)
            slopes[self.core :] *= 1 - (losses[self.core :] / objective.loss_cap).square()
        means = self._sums(losses * self.shares)
        weights = np.array(objective.coefficients(means.tolist()))
        slopes *= self._by_row(weights) * self.shares
        if aligns:
            totals = self._sums(slopes)
            pulls = np.zeros(len(self.sizes))
            pulls[minority] = totals[correction] + totals[majority]
            pulls[majority] = -pulls[minority]
            slopes += self._by_row(pulls) * self.shares
        return _Evaluation(float(weights @ means), odds, rivals, slopes)

    def _odds(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The floor keeps float32 away from denormal numbers, which are slow."""
        logits = self._matrix(point).to(self.rows.dtype) @ self.rows.T
        own = logits.gather(0, self.labels)[0]
        top = logits.scatter_(0, self.labels, -math.inf).amax(0)
        rivals = logits.sub_(top).clamp_(min=-30).exp_()
        total = rivals.sum(0)
        return top + total.log() - own, rivals.div_(total)

    def _gradient(self, here: _Evaluation) -> Tensor:
        slopes = (here.rivals * here.slopes).scatter_(0, self.labels, -here.slopes[None])
        return (slopes @ self.rows).double().flatten()

    def _inverse(self, here: _Evaluation) -> Callable[[Tensor], Tensor]:
        """Of the Hessian without Δ̂₀, which is convex. It comes from a sample of the rows that carry it."""
        rows = self.rows[: self.core]
        weights = self._by_row(np.abs(self.objective.coefficients([0.0] * len(self.sizes)))) * self.shares
        wrong = here.odds.clamp(-30, 30).sigmoid_()
        lengths = rows.square().sum(1)
        masses = (weights * wrong)[: self.core] * lengths
        picks, share = importance_sample(masses, HESSIAN_ROWS)
        picks, repeats = picks.unique_consecutive(return_counts=True)
        rows = rows[picks]
        weights = repeats * share.to(rows.dtype) / (wrong[picks] * lengths[picks])
        p = (here.rivals[:, picks] * wrong[picks]).scatter_(0, self.labels[:, picks], 1 - wrong[None, picks])
        if len(self.penalty) > HESSIAN_COEFFICIENTS:
            return self._inverse_by_shape((p * (1 - p)) @ weights)
        spread = (p.clamp(min=1e-10) * weights.sqrt())[:, None] * rows.T  # (classes, features + 1, rows)
        hessian = -(spread.flatten(0, 1) @ spread.flatten(0, 1).T).double()
        blocks = hessian.view(self.classes, rows.shape[1], self.classes, rows.shape[1])
        # Moving all logits alike changes nothing, so a class's own block is minus the sum of its others.
        own = blocks.diagonal(dim1=0, dim2=2).zero_()
        own -= blocks.sum(2).permute(1, 2, 0)
        return damped_inverse(hessian + (self.penalty + 1e-7 * hessian.diagonal().max()).diag())

    def _inverse_by_shape(self, curvatures: Tensor) -> Callable[[Tensor], Tensor]:
        """As if each class's logit had one curvature on all rows, and the classes did not interact."""
        if self.shape is None:
            shares = self.shares[: self.core]
            self.shape = Shape.of(self.rows[: self.core, :-1].float(), shares / shares.sum())
        solve = self.shape.solve
        bends = curvatures.float().clamp(min=1e-9)[:, None]
        return lambda vector: solve(self._matrix(vector).float(), bends, torch.tensor(self.l2)).double().flatten()

    def _ridge(self, point: Tensor) -> float:
        return float(self.penalty @ point.square()) / 2

    def _matrix(self, point: Tensor) -> Tensor:
        return point.view(self.classes, -1)

    def _centred(self, point: Tensor) -> Tensor:
        """Without what all classes have in common, which adds to the penalty and changes no probability."""
        return (self._matrix(point) - self._matrix(point).mean(0)).flatten()

    def _sums(self, values: Tensor) -> np.ndarray:
        """Of each group's rows."""
        return np.add.reduceat(values.double().numpy(), self.starts)

    def _by_row(self, values: np.ndarray) -> Tensor:
        """Each group's value, for each of its rows."""
        return torch.from_numpy(values.repeat(self.sizes)).to(self.rows.dtype)
