"""Full-batch minimisation of the objective for linear models."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from bclightning.estimator.paths import WIDE, Shape
from bclightning.objective import Objective, class_logits, log_odds_against
from bclightning.synthesis.batches import Batch

MAX_STEPS = 100
SHAPE_STEPS = 30
NEWTON_FEATURES = 2000
"""Above this many features, or with more than two classes, the Hessian is too large and L-BFGS estimates it."""


class Solution(NamedTuple):
    coefficients: Tensor
    """(features + 1, outputs) in float64; the last row is the intercept."""
    runaway: bool = False


def linear_logits(rows: Tensor, coefficients: Tensor) -> Tensor:
    coefficients = coefficients.to(rows.dtype)
    return torch.addmm(coefficients[-1], rows, coefficients[:-1])


def leading(batch: Batch, groups: int) -> Batch:
    """The first groups of a batch."""
    rows = sum(batch.sizes[:groups])
    shares = None if batch.shares is None else batch.shares[:rows]
    return Batch(batch.inputs[:rows], batch.labels[:rows], batch.sizes[:groups], shares)


def minimise(
    batch: Batch,
    objective: Objective,
    l2: float,
    start: Tensor,
    visit: Callable[[Tensor], None] = lambda _: None,
    shape: Shape | None = None,
    precise: bool = True,
) -> Solution:
    """Minimise objective + l2/2 |w|² from `start`, with a free intercept.

    The objective is not convex once Δ̂₀ is in it, so steps are damped, and the result is the local minimum that
    `start` leads to. A negative objective has no meaning and usually no minimum: the search stops there as a runaway.
    `visit` sees each iterate before that. With wide rows, `shape` stands in for the Hessian in the first steps.
    Unless it is to be `precise`, a wide or many-class search ends at gains that no held-out row would show.
    """
    batch, wide = leading(batch, objective.groups), len(start) > WIDE + 1
    if start.shape[1] == 1 and len(start) <= NEWTON_FEATURES:
        return _Newton(batch, objective, l2, shape if wide and l2 else None, precise or not wide).run(
            start[:, 0], visit
        )
    return _quasi_newton(batch, objective, l2, start, visit, 1e-7 if precise else 1e-4)


class _Newton:
    """Damped Newton steps for one logit.

    On large problems the Hessian comes from a sample of rows and serves several steps, with BFGS updates between.
    The gradient is always exact, so the optimum is the same.
    """

    def __init__(self, batch: Batch, objective: Objective, l2: float, shape: Shape | None, precise: bool) -> None:
        rows, labels, sizes, self.shares = batch
        self.shape = shape
        self.groups, self.sizes, self.objective = list(rows.split(sizes)), sizes, replace(objective, align=False)
        self.signs = [1 - 2 * int(group[0]) for group in labels.split(sizes)]  # log odds against = sign · logit
        for minority, correction, majority in objective.triples if objective.align else ():
            # For a linear model, aligning the logits is reflecting the majority's rows onto the minority's.
            mirror = self.groups[minority].mean(0) + self.groups[majority].mean(0)
            for group in (correction, majority):
                self.groups[group], self.signs[group] = mirror - self.groups[group], self.signs[minority]
        features = rows.shape[1]
        self.penalty = functional.pad(rows.new_full((features,), l2, dtype=torch.float64), (0, 1))
        sample = max(3 * features, min(10_000, 400_000_000 // features**2))  # a row costs features² operations
        self.strides = [max(1, size // sample) for size in sizes]
        sampled = sum(size // stride for size, stride in zip(sizes, self.strides, strict=True))
        self.reuse = (
            1
            if sampled * features**2 < (1e8 if rows.dtype == torch.float64 else 1e7)
            or sampled * features < 10 * len(rows)
            else 6
        )
        self.tolerance = (1e-13 if rows.dtype == torch.float64 else 1e-7) if precise else 1e-5

    def run(self, point: Tensor, visit: Callable[[Tensor], None]) -> Solution:
        odds = self._log_odds(point)
        loss, means = self._loss(odds)
        history: list[tuple[Tensor, Tensor]] = []
        previous = point, point
        for step in range(MAX_STEPS):
            if not 0 <= loss < math.inf:
                return Solution(point[:, None], runaway=True)
            visit(point[:, None])
            weights = self._row_weights(means)
            gradient = self._gradient(odds, weights) + self.penalty * point
            guessed = 0 if self.shape is None else SHAPE_STEPS
            if step == 0 < guessed:
                inverse = self._guess(odds, weights)
            elif step >= guessed and (step - guessed) % self.reuse == 0:
                inverse, history = partial(_solve, _damped_cholesky(self._hessian(odds, weights))), []
            elif (point - previous[0]) @ (gradient - previous[1]) > 0:
                history.append((point - previous[0], gradient - previous[1]))
            direction = -_apply_inverse(inverse, history[-10:], gradient)
            slope = float(gradient @ direction)
            if -slope < self.tolerance:
                break
            before, change, previous = loss + self._ridge(point), self._log_odds(direction), (point, gradient)
            for halvings in range(30):
                size = 0.5**halvings
                trial = torch.add(odds, change, alpha=size)
                loss, means = self._loss(trial)
                gain = before - loss - self._ridge(point + size * direction)
                if gain >= -1e-4 * size * slope or -size * slope < self.tolerance:
                    break
            if not gain > 0:
                break
            point, odds = point + size * direction, trial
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
        solve, bend = self.shape.solve, torch.tensor(max(float(curvature), 1e-9))
        return lambda vector: solve(vector.float(), bend, self.penalty[0].float()).double()

    def _log_odds(self, point: Tensor) -> Tensor:
        point = point.to(self.groups[0].dtype)
        weights, intercept = point[:-1], point[-1]
        pairs = zip(self.groups, self.signs, strict=True)
        return torch.cat([torch.addmv(intercept, rows, weights, beta=sign, alpha=sign) for rows, sign in pairs])

    def _ridge(self, point: Tensor) -> float:
        return float(self.penalty @ point.square()) / 2

    def _loss(self, odds: Tensor) -> tuple[float, list[float]]:
        means = [float(mean) for mean in self.objective.mean_losses(odds, self.sizes, self.shares)]
        return self.objective(means), means

    def _derivatives(self, odds: Tensor, group: int, second: bool) -> Tensor:
        """The first or second derivative of a group's losses in their odds."""
        p, cap = odds.sigmoid(), self.objective.loss_cap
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
            if stride > 1:
                rows, curvature = _importance_sample(rows, curvature, len(rows) // stride)
            scaled = rows * curvature[:, None]
            cross = scaled.sum(0)
            hessian[:-1, :-1] += scaled.T @ rows
            hessian[-1, :-1] += cross
            hessian[:-1, -1] += cross
            hessian[-1, -1] += curvature.sum()
        return hessian


def _importance_sample(rows: Tensor, curvature: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Rows at even steps of cumulative curvature: those near the boundary carry the Hessian."""
    cumulative = curvature.abs().cumsum(0, dtype=torch.float64)
    share = cumulative[-1] / count
    picks = torch.searchsorted(cumulative, (torch.arange(count, device=rows.device) + 0.5) * share)
    picks = picks.clamp(max=len(rows) - 1)
    return rows[picks], curvature[picks].sign() * share


def _damped_cholesky(hessian: Tensor) -> Tensor:
    """Factor the Hessian, plus the least multiple of the identity (by powers of ten) that makes it positive."""
    identity = torch.eye(len(hessian), dtype=hessian.dtype, device=hessian.device)
    scale = max(float(hessian.diagonal().abs().max()), 1e-12)
    for power in range(-10, 5):
        factor, failed = torch.linalg.cholesky_ex(hessian + scale * 10.0**power * identity)
        if not failed:
            return factor
    return identity


def _solve(factor: Tensor, vector: Tensor) -> Tensor:
    return torch.cholesky_solve(vector[:, None], factor)[:, 0]


def _apply_inverse(inverse: Callable[[Tensor], Tensor], history: list[tuple[Tensor, Tensor]], vector: Tensor) -> Tensor:
    """H⁻¹ vector, for a first `inverse` after the BFGS updates of the (step, gradient change) pairs."""
    if not history:
        return inverse(vector)
    step, change = history[-1]
    along = step @ vector / (step @ change)
    result = _apply_inverse(inverse, history[:-1], vector - along * change)
    return result + (along - change @ result / (step @ change)) * step


@torch.enable_grad()
def _quasi_newton(
    batch: Batch, objective: Objective, l2: float, start: Tensor, visit: Callable[[Tensor], None], tolerance: float
) -> Solution:
    point = start.clone(memory_format=torch.contiguous_format).requires_grad_()
    optimizer = torch.optim.LBFGS([point], max_iter=10, history_size=20, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        odds = log_odds_against(class_logits(linear_logits(batch.inputs, point)), batch.labels)
        return objective(objective.mean_losses(odds.double(), batch.sizes, batch.shares))

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss() + l2 / 2 * point[:-1].square().sum()
        value.backward()
        return value.detach()

    before = math.inf
    for _ in range(MAX_STEPS):
        visit(point.detach().clone())
        value = float(optimizer.step(closure))
        if not 0 <= loss().item() < math.inf:
            return Solution(point.detach(), runaway=True)
        if before - value < tolerance:
            break
        before = value
    return Solution(point.detach())
