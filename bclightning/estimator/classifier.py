"""The correction as a scikit-learn classifier."""

import warnings
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from bclightning.errors import InputError, RunawayWarning
from bclightning.estimator.auto import CENTRES, blend
from bclightning.estimator.linear import Labelled
from bclightning.estimator.tuning import Problem, tune
from bclightning.losses import Guards, class_logits
from bclightning.methods import ALL_METHODS, check_method
from bclightning.rows import as_tensor, empty_rows, encode_labels
from bclightning.scoring.priors import Prior, class_ratio, shift_logits
from bclightning.synthesis.augmentation import Synthesis

FLOAT64_VALUES = 1_000_000
"""Larger tables are fitted in float32, which halves the time and the memory."""


class BiasCorrectedClassifier(ClassifierMixin, BaseEstimator):
    """Logistic regression for a rare class, on features that it standardises itself.

    Args:
        generator: A name, a `Generator`, or an outside object with `fit_resample`, or with `fit` and `sample`.
        rho: Shrinkage of synthetic rows towards their class centroid; 1 is none.
        method: "raw", "weighted", "syn", "bc_paper", "bc" or "auto".
        l2: Minimise mean loss + l2/2 |w|², for standardised features and a free intercept. "auto" validates it.
        generation_size: Majority rows in a generation set (n₀g); by default as many as the minority has.
        random_state: Seeds the draws, the majority split and any held-out rows.
        prior: The class ratio that probabilities are for: "balanced", "train", the rarer class's prevalence,
            or a share for each class. It can be changed after fitting.
        synthetic_minority: Synthetic minority rows (ñ₁); by default enough to balance.
        synthetic_majority: Synthetic majority rows (ñ₀); by default n₀ − n₁.
        guards: The settings of `bc`.
        auto_centres: The size of the radial basis of `auto`'s non-linear candidates; 0 keeps `auto` linear.

    Attributes:
        coef_, intercept_: The model for balanced classes, in the units of X. For `auto`, its linear part.
        l2_, strength_: The penalty, and the multiplier of Δ̂₀, that were used. NaN for `auto`.
        delta0_: Δ̂₀ of the fitted model, also at strength 0. NaN for methods that do not split the majority.
        runaway_: Whether the objective turned negative, so that an earlier model was kept.
        blend_: For `auto`, the share of each candidate.
    """

    def __init__(
        self,
        generator: Any = "smote",
        rho: float = 1.0,
        method: str = "bc",
        l2: float | str = "auto",
        generation_size: int | None = None,
        random_state: Any = 0,
        *,
        prior: Prior = "balanced",
        synthetic_minority: int | None = None,
        synthetic_majority: int | None = None,
        guards: Guards | None = None,
        auto_centres: int = CENTRES,
    ) -> None:
        self.generator = generator
        self.rho = rho
        self.method = method
        self.l2 = l2
        self.generation_size = generation_size
        self.random_state = random_state
        self.prior = prior
        self.synthetic_minority = synthetic_minority
        self.synthetic_majority = synthetic_majority
        self.guards = guards
        self.auto_centres = auto_centres

    def fit(self, X: Any, y: Any, eval_set: tuple[Any, Any] | None = None) -> Self:
        """Fit on X. Choices are made on `eval_set`; without it, on folds of X, before a last fit on all of X."""
        check_method(self.method, ALL_METHODS)
        if self.l2 != "auto" and not (isinstance(self.l2, Real) and 0 <= float(self.l2) < np.inf):
            raise InputError(f"l2 is {self.l2!r}. Use 'auto' or a number, 0 or more.")
        synthesis = Synthesis(
            self.generator, self.rho, self.generation_size, self.synthetic_minority, self.synthetic_majority
        )
        X, y = validate_data(self, X, y, dtype=(np.float64, np.float32))
        labels, self.classes_ = self._encode(y)
        self.class_counts_ = np.bincount(labels.numpy())
        class_ratio(self.prior, self.class_counts_.tolist())
        rows, mean, scale = _standardise(X)
        validation = None
        if eval_set is not None:
            if len(eval_set) != 2:
                raise InputError("eval_set must be one pair. Pass eval_set=(X_val, y_val).")
            X_val, y_val = validate_data(self, *eval_set, dtype=np.float64, reset=False)
            scaled = ((as_tensor(X_val) - mean) / scale).to(rows.dtype)
            validation = Labelled(scaled, encode_labels(y_val, self.classes_)[0])
        seed = int(check_random_state(self.random_state).randint(2**31))
        guards = self.guards or Guards()
        problem = Problem(Labelled(rows, labels), validation, self.classes_.tolist(), synthesis, guards, seed)
        l2 = None if self.l2 == "auto" else float(self.l2)
        fit = blend(problem, l2, self.auto_centres) if self.method == "auto" else tune(problem, self.method, l2)
        if fit.runaway:
            kept = "the uncorrected fit" if validation is None else "the best validated step"
            warnings.warn(
                f"The {self.method} objective turned negative: the model can tell synthetic majority rows from real "
                f"ones, and gains by being wrong on them. Kept {kept}. Use method='bc' with its default guards.",
                RunawayWarning,
                stacklevel=2,
            )
        weights, bump_weights = fit.coefficients[: len(scale)] / scale[:, None], fit.coefficients[len(scale) : -1]
        self._radial = None if fit.radial is None else (fit.radial, mean, scale, bump_weights)
        self.coef_, self.intercept_ = weights.T.numpy(), (fit.coefficients[-1] - mean @ weights).numpy()
        self.l2_, self.strength_, self.delta0_, self.runaway_ = fit.l2, fit.strength, fit.delta0, fit.runaway
        self.blend_ = fit.shares
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        logits = self._logits(X).numpy()
        return logits[:, 1] - logits[:, 0] if len(self.classes_) == 2 else logits

    def predict_proba(self, X: Any, prior: Prior | None = None) -> np.ndarray:
        """Probabilities in the order of `classes_`, for `prior` if it is given and else for the estimator's."""
        return self._logits(X, prior).softmax(1).numpy()

    def predict(self, X: Any) -> np.ndarray:
        best = self._logits(X).argmax(1).numpy()
        return self.classes_[best]

    def _logits(self, X: Any, prior: Prior | None = None) -> Tensor:
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, dtype=(np.float64, np.float32), reset=False)
        ratio = class_ratio(self.prior if prior is None else prior, self.class_counts_.tolist())
        output = torch.from_numpy(X @ self.coef_.T + self.intercept_)
        if self._radial is not None:
            radial, mean, scale, bump_weights = self._radial
            output += radial.bumps((as_tensor(X) - mean) / scale) @ bump_weights
        return shift_logits(class_logits(output), [1] * len(ratio), ratio)

    @staticmethod
    def _encode(y: np.ndarray) -> tuple[Tensor, np.ndarray]:
        if y.dtype.kind not in "biu":  # whole numbers always pass, and the check sorts them
            check_classification_targets(y)
        return encode_labels(y)


def _standardise(X: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
    """Standardised rows, with the mean and scale in float64. Constant columns become exactly 0."""
    source = as_tensor(X)
    rows = empty_rows(len(source), source, torch.float64 if X.size <= FLOAT64_VALUES else torch.float32)
    # Measured from a row of its own, a column keeps its precision however far it lies from 0.
    origin = source[0].double()
    size = max(1, (1 << 17) // X.shape[1])
    sums, squares = torch.zeros_like(origin), torch.zeros_like(origin)
    for chunk, target in zip(source.split(size), rows.split(size), strict=True):
        shifted = chunk - origin
        target.copy_(shifted)
        sums += shifted.sum(0)
        squares += shifted.square_().sum(0)
    mean = sums / len(X)
    scale = (squares / len(X) - mean**2).clamp(min=0).sqrt()
    scale[scale <= 1e-14 * origin.abs()] = 1  # no spread beyond rounding error
    return rows.sub_(mean.to(rows.dtype)).div_(scale.to(rows.dtype)), origin + mean, scale
