"""`evaluate`, and how it reads labels and probabilities in the forms that people have."""

import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from bclightning.errors import DataWarning, InputError, listing
from bclightning.evaluation.cohort import Cohort, ScoredModel
from bclightning.evaluation.result import EvaluationResult
from bclightning.scoring.metrics import DEFAULT_BETA

_SUM_TOLERANCE = 0.02
"""Rounded or 16-bit probabilities do not add up to exactly 1."""


def evaluate(
    y: Any,
    probabilities: Any,
    groups: Any = None,
    by: Any = None,
    *,
    classes: Sequence[Any] | None = None,
    positive: Any = None,
    threshold: float | Mapping[str, float] | None = None,
    prevalence: float | Sequence[float] | None = None,
    sample_weight: Any = None,
    per_group: str | None = None,
    f_beta: float = DEFAULT_BETA,
    resamples: int = 1000,
    seed: int = 0,
) -> EvaluationResult:
    """Score any model's probabilities, with 95% intervals from resampling whole groups.

    Args:
        y: (rows,) labels of any type.
        probabilities: (rows,) of the positive class, or (rows, classes), as an array, a tensor or a DataFrame whose
            columns are the classes. A dict of them by name compares each model with the first, on the same resamples.
        groups: (rows,) whose each row is, such as its patient.
        by: Columns whose values make subgroups, as a DataFrame, a Series or a dict.
        classes: The label of each column. By default the labels in sorted order, as in scikit-learn.
        positive: Of two classes, the one that sensitivity is of, and that a vector of probabilities is for. By
            default it is the last of `classes`.
        threshold: With two classes, the probability above which a row is flagged: 0.5, unless one is given, or a dict
            with one for each model.
        prevalence: The positive class's share that the probabilities are for, or each class's. With it, the balanced
            loss and the choice among more than two classes are judged at balanced classes, as a job judges them.
        sample_weight: (rows,) how much each row counts.
        per_group: "mean" or "max" gives each group one score, and the figures are then of groups.
        f_beta: The beta of the metric `f_beta`.
        resamples: How often the groups are drawn anew.
        seed: Of those draws.

    Examples:
        >>> y = [0] * 40 + [1] * 10
        >>> result = evaluate(y, [0.1] * 36 + [0.6] * 12 + [0.3] * 2)
        >>> result.table.set_index("metric").loc["recall", "value"].item()
        0.8
    """
    given = dict(probabilities) if isinstance(probabilities, Mapping) else {"model": probabilities}
    if len(set(map(str, given))) < max(len(given), 1):
        raise InputError(f"probabilities names the models {list(given)}. Give one or more, each under its own name.")
    _check_alignment(y, [*given.values(), groups, *(by.values() if isinstance(by, Mapping) else [by]), sample_weight])
    labels = _column(y, "y")
    _check_labels(labels)
    values = {name: _numbers(one, len(labels), _title(name, given)) for name, one in given.items()}
    names = _classes(labels, given, values, classes, positive)
    order = _order(names, positive)
    ordered = [names[place] for place in order]
    shares = _prevalence(prevalence, order)
    models = {}
    for name, one in given.items():
        risks = _risks(values[name], _columns_of(one, names), order, _title(name, given))
        models[str(name)] = ScoredModel.from_risks(risks, _threshold(threshold, name, given, len(names)), shares, True)
    cohort = Cohort(
        ordered,
        _positions(labels, ordered),
        None if groups is None else _column(groups, "groups", len(labels)),
        _by(by, len(labels)),
        None if sample_weight is None else _weights(sample_weight, len(labels)),
    )
    if len(names) == 2 and positive is None and classes is None:
        _warn_of_an_odd_positive(cohort, next(iter(models.values())))
    return EvaluationResult(cohort, models, per_group=per_group, resamples=resamples, seed=seed, beta=f_beta)


def _check_labels(labels: pd.Series) -> None:
    if labels.empty:
        raise InputError("y has no rows. Give the labels of the rows that were scored.")
    if (missing := labels.isna().to_numpy()).any():
        raise InputError(
            f"y has no label in {missing.sum():,} of {len(labels):,} rows, the first being row "
            f"{missing.argmax() + 1:,}. Fill them in or leave those rows out."
        )


def _title(name: Any, given: Mapping[Any, Any]) -> str:
    return "probabilities" if list(given) == ["model"] else f"probabilities[{name!r}]"


def _plain(values: Any, rows: int | None = None) -> Any:
    """A tensor as an array, and so a list with one for each of `rows`, or for each batch."""
    if isinstance(values, Tensor):
        return (values.double() if values.is_floating_point() else values).numpy(force=True)
    if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
        parts = [np.atleast_1d(_plain(part)) for part in values]
        return np.vstack(parts) if len(parts) == rows else np.concatenate(parts)
    return values


def _column(values: Any, name: str, rows: int | None = None) -> pd.Series:
    values = _plain(values)
    if not isinstance(values, pd.Series | pd.Categorical):
        array = np.asarray(values, dtype=None if hasattr(values, "dtype") else object)
        if array.shape not in ((array.size,), (array.size, 1)):
            raise InputError(f"{name} has shape {array.shape}. Give one value for each row.")
        values = pd.Series(array.ravel()).infer_objects()
    if rows is not None and len(values) != rows:
        raise InputError(f"{name} has {len(values):,} rows, but y has {rows:,}. Give one value for each label.")
    return pd.Series(values).reset_index(drop=True)


def _check_alignment(y: Any, others: Sequence[Any]) -> None:
    indexes = [one.index for one in (y, *others) if isinstance(one, pd.Series | pd.DataFrame)]
    named = [index for index in indexes if not index.equals(pd.RangeIndex(len(index)))]
    for index in named[1:]:
        if not index.equals(named[0]) and len(index) == len(named[0]) and index.isin(named[0]).all():
            raise InputError(
                "Two of the inputs have the same index in different orders, and rows are matched by position. "
                "Put them in one order, as with frame.loc[y.index]."
            )


def _numbers(given: Any, rows: int, name: str) -> np.ndarray:
    """(rows, columns) probabilities."""
    try:
        values = np.asarray(_plain(given, rows), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers alone ({error}). Give the probabilities, not labels.") from error
    if values.ndim not in (1, 2) or len(values) != rows:
        raise InputError(f"{name} has shape {values.shape}, but y has {rows:,} rows. Give (rows,) or (rows, classes).")
    values = values.reshape(rows, -1)
    if (missing := np.isnan(values).any(1)).any():
        raise InputError(f"{name} is NaN in {missing.sum():,} of {rows:,} rows. Score those rows, or leave them out.")
    if values.min() < -1e-6 or values.max() > 1 + 1e-6:
        raise InputError(
            f"{name} runs from {values.min():.3g} to {values.max():.3g}, and probabilities lie between 0 and 1. "
            "If these are logits, pass them through a softmax or a sigmoid."
        )
    sums = values.sum(1)
    if values.shape[1] > 1 and abs(sums - 1).max() > _SUM_TOLERANCE:
        raise InputError(
            f"The rows of {name} add up to between {sums.min():.3g} and {sums.max():.3g}, not to 1. Give one column "
            "for each class. For several models, give a dict; for several labels, evaluate each one."
        )
    return values.clip(0, 1)


def _classes(
    labels: pd.Series,
    given: Mapping[Any, Any],
    values: Mapping[Any, np.ndarray],
    classes: Sequence[Any] | None,
    positive: Any,
) -> list[Any]:
    """The label of each column, where the columns have no names."""
    if classes is not None:
        names = _column(classes, "classes").tolist()
        if len(set(names)) < max(len(names), 2):
            raise InputError(f"classes is {names}. Name two or more, each once.")
        return names
    found = _sorted(labels.drop_duplicates().tolist())
    size = max(2, *(one.shape[1] for one in values.values()))
    if len(found) == size:
        return found
    for one in given.values():
        if _has_named_columns(one) and one.shape[1] == size:
            written = {str(label): label for label in found}
            return _sorted([written.get(_class_name(column), _class_name(column)) for column in one])
    # Labels 1 and 2 for three classes could as well be counted from 1.
    if all(label in range(size) for label in found) and (size == 2 or 0 in found):
        return list(range(size))
    if size == 2 and len(found) == 1 and positive is not None and all(one.shape[1] == 1 for one in values.values()):
        return [*found, positive] if found != [positive] else [f"not {positive}", positive]
    raise InputError(
        f"y has {len(found):,} different labels, {listing(found)}, but the probabilities are for {size} classes. "
        "Correct the labels, or name each column's class, as in classes=model.classes_."
    )


def _sorted(labels: list[Any]) -> list[Any]:
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=str)


def _has_named_columns(given: Any) -> bool:
    """Of several columns, other than the 0, 1, ... that pandas gives an array's."""
    return isinstance(given, pd.DataFrame) and given.shape[1] > 1 and list(given) != list(range(given.shape[1]))


def _class_name(column: Any) -> str:
    """The predict command writes probability_CLASS."""
    return str(column).removeprefix("probability_")


def _columns_of(given: Any, classes: Sequence[Any]) -> list[int] | None:
    """Each class's column, if a DataFrame's columns are named after the classes."""
    if not _has_named_columns(given):
        return None
    places = {key: place for place, column in enumerate(given) for key in (column, str(column), _class_name(column))}
    found = [places.get(label, places.get(str(label), -1)) for label in classes]
    if min(found) < 0 <= max(found):
        raise InputError(
            f"The probabilities have the columns {listing(given.columns)}, but the classes are {listing(classes)}. "
            "Correct the labels or the columns' names."
        )
    return found if min(found) >= 0 else None


def _order(classes: Sequence[Any], positive: Any) -> list[int]:
    """The classes' positions, with the positive one last."""
    if positive is None:
        return list(range(len(classes)))
    if len(classes) > 2:
        raise InputError(f"positive needs two classes, and there are {len(classes)}. Leave it out: each is reported.")
    if positive not in classes:
        raise InputError(f"positive is {positive!r}, which is neither of {classes}. Name one of them.")
    return [1, 0] if positive == classes[0] else [0, 1]


def _risks(values: np.ndarray, columns: list[int] | None, order: list[int], name: str) -> np.ndarray:
    if values.shape[1] == 1 and len(order) == 2:
        return np.hstack([1 - values, values])
    if values.shape[1] != len(order):
        raise InputError(f"{name} has {values.shape[1]} columns for {len(order)} classes. Give one for each class.")
    return values[:, order if columns is None else [columns[place] for place in order]]


def _positions(labels: pd.Series, classes: Sequence[Any]) -> np.ndarray:
    codes, found = pd.factorize(labels)
    places = {label: place for place, label in enumerate(classes)}
    if unknown := [label for label in found if label not in places]:
        raise InputError(
            f"y has labels that the probabilities have no class for: {unknown[:10]}. The classes are "
            f"{list(classes)[:20]}. Correct those labels, or leave their rows out."
        )
    return np.array([places[label] for label in found])[codes]


def _threshold(threshold: Any, name: Any, given: Mapping[Any, Any], classes: int) -> float | None:
    if classes > 2:
        if threshold is not None:
            raise InputError(f"A threshold needs two classes, and there are {classes}. Leave it out.")
        return None
    if isinstance(threshold, Mapping):
        if set(threshold) != set(given):
            raise InputError(f"threshold names {listing(threshold)}. Give one for each of {listing(given)}.")
        threshold = threshold[name]
    if threshold is not None and not (isinstance(threshold, Real) and 0 <= float(threshold) <= 1):
        raise InputError(f"threshold is {threshold!r}. Use a probability, from 0 to 1.")
    return 0.5 if threshold is None else float(threshold)


def _prevalence(prevalence: Any, order: list[int]) -> list[float] | None:
    if prevalence is None:
        return None
    shares = np.asarray(_plain(prevalence))
    if shares.dtype.kind in "iuf" and shares.ndim == 0 and len(order) == 2 and 0 < shares < 1:
        return [1 - float(shares), float(shares)]
    if shares.dtype.kind in "iuf" and shares.shape == (len(order),) and (shares > 0).all():
        return (shares / shares.sum())[order].tolist()
    raise InputError(
        f"prevalence is {prevalence!r}. Give {len(order)} positive shares or counts, one for each class, or with two "
        "classes the positive one's share, between 0 and 1."
    )


def _by(by: Any, rows: int) -> pd.DataFrame:
    if by is None:
        return pd.DataFrame()
    if isinstance(by, str) or (isinstance(by, list) and len(by) != rows and all(isinstance(one, str) for one in by)):
        raise InputError(f"by is {by!r}. Give the columns themselves, as in by=frame[['sex', 'site']].")
    if not isinstance(by, pd.DataFrame | Mapping):
        name = getattr(by, "name", None)
        by = {"subgroup" if name is None else name: by}
    return pd.DataFrame({name: _column(values, f"by[{name!r}]", rows) for name, values in by.items()})


def _weights(sample_weight: Any, rows: int) -> np.ndarray:
    given = _column(sample_weight, "sample_weight", rows)
    weights = pd.to_numeric(given, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    if (wrong := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise InputError(f"sample_weight holds {given[wrong].iloc[0]}. Give finite numbers of 0 or more.")
    return weights


def _warn_of_an_odd_positive(cohort: Cohort, model: ScoredModel) -> None:
    """Sorted order makes "normal" the positive class beside "cancer"."""
    negative, positive = cohort.classes
    cases = cohort.labels == 1
    if [negative, positive] == [0, 1] or cases.all() or not cases.any():
        return
    risks = model.predictions.risks[:, 1]
    if cases.mean() > 0.5 or risks[cases].mean() < risks[~cases].mean():
        oddity = "is the larger class" if cases.mean() > 0.5 else "gets the lower probabilities"
        warnings.warn(
            f"{positive!r} is taken as the positive class, since it sorts last, but it {oddity}. If you mean "
            f"{negative!r}, pass positive={negative!r}.",
            DataWarning,
            stacklevel=3,
        )
