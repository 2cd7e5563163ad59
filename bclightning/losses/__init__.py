"""Every loss of the package. Only torch is imported, until `BiasCorrectedLoss` needs a generator."""

from bclightning.losses.counting import count_labels
from bclightning.losses.factory import make_criterion
from bclightning.losses.features import BiasCorrectedLoss
from bclightning.losses.logits import BiasCorrectedBCE, BiasCorrectedCrossEntropy
from bclightning.losses.rivals import ClassWeightedCrossEntropy, FocalLoss
from bclightning.objective import (
    CorrectedLoss,
    Guards,
    Objective,
    bias_corrected_loss,
    class_logits,
    log_odds_against,
    sample_losses,
    soft_cap,
)

__all__ = [
    "BiasCorrectedBCE",
    "BiasCorrectedCrossEntropy",
    "BiasCorrectedLoss",
    "ClassWeightedCrossEntropy",
    "CorrectedLoss",
    "FocalLoss",
    "Guards",
    "Objective",
    "bias_corrected_loss",
    "class_logits",
    "count_labels",
    "log_odds_against",
    "make_criterion",
    "sample_losses",
    "soft_cap",
]
