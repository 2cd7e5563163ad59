import pytest

from bclightning.estimator import boosting, trees


@pytest.fixture(autouse=True)
def _few_trees(monkeypatch):
    monkeypatch.setattr(trees, "MOST_TREES", 40)
    monkeypatch.setattr(boosting, "MOST_ROUNDS", 90)
