"""Treatment effects by cross-fitted augmented inverse propensity weighting (AIPW), where one arm is rare."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import clone, is_classifier
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import check_array, check_random_state

from bclightning.errors import DataWarning, InputError, listing
from bclightning.estimator.classifier import BiasCorrectedClassifier
from bclightning.estimator.fitting import solvable_method
from bclightning.estimator.frames import dense, encode, fit_encoder, without_sparse_columns
from bclightning.estimator.problem import fold_numbers
from bclightning.synthesis.copies import fold_units

__all__ = ["Overlap", "TreatmentEffect", "treatment_effect"]

AUTO_CLIP = 0.01
MOST_CLIPPED = 0.1
FEWEST_EFFECTIVE = 10


class Overlap(NamedTuple):
    """How well the weighted arms stand in for each other."""

    clipped: float
    """The share of the target rows (all for the ATE, the treated for the ATT) whose propensity was clipped."""
    effective_treated: float
    """(Σw)² / Σw²: the number of equally weighted rows that would be as precise."""
    effective_controls: float
    imbalance_before: float
    """The largest gap between the arms' covariate means, in pooled standard deviations."""
    imbalance_after: float
    """The same after weighting."""


@dataclass(frozen=True, eq=False)
class TreatmentEffect:
    """An estimate, and each row's out-of-fold predictions behind it."""

    estimand: str
    estimate: float
    std_error: float
    overlap: Overlap
    propensity: np.ndarray = field(repr=False)
    """e(x), after clipping."""
    control_outcome: np.ndarray = field(repr=False)
    """μ₀(x)."""
    treated_outcome: np.ndarray = field(repr=False)
    """μ₁(x). NaN for the ATT, which does not use it."""

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The normal confidence interval."""
        if not 0 < level < 1:
            raise InputError(f"level is {level}. Set it between 0 and 1, such as 0.95.")
        reach = self.std_error * float(stats.norm.ppf((1 + level) / 2))
        return self.estimate - reach, self.estimate + reach


def treatment_effect(
    X: Any,
    treatment: Any,
    outcome: Any,
    estimand: str = "ate",
    method: str = "bc",
    random_state: Any = 0,
    *,
    generator: Any = "smote",
    rho: float = 1.0,
    l2: float | str = "auto",
    outcome_model: Any = None,
    folds: int = 5,
    clip: float | str = "auto",
    restore_prevalence: bool = True,
    calibrate: bool | str = "auto",
    one_hot_groups: Sequence[Sequence[int]] | str = "auto",
) -> TreatmentEffect:
    """The average effect of a 0/1 `treatment` on `outcome`, if X holds everything that drives both.

    Args:
        X: Numbers, or a DataFrame as it is. Categories and missing values are encoded once, from all rows.
        estimand: "ate" averages over all rows, "att" over the treated.
        method, generator, rho, l2, one_hot_groups: The propensity model, a `BiasCorrectedClassifier`. It fills up
            the smaller arm.
        calibrate: "auto" calibrates only the method `auto`. Calibration serves the balanced loss, and would tilt a
            logistic fit away from the weights that balance the arms.
        outcome_model: A scikit-learn regressor, or a classifier for a 0/1 outcome. A copy is fitted on each arm.
            The default is least squares.
        folds: Each row's predictions come from models fitted on the other folds. Rows with identical covariates share
            a fold and count as one in the standard error, unless they are so many as to be a common state.
        clip: Propensities are kept in [clip, 1 − clip]; for the ATT only the upper bound applies. "auto" is 0.01,
            and on the side of a rare arm 2% of that arm's share.
        restore_prevalence: Move propensities back to the real treated share. False is the paper's form: they stay
            at the balanced ratio, and the estimate is **biased unless the outcome model is right**.
    """
    if estimand not in ("ate", "att"):
        raise InputError(f"Unknown estimand {estimand!r}. Use 'ate' (all rows) or 'att' (the treated).")
    described = solvable_method(method)
    X = without_sparse_columns(X)
    if (encoder := fit_encoder(X, stacklevel=3)) is not None:
        encoded = pd.DataFrame(encode(encoder, X), columns=encoder.feature_names)
        X = X if _selects_columns(outcome_model) else encoded
        one_hot_groups = encoder.one_hot_groups
    rows, treated, outcome = _read(X if encoder is None else encoded, treatment, outcome)
    units = fold_units(rows, treated.astype(int))  # not from the outcome: folds that follow it bias its model
    _check_folds(folds, treated, units)
    restored = restore_prevalence or not described.balances
    low, high = _bounds(clip, treated.mean() if restored else 0.5, estimand)
    seed = int(check_random_state(random_state).randint(2**31))
    classifier = BiasCorrectedClassifier(generator, rho, method, l2, prior="train" if restored else "balanced")
    classifier.set_params(calibrate=described.blends if calibrate == "auto" else calibrate)
    classifier.set_params(one_hot_groups=one_hot_groups)
    outcome_model = _outcome_model(outcome_model, outcome, seed)
    table = X.iloc if isinstance(X, pd.DataFrame) else rows  # an outcome pipeline may select columns by name

    scores = np.empty(len(rows))
    expected = np.full((2, len(rows)), np.nan)
    arms = (0, 1) if estimand == "ate" else (0,)
    numbers = fold_numbers(treated.astype(int), folds, seed, units)
    for fold in range(numbers.max() + 1):
        kept = np.flatnonzero(numbers != fold)
        held = np.flatnonzero(numbers == fold)
        classifier.set_params(random_state=seed + fold).fit(rows[kept], treated[kept])
        scores[held] = classifier.predict_proba(rows[held])[:, 1]
        for arm in arms:
            members = kept[treated[kept] == arm]
            expected[arm, held] = _expectation(clone(outcome_model).fit(table[members], outcome[members]), table[held])

    propensity = scores.clip(low, high)
    target = np.ones(len(rows), bool) if estimand == "ate" else treated
    weights, terms = _aipw(estimand, treated, outcome, propensity, expected)
    estimate = terms.sum() / target.sum()
    influence = terms - estimate * target
    std_error = np.linalg.norm(influence if units is None else np.bincount(units, influence)) / target.sum()
    overlap = _overlap(rows, treated, weights, clipped=float((propensity != scores)[target].mean()))
    _warn_of_poor(overlap, estimand)
    return TreatmentEffect(estimand, float(estimate), float(std_error), overlap, propensity, *expected)


def _aipw(
    estimand: str, treated: np.ndarray, outcome: np.ndarray, propensity: np.ndarray, expected: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's weight, and its term in the estimate. `expected` holds μ₀(x) and μ₁(x).

    With h = 1 for the ATE and h = e(x) for the ATT, treated rows weigh h / e and controls h / (1 − e).
    """
    if estimand == "ate":
        weights = 1 / np.where(treated, propensity, 1 - propensity)
        residuals = np.where(treated, outcome - expected[1], expected[0] - outcome)
        return weights, expected[1] - expected[0] + weights * residuals
    weights = np.where(treated, 1, propensity / (1 - propensity))
    return weights, np.where(treated, weights, -weights) * (outcome - expected[0])


def _read(X: Any, treatment: Any, outcome: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        rows = check_array(X, dtype=np.float64, ensure_all_finite=False, accept_sparse="csr")
    except (TypeError, ValueError) as error:
        raise InputError(f"X must be a table of numbers, or a DataFrame. ({error})") from error
    rows = dense(rows)
    arms = _column("treatment", treatment, len(rows))
    outcome = _column("outcome", outcome, len(rows))
    for name, values in (("X", rows), ("treatment", arms), ("outcome", outcome)):
        if bad := int((~np.isfinite(values)).sum()):
            raise InputError(f"{name} has {bad:,} missing or infinite values. Impute them or drop their rows.")
    if (found := np.unique(arms)).tolist() != [0, 1]:
        raise InputError(f"treatment has the values {listing(found)}. Mark treated rows with 1 and controls with 0.")
    return rows, arms == 1, outcome


def _column(name: str, values: Any, count: int) -> np.ndarray:
    values = np.asarray(values)
    if values.shape not in ((count,), (count, 1)):
        raise InputError(f"{name} has shape {values.shape}, but X has {count:,} rows. Pass one value for each row.")
    try:
        return np.where(pd.isna(values), np.nan, values).astype(np.float64).ravel()
    except (TypeError, ValueError) as error:
        found = listing(pd.unique(values.ravel()), 5)
        raise InputError(f"{name} has the values {found}. Pass numbers, or a test such as {name} == 'yes'.") from error


def _check_folds(folds: int, treated: np.ndarray, units: np.ndarray | None) -> None:
    if not isinstance(folds, Integral) or folds < 2:
        raise InputError(f"folds is {folds!r}. Set it to a whole number, 2 or more.")
    if min(treated.sum(), (~treated).sum()) < folds:
        raise InputError(
            f"There are {treated.sum():,} treated rows and {(~treated).sum():,} controls, but each of the {folds} "
            "folds needs both. Set fewer folds or add rows."
        )
    for arm, members in (("treated rows", treated), ("controls", ~treated)):
        if units is not None and np.ptp(units[members]) == 0:
            raise InputError(
                f"All {members.sum():,} {arm} have the same covariates, so they share a fold and leave the other folds "
                "none to learn from. Check for repeated records, or add rows."
            )


def _bounds(clip: float | str, share: float, estimand: str) -> tuple[float, float]:
    """A fixed bound of 0.01 would clip most rows where 1% are treated, so "auto" follows the `share` of treated."""
    if clip == "auto":
        low, gap = (AUTO_CLIP * min(1.0, 2 * arm) for arm in (share, 1 - share))
    elif isinstance(clip, Real) and 0 < float(clip) < 0.5:
        low = gap = float(clip)
    else:
        raise InputError(f"clip is {clip!r}. Use 'auto' or a number above 0 and below 0.5.")
    return low if estimand == "ate" else 0.0, 1 - gap


def _outcome_model(model: Any, outcome: np.ndarray, seed: int) -> Any:
    """A copy of the user's model in which every seed that was left open is set."""
    if model is None:
        return make_pipeline(StandardScaler(), LinearRegression())
    if isinstance(model, type) or not all(hasattr(model, name) for name in ("get_params", "fit", "predict")):
        raise InputError(f"outcome_model is {model!r}. Pass a scikit-learn regressor, such as RidgeCV().")
    if is_classifier(model) and not (hasattr(model, "predict_proba") and np.isin(outcome, (0, 1)).all()):
        raise InputError(f"{type(model).__name__} needs predict_proba and a 0/1 outcome here. Use a regressor.")
    unset = [name for name, value in model.get_params().items() if name.endswith("random_state") and value is None]
    return clone(model).set_params(**dict.fromkeys(unset, seed))


def _selects_columns(model: Any) -> bool:
    """A pipeline that starts by choosing columns was written for the user's DataFrame, and does its own encoding."""
    return isinstance(model, Pipeline) and isinstance(model[0], ColumnTransformer)


def _expectation(model: Any, rows: Any) -> np.ndarray:
    return model.predict_proba(rows) @ model.classes_ if is_classifier(model) else np.ravel(model.predict(rows))


def _overlap(rows: np.ndarray, treated: np.ndarray, weights: np.ndarray, clipped: float) -> Overlap:
    arms = [(rows[members], weights[members]) for members in (treated, ~treated)]
    spread = np.sqrt(sum(part.var(0) for part, _ in arms) / 2)
    varying = (np.ptp(rows, axis=0) > 0) & (spread > 0)

    def imbalance(means: list[np.ndarray]) -> float:
        return float(np.max(abs(means[0] - means[1])[varying] / spread[varying], initial=0))

    effective_treated, effective_controls = (float(w.sum() ** 2 / (w @ w)) for _, w in arms)
    before = imbalance([part.mean(0) for part, _ in arms])
    after = imbalance([w @ part / w.sum() for part, w in arms])
    return Overlap(clipped, effective_treated, effective_controls, before, after)


def _warn_of_poor(overlap: Overlap, estimand: str) -> None:
    fewest = min(overlap.effective_treated, overlap.effective_controls)
    if overlap.clipped > MOST_CLIPPED or not fewest >= FEWEST_EFFECTIVE:
        remedy = "Try estimand='att', or keep" if estimand == "ate" else "Keep"
        warnings.warn(
            f"The arms overlap poorly: {overlap.clipped:.0%} of the propensities were clipped, and the weights leave "
            f"{overlap.effective_treated:,.0f} effective treated rows and {overlap.effective_controls:,.0f} controls. "
            f"The interval may be too narrow. {remedy} only the kinds of rows that both arms have.",
            DataWarning,
            stacklevel=3,
        )
