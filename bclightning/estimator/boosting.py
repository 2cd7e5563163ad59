"""`auto`'s boosted member: Newton steps on balanced cross-entropy, each one a symmetric tree."""

import numpy as np
import pandas as pd
import torch
from scipy.special import expit, softmax

from bclightning.estimator.screening import MANY_COLUMNS
from bclightning.estimator.smooth import Member
from bclightning.estimator.symmetric import Cuts, best_levels, root_gains
from bclightning.estimator.trees import floats, growing_parts, targets
from bclightning.estimator.trials import TrialPart, Trials
from bclightning.models.forest import Forest, Tree
from bclightning.scoring.calibration import balanced_shares
from bclightning.seeding import derive_seed

RATE = 0.15
DEPTH = 6
LEAF_RIDGE = 0.7
MOST_ROUNDS = 400
CHECK_ROUNDS = 10
LEAST_GAIN = 5e-4
"""Boosting ends after two checks in turn that gain less than this."""
SPLIT_ROWS = 5000
TREE_CUTS = 320
"""That a tree chooses among."""
LEADING_COLUMNS = 12
"""In a wide table, half of a tree's cuts come from this many columns: those that led in the last survey."""
SURVEY_ROUNDS = 5
SURVEY_CUTS = 8
"""Of a column, on average."""
SPLIT_OUTPUTS = 4
"""With more classes, cuts are judged on random mixtures of their gradients (Iosipoi and Vakhrushev, 2022)."""


class _Booster:
    """A tree's splits come from a sample of the rows with large gradients, and its leaves' values from all rows."""

    def __init__(self, trials: Trials, part: TrialPart, seed: int) -> None:
        problem = trials.problem
        rows, labels, weights = problem.train.select(part.sample(max(30_000, 8 * min(problem.counts))))
        held = [part.held.values] if part.is_fold else []
        self.rows, self.held = floats(rows), floats(torch.cat([*held, trials.whole.held.values]))
        self.fold_rows = sum(map(len, held))
        """How many of the held rows are the fold's. Validation rows follow."""
        self.targets, rarest = targets(labels.numpy(), len(problem.classes)), int(labels.bincount().min())
        shares = balanced_shares(labels.numpy(), None if weights is None else weights.numpy())
        self.weights = (shares * rarest * len(problem.classes))[:, None]
        self.sample = min(max(8 * rarest * (len(problem.classes) - 1), 300), SPLIT_ROWS)
        self.output, self.held_output = (np.zeros((len(x), self.targets.shape[1])) for x in (self.rows, self.held))
        self.rng, self.trees = np.random.default_rng(seed), list[Tree]()
        drawn, chances = self._draw(shares, 4 * SPLIT_ROWS)
        self.cuts = Cuts.of(self.rows[drawn], shares[drawn] / chances, self.rng)
        self.leading = self.surveyed = self.cuts

    def step(self) -> None:
        p = expit(self.output) if self.output.shape[1] == 1 else softmax(self.output, 1)
        slopes, bends = self.weights * (self.targets - p), self.weights * p * (1 - p)
        levels = self._levels(slopes, bends)
        leaves, count = levels.leaves(self.rows), 1 << len(levels.features)
        slope, bend = (np.stack([np.bincount(leaves, x, count) for x in xs.T], 1) for xs in (slopes, bends))
        values = RATE * (slope / (bend + LEAF_RIDGE)).clip(-4, 4)
        self.output += values.take(leaves, 0)
        self.held_output += values.take(levels.leaves(self.held), 0)
        self.trees.append(levels.tree(values))

    def _levels(self, slopes: np.ndarray, bends: np.ndarray) -> Cuts:
        drawn, chances = self._draw(np.abs(slopes).sum(1), self.sample)
        slopes, outputs = slopes[drawn], slopes.shape[1]
        if outputs > SPLIT_OUTPUTS:
            slopes = slopes @ self.rng.normal(0, SPLIT_OUTPUTS**-0.5, (outputs, SPLIT_OUTPUTS))
        # Rows that are fitted already keep some mass, or a leaf of them would look free to move.
        masses = (bends[drawn].sum(1) + self.weights[drawn, 0] / 8) / (1.5 * chances)
        # Noise as large as a useless leaf's gain lets like cuts take turns.
        luck = (np.square(slopes).sum(1) / chances).sum() / max(masses.sum(), 1e-12)
        rows, slopes = self.rows[drawn], slopes / chances[:, None]
        cuts = self._candidates(rows, slopes, masses)
        noise = luck * self.rng.standard_normal((DEPTH, len(cuts.features)))
        return cuts.select(best_levels(cuts.answers(rows), slopes, masses, noise))

    def _candidates(self, rows: np.ndarray, slopes: np.ndarray, masses: np.ndarray) -> Cuts:
        if rows.shape[1] <= MANY_COLUMNS:
            return self.cuts.some(TREE_CUTS, self.rng)
        if len(self.trees) % SURVEY_ROUNDS == 0:
            self.surveyed = self.cuts.some(SURVEY_CUTS * rows.shape[1], self.rng)
            ranked = self.surveyed.features[np.argsort(-root_gains(self.surveyed, rows, slopes, masses), kind="stable")]
            self.leading = self.cuts.select(np.isin(self.cuts.features, pd.unique(ranked)[:LEADING_COLUMNS]))
        halves = (one.some(TREE_CUTS // 2, self.rng) for one in (self.leading, self.surveyed))
        return Cuts(*map(np.concatenate, zip(*halves, strict=True)))

    def _draw(self, sizes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """At most about `count` positions, each as likely as it is large, and the chances that they had."""
        sizes = sizes + 1e-12
        chances = np.minimum(sizes * (count / sizes.sum()), 1)
        drawn = np.flatnonzero(self.rng.random(len(chances)) < chances)
        return drawn, chances[drawn]


def boosted_member(trials: Trials) -> Member:
    """The parts go in step until their held-out loss stops falling. Without the whole, the folds' mean is the model."""
    parts = growing_parts(trials)
    boosters = [_Booster(trials, part, derive_seed(trials.problem.seed, "boost", k)) for k, part in enumerate(parts)]
    final = boosters[-1:] if parts[-1] is trials.whole else boosters
    lowest, best, misses = np.inf, (0, torch.empty(0)), 0
    for rounds in range(CHECK_ROUNDS, MOST_ROUNDS // min(len(final), 3) + 1, CHECK_ROUNDS):
        for booster in boosters * CHECK_ROUNDS:
            booster.step()
        outputs = [one.held_output[: one.fold_rows] for one in boosters]
        outputs.append(np.mean([one.held_output[one.fold_rows :] for one in final], 0))
        output = torch.from_numpy(np.concatenate(outputs))
        loss = trials.loss(output, trials.calibration(output))
        misses = 0 if loss < lowest - LEAST_GAIN else misses + 1
        if not loss >= lowest:
            lowest, best = loss, (rounds, output)
        if misses == 2:
            break
    trees = [tree._replace(values=tree.values / len(final)) for one in final for tree in one.trees[: best[0]]]
    return Member("boosted trees", Forest.of(trees, votes=False), best[1])
