"""Whether a few columns of a wide table say far more than the rest, and which. Each is judged alone, by its ranks."""

import math

import numpy as np
from scipy.stats import rankdata

from bclightning.estimator.trials import TrialPart

MANY_COLUMNS = 48
"""With more, columns that are tried at random seldom include the few that matter."""
STANDS_OUT = 2.5
"""The best column's shift over that of the column at the 90th percentile. Noise gives about 2, as do most encoders."""
CLASS_ROWS = 500
FEWEST_LEADING = 3
MOST_LEADING = 16


def few_stand_out(part: TrialPart) -> bool:
    shifts, spreads = _rank_shifts(part)
    return bool(spreads.any() and shifts.max() > STANDS_OUT * np.quantile(shifts[spreads > 0], 0.9))


def leading_columns(part: TrialPart) -> np.ndarray:
    """Those whose z-score is beyond what the best of as many useless columns would reach."""
    shifts, spreads = _rank_shifts(part)
    scores = shifts / np.maximum(spreads, 1e-9)
    count = np.clip((scores > math.sqrt(2 * math.log(len(scores)))).sum(), FEWEST_LEADING, MOST_LEADING)
    return np.argsort(-scores, kind="stable")[:count]


def _rank_shifts(part: TrialPart) -> tuple[np.ndarray, np.ndarray]:
    """Each column's largest rank-sum statistic of a class against the rest, and its standard deviation by chance."""
    rows, labels, _ = part.problem.train.select(part.sample(CLASS_ROWS))
    ranks = rankdata(rows.numpy(), axis=0) - (len(rows) + 1) / 2
    members = (labels[:, None] == labels.unique()).double().numpy()
    sizes = members.sum(0)[:, None]
    shifts = np.abs(members.T @ ranks) / np.sqrt(np.maximum(sizes * (1 - sizes / len(rows)), 1e-9))
    return shifts.max(0), ranks.std(0)
