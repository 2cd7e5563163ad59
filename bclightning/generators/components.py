"""Principal components of standardised rows: coordinates in which units and correlations no longer matter."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from bclightning.generators.base import spread
from bclightning.generators.devices import where_supported
from bclightning.generators.weights import centre, covariance_shares


class Components(NamedTuple):
    """rows = mean + scores @ loadings, with the components in falling order of variance."""

    mean: Tensor
    scores: Tensor
    """(rows, components): uncorrelated, with mean 0 and variance 1."""
    loadings: Tensor
    """(components, features)."""
    deviations: Tensor
    """The standard deviation of the standardised rows along each component."""


def _svd(rows: Tensor) -> list[Tensor]:
    try:
        return list(torch.linalg.svd(rows, False))
    except torch.linalg.LinAlgError:  # in float32, LAPACK can fail where many singular values are alike
        return [part.to(rows.dtype) for part in torch.linalg.svd(rows.double(), False)]


def principal_components(rows: Tensor, shares: Tensor | None = None) -> Components:
    """Components without variance are left out, except that there is always one."""
    shifted = rows - rows[0]  # exact in a constant column, however large its value
    offset = centre(shifted, shares)
    scale = spread(shifted, shares)
    standard = (shifted - offset) / scale.where(scale > 0, 1)
    scaled = standard if shares is None else standard * covariance_shares(shares).sqrt()[:, None]
    left, values, right = (part.to(rows.device) for part in _svd(where_supported(scaled)))
    kept = max(1, int((values > 100 * torch.finfo(rows.dtype).eps * values[0]).sum()))
    if shares is None:
        root = math.sqrt(max(len(rows) - 1, 1))
        deviations = values[:kept] / root
        scores = left[:, :kept] * root
    else:
        deviations = values[:kept]
        scores = standard @ right[:kept].T / deviations.where(deviations > 0, 1)
    return Components(rows[0] + offset, scores, deviations[:, None] * right[:kept] * scale, deviations)
