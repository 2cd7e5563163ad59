"""Δ̂₀ from the logits of one batch, as pure functions. `BiasCorrectedCrossEntropy` gives the formula."""

import torch
from torch import Tensor
from torch.nn import functional

SCALE = 2
"""Of the correction where the rare rows are fitted. This and the next three constants were set by experiment."""
MEMORISED_ROWS = 100
"""A class of this many rows gets half of the correction. Training loss flatters a class of n rows by about 1 / n."""
MISFIT_WEIGHT = 40
"""The correction is halved where the rare rows' own errors are one part in this many of it."""
PURITY_POWER = 8
"""A row with a soft target counts as its likeliest class's probability to this power. Mixed rows are no copies."""
MOST_PAIRS = 16
MOVED_LOGITS = 16_384
"""Each row draws as many pairs as keep a batch's moves within this many logits, and at least one."""
LARGEST_MOVE = 40.0
"""The exponential of twice this fits in float32. A larger move is taken for a mask's."""
MASKED_LOGIT = 100.0
"""A label's logit that is this far from 0 was set by a mask, and says nothing of how its class spreads."""
LARGEST_LOGIT = 1e4


def class_correction(logits: Tensor, labels: Tensor, purity: Tensor, counts: Tensor) -> Tensor:
    """What each row adds to its logit-adjusted cross-entropy, (rows,).

    Args:
        logits: For balanced classes, (rows, classes).
        labels: Each row's class, (rows,).
        purity: How far the row is of that class alone, (rows,). It is 0 for a row that is ignored.
        counts: The training rows of each class, (classes,).
    """
    fixed = logits.detach()
    highest = fixed.amax(1)
    probabilities = (fixed + counts.log()).softmax(1).nan_to_num_()
    first, second, any_pair = _drawn_pairs(labels, purity, len(counts))
    # A shift of a whole row changes no loss, and taking it out keeps the exponentials small.
    shifts = highest[first] - highest[second]
    moves = logits.index_select(0, first).sub_(logits.index_select(0, second)).sub_(shifts[:, None])
    # A class that is masked in one row of the pair does not move.
    moves = moves.where(moves.detach().abs() < LARGEST_MOVE, 0)
    moves = moves.view(len(labels), -1, len(counts))
    # With both signs of a move, the terms with the row's label cancel, and the rise of the log partition is left.
    forth = (probabilities[:, None] * moves.exp()).sum(2)
    back = (probabilities[:, None] * (-moves).exp()).sum(2)
    rise = (forth * back).clamp(min=1).log().mean(1) / 2 * any_pair

    own = labels[:, None]
    shares = _shares(counts, counts.max())[labels] * purity
    errors = (highest - fixed.gather(1, own)[:, 0]).where(purity > 0, 0)
    return _where_memorised(rise, shares, probabilities.gather(1, own)[:, 0], errors)


def binary_correction(logits: Tensor, labels: Tensor, purity: Tensor, counts: Tensor) -> Tensor:
    """What each entry adds to its logit-adjusted binary cross-entropy, (rows, labels).

    A label has one logit, so the differences of all pairs of its commoner class are summed up by their variance, and
    nothing is drawn. The mean over a normal move with that variance is taken by the three-point Gauss-Hermite rule.

    Args:
        logits: For balanced classes, (rows, labels).
        labels: Whether each entry is positive, (rows, labels).
        purity: How far the entry is of that class alone, (rows, labels). It is 0 for an unknown one.
        counts: The negatives and the positives of each label, (labels, 2).
    """
    fewer = counts.amin(1)
    more = counts.amax(1)
    positive_is_rare = counts[:, 1] < counts[:, 0]
    rare = labels == positive_is_rare
    for_rare = logits.where(positive_is_rare, -logits).where(purity > 0, 0).clamp(-LARGEST_LOGIT, LARGEST_LOGIT)
    pair_variance = 2 * _variance(for_rare, purity * ~rare * (for_rare.detach().abs() < MASKED_LOGIT))
    move = (3 * pair_variance).clamp(min=1e-12).sqrt()
    adjusted = for_rare.detach() + (fewer / more).log()
    moved = functional.softplus(adjusted + move) + functional.softplus(adjusted - move)
    rise = (moved - 2 * functional.softplus(adjusted)) / 6 * (pair_variance > 0)

    shares = _shares(fewer, more) * purity * rare
    return _where_memorised(rise, shares, adjusted.sigmoid(), (-for_rare.detach()).relu())


def _shares(counts: Tensor, largest: Tensor) -> Tensor:
    """The synthetic part of a class that is filled up to the largest, lessened for a class with many rows."""
    return (1 - counts / largest) * MEMORISED_ROWS / (MEMORISED_ROWS + counts)


def _where_memorised(rise: Tensor, shares: Tensor, fitted: Tensor, errors: Tensor) -> Tensor:
    """Scale down the rise of each row that is not fitted, and of all rows while rare ones are still misclassified.

    Training loss understates the loss of new rows only where the network has memorised. Elsewhere the correction
    would just make it too unsure.
    """
    corrections = SCALE * shares * fitted * rise.clamp(min=0)
    total = corrections.detach().sum()
    misfit = (shares * errors).sum()
    return corrections * (total / (total + MISFIT_WEIGHT * misfit).clamp(min=1e-30))


def _drawn_pairs(labels: Tensor, purity: Tensor, classes: int) -> tuple[Tensor, Tensor, Tensor]:
    """The first and the second rows of equally many pairs for each row, and whether the batch has a pair at all."""
    rows = len(labels)
    # Neighbours in this order are random pairs of one class, however the batch was sorted.
    shuffle = torch.randperm(rows, device=labels.device)
    first = (labels.where(purity > 0, -1) * rows + shuffle).argsort()
    second = first.roll(1)
    chances = purity[first] * purity[second] * (labels[first] == labels[second]) * (first != second)
    any_pair = chances.any()
    pairs = max(1, min(MOST_PAIRS, MOVED_LOGITS // (rows * classes)))
    drawn = torch.multinomial(chances + ~any_pair, rows * pairs, replacement=True)
    return first[drawn], second[drawn], any_pair


def _variance(values: Tensor, weights: Tensor) -> Tensor:
    """The unbiased weighted variance of each column, or 0 where fewer than two rows have weight."""
    total = weights.sum(0).clamp(min=1e-12)
    mean = (weights * values).sum(0) / total
    freedom = total - weights.square().sum(0) / total
    variance = (weights * (values - mean).square()).sum(0) / freedom.clamp(min=1e-3)
    return variance * (freedom > 1e-3)
