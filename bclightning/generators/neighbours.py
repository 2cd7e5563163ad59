"""Exact nearest neighbours, on the rows' own device and in bounded memory."""

import torch
from torch import Tensor

from bclightning.generators.devices import has_values, where_supported

_BLOCK_VALUES = 1 << 22
_FOLD = 32
_FLOAT32_ERROR = 2e-6


def nearest_neighbours(rows: Tensor, k: int, queries: int | None = None) -> Tensor:
    """Positions of the k nearest other rows (Euclidean), for each of the first `queries` rows (default: all).

    The search runs in float32. A row whose k-th and next neighbour lie within rounding error of each other
    is searched again in float64.
    """
    asked = torch.arange(len(rows) if queries is None else queries, device=rows.device)
    centred = (rows - rows.mean(0)).float()
    distances, found = _search(centred, asked, min(k + 1, len(rows) - 1))
    if found.shape[1] > k and has_values(rows):
        error = _FLOAT32_ERROR * (3 * centred[asked].square().sum(1) + 2 * distances[:, k])
        unsure = (~(distances[:, k] - distances[:, k - 1] > error)).nonzero()[:, 0]
        if len(unsure):
            precise = where_supported(rows).double()
            found[unsure, :k] = _search(precise - precise.mean(0), unsure.to(precise.device), k)[1].to(rows.device)
    return found[:, :k].contiguous()


def _search(rows: Tensor, asked: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Squared distances and positions, nearest first."""
    norms = rows.square().sum(1)
    padding = -len(rows) % _FOLD
    targets = torch.cat([rows, rows.new_zeros(padding, rows.shape[1])]).T
    offsets = torch.cat([norms, norms.new_full((padding,), torch.inf)])
    block = min(len(asked), max(64, _BLOCK_VALUES // len(offsets)))
    buffer = rows.new_empty(block, len(offsets))
    distances, found = [], []
    for part in asked.split(block):
        scores = torch.addmm(offsets, rows[part], targets, alpha=-2, out=buffer[: len(part)])
        values, positions = _smallest(scores.scatter_(1, part[:, None], torch.inf), k)
        distances.append(values + norms[part, None])
        found.append(positions)
    return torch.cat(distances), torch.cat(found)


def _smallest(scores: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """`topk`, which is slow on long rows: the k smallest values lie in the k bins with the smallest minima."""
    bins = scores.shape[1] // _FOLD
    if bins < 8 * k:
        return scores.topk(k, largest=False)
    best_bins = scores.view(-1, _FOLD, bins).amin(1).topk(k, largest=False, sorted=False).indices
    candidates = (best_bins[:, None] + bins * torch.arange(_FOLD, device=scores.device)[:, None]).flatten(1)
    values, picks = scores.gather(1, candidates).topk(k, largest=False)
    return values, candidates.gather(1, picks)
