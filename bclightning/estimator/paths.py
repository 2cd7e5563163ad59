"""Many convex logistic fits of the same rows at once, so that penalties and folds share each pass over the rows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from bclightning.seeding import make_rng

MOST_STEPS = 150
MEMORY = 6
TOLERANCE = 3e-5
"""A fit ends when a step promises less than this share of its objective."""
WIDE = 128
"""Above this many features a Hessian costs more than it saves, and a `Shape` has only its main directions."""
DIRECTIONS = 64
SHAPE_ROWS = 2000


def eigen(product: Tensor) -> tuple[Tensor, Tensor]:
    """Of a positive semi-definite matrix. In float32, LAPACK can fail on one from hundreds of rare 0/1 columns."""
    values, vectors = torch.linalg.eigh(product.double())
    return values.clamp(min=0).to(product.dtype), vectors.to(product.dtype)


class Shape(NamedTuple):
    """The main axes of a cloud of rows: a cheap stand-in for the Hessian, whatever the number of features."""

    mean: Tensor
    axes: Tensor
    variances: Tensor
    rest: float
    """The variance taken for any other direction."""

    @classmethod
    def of(cls, rows: Tensor, shares: Tensor) -> "Shape":
        """`shares` are the rows' weights, and sum to 1."""
        if len(rows) > SHAPE_ROWS:
            steps = (torch.arange(SHAPE_ROWS) + 0.5) / SHAPE_ROWS
            picks = torch.searchsorted(shares.cumsum(0, dtype=torch.float64), steps.double()).clamp(max=len(rows) - 1)
            rows = rows[picks]
            shares = rows.new_full((SHAPE_ROWS,), 1 / SHAPE_ROWS)
        mean = shares.to(rows.dtype) @ rows
        spread = (rows - mean) * shares.to(rows.dtype).sqrt()[:, None]
        if rows.shape[1] <= WIDE:
            variances, axes = eigen(spread.T @ spread)
            return cls(mean, axes, variances, math.inf)
        sketch = torch.randn(len(rows), DIRECTIONS, generator=make_rng("cpu", 0), dtype=rows.dtype)
        span = torch.linalg.qr(spread.T @ (spread @ (spread.T @ sketch)))[0]
        inside = spread @ span
        variances, turn = eigen(inside.T @ inside)
        return cls(mean, span @ turn, variances, float(variances[0]) / 2)

    def solve(self, gradient: Tensor, curvature: Tensor, l2: Tensor) -> Tensor:
        """H⁻¹ gradient along the last axis (intercept last), if every row's loss had this `curvature`."""
        slope = gradient[..., :-1] - gradient[..., -1:] * self.mean
        l2 = l2 + 1e-6 * curvature
        rest = 1 / (curvature * self.rest + l2)
        step = (slope @ self.axes * (1 / (curvature * self.variances + l2) - rest)) @ self.axes.T + rest * slope
        return torch.cat([step, gradient[..., -1:] / curvature - (step @ self.mean)[..., None]], -1)


def fit_paths(
    rows: Tensor, labels: Tensor, shares: Tensor, l2: Tensor, classes: int, shape: Shape | None = None
) -> Tensor:
    """Minimise Σ share · cross-entropy + l2/2 |w|² for each fit, by preconditioned L-BFGS in float32.

    Args:
        shares: (fits, rows), each summing to 1. A row that a fit holds out has share 0.
        l2: (fits,).

    Returns:
        (fits, features + 1, outputs) in float64, with the intercept last.
    """
    rows = rows.float()
    shares = shares.float()[:, None]
    l2 = l2.float()[:, None, None]
    shape = shape or Shape.of(rows, shares.mean(0)[0])
    targets = (labels == torch.arange(classes)[:, None]).float()
    priors = (shares[:, 0] @ targets.T).clamp(min=1e-12).log()
    if classes == 2:
        targets = targets[1:]
        priors = priors[:, 1:] - priors[:, :1]
    against = 1 - 2 * targets

    def objective(logits: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
        """Its value, and the probabilities. The floors keep float32 away from denormal numbers, which are slow."""
        if classes == 2:
            losses = functional.softplus((logits * against).clamp_(min=-30))
            p = logits.clamp(-30, 30).sigmoid_()
        else:
            top = logits.amax(1, keepdim=True)
            p = (logits - top).clamp_(min=-30).exp_()
            total = p.sum(1, keepdim=True)
            losses = total.log() + top - logits.gather(1, labels.expand(len(logits), 1, -1))
            p /= total
        return _dot(losses, shares) + l2 / 2 * _dot(point[..., :-1], point[..., :-1]), p

    point = functional.pad(priors[..., None], (rows.shape[1], 0))
    logits = point[..., -1:].expand(-1, -1, len(rows))
    value, p = objective(logits, point)
    result = torch.empty_like(point)
    active = torch.arange(len(point))
    history: list[tuple[Tensor, ...]] = []
    last = None
    for _ in range(MOST_STEPS):
        slopes = (p - targets).mul_(shares)
        gradient = torch.cat([slopes @ rows + l2 * point[..., :-1], slopes.sum(2, keepdim=True)], 2)
        curvature = (p.addcmul_(p, p, value=-1).mul_(shares)).sum(2, keepdim=True).clamp_(min=1e-9)
        if last is not None:
            last_step, last_gradient = last
            change = gradient - last_gradient
            bend = _dot(last_step, change)
            history = [*history[1 - MEMORY :], (last_step, change, torch.where(bend > 1e-20, 1 / bend, 0))]
        direction = -_inverse_times(gradient, history, shape, curvature, l2)
        promise = -_dot(gradient, direction)
        moves = (direction[..., :-1] @ rows.T).add_(direction[..., -1:])
        size = (promise > 0).float()
        for _ in range(20):
            trial = torch.addcmul(point, size, direction)
            trial_logits = torch.addcmul(logits, size, moves)
            reached, p = objective(trial_logits, trial)
            short = ~(reached <= value - 1e-4 * size * promise) & (size * promise > TOLERANCE * value)
            if not short.any():
                break
            size = torch.where(short, size * 0.3, size)
        point = trial
        logits = trial_logits
        value = reached
        last = size * direction, gradient
        result[active] = point
        going = (size * promise > TOLERANCE * value + 1e-8).flatten()
        if not going.any():
            break
        if going.float().mean() <= 0.75:  # the fits that have ended are dropped
            active, shares, l2 = (one[going] for one in (active, shares, l2))
            point, logits, value, p = (one[going] for one in (point, logits, value, p))
            history = [tuple(one[going] for one in pair) for pair in history]
            last = last[0][going], last[1][going]
    return result.double().mT


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((1, 2), keepdim=True)


def _inverse_times(
    vector: Tensor, history: list[tuple[Tensor, ...]], shape: Shape, curvature: Tensor, l2: Tensor
) -> Tensor:
    """L-BFGS's two loops over (step, gradient change, 1 / their product), around the shape's guess."""
    alongs = []
    for step, change, inverse in reversed(history):
        alongs.append(inverse * _dot(step, vector))
        vector = torch.addcmul(vector, alongs[-1], change, value=-1)
    vector = shape.solve(vector, curvature, l2)
    for (step, change, inverse), along in zip(history, reversed(alongs), strict=True):
        vector = torch.addcmul(vector, along - inverse * _dot(change, vector), step)
    return vector
