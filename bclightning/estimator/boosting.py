"""`auto`'s boosted member: Newton steps on balanced cross-entropy, each one a symmetric tree."""

import numpy as np
import pandas as pd
import torch
from scipy.special import expit, softmax

from bclightning.estimator.screening import MANY_COLUMNS
from bclightning.estimator.symmetric import Cuts, best_levels, root_gains
from bclightning.estimator.trees import floats, growing_parts, targets
from bclightning.estimator.trials import Member, TrialPart, Trials
from bclightning.models.forest import Forest
from bclightning.scoring.calibration import balanced_shares
from bclightning.seeding import derive_seed

RATE = 0.22
DEPTH = 6
LEAF_RIDGE = 0.7
MOST_ROUNDS = 280
CHECK_ROUNDS = 7
LEAST_GAIN = 5e-4
"""Boosting ends after two checks in turn that gain less than this."""
CLASS_ROWS = 30_000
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
        classes = len(problem.classes)
        rows, labels, weights = problem.train.select(part.sample(problem.class_rows(CLASS_ROWS, rarest_multiple=8)))
        held = [part.held.values] if part.is_fold else []
        self.rows = floats(rows)
        self.held = floats(torch.cat([*held, trials.whole.held.values]))
        self.fold_rows = sum(map(len, held))
        """How many of the held rows are the fold's. Validation rows follow."""
        rarest = int(labels.bincount().min())
        shares = balanced_shares(labels.numpy(), None if weights is None else weights.numpy())
        self.weights = (shares * rarest * classes).astype(np.float32)
        self.sample = min(max(8 * rarest * (classes - 1), 300), SPLIT_ROWS)
        self.targets = np.ascontiguousarray(targets(labels.numpy(), classes).T, np.float32)
        """(outputs, rows), like the output and its slopes: sums over the classes are then quick."""
        self.output = np.zeros_like(self.targets)
        self.held_output = np.zeros((len(self.held), len(self.targets)))
        self.rng = np.random.default_rng(seed)
        self.trees: list[tuple[Cuts, np.ndarray]] = []
        """Each one's levels, and the values of its leaves."""
        drawn, chances = self._draw(shares, 4 * SPLIT_ROWS)
        self.cuts = Cuts.of(self.rows[drawn], shares[drawn] / chances, self.rng)
        self.leading = self.surveyed = self.cuts

    def step(self) -> None:
        p = expit(self.output) if len(self.output) == 1 else softmax(self.output, 0)
        slopes = self.weights * (self.targets - p)
        bends = self.weights * p * (1 - p)
        levels = self._levels(slopes, bends)
        leaves = levels.leaves(self.rows)
        count = 1 << len(levels.features)
        leaf_slopes = np.stack([np.bincount(leaves, one, count) for one in slopes])
        leaf_bends = np.stack([np.bincount(leaves, one, count) for one in bends])
        values = RATE * (leaf_slopes / (leaf_bends + LEAF_RIDGE)).clip(-4, 4)
        self.output += values.astype(np.float32).take(leaves, 1)
        self.held_output += values.T.take(levels.leaves(self.held), 0)
        self.trees.append((levels, values.T))

    def _levels(self, slopes: np.ndarray, bends: np.ndarray) -> Cuts:
        outputs = len(slopes)
        drawn, chances = self._draw(np.abs(slopes).sum(0), self.sample)
        slopes = slopes.take(drawn, 1).T
        if outputs > SPLIT_OUTPUTS:
            slopes = slopes @ self.rng.normal(0, SPLIT_OUTPUTS**-0.5, (outputs, SPLIT_OUTPUTS))
        # Rows that are fitted already keep some mass, or a leaf of them would look free to move.
        masses = (bends.take(drawn, 1).sum(0) + self.weights[drawn] / 8) / (1.5 * chances)
        # Noise as large as a useless leaf's gain lets like cuts take turns.
        luck = (np.square(slopes).sum(1) / chances).sum() / max(masses.sum(), 1e-12)
        rows = self.rows[drawn]
        slopes = slopes / chances[:, None]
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
        sizes = sizes.astype(np.float64) + 1e-12
        chances = np.minimum(sizes * (count / sizes.sum()), 1)
        drawn = np.flatnonzero(self.rng.random(len(chances)) < chances)
        return drawn, chances[drawn]


def boosted_member(trials: Trials) -> Member:
    """The parts go in step until their held-out loss stops falling. Without the whole, the folds' mean is the model."""
    parts = growing_parts(trials)
    boosters = [_Booster(trials, part, derive_seed(trials.problem.seed, "boost", k)) for k, part in enumerate(parts)]
    final = boosters[-1:] if parts[-1] is trials.whole else boosters
    lowest = np.inf
    best_rounds = 0
    held_out = torch.empty(0)
    misses = 0
    for rounds in range(CHECK_ROUNDS, MOST_ROUNDS // min(len(final), 3) + 1, CHECK_ROUNDS):
        for booster in boosters:
            for _ in range(CHECK_ROUNDS):
                booster.step()
        outputs = [one.held_output[: one.fold_rows] for one in boosters]
        outputs.append(np.mean([one.held_output[one.fold_rows :] for one in final], 0))
        output = torch.from_numpy(np.concatenate(outputs))
        loss = trials.loss(output, trials.calibration(output))
        misses = 0 if loss < lowest - LEAST_GAIN else misses + 1
        if not loss >= lowest:
            lowest = loss
            best_rounds = rounds
            held_out = output
        if misses == 2:
            break
    trees = [levels.tree(values / len(final)) for one in final for levels, values in one.trees[:best_rounds]]
    return Member("boosted trees", Forest.of(trees, votes=False), held_out)
