"""Full-batch minimisation of the objective for linear models."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from bclightning.batches import Batch
from bclightning.losses import Objective, class_logits, sample_losses

MAX_STEPS = 100
NEWTON_FEATURES = 2000
"""Above this many features, or with more than two classes, the Hessian is too large and L-BFGS estimates it."""


class Solution(NamedTuple):
    coefficients: Tensor
    """(features + 1, outputs) in float64; the last row is the intercept."""
    runaway: bool = False


def linear_logits(rows: Tensor, coefficients: Tensor) -> Tensor:
    coefficients = coefficients.to(rows.dtype)
    return torch.addmm(coefficients[-1], rows, coefficients[:-1])


def minimise(
    batch: Batch, objective: Objective, l2: float, start: Tensor, visit: Callable[[Tensor], None] = lambda _: None
) -> Solution:
    """Minimise objective + l2/2 |w|² from `start`, with a free intercept.

    The objective is not convex once Δ̂₀ is in it, so steps are damped, and the result is the local minimum that
    `start` leads to. A negative objective has no meaning and usually no minimum: the search stops there as a runaway.
    `visit` sees each iterate before that.
    """
    sizes = batch.sizes[: objective.groups]
    rows, labels = batch.inputs[: sum(sizes)], batch.labels[: sum(sizes)]
    if start.shape[1] == 1 and rows.shape[1] <= NEWTON_FEATURES:
        return _Newton(rows, labels, sizes, objective, l2).run(start[:, 0], visit)
    return _quasi_newton(Batch(rows, labels, sizes, sizes), objective, l2, start, visit)


class _Newton:
    """Damped Newton steps for one logit.

    On large problems the Hessian comes from a sample of rows and serves several steps, with BFGS updates between.
    The gradient is always exact, so the optimum is the same.
    """

    def __init__(self, rows: Tensor, labels: Tensor, sizes: tuple[int, ...], objective: Objective, l2: float) -> None:
        self.rows, self.sizes, self.objective = rows, sizes, objective
        self.signs = 1 - 2 * labels.to(rows.dtype)  # loss = softplus(margin), margin = sign · logit
        features = rows.shape[1]
        self.penalty = functional.pad(rows.new_full((features,), l2, dtype=torch.float64), (0, 1))
        self.strides = [max(1, size // max(10_000, 20 * features)) for size in sizes]
        sampled = sum(size // stride for size, stride in zip(sizes, self.strides, strict=True))
        self.reuse = 1 if sampled * features**2 < 1e8 or sampled * features < 10 * len(rows) else 4
        self.tolerance = 1e-13 if rows.dtype == torch.float64 else 1e-8

    def run(self, point: Tensor, visit: Callable[[Tensor], None]) -> Solution:
        margins = self._margins(point)
        loss, means = self._loss(margins)
        history: list[tuple[Tensor, Tensor]] = []
        previous = point, point
        for step in range(MAX_STEPS):
            if not 0 <= loss < math.inf:
                return Solution(point[:, None], runaway=True)
            visit(point[:, None])
            weights = [c / size for c, size in zip(self.objective.coefficients(means), self.sizes, strict=True)]
            gradient = self._gradient(margins, weights) + self.penalty * point
            if step % self.reuse == 0:
                factor, history = _damped_cholesky(self._hessian(margins, weights)), []
            elif (point - previous[0]) @ (gradient - previous[1]) > 0:
                history.append((point - previous[0], gradient - previous[1]))
            direction = -_apply_inverse(factor, history, gradient)
            slope = float(gradient @ direction)
            if -slope < self.tolerance:
                break
            before, change, previous = loss + self._ridge(point), self._margins(direction), (point, gradient)
            for halvings in range(30):
                size = 0.5**halvings
                trial = torch.add(margins, change, alpha=size)
                loss, means = self._loss(trial)
                gain = before - loss - self._ridge(point + size * direction)
                if gain >= -1e-4 * size * slope or -size * slope < self.tolerance:
                    break
            if not gain > 0:
                break
            point, margins = point + size * direction, trial
            if gain < self.tolerance and loss >= 0:
                break
        return Solution(point[:, None])

    def _margins(self, point: Tensor) -> Tensor:
        point = point.to(self.rows.dtype)
        return (self.rows @ point[:-1]).add_(point[-1]).mul_(self.signs)

    def _ridge(self, point: Tensor) -> float:
        return float(self.penalty @ point.square()) / 2

    def _loss(self, margins: Tensor) -> tuple[float, list[float]]:
        sums = self.objective.group_sums(functional.softplus(margins, threshold=40).double(), self.sizes)
        means = [total / size for total, size in zip(sums.tolist(), self.sizes, strict=True)]
        return self.objective(means), means

    def _derivatives(self, margins: Tensor, group: int, second: bool) -> Tensor:
        """The first or second derivative of a group's losses in their margins."""
        p, cap = margins.sigmoid(), self.objective.loss_cap
        plain = p * (1 - p) if second else p
        if cap is None or group < self.objective.core_groups:
            return plain
        level = torch.tanh(functional.softplus(margins) / cap)
        return (1 - level**2) * (plain - 2 / cap * level * p**2 if second else plain)

    def _gradient(self, margins: Tensor, weights: list[float]) -> Tensor:
        parts = [self._derivatives(part, g, False).mul_(weights[g]) for g, part in enumerate(margins.split(self.sizes))]
        slopes = torch.cat(parts).mul_(self.signs)
        # Partial sums keep float32 accurate over millions of rows.
        chunks = zip(slopes.split(1 << 16), self.rows.split(1 << 16), strict=True)
        weight_part = torch.stack([part @ rows for part, rows in chunks]).sum(0, dtype=torch.float64)
        return torch.cat([weight_part, slopes.sum(dtype=torch.float64)[None]])

    def _hessian(self, margins: Tensor, weights: list[float]) -> Tensor:
        hessian = self.penalty.diag()
        groups = zip(self.rows.split(self.sizes), margins.split(self.sizes), self.strides, strict=True)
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


def _apply_inverse(factor: Tensor, history: list[tuple[Tensor, Tensor]], vector: Tensor) -> Tensor:
    """H⁻¹ vector, for the factored Hessian after the BFGS updates of the (step, gradient change) pairs."""
    if not history:
        return torch.cholesky_solve(vector[:, None], factor)[:, 0]
    step, change = history[-1]
    along = step @ vector / (step @ change)
    result = _apply_inverse(factor, history[:-1], vector - along * change)
    return result + (along - change @ result / (step @ change)) * step


@torch.enable_grad()
def _quasi_newton(
    batch: Batch, objective: Objective, l2: float, start: Tensor, visit: Callable[[Tensor], None]
) -> Solution:
    point = start.clone().requires_grad_()
    optimizer = torch.optim.LBFGS([point], max_iter=10, history_size=20, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        losses = sample_losses(class_logits(linear_logits(batch.inputs, point)), batch.labels).double()
        return objective.from_sums(objective.group_sums(losses, batch.sizes), batch.sizes)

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
        if before - value < 1e-7:
            break
        before = value
    return Solution(point.detach())
