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
from bclightning.estimator.trials import Member, TrialPart, Trials
from bclightning.models.forest import Forest, Tree, vote_logits
from bclightning.seeding import derive_seed, make_rng
from bclightning.synthesis.augmentation import Augmentation, Synthesis

MOST_TREES = 180
LEAST_TREES = 40
FOREST_BYTES = 1_500_000
FOREST_WORK = 6_000_000
"""Between those numbers of trees, a forest stops at this size, or at this many rows times features tried."""
TREE_ROWS = 16_000
"""In one tree, at most; each class may fill an equal part."""
MOST_FEATURES = 32
"""Tried at one split."""
RAREST_MULTIPLE = 8
FEWEST_CLASS_ROWS = 50
"""With synthetic rows, a tree samples a class down to that multiple of the rarest class, but not below this."""
POOL_TREES = 4
"""A pool of synthetic rows holds enough for this many trees."""


def growing_parts(trials: Trials) -> list[TrialPart]:
    """Where the folds hold out every row once, their trees together are the model, and no more are grown."""
    complete = sum(len(part.held.labels) for part in trials.folds) == len(trials.problem.train.labels)
    return trials.folds if complete and len(trials.folds) > 2 else trials.parts


def floats(rows: torch.Tensor) -> np.ndarray:
    return rows.float().contiguous().numpy()


def read(tree: Any, values: np.ndarray) -> Tree:
    return Tree(tree.children_left, tree.children_right, tree.feature, tree.threshold, values)


def targets(labels: np.ndarray, classes: int) -> np.ndarray:
    """One-hot rows; with two classes, only the second class's column."""
    return (labels[:, None] == np.arange(int(classes == 2), classes)).astype(float)


class _Grove:
    """One part's share of a forest. Each tree gets its own sample of any large class, and its own synthetic rows.

    Args:
        rows: All training rows.
        columns: Those that a focused forest keeps to; `None` for all.
        synthesis: Of the rows that a borrowing forest adds to the smaller classes; `None` for none.
    """

    def __init__(
        self, part: TrialPart, rows: np.ndarray, columns: np.ndarray | None, synthesis: Synthesis | None, seed: int
    ) -> None:
        problem = part.problem
        plain = columns is None and synthesis is None
        self.part = part
        self.columns = columns
        self.rows = self._view(rows)
        self.rng = np.random.default_rng(seed)
        self.state = np.random.RandomState(seed)
        self.weights = np.ones(len(rows)) if problem.train.weights is None else problem.train.weights.numpy()
        classes = len(problem.classes)
        labels = problem.train.labels[part.kept].numpy()
        self.members = [part.kept.numpy()[labels == c] for c in range(classes)]
        self.class_rows = max(TREE_ROWS // classes, 1)
        self.pools: dict[int, np.ndarray] = {}
        if synthesis is not None:
            rarest = min(map(len, self.members))
            self.class_rows = max(RAREST_MULTIPLE * rarest, FEWEST_CLASS_ROWS)
            self.pools = self._synthetic_pools(part.augmentation(synthesis), seed)
        self.tried = min(math.ceil(self.rows.shape[1] / (3 if plain else 2)), MOST_FEATURES)
        self.leaf_rows = 1 if plain else 2
        self.leaf_bytes = 16 + 4 * (1 if classes == 2 else classes)
        self.trees: list[Any] = []

    def fill(self, groves: int) -> None:
        """Grow this grove's share of a forest of so many `groves`."""
        size = 0
        work = 0
        while (count := len(self.trees) * groves) < MOST_TREES:
            if count >= LEAST_TREES and (size * groves >= FOREST_BYTES or work * groves >= FOREST_WORK):
                return
            tree = self._grow()
            self.trees.append(tree)
            size += tree.n_leaves * self.leaf_bytes
            work += tree.n_node_samples[0] * self.tried

    def votes(self, rows: torch.Tensor) -> np.ndarray:
        values = self._view(floats(rows))
        total = sum(tree.value[:, :, 0].take(tree.apply(values), 0) for tree in self.trees)
        return np.asarray(total) / len(self.trees)

    def stored(self, count: int) -> list[Tree]:
        """For all columns, as a part of `count` trees."""
        trees = [read(tree, tree.value[:, :, 0] / count) for tree in self.trees]
        if self.columns is None:
            return trees
        return [tree._replace(feature=self.columns[tree.feature.clip(0)]) for tree in trees]

    def _synthetic_pools(self, data: Augmentation, seed: int) -> dict[int, np.ndarray]:
        """For each smaller class, the rows that the trees draw from. A tree takes up to two for each real one."""
        rng = make_rng("cpu", seed)
        pools = {}
        for label in data.synthetic_counts:
            per_tree = 2 * min(data.counts[label], self.class_rows // 4)
            pools[label] = self._view(floats(data.minority_source(label).draw(POOL_TREES * per_tree, rng)))
        return pools

    def _grow(self) -> Any:
        classes = len(self.members)
        rows, shares = zip(*map(self._draw, range(classes)), strict=True)
        labels = np.repeat(np.arange(classes), [len(own) for own in rows])
        leaves = max(FOREST_BYTES // LEAST_TREES // self.leaf_bytes, 2 * classes)
        tree = ExtraTreeRegressor(
            max_features=self.tried,
            min_samples_leaf=self.leaf_rows,
            max_leaf_nodes=leaves if len(labels) > 2 * leaves else None,
            random_state=self.state,
        )
        with config_context(skip_parameter_validation=True, assume_finite=True):
            tree.fit(np.concatenate(rows), targets(labels, classes), np.concatenate(shares), check_input=False)
        return tree.tree_

    def _draw(self, label: int) -> tuple[np.ndarray, np.ndarray]:
        """One tree's rows of a class, and their shares of it. A synthetic row weighs as much as an average real one."""
        members = self.members[label]
        if len(members) > self.class_rows:
            members = self.rng.choice(members, self.class_rows, replace=False)
        rows = self.rows[members]
        weights = self.weights[members]
        if label in self.pools:
            pool = self.pools[label]
            synthetic = self.rng.choice(pool, len(pool) // POOL_TREES, replace=False)
            rows = np.concatenate([rows, synthetic])
            weights = np.append(weights, np.full(len(synthetic), weights.mean()))
        return rows, weights / weights.sum()

    def _view(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.columns is None else np.ascontiguousarray(rows[:, self.columns])


def forest_member(trials: Trials, focused: bool = False, synthesis: Synthesis | None = None) -> Member:
    """Extremely randomised trees (Geurts et al., 2006) on balanced classes.

    Args:
        focused: Each part keeps to the columns that lead in its own rows, so held-out rows have no say.
        synthesis: Of rows that are added to the smaller classes, so that the votes for those reach beyond their rows.
    """
    name = "focused trees" if focused else "extra trees"
    if synthesis is not None:
        name = "borrowed trees"
    parts = growing_parts(trials)
    rows = floats(trials.problem.train.values)
    # A lone part is split in four, so that threads can share the work and the result does not depend on their number.
    each = max(1, 4 // len(parts))
    groves: list[_Grove] = []
    for part in parts:
        columns = leading_columns(part) if focused else None
        for _ in range(each):
            groves.append(_Grove(part, rows, columns, synthesis, derive_seed(trials.problem.seed, name, len(groves))))
    _each(lambda grove: grove.fill(len(groves)), groves, len(rows))

    of_folds = [grove for grove in groves if grove.part.is_fold]
    own = _each(lambda grove: grove.votes(grove.part.held.values), of_folds, len(rows))
    votes = [np.mean(own[k * each : (k + 1) * each], 0) for k in range(len(trials.folds))]
    sizes = [len(grove.trees) for grove in groves]
    on_validation = _each(lambda grove: grove.votes(trials.whole.held.values), groves, len(rows))
    votes.append(np.average(on_validation, 0, sizes))
    trees = [tree for grove in groves for tree in grove.stored(sum(sizes))]
    held_out = vote_logits(torch.from_numpy(np.concatenate(votes)))
    return Member(name, Forest.of(trees, votes=True), held_out, synthetic=synthesis is not None)


def _each(work: Callable[[Any], Any], items: list[Any], rows: int) -> list[Any]:
    """scikit-learn lets go of the interpreter inside a tree, so large ones gain from as many threads as torch has."""
    if rows < 2000 or torch.get_num_threads() == 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        return list(pool.map(work, items))
