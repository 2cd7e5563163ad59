"""The callbacks that a module adds to its Trainer for one run.

They do the module's work outside its hooks, so a subclass may override any hook without calling `super()`.
"""

from bclightning.plugin.callbacks.evaluation_metrics import EvaluationMetrics
from bclightning.plugin.callbacks.loss_monitor import LossMonitor
from bclightning.plugin.callbacks.registry import attach
from bclightning.plugin.callbacks.restore_best import RestoreBest
from bclightning.plugin.callbacks.strength_selection import StrengthSelection
from bclightning.plugin.callbacks.sync_candidates import SyncCandidates

__all__ = ["EvaluationMetrics", "LossMonitor", "RestoreBest", "StrengthSelection", "SyncCandidates", "attach"]
