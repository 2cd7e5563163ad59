"""Full-batch minimisation of the objective for linear models."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from bclightning.estimator.multinomial import MultinomialNewton
from bclightning.estimator.newton import MAX_STEPS, BinaryNewton, Solution
from bclightning.estimator.paths import WIDE, Shape
from bclightning.objective import Objective, class_logits, log_odds_against
from bclightning.synthesis.batches import Batch

NEWTON_FEATURES = 2000
"""Above this many features, the Hessian of one logit is too large and L-BFGS estimates it."""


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
    batch = leading(batch, objective.groups)
    if start.shape[1] > 1:
        return MultinomialNewton(batch, objective, l2, shape, precise).run(start, visit)
    if len(start) <= NEWTON_FEATURES:
        wide = len(start) > WIDE + 1
        newton = BinaryNewton(batch, objective, l2, shape if wide and l2 else None, precise or not wide)
        return newton.run(start[:, 0], visit)
    return _quasi_newton(batch, objective, l2, start, visit, 1e-7 if precise else 1e-4)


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
