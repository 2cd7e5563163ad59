"""Every loss of the package."""

from bclightning.losses.features import BiasCorrectedLoss
from bclightning.objective import CorrectedLoss, Guards, Objective, bias_corrected_loss

__all__ = ["BiasCorrectedLoss", "CorrectedLoss", "Guards", "Objective", "bias_corrected_loss"]
