"""The correction as a scikit-learn classifier."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
import torch
from sklearn.base import ClassifierMixin
from sklearn.utils import check_random_state, gen_batches
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from bclightning.data.tables import warn_of_leaks
from bclightning.errors import DataWarning, InputError, RunawayWarning, listing
from bclightning.estimator.fitting import CENTRES, Fitted, Problem, fit_heads, solvable_method
from bclightning.estimator.frames import TableEstimator, dense, prepared
from bclightning.estimator.levels import checked_groups, detect_groups
from bclightning.estimator.samples import labelled, weighed, without_copies
from bclightning.generators import make_generator
from bclightning.methods import Method
from bclightning.models.bounds import Bounds
from bclightning.objective import Guards, class_logits
from bclightning.rows import CHUNK_VALUES, Labelled, Rows, as_tensor
from bclightning.scoring.decision import Decision, Threshold, choose_threshold
from bclightning.scoring.priors import Prior, class_ratio, shift_logits
from bclightning.synthesis.augmentation import Augmentation, Synthesis
from bclightning.synthesis.copies import counted_once

GENERATOR_ROWS = 20
"""Merging copies leaves a generator this many rows. Only "smote", given by name, adapts to fewer."""


class BiasCorrectedClassifier(ClassifierMixin, TableEstimator):
    """A classifier for a rare class: logistic regression, or with `auto` a blend. It scales and encodes X itself.

    Args:
        generator: A name, a `Generator`, or an outside object with `fit_resample`, or with `fit` and `sample`.
        rho: Shrinkage of synthetic rows towards their class centroid; 1 is none.
        method: "raw", "weighted", "syn", "bc_paper", "bc" or "auto".
        l2: Minimise mean loss + l2/2 |w|², for standardised features and a free intercept. "auto" validates it.
        generation_size: Majority rows in a generation set (n₀g); by default as many as the minority has.
        random_state: Seeds the draws, the majority split and any held-out rows.
        prior: The class ratio that probabilities are for: "balanced", "train", the positive class's
            prevalence, or a share for each class. It can be changed after fitting.
        synthetic_minority: Synthetic minority rows (ñ₁); by default enough to balance.
        synthetic_majority: Synthetic majority rows (ñ₀); by default n₀ − n₁.
        guards: The settings of `bc`.
        auto_centres: The size of the radial basis of `auto`'s non-linear candidates; 0 keeps `auto` linear.
        calibrate: Fit a scale and an intercept on held-out rows. "auto" does, unless `l2` fixes a linear model.
        decision: What `predict` aims at, with two classes: {"recall": 0.9}, or "precision", "cost_ratio" or "share".
        one_hot_groups: For each category of a numeric X, the positions of its 0/1 columns. Synthetic rows get one
            valid level in each. "auto" detects them, unless `l2` is fixed.
        positive: With two classes, the label that `decision`, `threshold_` and a prevalence in `prior` speak of.
            By default the rarer one. The order of `classes_` and the sign of `decision_function` stay as they are.

    Attributes:
        coef_, intercept_: The model for balanced classes, in the units of X. For `auto`, its linear part.
        coef_names_: A name for each column of `coef_`.
        encoder_: The `TableEncoder` of durations or of a DataFrame that holds more than numbers, or None.
        threshold_: `predict` gives the positive class where its balanced probability exceeds this. None with no
            decision.
        threshold_note_: How the threshold was chosen, in a sentence.
        l2_, strength_: The penalty, and the multiplier of Δ̂₀, that were used. NaN for `auto`.
        delta0_: Δ̂₀ of the fitted model, also at strength 0. NaN for methods that do not split the majority.
        runaway_: Whether the objective turned negative, so that an earlier model was kept.
        blend_: For `auto`, the share of each candidate.
    """

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True}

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
        guards: Guards | Mapping[str, Any] | None = None,
        auto_centres: int = CENTRES,
        calibrate: bool | str = "auto",
        decision: Mapping[str, float] | Decision | None = None,
        one_hot_groups: Sequence[Sequence[int]] | str = "auto",
        positive: Any = None,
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
        self.calibrate = calibrate
        self.decision = decision
        self.one_hot_groups = one_hot_groups
        self.positive = positive

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle may be older than some settings and attributes."""
        added: dict[str, Any] = {"calibrate": "auto", "decision": None, "one_hot_groups": "auto", "positive": None}
        if "coef_" in state:
            added |= {"threshold_": None, "threshold_note_": "", "_masses": state["class_counts_"]}
            added |= {"_head": None, "_bounds": None, "_named_positive": None}
        super().__setstate__(added | state)

    def set_params(self, **params: Any) -> Self:
        """`generator__k` and the like also reach a generator that was given by name."""
        generator = params.get("generator", self.generator)
        if isinstance(generator, str) and any(key.startswith("generator__") for key in params):
            params["generator"] = make_generator(generator)
        return super().set_params(**params)

    def fit(
        self, X: Any, y: Any, eval_set: Sequence[Any] | None = None, *, groups: Any = None, sample_weight: Any = None
    ) -> Self:
        """Fit on all of X. Choices are made on rows that were held out: `eval_set`, folds of X, or both.

        Args:
            eval_set: (X, y) or (X, y, sample_weight) of rows that are never trained on.
            groups: The patient, site or the like of each row. The folds keep a group's rows together.
            sample_weight: How much each row counts, relative to the others. A row of weight 0 is not read.
        """
        l2, calibrate, decision = self._settings()
        if hasattr(self, "coef_"):  # a fit that fails must not leave old coefficients behind new columns
            delattr(self, "coef_")
        given = weighed(X, y, sample_weight, groups)
        train, self.classes_ = labelled(self._read_training(given.X), given, self)
        self._named_positive = self._find_positive()
        if decision and len(self.classes_) != 2:
            raise InputError(
                f"A decision is a threshold between two classes, but y has {len(self.classes_)}: "
                f"{listing(self.classes_)}. Leave it out, or fit one class against the rest."
            )
        if self.encoder_ is not None:
            warn_of_leaks(prepared(given.X), self.encoder_, train.labels.numpy(), np.arange(len(train.labels)))
        self.class_counts_ = np.bincount(train.labels.numpy())
        self._masses = train.labels.bincount(train.weights).numpy()
        self._ratio(self.prior)
        self._bounds = Bounds.around(train.values, train.weights) if calibrate else None
        problem = self._problem(train, eval_set, given.groups)
        fits = fit_heads(
            problem, [self.method], l2=l2, calibrate=calibrate, centres=self.auto_centres, hold_out=bool(decision)
        )
        fit = fits[self.method]
        if fit.runaway:
            instead = "the uncorrected fit" if eval_set is None else "the best validated step"
            warnings.warn(
                f"The {self.method} objective turned negative: the model can tell synthetic majority rows from real "
                f"ones, and gains by being wrong on them. Kept {instead}. Use method='bc' with its default guards.",
                RunawayWarning,
                stacklevel=2,
            )
        threshold = self._threshold(decision, fit) if decision else None
        self._keep(fit, threshold)
        if threshold and not threshold.met:
            warnings.warn(threshold.note, DataWarning, stacklevel=2)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        logits = self._logits(X, self.prior).numpy()
        return logits[:, 1] - logits[:, 0] if len(self.classes_) == 2 else logits

    def predict_proba(self, X: Any, prior: Prior | None = None) -> np.ndarray:
        """Probabilities in the order of `classes_`, for `prior` if it is given and else for the estimator's."""
        return self._logits(X, self.prior if prior is None else prior).softmax(1).numpy()

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class at `prior`; with a decision, the positive class where it passes `threshold_`."""
        check_is_fitted(self, "coef_")
        if self.threshold_ is None:
            return self.classes_[self._logits(X, self.prior).argmax(1).numpy()]
        flagged = self._logits(X, "balanced").softmax(1)[:, self._positive].numpy() > self.threshold_
        return self.classes_[np.where(flagged, self._positive, 1 - self._positive)]

    @property
    def coef_names_(self) -> np.ndarray:
        check_is_fitted(self, "coef_")
        if self.encoder_ is not None:
            return np.array(self.encoder_.feature_names, dtype=object)
        return np.array(getattr(self, "feature_names_in_", [f"x{k}" for k in range(self.n_features_in_)]), dtype=object)

    @property
    def _method(self) -> Method:
        return solvable_method(self.method)

    @property
    def _positive(self) -> int:
        """Its position in `classes_`."""
        if self._named_positive is not None:
            return self._named_positive
        # Rows and weights both say which class is rare: weights may undo an imbalance, or alone show it.
        sizes = self.class_counts_ * self._masses.astype(np.float64)
        return int(sizes[1] <= sizes[0])

    def _settings(self) -> tuple[float | None, bool, Decision]:
        method = self._method
        if self.l2 != "auto" and not (isinstance(self.l2, Real) and 0 <= float(self.l2) < np.inf):
            raise InputError(f"l2 is {self.l2!r}. Use 'auto' or a number, 0 or more.")
        if self.calibrate not in ("auto", True, False):
            raise InputError(f"calibrate is {self.calibrate!r}. Use 'auto', True or False.")
        if not (isinstance(self.auto_centres, Integral) and self.auto_centres >= 0):
            raise InputError(f"auto_centres is {self.auto_centres!r}. Use a whole number, or 0 to keep auto linear.")
        l2 = None if self.l2 == "auto" else float(self.l2)
        calibrate = (l2 is None or method.blends) if self.calibrate == "auto" else bool(self.calibrate)
        return l2, calibrate, Decision.of(self.decision)

    def _find_positive(self) -> int | None:
        if self.positive is None:
            return None
        labels = self.classes_.tolist()
        if len(labels) != 2:
            raise InputError(
                f"positive names one of two classes, but y has {len(labels)}: {listing(labels)}. Leave it out, or fit "
                "one class against the rest."
            )
        if np.ndim(self.positive) or self.positive not in labels:
            raise InputError(f"positive is {self.positive!r}, but y has the labels {labels}. Name one of them.")
        return labels.index(self.positive)

    def _problem(self, train: Labelled, eval_set: Sequence[Any] | None, groups: np.ndarray | None) -> Problem:
        synthesis = Synthesis(
            self.generator, self.rho, self.generation_size, self.synthetic_minority, self.synthetic_majority
        )
        synthesis = replace(synthesis, one_hot_groups=self._levels(train.values.numpy()))
        validation = None
        if eval_set is not None:
            if not isinstance(eval_set, Sequence) or len(eval_set) not in (2, 3) or isinstance(eval_set[1], tuple):
                raise InputError("eval_set must be one pair. Pass eval_set=(X_val, y_val), or add their weights.")
            X, y, weights = (*eval_set, None)[:3]
            given = weighed(X, y, weights)
            validation, _ = labelled(dense(self._read(given.X)), given, self, self.classes_)
            if self._bounds is not None:
                validation = validation._replace(values=self._bounds.apply(validation.values))
        classes = self.classes_.tolist()
        if self._method.synthesises or self._method.blends:
            Augmentation(Rows(train.values), train.labels, classes, synthesis, 0).warn_of_identical_rows()
        if self.l2 == "auto" and groups is None:
            train = without_copies(train, fewest=1 if self.generator == "smote" else GENERATOR_ROWS)
        seed = int(check_random_state(self.random_state).randint(2**31))
        return Problem(train, validation, classes, synthesis, Guards.of(self.guards), seed, groups)

    def _levels(self, rows: np.ndarray) -> list[list[int]]:
        """One-hot columns are not standardised, so with a fixed `l2` nothing is guessed that would change its sense."""
        if isinstance(self.one_hot_groups, str) and self.one_hot_groups == "auto":
            known = [] if self.encoder_ is None else self.encoder_.one_hot_groups
            return detect_groups(rows, known) if self.l2 == "auto" else known
        if self.encoder_ is not None:
            raise InputError("one_hot_groups is for an X of numbers, and this DataFrame is encoded here. Use 'auto'.")
        return checked_groups(self.one_hot_groups, rows)

    def _threshold(self, decision: Decision, fit: Fitted) -> Threshold:
        if fit.held_out is None or len(fit.held_out.labels.unique()) < 2:
            cause = "The decision cannot be met: it needs held-out rows of both classes, and there are too few"
            return Threshold(0.5, False, f"{cause}. The threshold 0.5 treats both classes alike.")
        held_out = counted_once(fit.held_out, fit.held_out_copies)
        return choose_threshold(
            decision,
            held_out.values.double().softmax(1)[:, self._positive].numpy(),
            held_out.labels.numpy() == self._positive,
            weights=None if held_out.weights is None else held_out.weights.numpy(),
            prevalence=self._masses[self._positive] / self._masses.sum(),
        )

    def _keep(self, fit: Fitted, threshold: Threshold | None) -> None:
        self.coef_ = fit.coefficients[:-1].T.numpy()
        self.intercept_ = fit.coefficients[-1].numpy()
        self.l2_ = fit.l2
        self.strength_ = fit.strength
        self.delta0_ = fit.delta0
        self.runaway_ = fit.runaway
        self.threshold_: float | None = threshold.value if threshold else None
        self.threshold_note_ = threshold.note if threshold else ""
        self.blend_ = fit.shares
        self._head = fit.head if self._method.blends else None
        self._radial: Any = None  # the non-linear part of a blend in pickles that have no head

    def _ratio(self, prior: Prior) -> list[float]:
        if isinstance(prior, str):
            return class_ratio(prior, self._masses.tolist())
        sizes = np.ones(len(self.classes_))
        sizes[self._positive] = 0  # `class_ratio` takes a lone number for the smaller class's prevalence
        return class_ratio(prior, sizes.tolist())

    def _linear(self, rows: Tensor) -> Tensor:
        return torch.from_numpy(rows.numpy() @ self.coef_.T + self.intercept_)

    @torch.no_grad()
    def _logits(self, X: Any, prior: Prior) -> Tensor:
        check_is_fitted(self, "coef_")
        rows = self._read(X)
        ratio = self._ratio(prior)
        head = self._head or self._linear
        spans = list(gen_batches(rows.shape[0], max(1, CHUNK_VALUES // rows.shape[1]))) or [slice(0)]
        chunks: Iterator[Tensor] = (as_tensor(dense(rows[span])) for span in spans)
        if self._bounds is not None and self.encoder_ is None:
            chunks = self._bounds.watching(chunks, self.coef_names_)
        elif self._bounds is not None:  # an encoder names far-out columns itself
            chunks = map(self._bounds.apply, chunks)
        output = torch.cat(list(map(head, chunks)))
        if self._radial is not None:
            radial, mean, scale, bump_weights = self._radial
            output += radial.bumps((as_tensor(dense(rows)) - mean) / scale) @ bump_weights
        return shift_logits(class_logits(output), [1] * len(ratio), ratio)
