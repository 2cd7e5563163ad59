"""Bias-corrected synthetic oversampling for rare classes."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bclightning.datamodule import ImbalancedDataModule
    from bclightning.estimator import BiasCorrectedClassifier
    from bclightning.losses import Guards
    from bclightning.module import BiasCorrectedModule

__all__ = ["BiasCorrectedClassifier", "BiasCorrectedModule", "Guards", "ImbalancedDataModule"]

# Imported on first use, so that the commands answer `--help` without loading torch.
_HOMES = {
    "BiasCorrectedClassifier": "estimator",
    "BiasCorrectedModule": "module",
    "Guards": "losses",
    "ImbalancedDataModule": "datamodule",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
