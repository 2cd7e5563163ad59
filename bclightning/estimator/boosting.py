"""`auto`'s boosted member: Newton steps on balanced cross-entropy, each one a shallow tree."""

import math

import numpy as np
import torch
from scipy.special import expit, softmax

from bclightning.estimator.smooth import Member
from bclightning.estimator.trees import MOST_FEATURES, floats, grow, growing_parts, read, targets
from bclightning.estimator.trials import Part, Trials
from bclightning.models.forest import Forest, Tree
from bclightning.scoring.calibration import balanced_shares
from bclightning.seeding import derive_seed

RATE = 0.2
MOST_ROUNDS = 400
CHECK_ROUNDS = 10
LEAST_GAIN = 5e-4
"""Boosting ends after two checks in turn that gain less than this."""
SPLIT_ROWS = 5000
GREEDY_FROM = 100
"""With this many rare rows, every second tree is greedy. That finds sharp edges, and with fewer rows it finds noise."""


class _Booster:
    """A tree's splits come from a sample of the rows with large gradients, and its leaves' values from all rows."""

    def __init__(self, trials: Trials, part: Part, seed: int) -> None:
        problem = trials.problem
        rows, labels, weights = problem.train.select(part.sample(max(30_000, 8 * min(problem.counts))))
        held = [part.held.rows] if part.is_fold else []
        self.rows, self.held = floats(rows), floats(torch.cat([*held, trials.whole.held.rows]))
        self.fold_rows = sum(map(len, held))
        """How many of the held rows are the fold's. Validation rows follow."""
        self.targets, rarest = targets(labels.numpy(), len(problem.classes)), int(labels.bincount().min())
        shares = balanced_shares(labels.numpy(), None if weights is None else weights.numpy())
        self.weights = (shares * rarest * len(problem.classes))[:, None]
        self.sample = min(max(4 * rarest * (len(problem.classes) - 1), 150), SPLIT_ROWS)
        self.alternates = rarest >= GREEDY_FROM
        self.depth = 5 if self.sample < 2000 else 6
        self.output, self.held_output = (np.zeros((len(x), self.targets.shape[1])) for x in (self.rows, self.held))
        self.rng, self.state, self.trees = np.random.default_rng(seed), np.random.RandomState(seed), list[Tree]()

    def step(self) -> None:
        p = expit(self.output) if self.output.shape[1] == 1 else softmax(self.output, 1)
        slopes, bends = self.weights * (self.targets - p), self.weights * np.maximum(p * (1 - p), 1e-6)
        sizes = np.abs(slopes).sum(1) + 1e-12
        chances = np.minimum(sizes * (self.sample / sizes.sum()), 1)
        drawn = np.flatnonzero(self.rng.random(len(chances)) < chances)
        mass, greedy = bends[drawn].sum(1), self.alternates and len(self.trees) % 2 == 0
        tree = grow(
            self.rows[drawn],
            (slopes[drawn] / mass[:, None]).clip(-4, 4),
            mass / chances[drawn],
            greedy,
            max_depth=self.depth,
            max_features=min(math.ceil(self.rows.shape[1] / (2 if greedy else 1)), MOST_FEATURES),
            min_samples_leaf=3,
            random_state=self.state,
        )
        leaves = tree.apply(self.rows)
        slope, bend = (np.stack([np.bincount(leaves, x, tree.node_count) for x in xs.T], 1) for xs in (slopes, bends))
        values = RATE * (slope / (bend + 1)).clip(-4, 4)
        self.output += values.take(leaves, 0)
        self.held_output += values.take(tree.apply(self.held), 0)
        self.trees.append(read(tree, values))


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
