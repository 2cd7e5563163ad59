"""The points that a job's plots are drawn from, as plain values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.calibration import calibration_curve
from sklearn.decomposition import PCA
from sklearn.metrics import precision_recall_curve, roc_curve
from torch import Tensor

from bclightning.jobs.bias import Bias
from bclightning.jobs.evaluation import Evaluation
from bclightning.jobs.fitted import FittedMethod
from bclightning.jobs.reliance import column_reliance
from bclightning.methods import TABLE
from bclightning.synthesis.diagnostics import RowPair

_POINTS = 200


def curves(
    fitted: Mapping[str, FittedMethod], chosen: str, tested: Evaluation, bias: Mapping[str, Bias]
) -> dict[str, Any]:
    model = fitted[chosen].model
    positive = (tested.labels == len(model.classes) - 1).numpy()
    weights = None if tested.weights is None else tested.weights.numpy()
    plotted: dict[str, Any] = {"classes": list(map(str, model.classes)), "methods": {}}
    for method, scores in tested.scores.items():
        plotted["methods"][method] = _test_curves(scores.risk.softmax(1)[:, -1].numpy(), positive, weights)
    synthesising = [method for method in reversed(TABLE) if method in fitted and TABLE[method].synthesises]
    shown = next(iter(synthesising or fitted))
    if pairs := bias[shown].majority[-1:]:
        plotted["losses"] = {"method": shown, **_histograms(pairs[0].losses(fitted[shown].as_trained))}
        plotted["projection"] = _projection(pairs + bias[shown].minority[-1:])
    if model.threshold is not None:
        balanced = tested.scores[chosen].balanced.softmax(1)[:, 1].numpy()
        plotted["tradeoff"] = _tradeoff(balanced, positive, weights, model.threshold)
    plotted["reliance"] = column_reliance(model, fitted[chosen].encoded.validation)
    return plotted


def _test_curves(probability: np.ndarray, positive: np.ndarray, weights: np.ndarray | None) -> dict[str, Any]:
    """Of the last class against the others."""
    probability = np.nan_to_num(probability)
    precision, recall, _ = precision_recall_curve(positive, probability, sample_weight=weights)
    # scikit-learn's calibration curve takes no weights, so rows are drawn in proportion to theirs.
    drawn = np.arange(len(positive))
    if weights is not None:
        drawn = np.searchsorted(weights.cumsum(), (drawn + 0.5) * weights.mean())
    observed, predicted = calibration_curve(positive[drawn], probability[drawn], n_bins=10, strategy="quantile")
    lines = {
        "roc": roc_curve(positive, probability, sample_weight=weights)[:2],
        "pr": (recall, precision),
        "calibration": (predicted, observed),
    }
    return {name: [_thinned(axis).round(5).tolist() for axis in line] for name, line in lines.items()}


def _tradeoff(
    scores: np.ndarray, positive: np.ndarray, weights: np.ndarray | None, threshold: float
) -> dict[str, list[float]]:
    """What a threshold just below each row's score would catch and flag, by weight.

    Of many rows only some are kept, and always those on both sides of the model's `threshold`.
    """
    weights = np.ones(len(scores)) if weights is None else weights
    order = np.flatnonzero(weights > 0)[np.argsort(np.nan_to_num(scores[weights > 0]))]
    scores = np.nan_to_num(scores[order])
    positive = positive[order]
    weights = weights[order]
    above = np.searchsorted(scores, threshold, side="right")
    kept = [_thinned(np.unique(scores)), _thinned(np.unique(scores[positive])), scores[max(above - 1, 0) : above + 1]]
    cuts = np.unique(np.concatenate(kept))
    first_flagged = np.searchsorted(scores, cuts)
    flagged = weights[::-1].cumsum()[::-1][first_flagged]
    caught = (weights * positive)[::-1].cumsum()[::-1][first_flagged]
    shares = {"recall": caught / caught[0], "precision": caught / flagged, "flagged": flagged / flagged[0]}
    lines = {name: share.round(5).tolist() for name, share in shares.items()}
    return {"threshold": np.nextafter(cuts, -np.inf).tolist()} | lines


def _thinned(values: np.ndarray) -> np.ndarray:
    return values[np.linspace(0, len(values) - 1, min(len(values), _POINTS)).astype(int)]


def _histograms(losses: list[Tensor]) -> dict[str, list[float]]:
    edges = np.linspace(0, max(float(np.quantile(side.nan_to_num(), 0.995)) for side in losses) or 1.0, 31)
    real, synthetic = (np.histogram(side.numpy().clip(max=edges[-1]), edges)[0] / len(side) for side in losses)
    means = [float(side.mean()) for side in losses]
    return {"edges": edges.tolist(), "real": real.tolist(), "synthetic": synthetic.tolist(), "means": means}


def _projection(pairs: list[RowPair]) -> list[dict[str, Any]]:
    """Real and synthetic rows of each class on the real rows' first two principal components."""
    real = np.concatenate([_thinned(pair.real.cpu().numpy()) for pair in pairs], dtype=float)
    if min(real.shape) < 2 or not real.std(0).any():
        return []
    components = PCA(2, svd_solver="randomized", random_state=0).fit(real)

    def points(rows: Tensor) -> list[list[float]]:
        return components.transform(_thinned(rows.cpu().numpy())).T.round(3).tolist()

    return [{"label": pair.label, "real": points(pair.real), "synthetic": points(pair.synthetic)} for pair in pairs]
