"""Exact nearest neighbours, on the rows' own device and in bounded memory."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bclightning.generators.devices import has_values, where_supported
from bclightning.rows import empty_rows

_BLOCK_VALUES = 1 << 22
_FOLD = 32
_FLOAT32_ERROR = 2e-6
_TILE = 512
_MOST_MINIMA = 1 << 25
_MOST_UNCLEAR = 0.25


def nearest_neighbours(rows: Tensor, k: int, queries: int | None = None) -> Tensor:
    """Positions of the k nearest other rows (Euclidean), for each of the first `queries` rows (default: all).

    The search runs in float32. A row whose k-th and next neighbour lie within rounding error of each other
    is searched again in float64.
    """
    asked = torch.arange(len(rows) if queries is None else queries, device=rows.device)
    centred = (rows - rows.mean(0)).float()
    norms = centred.square().sum(1)
    wanted = min(k + 1, len(rows) - 1)
    halved = _search_by_halves(centred, norms, wanted) if queries is None and rows.is_cpu else None
    distances, found = halved or _search(centred, norms, asked, wanted)
    if found.shape[1] > k and has_values(rows):
        unsure = _too_close(distances, norms[asked])[:, k - 1].nonzero()[:, 0]
        if len(unsure):
            precise = where_supported(rows).to(torch.float64, copy=True)
            precise -= precise.mean(0)
            again = _search(precise, precise.square().sum(1), unsure.to(precise.device), k)
            found[unsure, :k] = again[1].to(rows.device)
    return found[:, :k].contiguous()


def _too_close(distances: Tensor, norms: Tensor) -> Tensor:
    """For each neighbour but the last, whether rounding may have put it before the next one."""
    return ~(distances.diff(dim=1) > _FLOAT32_ERROR * (3 * norms[:, None] + 2 * distances[:, -1:]))


def _search(rows: Tensor, norms: Tensor, asked: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Squared distances and positions, nearest first."""
    padding = -len(rows) % _FOLD
    targets = torch.cat([rows, rows.new_zeros(padding, rows.shape[1])]).T
    offsets = torch.cat([norms, norms.new_full((padding,), torch.inf)])
    block = min(len(asked), max(64, _BLOCK_VALUES // len(offsets)))
    buffer = rows.new_empty(block, len(offsets))
    distances = []
    found = []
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


def _search_by_halves(rows: Tensor, norms: Tensor, k: int) -> tuple[Tensor, Tensor] | None:
    """`_search` for all rows, with each distance computed for one of its two rows only. `None` where that does not pay.

    It rounds differently, so it leaves rows with nearly equal distances to `_search`, and the two agree.
    """
    count, features = rows.shape
    width = max(64, 1 << (count**2 // _MOST_MINIMA).bit_length())
    if features >= 16 and count >= 32 * k and count**2 <= 4 * _BLOCK_VALUES:
        distances, found = _mirrored(rows, norms, k)
    elif count >= 16 * k * width and width <= _TILE:
        probe = torch.arange(0, count, count // 64)  # rows with many ties would be searched twice
        if _too_close(_search(rows, norms, probe, k)[0], norms[probe]).any(1).float().mean() > _MOST_UNCLEAR:
            return None
        distances, found = _binned(rows, norms, k, width)
    else:
        return None
    unclear = _too_close(distances, norms).any(1).nonzero()[:, 0]
    if len(unclear) > _MOST_UNCLEAR * count:
        return None
    if len(unclear):
        distances[unclear], found[unclear] = _search(rows, norms, unclear, k)
    return distances, found


def _mirrored(rows: Tensor, norms: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Few rows: NumPy computes one triangle of a matrix's product with its own transpose, and copies the other."""
    products = torch.from_numpy(rows.numpy() @ rows.numpy().T)
    values, found = _take_least(torch.add(norms, products, alpha=-2, out=products).fill_diagonal_(torch.inf), k)
    return values + norms[:, None], found


def _binned(rows: Tensor, norms: Tensor, k: int, width: int) -> tuple[Tensor, Tensor]:
    """Many rows: find each one's k nearest bins of `width` consecutive rows, then search only those."""
    count = len(rows)
    ones = rows.new_ones(len(rows), 1)
    padding = (0, 0, 0, -count % _TILE)
    # left @ right.T is the squared distance, and huge for padding.
    left = functional.pad(torch.cat([rows, norms[:, None], ones], 1), padding)
    right = functional.pad(torch.cat([-2 * rows, ones, norms[:, None]], 1), padding)
    left[count:, -2] = right[count:, -1] = torch.finfo(rows.dtype).max
    left[count:, -1] = right[count:, -2] = 1
    bins = _take_least(_bin_minima(left, right, width)[:count], k)[1]
    targets = right.split(width)
    distances = []
    found = []
    for part in torch.arange(count).split(max(1, 2 * _BLOCK_VALUES // (k * width))):
        chosen, order = bins[part].flatten().sort()
        askers = part[order // k]
        sizes = chosen.bincount(minlength=len(targets)).tolist()
        scores = empty_rows(len(order), rows.new_empty(0, width))
        for asking, target, out in zip(askers.split(sizes), targets, scores.split(sizes), strict=True):
            torch.mm(left.index_select(0, asking), target.T, out=out)
        own = (askers // width == chosen).nonzero()[:, 0]
        scores[own, askers[own] % width] = torch.inf
        places = torch.empty_like(order).scatter_(0, order, torch.arange(len(order)))
        scores = torch.index_select(scores, 0, places, out=empty_rows(len(order), scores))
        values, picks = _take_least(scores.view(len(part), -1), k)
        distances.append(values)
        found.append(bins[part].gather(1, picks // width) * width + picks % width)
    return torch.cat(distances), torch.cat(found)


def _bin_minima(left: Tensor, right: Tensor, width: int) -> Tensor:
    """(rows, bins): each row's least distance to another row in each bin. A tile stays in the processor's cache."""
    tiles = len(left) // _TILE
    bins = _TILE // width
    minima = empty_rows(tiles, left.new_empty(0, _TILE, tiles * bins))
    tile = left.new_empty(_TILE, _TILE)
    targets = [part.T for part in right.split(_TILE)]
    across = tile.view(_TILE, bins, width)
    down = tile.view(bins, width, _TILE)
    for i, part in enumerate(left.split(_TILE)):
        for j in range(i, tiles):
            torch.mm(part, targets[j], out=tile)
            if i == j:
                tile.fill_diagonal_(torch.inf)
            minima[i, :, j * bins : (j + 1) * bins] = across.amin(2)
            minima[j, :, i * bins : (i + 1) * bins] = down.amin(1).T
    return minima.flatten(0, 1)


def _take_least(scores: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """`topk` that spoils `scores`. For a small k, k passes of NumPy's vectorised `argmin` are several times faster."""
    values = scores.new_empty(len(scores), k)
    found = torch.empty(len(scores), k, dtype=torch.long)
    for parts in zip(*(whole.split(256) for whole in (scores, values, found)), strict=True):
        block, least, positions = (part.numpy() for part in parts)
        every = np.arange(len(block))
        for rank in range(k):
            positions[:, rank] = best = block.argmin(1)
            least[:, rank] = block[every, best]
            block[every, best] = np.inf
    return values, found
