"""Bias-corrected synthetic oversampling for rare classes."""

import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

from bclightning import _moved
from bclightning._lazy import lazy_exports

if TYPE_CHECKING:
    from bclightning.comparison import compare
    from bclightning.estimator.classifier import BiasCorrectedClassifier
    from bclightning.evaluation import evaluate
    from bclightning.losses.counting import count_labels
    from bclightning.losses.features import BiasCorrectedLoss
    from bclightning.losses.logits import BiasCorrectedBCE, BiasCorrectedCrossEntropy
    from bclightning.objective import Guards
    from bclightning.plugin.data import ImbalancedDataModule
    from bclightning.plugin.module import BiasCorrectedModule
    from bclightning.scoring.risks import calibrate

__all__ = [
    "BiasCorrectedBCE",
    "BiasCorrectedClassifier",
    "BiasCorrectedCrossEntropy",
    "BiasCorrectedLoss",
    "BiasCorrectedModule",
    "Guards",
    "ImbalancedDataModule",
    "calibrate",
    "compare",
    "count_labels",
    "evaluate",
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
    "calibrate": "scoring.risks",
    "compare": "comparison",
    "count_labels": "losses.counting",
    "evaluate": "evaluation",
}


class _Package(ModuleType):
    """Importing the stub of the evaluate command must not hide the function of the same name."""

    def __setattr__(self, name: str, value: Any) -> None:
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
_moved.install()
__getattr__ = lazy_exports(__name__, _HOMES)
