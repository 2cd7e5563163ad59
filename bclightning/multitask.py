"""Related tasks with a rare class each: the subspace that their linear models share, and transfer to a new task."""

import copy
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import TransformerMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils.validation import check_is_fitted

from bclightning.errors import DataWarning, InputError, listing
from bclightning.estimator.classifier import BiasCorrectedClassifier
from bclightning.estimator.frames import TableEstimator
from bclightning.estimator.problem import fold_numbers
from bclightning.objective import class_logits
from bclightning.rows import encode_labels
from bclightning.scoring.metrics import classification_metrics
from bclightning.synthesis.copies import fold_units

__all__ = ["SharedSubspace", "leave_one_task_out"]

_NEGLIGIBLE = 1e-10
"""An eigenvalue below this share of the largest counts as 0."""

_LONGEST = 3.0
"""No task's coefficients count as longer than this many times the median task's."""


class _Task(NamedTuple):
    name: Any
    rows: np.ndarray
    labels: np.ndarray


class SharedSubspace(TransformerMixin, TableEstimator):
    """Fits each task, and keeps the leading singular directions of their coefficients M = (β₁, …, β_K).

    The SVD is taken for features scaled to unit variance within tasks, so that units do not matter. A β over three
    times the median length is shortened to that: one nearly separable task would otherwise decide the rank.

    Args:
        classifier: The linear model of each task, by default `BiasCorrectedClassifier()`.
        rank: The number of directions. "auto" takes the r at which λ_r / λ_{r+1} of M Mᵀ is largest.
        max_rank: The largest r that "auto" considers (d₋). By default half the larger side of M: the last
            eigenvalues of a nearly square matrix are erratic.

    Attributes:
        models_: Each task's own fit, by the task's name.
        components_: (rank, features): the shared directions, as coefficients in the units of X.
        encoder_: The `TableEncoder` that all tasks share, for a DataFrame that holds more than numbers, or None.
        rank_, eigenvalues_: The rank that was used, and the eigenvalues of M Mᵀ that can differ from 0.
    """

    def __init__(self, classifier: Any = None, rank: int | str = "auto", max_rank: int | None = None) -> None:
        self.classifier = classifier
        self.rank = rank
        self.max_rank = max_rank

    def fit(self, X: Any, y: Any, task: Any) -> Self:
        """`task` names the task of each row. A task that lacks one of the two classes is left out, with a warning."""
        self._fit(X, y, task, fewest_tasks=2)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Each row's `rank_` coordinates in the subspace."""
        check_is_fitted(self, "components_")
        return self._read(X) @ self.components_.T

    def transfer(self, X: Any, y: Any) -> Pipeline:
        """A classifier for a new task, which has only `rank_` coefficients and an intercept to learn from its rows."""
        check_is_fitted(self, "components_")
        frozen = FrozenEstimator(copy.copy(self))  # a later refit of `self` must not change the returned model
        return make_pipeline(frozen, self._new_classifier(projected=True)).fit(X, y)

    def _new_classifier(self, projected: bool = False) -> Any:
        """A classifier for encoded rows or, if `projected`, for their coordinates, which have no categories."""
        model = BiasCorrectedClassifier() if self.classifier is None else clone(self.classifier)
        if not isinstance(model, BiasCorrectedClassifier):
            return model
        if projected:
            return model.set_params(one_hot_groups=[])
        if self.encoder_ is not None:
            return model.set_params(one_hot_groups=self.encoder_.one_hot_groups)
        return model

    def _fit(self, X: Any, y: Any, task: Any, fewest_tasks: int) -> list[_Task]:
        for name, value, default in (("rank", self.rank, "auto"), ("max_rank", self.max_rank, None)):
            if value != default and not (isinstance(value, Integral) and int(value) >= 1):
                raise InputError(f"{name} is {value!r}. Set it to a whole number, 1 or more, or leave it out.")
        tasks = _split_tasks(self._read_training(X).astype(np.float64, copy=False), y, task, fewest_tasks)
        self.models_ = {}
        for name, rows, labels in tasks:
            with _naming(name):
                self.models_[name] = _linear(self._new_classifier()).fit(rows, labels)
        if not hasattr(self.models_[tasks[0].name], "coef_"):
            raise InputError(f"{type(self.classifier).__name__} has no coef_ to share. Use a linear classifier.")
        self._decompose(tasks)
        return tasks

    def _decompose(self, tasks: Sequence[_Task]) -> None:
        shifted = [rows - rows[0] for _, rows, _ in tasks]  # exactly 0 in a constant column
        centred = np.concatenate([rows - rows.mean(0) for rows in shifted])
        spread = centred.std(0)
        inverse = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
        coefficients = np.concatenate([self.models_[task.name].coef_ for task in tasks]) * spread
        lengths = np.linalg.norm(coefficients, axis=1, keepdims=True)
        if limit := _LONGEST * np.median(lengths):
            coefficients *= limit / np.maximum(lengths, limit)
        _, values, directions = np.linalg.svd(coefficients, full_matrices=False)
        # Constant or dependent features give eigenvalues of 0 that say nothing about the tasks.
        features = max(1, _independent_columns(centred * inverse))
        most = min(len(tasks), features)
        self.eigenvalues_ = values[:most] ** 2
        if self.rank == "auto":
            self.rank_ = _ratio_rank(self.eigenvalues_, self.max_rank or max(len(tasks), features) // 2)
        elif int(self.rank) <= most:
            self.rank_ = int(self.rank)
        else:
            raise InputError(
                f"rank is {self.rank}, but {len(tasks)} tasks with {features} independent features span at most "
                f"{most} directions. Set rank to {most} or less."
            )
        self.components_ = directions[: self.rank_] * inverse


def leave_one_task_out(
    X: Any, y: Any, task: Any, subspace: SharedSubspace | None = None, folds: int = 3, random_state: Any = 0
) -> pd.DataFrame:
    """Does transfer help? Treat each task as new: fit it alone, and in the subspace of all the others.

    Both are scored on the same `folds` of the task's rows, which keep the copies of a row together. A task with fewer
    distinct rows of a class than folds is not scored.

    Returns:
        A row per task: `task, rows, minority_rows, rank`, then `balanced_bce` and `roc_auc`, each with the
        prefixes `alone_` and `transfer_`.
    """
    if not isinstance(folds, Integral) or folds < 2:
        raise InputError(f"folds is {folds!r}. Set it to a whole number, 2 or more.")
    subspace = SharedSubspace() if subspace is None else clone(subspace)
    tasks = subspace._fit(X, y, task, fewest_tasks=3)
    numbers = {task.name: _task_folds(task, folds, random_state) for task in tasks}
    if small := [name for name, own in numbers.items() if own is None]:
        cause = f"The tasks {listing(small)} have fewer than {folds} rows of a class, copies counted once"
        if len(small) == len(tasks):
            raise InputError(f"{cause}. Set fewer folds or add rows.")
        warnings.warn(f"{cause}. They are not scored.", DataWarning, stacklevel=2)
    results = []
    for name, rows, labels in tasks:
        if (own := numbers[name]) is None:
            continue
        subspace._decompose([other for other in tasks if other.name != name])
        coordinates = rows @ subspace.components_.T
        with _naming(name):
            alone = _scores("alone", subspace._new_classifier(), rows, labels, own)
            transfer = _scores("transfer", subspace._new_classifier(projected=True), coordinates, labels, own)
        rarest = int(np.unique(labels, return_counts=True)[1].min())
        facts = {"task": name, "rows": len(rows), "minority_rows": rarest, "rank": subspace.rank_}
        results.append(facts | alone | transfer)
    return pd.DataFrame(results)


def _task_folds(task: _Task, count: int, random_state: Any) -> np.ndarray | None:
    """A fold for each row, which its copies share; `None` unless every fold has both classes."""
    labels = np.unique(task.labels, return_inverse=True)[1]
    if np.bincount(labels).min() < count:
        return None
    numbers = fold_numbers(labels, count, random_state, fold_units(task.rows, labels))
    complete = all(len(np.unique(numbers[labels == label])) == count for label in (0, 1))
    return numbers if complete else None


def _linear(model: Any) -> Any:
    """Only coefficients are shared, so a blend must put nothing into trees or kernels."""
    return model.set_params(auto_centres=0) if isinstance(model, BiasCorrectedClassifier) else model


@contextmanager
def _naming(task: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In task {task!r}: {error}") from None


def _split_tasks(rows: np.ndarray, y: Any, task: Any, fewest: int) -> list[_Task]:
    codes, classes = encode_labels(y)
    labels = classes[codes.numpy()]
    task = np.asarray(task)
    if len(classes) != 2:
        raise InputError(f"y has {len(classes)} classes ({listing(classes)}). All tasks must share the same two.")
    if not labels.shape == task.shape == (len(rows),):
        raise InputError(
            f"X has {len(rows):,} rows, y has {len(labels):,} and task has shape {task.shape}. "
            "Pass one label and one task for each row."
        )
    if missing := int(pd.isna(task).sum()):
        raise InputError(f"{missing:,} of {len(task):,} rows have no task. Drop those rows or name their task.")
    positions, names = pd.factorize(task, sort=True)
    tasks = [_Task(name, rows[positions == k], labels[positions == k]) for k, name in enumerate(names.tolist())]
    usable = [task for task in tasks if len(set(task.labels)) == 2]
    if len(usable) < fewest:
        raise InputError(f"{len(usable)} of {len(tasks):,} tasks have both classes. Give at least {fewest} such tasks.")
    if lacking := [task.name for task in tasks if len(set(task.labels)) < 2]:
        warnings.warn(f"The tasks {listing(lacking)} have one class only, and are left out.", DataWarning, stacklevel=4)
    return usable


def _independent_columns(rows: np.ndarray) -> int:
    gram = rows.T @ rows if len(rows) > rows.shape[1] else rows @ rows.T
    return int(np.linalg.matrix_rank(gram, rtol=_NEGLIGIBLE, hermitian=True))


def _ratio_rank(eigenvalues: np.ndarray, most: int) -> int:
    floored = np.maximum(eigenvalues[: most + 1], max(_NEGLIGIBLE * eigenvalues[0], np.finfo(float).tiny))
    return 1 + int(np.argmax(floored[:-1] / floored[1:])) if len(floored) > 1 else 1


def _scores(prefix: str, classifier: Any, rows: np.ndarray, labels: np.ndarray, folds: np.ndarray) -> dict[str, float]:
    """Means over the folds, each scored by a fit on the others. `folds` has a number for each row."""
    scores = []
    for fold in np.unique(folds):
        held = folds == fold
        model = clone(classifier).fit(rows[~held], labels[~held])
        logits = class_logits(torch.from_numpy(model.decision_function(rows[held])))
        scores.append(classification_metrics(logits, encode_labels(labels[held], model.classes_)[0]))
    means = pd.DataFrame(scores)[["balanced_bce", "roc_auc"]].mean()
    return {f"{prefix}_{name}": value for name, value in means.items()}
