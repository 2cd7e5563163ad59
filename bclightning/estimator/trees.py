"""`auto`'s forests, grown by scikit-learn and read through the documented arrays of its `Tree`."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from sklearn import config_context
from sklearn.tree import ExtraTreeRegressor

from bclightning.estimator.screening import leading_columns
from bclightning.estimator.smooth import Member
from bclightning.estimator.trials import TrialPart, Trials
from bclightning.models.forest import Forest, Tree, vote_logits
from bclightning.seeding import derive_seed, make_rng
from bclightning.synthesis.augmentation import Synthesis

MOST_TREES = 180
LEAST_TREES = 40
FOREST_BYTES = 1_500_000
FOREST_WORK = 6_000_000
"""Between those numbers of trees, a forest stops at this size, or at this many rows times features tried."""
TREE_ROWS = 8000
"""Of a class, in one tree."""
MOST_FEATURES = 32
"""Tried at one split."""


def growing_parts(trials: Trials) -> list[TrialPart]:
    """Where the folds hold out every row once, their trees together are the model, and no more are grown."""
    complete = sum(len(part.held.labels) for part in trials.folds) == len(trials.problem.train.labels)
    return trials.folds if complete and len(trials.folds) > 2 else trials.parts


def floats(rows: torch.Tensor) -> np.ndarray:
    return rows.float().contiguous().numpy()


def read(tree: Any, values: np.ndarray) -> Tree:
    return Tree(tree.children_left, tree.children_right, tree.feature, tree.threshold, values)


def targets(labels: np.ndarray, classes: int) -> np.ndarray:
    return (labels[:, None] == np.arange(int(classes == 2), classes)).astype(float)


class _Grove:
    """One part's share of a forest. Each tree gets its own sample of any large class, and its own synthetic rows."""

    def __init__(
        self, part: TrialPart, synthesis: Synthesis | None, rows: np.ndarray, columns: np.ndarray | slice, seed: int
    ) -> None:
        problem, self.columns, self.rng = part.problem, columns, np.random.default_rng(seed)
        self.rows = rows = self._view(rows)
        self.part, self.state = part, np.random.RandomState(seed)
        self.weights = np.ones(len(rows)) if problem.train.weights is None else problem.train.weights.numpy()
        kept, labels = part.kept.numpy(), problem.train.labels[part.kept].numpy()
        self.members = [kept[labels == c] for c in range(len(problem.classes))]
        rarest, features = min(map(len, self.members)), rows.shape[1]
        self.most = (
            TREE_ROWS * 2 // len(self.members) if synthesis is None else min(max(8 * rarest, 50), TREE_ROWS // 2)
        )
        self.pools: dict[int, np.ndarray] = {}
        if synthesis is not None:
            data, rng = part.augmentation(synthesis), make_rng("cpu", seed)
            sizes = {c: 8 * min(data.counts[c], self.most // 4) for c in data.synthetic_counts}
            self.pools = {c: self._view(floats(data.minority_source(c).draw(size, rng))) for c, size in sizes.items()}
        plain = synthesis is None and isinstance(columns, slice)
        self.tried, self.least = min(math.ceil(features / (3 if plain else 2)), MOST_FEATURES), 1 if plain else 2
        self.leaf_bytes = 16 + 4 * (1 if len(self.members) == 2 else len(self.members))
        self.held, self.trees, self.work = floats(part.held.values), list[Any](), 0

    def grow(self) -> None:
        rows, weights = [], []
        for c, members in enumerate(self.members):
            own = members if len(members) <= self.most else self.rng.choice(members, self.most, replace=False)
            pool = self.pools.get(c, self.rows[:0])
            made = pool[self.rng.choice(len(pool), len(pool) // 4, replace=False)]
            rows += [self.rows[own], made]
            mass = np.r_[self.weights[own] / self.weights[own].mean(), np.ones(len(made))]
            weights.append(mass / len(mass))
        labels = np.repeat(np.arange(len(weights)), [len(one) for one in weights])
        leaves = max(FOREST_BYTES // LEAST_TREES // self.leaf_bytes, 2 * len(weights))
        tree = ExtraTreeRegressor(
            max_features=self.tried,
            min_samples_leaf=self.least,
            max_leaf_nodes=leaves if len(labels) > 2 * leaves else None,
            random_state=self.state,
        )
        with config_context(skip_parameter_validation=True, assume_finite=True):
            tree.fit(np.concatenate(rows), targets(labels, len(weights)), np.concatenate(weights), check_input=False)
        self.trees.append(tree.tree_)
        self.work += len(labels) * self.tried

    def votes(self, rows: np.ndarray) -> np.ndarray:
        rows = self._view(rows)
        total = sum(tree.value[:, :, 0].take(tree.apply(rows), 0) for tree in self.trees)
        return np.asarray(total) / len(self.trees)

    def stored(self, count: int) -> list[Tree]:
        """For all columns, as a part of `count` trees."""
        names = np.arange(self.part.problem.train.values.shape[1])[self.columns]
        trees = [read(tree, tree.value[:, :, 0] / count) for tree in self.trees]
        return [tree._replace(feature=names[tree.feature.clip(0)]) for tree in trees]

    def _view(self, rows: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(rows[:, self.columns])


def forest_member(trials: Trials, synthesis: Synthesis | None = None, focused: bool = False) -> Member:
    """Extremely randomised trees (Geurts et al., 2006) on balanced classes.

    If they are `focused`, each part keeps to the columns that lead in its own rows, so held-out rows have no say.
    """
    name = "focused trees" if focused else "extra trees" if synthesis is None else "borrowed trees"
    parts = growing_parts(trials)
    rows = floats(trials.problem.train.values)
    # A lone part is split in four, so that threads can share the work and the result does not depend on their number.
    each = max(1, 4 // len(parts))
    views = [(part, leading_columns(part) if focused else slice(None)) for part in parts]
    owners = [view for view in views for _ in range(each)]
    seeds = [derive_seed(trials.problem.seed, name, number) for number in range(len(owners))]
    groves = [_Grove(part, synthesis, rows, columns, seed) for (part, columns), seed in zip(owners, seeds, strict=True)]

    def fill(grove: _Grove) -> None:
        size = 0
        while (count := len(grove.trees) * len(groves)) < MOST_TREES and (
            count < LEAST_TREES or (size * len(groves) < FOREST_BYTES and grove.work * len(groves) < FOREST_WORK)
        ):
            grove.grow()
            size += grove.trees[-1].n_leaves * grove.leaf_bytes

    _each(fill, groves, len(rows))
    own = _each(lambda grove: grove.votes(grove.held), [one for one in groves if one.part.is_fold], len(rows))
    votes = [np.mean(own[k * each : (k + 1) * each], 0) for k in range(len(trials.folds))]
    validation = floats(trials.whole.held.values)
    sizes = [len(grove.trees) for grove in groves]
    votes.append(np.average(_each(lambda grove: grove.votes(validation), groves, len(rows)), 0, sizes))
    trees = [tree for grove in groves for tree in grove.stored(sum(sizes))]
    held_out = vote_logits(torch.from_numpy(np.concatenate(votes)))
    return Member(name, Forest.of(trees, votes=True), held_out, synthetic=synthesis is not None)


def _each(work: Callable[[Any], Any], items: list[Any], rows: int) -> list[Any]:
    """scikit-learn lets go of the interpreter inside a tree, so large ones gain from as many threads as torch has."""
    if rows < 2000 or torch.get_num_threads() == 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        return list(pool.map(work, items))
