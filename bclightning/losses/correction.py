"""Δ̂₀ from the logits of one batch, as pure functions. `BiasCorrectedCrossEntropy` gives the formula."""

import torch
from torch import Tensor
from torch.nn import functional

SPREAD_WEIGHT = 3.5
"""The weight of the rise from a pair's move. This and the next six constants were set by experiment."""
MARGIN = 0.6
"""A new row's own logit is taken to be lower than a memorised row's by this much of log(n_largest / n)."""
MEMORISED_ROWS = 100
"""A class of this many rows gets half of the correction. Training loss flatters a class of n rows by about 1 / n."""
CLEAR_LEAD = 0.5
"""A row's error is what its own logit lacks to lead all others by this much. So a tie is an error."""
HALVING_ERROR = 0.05
"""The correction is halved where a batch's mean error, in logits, is this large."""
PRIOR_ERROR = 0.3
"""Added to the sum of a batch's errors, since a few rows without an error do not show that all are fitted."""
PURITY_POWER = 2
"""A row with a soft target counts as its likeliest class's probability to this power."""
MOST_MOVES = 16
MOVED_LOGITS = 16_384
"""Each row makes as many moves as keep the batch within this many logits, and at least one."""
ROWS_PER_PAIR = 4
"""How many rows share a drawn pair, which saves computing its move for each."""
LARGEST_MOVE = 40.0
"""The exponential of twice this fits in float32. A larger move is taken for a mask's."""
MASKED_LOGIT = 100.0
"""A label's logit that is this far from 0 was set by a mask, and says nothing of how its class spreads."""
LARGEST_LOGIT = 1e4
_TINY = 1e-12


def class_correction(logits: Tensor, labels: Tensor, purity: Tensor, counts: Tensor) -> Tensor:
    """What each row adds to its logit-adjusted cross-entropy, (rows,).

    Args:
        logits: For balanced classes, (rows, classes).
        labels: Each row's class, (rows,).
        purity: How far the row is of that class alone, (rows,). It is 0 for a row that is ignored.
        counts: The training rows of each class, (classes,).
    """
    shares, margins = _shares_and_margins(counts, counts.max())
    log_probabilities = (logits + counts.log()).log_softmax(1)
    own = labels[:, None]
    losses = -log_probabilities.gather(1, own)[:, 0].where(purity > 0, 0)
    from_margin = _rise_from_margin(losses, margins[labels])
    from_spread = _rise_from_pairs(log_probabilities, labels, purity)

    fixed = logits.detach()
    rival_logits, rivals = fixed.scatter(1, own, -torch.inf).max(1)
    errors = (CLEAR_LEAD + rival_logits - fixed.gather(1, own)[:, 0]).relu().where(purity > 0, 0)
    # An error counts if either of its two classes is rare.
    rarity = shares[labels].maximum(shares[rivals]) / shares.max().clamp(min=_TINY)
    gate = _gate((errors * rarity * purity).sum(), purity.sum())
    return gate * purity * (from_margin + SPREAD_WEIGHT * shares[labels] * from_spread)


def binary_correction(logits: Tensor, labels: Tensor, purity: Tensor, counts: Tensor) -> Tensor:
    """What each entry adds to its logit-adjusted binary cross-entropy, (rows, labels).

    Args:
        logits: For balanced classes, (rows, labels).
        labels: Whether each entry is positive, (rows, labels).
        purity: How far the entry is of that class alone, (rows, labels). It is 0 for an unknown one.
        counts: The negatives and the positives of each label, (labels, 2).
    """
    fewer = counts.amin(1)
    more = counts.amax(1)
    shares, margins = _shares_and_margins(fewer, more)
    positive_is_rare = counts[:, 1] < counts[:, 0]
    rare = labels == positive_is_rare
    for_rare = logits.where(positive_is_rare, -logits).where(purity > 0, 0).clamp(-LARGEST_LOGIT, LARGEST_LOGIT)
    adjusted = for_rare + (fewer / more).log()
    from_margin = _rise_from_margin(functional.softplus(-adjusted), margins)
    variance = _variance(for_rare, purity * ~rare * (for_rare.detach().abs() < MASKED_LOGIT))
    from_spread = _rise_from_normal_move(adjusted.detach(), 2 * variance)

    errors = (CLEAR_LEAD - for_rare.where(rare, -for_rare).detach()).relu()
    weights = purity * shares / shares.max().clamp(min=_TINY)
    gate = _gate((errors * weights).sum(), weights.sum())
    return gate * purity * rare * (from_margin + SPREAD_WEIGHT * shares * from_spread)


def _shares_and_margins(counts: Tensor, largest: Tensor) -> tuple[Tensor, Tensor]:
    """The synthetic part of a class that is filled up to the largest, and its margin. Both fade as the class grows."""
    memorised = MEMORISED_ROWS / (MEMORISED_ROWS + counts)
    ratios = counts / largest
    return memorised * (1 - ratios), -MARGIN * memorised * ratios.log()


def _gate(error_sum: Tensor, rows: Tensor) -> Tensor:
    """Near 1 where the network fits its training rows, and near 0 where it still errs on them.

    Training loss understates the loss of new rows only where the network has memorised. Elsewhere the correction
    would just make it too unsure.
    """
    mean_error = (error_sum + PRIOR_ERROR) / rows
    return 1 / (1 + (mean_error / HALVING_ERROR).square())


def _rise_from_margin(losses: Tensor, margins: Tensor) -> Tensor:
    """By how much each cross-entropy rises if the logit of the row's own class falls by its margin."""
    return (-(-losses).expm1() * margins.expm1()).log1p()


def _rise_from_pairs(log_probabilities: Tensor, labels: Tensor, purity: Tensor) -> Tensor:
    """By how much each cross-entropy rises, on average, if the row moves as one row of a class does to another.

    The gradient flows through the pairs, and not through the row that is moved.
    """
    rows, classes = log_probabilities.shape
    moves_per_row = max(1, min(MOST_MOVES, MOVED_LOGITS // (rows * classes)))
    pairs = rows * moves_per_row // ROWS_PER_PAIR + 1
    drawn, any_pair = _drawn_pairs(labels, purity, pairs)
    # Unlike raw logits, these carry no shift of a whole row, which would change no loss and overflow the exponential.
    first, second = log_probabilities.index_select(0, drawn).chunk(2)
    moves = first - second
    # A class that is masked in one row of the pair does not move.
    moves = moves.where(moves.detach().abs() < LARGEST_MOVE, 0)
    turns = torch.arange(rows * moves_per_row, device=labels.device) % pairs
    probabilities = log_probabilities.detach().softmax(1).nan_to_num_()[:, None]

    def partition_ratio(moves: Tensor) -> Tensor:
        factors = moves.exp().index_select(0, turns).view(rows, moves_per_row, classes)
        return (factors * probabilities).sum(2)

    # With both signs of a move, the terms with the row's label cancel, and the rise of the log partition is left.
    return (partition_ratio(moves) * partition_ratio(-moves)).clamp(min=1).log().mean(1) / 2 * any_pair


def _rise_from_normal_move(logits: Tensor, variance: Tensor) -> Tensor:
    """The same for one logit, where the pairs' moves are summed up by their variance and nothing is drawn.

    The mean over the move is taken by the three-point Gauss-Hermite rule.
    """
    move = (3 * variance).clamp(min=_TINY).sqrt()
    moved = functional.softplus(logits + move) + functional.softplus(logits - move)
    return (moved - 2 * functional.softplus(logits)).clamp(min=0) / 6 * (variance > 0)


def _drawn_pairs(labels: Tensor, purity: Tensor, pairs: int) -> tuple[Tensor, Tensor]:
    """The first rows and then the second rows of random pairs of one class, and whether the batch has a pair at all."""
    rows = len(labels)
    # Neighbours in this order are random pairs of one class, however the batch was sorted.
    shuffle = torch.randperm(rows, device=labels.device)
    first = (labels.where(purity > 0, -1) * rows + shuffle).argsort()
    second = first.roll(1)
    chances = purity[first] * purity[second] * (labels[first] == labels[second]) * (first != second)
    any_pair = chances.any()
    drawn = torch.multinomial(chances + ~any_pair, pairs, replacement=True)
    return torch.cat([first[drawn], second[drawn]]), any_pair


def _variance(values: Tensor, weights: Tensor) -> Tensor:
    """The unbiased weighted variance of each column, or 0 where fewer than two rows have weight."""
    total = weights.sum(0).clamp(min=_TINY)
    mean = (weights * values).sum(0) / total
    freedom = total - weights.square().sum(0) / total
    variance = (weights * (values - mean).square()).sum(0) / freedom.clamp(min=1e-3)
    return variance * (freedom > 1e-3)
