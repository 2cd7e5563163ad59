"""What a user would fit instead: class-weighted, tuned on held-out rows, and calibrated there as our models are."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold

from bclightning.estimator.linear import default_l2
from bclightning.estimator.trials import SHARPNESS
from bclightning.models.bounds import Bounds
from bclightning.objective import class_logits
from bclightning.scoring.calibration import balanced_shares, fit_calibration

Part = tuple[np.ndarray, np.ndarray]
Scorer = Callable[[np.ndarray], np.ndarray]
"""Rows in, logits for balanced classes out."""

PATIENCE = 50
L2_FACTORS = (1000, 300, 100, 30, 10, 1, 0.1)


def balanced_bce(logits: np.ndarray, labels: np.ndarray) -> float:
    return float(balanced_shares(labels) @ np.logaddexp(0, (1 - 2 * labels) * logits))


def calibrated(score: Scorer, logits: np.ndarray, labels: np.ndarray) -> Scorer:
    found = fit_calibration(class_logits(torch.from_numpy(logits)), torch.from_numpy(labels))
    return lambda rows: found.scale * score(rows) + found.offsets[1]


def folds(train: Part, seed: int) -> list[tuple[Part, Part]]:
    splits = StratifiedKFold(5, shuffle=True, random_state=seed).split(*train)
    return [((train[0][kept], train[1][kept]), (train[0][held], train[1][held])) for kept, held in splits]


def _catboost(train: Part, val: Part, seed: int, **settings: Any) -> Scorer:
    from catboost import CatBoostClassifier

    quiet: dict[str, Any] = {"verbose": 0, "allow_writing_files": False, "thread_count": 1}
    model = CatBoostClassifier(auto_class_weights="Balanced", early_stopping_rounds=PATIENCE, random_seed=seed, **quiet)
    model.set_params(**settings).fit(*train, eval_set=val)
    return lambda rows: model.predict(rows, prediction_type="RawFormulaVal", thread_count=1)


def catboost(train: Part, val: Part, seed: int) -> Scorer:
    score = _catboost(train, val, seed)
    return calibrated(score, score(val[0]), val[1])


def tuned_catboost(train: Part, val: Part, seed: int) -> Scorer:
    """The best on validation of six depths and penalties."""
    grid = [{"depth": depth, "l2_leaf_reg": penalty} for depth in (2, 4, 6) for penalty in (3, 30)]
    models = [_catboost(train, val, seed, **settings) for settings in grid]
    scorers = [calibrated(model, model(val[0]), val[1]) for model in models]
    return min(scorers, key=lambda score: balanced_bce(score(val[0]), val[1]))


def bagged_catboost(train: Part, val: Part, seed: int) -> Scorer:
    """The mean of five folds' models, calibrated on out-of-fold and validation rows: all that `auto` judges by."""
    models = [(_catboost(kept, val, seed), held) for kept, held in folds(train, seed)]

    def score(rows: np.ndarray) -> np.ndarray:
        return np.mean([model(rows) for model, _ in models], 0)

    judged = [*((model(rows), labels) for model, (rows, labels) in models), (score(val[0]), val[1])]
    return calibrated(score, *map(np.concatenate, zip(*judged, strict=True)))


def lightgbm(train: Part, val: Part, seed: int) -> Scorer:
    import lightgbm as library

    own, held = (library.Dataset(X, y, weight=balanced_shares(y) * len(y)) for X, y in (train, val))
    settings = {"objective": "binary", "learning_rate": 0.05, "num_threads": 1, "verbose": -1, "seed": seed}
    model = library.train(settings, own, 1000, [held], callbacks=[library.early_stopping(PATIENCE, verbose=False)])

    def score(rows: np.ndarray) -> np.ndarray:
        return np.asarray(model.predict(rows, raw_score=True))

    return calibrated(score, score(val[0]), val[1])


def logistic(train: Part, val: Part | None, seed: int) -> Scorer:
    """scikit-learn's, at seven penalties with warm starts; averaged and calibrated on folds and `val`; bounded."""
    low, high = (side.numpy() for side in Bounds.around(torch.from_numpy(train[0])))
    penalties = default_l2(np.bincount(train[1]).tolist()) * np.array(L2_FACTORS)

    def path(X: np.ndarray, y: np.ndarray) -> Scorer:
        model, points = LogisticRegression(class_weight="balanced", max_iter=1000, warm_start=True), []
        for l2 in penalties:
            model.set_params(C=1 / (l2 * len(y))).fit(X, y)
            points.append(np.r_[model.coef_[0], model.intercept_])
        coefficients = np.array(points).T
        return lambda rows: rows.clip(low, high) @ coefficients[:-1] + coefficients[-1]

    whole = path(*train)
    judged = [(path(*kept)(rows), labels) for kept, (rows, labels) in folds(train, seed)]
    judged += [] if val is None else [(whole(val[0]), val[1])]
    logits, labels = map(np.concatenate, zip(*judged, strict=True))
    maps = [calibrated(lambda z: z, column, labels) for column in logits.T]
    losses = np.array([balanced_bce(one(column), labels) for one, column in zip(maps, logits.T, strict=True)])
    shares = softmax(-SHARPNESS * labels.sum() * losses)

    def mean(columns: np.ndarray) -> np.ndarray:
        return shares @ np.array([one(column) for one, column in zip(maps, columns.T, strict=True)])

    return calibrated(lambda rows: mean(whole(rows)), mean(logits), labels)
