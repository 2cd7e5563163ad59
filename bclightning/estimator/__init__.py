"""Full-batch solvers, the blend `auto`, and the scikit-learn estimator on top of them."""

from bclightning.estimator.classifier import BiasCorrectedClassifier

__all__ = ["BiasCorrectedClassifier"]
