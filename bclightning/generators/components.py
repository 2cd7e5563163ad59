"""Principal components of standardised rows: coordinates in which units and correlations no longer matter."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from bclightning.generators.base import spread


class Components(NamedTuple):
    """rows = mean + scores @ loadings, with the components in falling order of variance."""

    mean: Tensor
    scores: Tensor
    """(rows, components): uncorrelated, with mean 0 and variance 1."""
    loadings: Tensor
    """(components, features)."""
    deviations: Tensor
    """The standard deviation of the standardised rows along each component."""


def principal_components(rows: Tensor) -> Components:
    """Components without variance are left out, except that there is always one."""
    shifted = rows - rows[0]  # exact in a constant column, however large its value
    offset, scale = shifted.mean(0), spread(shifted)
    left, values, right = torch.linalg.svd((shifted - offset) / scale.where(scale > 0, 1), full_matrices=False)
    kept = max(1, int((values > 100 * torch.finfo(rows.dtype).eps * values[0]).sum()))
    root = math.sqrt(max(len(rows) - 1, 1))
    deviations = values[:kept] / root
    return Components(rows[0] + offset, left[:, :kept] * root, deviations[:, None] * right[:kept] * scale, deviations)
