"""Any model's scores on labelled rows, with intervals, subgroups and a report."""

from bclightning.evaluation.arrays import evaluate
from bclightning.evaluation.cohort import Cohort, ScoredModel
from bclightning.evaluation.result import EvaluationResult

__all__ = ["Cohort", "EvaluationResult", "ScoredModel", "evaluate"]
