"""Bias-corrected synthetic oversampling for rare classes."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bclightning import _moved

if TYPE_CHECKING:
    from bclightning.comparison import compare
    from bclightning.estimator.classifier import BiasCorrectedClassifier
    from bclightning.losses.counting import count_labels
    from bclightning.losses.features import BiasCorrectedLoss
    from bclightning.losses.logits import BiasCorrectedBCE, BiasCorrectedCrossEntropy
    from bclightning.objective import Guards
    from bclightning.plugin.data import ImbalancedDataModule
    from bclightning.plugin.module import BiasCorrectedModule

__all__ = [
    "BiasCorrectedBCE",
    "BiasCorrectedClassifier",
    "BiasCorrectedCrossEntropy",
    "BiasCorrectedLoss",
    "BiasCorrectedModule",
    "Guards",
    "ImbalancedDataModule",
    "compare",
    "count_labels",
]

# Imported on first use, so that the commands answer `--help` without loading torch.
_HOMES = {
    "BiasCorrectedBCE": "losses.logits",
    "BiasCorrectedClassifier": "estimator.classifier",
    "BiasCorrectedCrossEntropy": "losses.logits",
    "BiasCorrectedLoss": "losses.features",
    "BiasCorrectedModule": "plugin.module",
    "Guards": "objective",
    "ImbalancedDataModule": "plugin.data",
    "compare": "comparison",
    "count_labels": "losses.counting",
}

_moved.install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
