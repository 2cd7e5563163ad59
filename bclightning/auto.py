"""The method `auto`: a blend of linear models, weighted by their loss on rows that they did not see."""

from dataclasses import replace

import torch

from bclightning.generators import Gaussian, Perturbed
from bclightning.linear import default_l2, row_losses
from bclightning.selection import balanced_mean
from bclightning.tuning import LinearModel, Problem

L2_FACTORS = (100.0, 30.0, 10.0, 3.0, 1.0, 0.3, 0.03)


def blend(problem: Problem, l2: float | None, use_folds: bool = True) -> LinearModel:
    """Average the candidates' coefficients, with weights that fall exponentially in held-out balanced BCE."""
    penalties = [factor * default_l2(problem.counts) for factor in L2_FACTORS] if l2 is None else [l2]
    variants = {
        "weighted": ("weighted", problem),
        "perturbed": ("syn", replace(problem, synthesis=replace(problem.synthesis, generator=Perturbed()))),
        "gaussian": ("syn", replace(problem, synthesis=replace(problem.synthesis, generator=Gaussian(0.3)))),
    }
    folds = list(problem.folds()) if use_folds else []
    names, models, scores = [], [], []
    for name, (method, variant) in variants.items():
        final = variant.fits(method)
        trials = [(variant.fits(method, kept), held_out) for kept, held_out in folds]
        trials += [] if problem.validation is None else [(final, problem.validation)]
        labels = torch.cat([held_out.labels for _, held_out in trials]) if trials else None
        for penalty in penalties:
            names.append(name)
            models.append(final.fit(penalty).coefficients)
            losses = [row_losses(fits.fit(penalty).coefficients, held_out) for fits, held_out in trials]
            scores.append(0.0 if labels is None else balanced_mean(torch.cat(losses), labels).value)
    weights = (-min(problem.counts) * torch.tensor(scores, dtype=torch.float64)).softmax(0)
    shares = {name: sum(w for n, w in zip(names, weights.tolist(), strict=True) if n == name) for name in variants}
    return LinearModel(torch.einsum("m,mij->ij", weights, torch.stack(models)), shares=shares)
