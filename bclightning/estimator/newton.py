"""Damped Newton steps on the objective of a linear model with one logit, and the pieces that more logits reuse."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from bclightning.estimator.paths import Shape
from bclightning.objective import Objective
from bclightning.synthesis.batches import Batch

MAX_STEPS = 100
SHAPE_STEPS = 30
MEMORY = 10
REUSE = 6
"""A dear Hessian serves this many steps."""


class Solution(NamedTuple):
    """Where a search ended.

    Attributes:
        coefficients: (features + 1, outputs) in float64; the last row is the intercept.
        runaway: Whether the objective turned negative.
    """

    coefficients: Tensor
    runaway: bool = False


class BinaryNewton:
    """Damped Newton steps for one logit.

    On large problems the Hessian comes from a sample of rows and serves several steps, with BFGS updates between.
    The gradient is always exact, so the optimum is the same.
    """

    def __init__(self, batch: Batch, objective: Objective, l2: float, shape: Shape | None, precise: bool) -> None:
        rows, labels, self.sizes, self.shares = batch
        self.shape = shape
        self.objective = replace(objective, align=False)
        self.groups = list(rows.split(self.sizes))
        self.signs = [1 - 2 * int(group[0]) for group in labels.split(self.sizes)]  # log odds against = sign · logit
        if objective.align:
            # For a linear model, aligning the logits is reflecting the majority's rows onto the minority's.
            for minority, correction, majority in objective.triples:
                mirror = self.groups[minority].mean(0) + self.groups[majority].mean(0)
                for group in (correction, majority):
                    self.groups[group] = mirror - self.groups[group]
                    self.signs[group] = self.signs[minority]
        features = rows.shape[1]
        double = rows.dtype == torch.float64
        self.penalty = functional.pad(rows.new_full((features,), l2, dtype=torch.float64), (0, 1))
        sample = max(3 * features, min(10_000, 400_000_000 // features**2))  # a row costs features² operations
        self.strides = [max(1, size // sample) for size in self.sizes]
        sampled = sum(size // stride for size, stride in zip(self.sizes, self.strides, strict=True))
        cheap = sampled * features**2 < (1e8 if double else 1e7) or sampled * features < 10 * len(rows)
        self.reuse = 1 if cheap else REUSE
        self.tolerance = (1e-13 if double else 1e-7) if precise else 1e-5

    def run(self, point: Tensor, visit: Callable[[Tensor], None]) -> Solution:
        odds = self._log_odds(point)
        loss, means = self._loss(odds)
        history: list[tuple[Tensor, Tensor]] = []
        last_point = last_gradient = point
        guessed = 0 if self.shape is None else SHAPE_STEPS
        for step in range(MAX_STEPS):
            if not 0 <= loss < math.inf:
                return Solution(point[:, None], runaway=True)
            visit(point[:, None])
            weights = self._row_weights(means)
            gradient = self._gradient(odds, weights) + self.penalty * point
            if step == 0 and guessed:
                inverse = self._guess(odds, weights)
            elif step >= guessed and (step - guessed) % self.reuse == 0:
                inverse = damped_inverse(self._hessian(odds, weights))
                history = []
            elif (point - last_point) @ (gradient - last_gradient) > 0:
                history.append((point - last_point, gradient - last_gradient))
            direction = -apply_inverse(inverse, history[-MEMORY:], gradient)
            slope = float(gradient @ direction)
            if -slope < self.tolerance:
                break
            last_point = point
            last_gradient = gradient
            before = loss + self._ridge(point)
            change = self._log_odds(direction)
            for halvings in range(30):
                size = 0.5**halvings
                trial = torch.add(odds, change, alpha=size)
                loss, means = self._loss(trial)
                gain = before - loss - self._ridge(point + size * direction)
                if gain >= -1e-4 * size * slope or -size * slope < self.tolerance:
                    break
            if not gain > 0:
                break
            point = point + size * direction
            odds = trial
            if gain < self.tolerance and loss >= 0:
                break
        return Solution(point[:, None])

    def _row_weights(self, means: list[float]) -> list[Any]:
        """For each group, its rows' weight in the objective: one number, or one for each row."""
        shares = [1 / size for size in self.sizes] if self.shares is None else self.shares.split(self.sizes)
        return [weight * share for weight, share in zip(self.objective.coefficients(means), shares, strict=True)]

    def _guess(self, odds: Tensor, weights: list[Any]) -> Callable[[Tensor], Tensor]:
        """The inverse Hessian, if the training rows had the shape and all the same curvature."""
        assert self.shape is not None
        core = odds.split(self.sizes)[: self.objective.core_groups]
        curvature = sum((self._derivatives(part, g, True) * weights[g]).sum() for g, part in enumerate(core))
        solve = self.shape.solve
        bend = torch.tensor(max(float(curvature), 1e-9))
        return lambda vector: solve(vector.float(), bend, self.penalty[0].float()).double()

    def _log_odds(self, point: Tensor) -> Tensor:
        point = point.to(self.groups[0].dtype)
        weights = point[:-1]
        intercept = point[-1]
        pairs = zip(self.groups, self.signs, strict=True)
        return torch.cat([torch.addmv(intercept, rows, weights, beta=sign, alpha=sign) for rows, sign in pairs])

    def _ridge(self, point: Tensor) -> float:
        return float(self.penalty @ point.square()) / 2

    def _loss(self, odds: Tensor) -> tuple[float, list[float]]:
        means = [float(mean) for mean in self.objective.mean_losses(odds, self.sizes, self.shares)]
        return self.objective(means), means

    def _derivatives(self, odds: Tensor, group: int, second: bool) -> Tensor:
        """The first or second derivative of a group's losses in their odds."""
        p = odds.sigmoid()
        cap = self.objective.loss_cap
        plain = p * (1 - p) if second else p
        if cap is None or group < self.objective.core_groups:
            return plain
        level = torch.tanh(functional.softplus(odds) / cap)
        return (1 - level**2) * (plain - 2 / cap * level * p**2 if second else plain)

    def _gradient(self, odds: Tensor, weights: list[Any]) -> Tensor:
        gradient = torch.zeros_like(self.penalty)
        for g, part in enumerate(odds.split(self.sizes)):
            slopes = self._derivatives(part, g, False).mul_(weights[g] * self.signs[g])
            gradient[-1] += slopes.sum()
            # slopes @ rows, as partial sums: they use every core, and keep float32 accurate over millions of rows.
            every = torch.arange(len(part), device=part.device)
            sums = functional.embedding_bag(every, self.groups[g], every[::256], mode="sum", per_sample_weights=slopes)
            gradient[:-1] += sums.sum(0, dtype=torch.float64)
        return gradient

    def _hessian(self, odds: Tensor, weights: list[Any]) -> Tensor:
        hessian = self.penalty.diag()
        groups = zip(self.groups, odds.split(self.sizes), self.strides, strict=True)
        for g, (rows, part, stride) in enumerate(groups):
            curvature = self._derivatives(part, g, True).mul_(weights[g])
            if stride > 1:  # the rows near the boundary carry the Hessian
                picks, share = importance_sample(curvature.abs(), len(rows) // stride)
                rows = rows[picks]
                curvature = curvature[picks].sign() * share
            scaled = rows * curvature[:, None]
            cross = scaled.sum(0)
            hessian[:-1, :-1] += scaled.T @ rows
            hessian[-1, :-1] += cross
            hessian[:-1, -1] += cross
            hessian[-1, -1] += curvature.sum()
        return hessian


def importance_sample(masses: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Positions at `count` even steps of cumulative mass, and the mass that each stands for."""
    cumulative = masses.cumsum(0, dtype=torch.float64)
    share = cumulative[-1] / count
    picks = torch.searchsorted(cumulative, (torch.arange(count, device=masses.device) + 0.5) * share)
    return picks.clamp(max=len(masses) - 1), share


def damped_inverse(hessian: Tensor) -> Callable[[Tensor], Tensor]:
    """Solves with the Hessian, plus the least multiple of the identity (by powers of ten) that makes it positive."""
    identity = torch.eye(len(hessian), dtype=hessian.dtype, device=hessian.device)
    scale = max(float(hessian.diagonal().abs().max()), 1e-12)
    for power in range(-10, 5):
        factor, failed = torch.linalg.cholesky_ex(hessian + scale * 10.0**power * identity)
        if not failed:
            return partial(_solve, factor)
    return partial(_solve, identity)


def _solve(factor: Tensor, vector: Tensor) -> Tensor:
    return torch.cholesky_solve(vector[:, None], factor)[:, 0]


def apply_inverse(inverse: Callable[[Tensor], Tensor], history: list[tuple[Tensor, Tensor]], vector: Tensor) -> Tensor:
    """H⁻¹ vector, for a first `inverse` after the BFGS updates of the (step, gradient change) pairs."""
    if not history:
        return inverse(vector)
    step, change = history[-1]
    along = step @ vector / (step @ change)
    result = apply_inverse(inverse, history[:-1], vector - along * change)
    return result + (along - change @ result / (step @ change)) * step
