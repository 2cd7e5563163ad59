"""What a job gives back."""

import math
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from bclightning.jobs.bias import Bias, measure_bias
from bclightning.jobs.context import History
from bclightning.jobs.curves import curves
from bclightning.jobs.evaluation import Evaluation, results_row
from bclightning.jobs.fitted import FittedMethod
from bclightning.jobs.partitions import Partition
from bclightning.jobs.verdict import Evidence, Verdict, judge
from bclightning.settings.job import JobSettings


@dataclass(frozen=True)
class JobResult:
    """Every method's model, and how they compare.

    Attributes:
        partition: The rows that the models in `fitted` were fitted on.
        fitted: Each method's model.
        evidence: What the verdict rests on.
        tested: The scores of all test rows. With folds, each row's come from the models that did not see it.
        folds: With folds, each row's, counted from 1.
    """

    partition: Partition
    settings: JobSettings
    fitted: dict[str, FittedMethod]
    evidence: Evidence
    tested: Evaluation
    folds: np.ndarray | None = None

    @cached_property
    def verdict(self) -> Verdict:
        return judge(self.evidence)

    @cached_property
    def bias(self) -> dict[str, Bias]:
        """Each model's Δ̂₀ and Δ̂₁."""
        return measure_bias(self.fitted, self.settings)

    @cached_property
    def test_sets(self) -> dict[str, Evaluation]:
        """Each test set by its name, if there are several."""
        return {name: self.tested.within(rows) for name, rows in self.partition.test_sets.items()}

    @property
    def evaluation(self) -> Evaluation:
        """Of the main test set."""
        return next(iter(self.test_sets.values()), self.tested)

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """One for each method, as in results.csv."""
        return self._rows(self.evaluation)

    def history(self, method: str) -> History:
        """A method's curves. A solved head has no epochs, so each of its curves is one point."""
        fitted = self.fitted[method]
        point = {"epoch": 0, "train/delta0": self.bias[method].figures["delta0"], "val/balanced_bce": fitted.loss}
        return fitted.history or [{name: value for name, value in point.items() if not math.isnan(value)}]

    def table(self, generator: str) -> pd.DataFrame:
        """results.csv, with `generator` as the generator's name."""
        job = {
            "dataset": self.partition.loaded.name,
            "generator": generator,
            "rho": float(self.settings.rho),
            "seed": self.settings.seed,
        }
        return pd.DataFrame([job | row for row in self.rows])

    def test_set_table(self) -> pd.DataFrame:
        """test_sets.csv: the test figures of each method on each of several test sets."""
        named = [{"test_set": name} | row for name, rows in self._rows_by_set.items() for row in rows]
        return pd.DataFrame(named).filter(regex="^(method$|test_)")

    def facts(self) -> dict[str, Any]:
        """What a report needs beside the table and the curves, as plain values."""
        loaded = self.partition.loaded
        blend = next((one for one in self.fitted.values() if one.method.blends), None)
        return {
            "dataset": loaded.name,
            "verdict": self.verdict.text,
            "conclusion": self.verdict.conclusion,
            "findings": [finding._asdict() for finding in self.verdict.findings],
            "chosen": self.verdict.chosen,
            "judged_on": "validation rows" if self.folds is None else "all rows, out of fold",
            "classes": len(loaded.classes),
            "auto": "" if blend is None else blend.description,
            "decision": self.evaluation.decision(self.fitted[self.verdict.chosen]),
            "notice": loaded.notice,
            "restricted": loaded.restricted,
            "split": self.partition.description,
            "folds": self.settings.folds,
            "group": None if loaded.groups is None else self.settings.data.get("group") or True,
            "versions": {name: version(name) for name in ("bclightning", "torch", "lightning")},
            "cohort": self._cohort(),
            "test_sampling": self.evaluation.sampling(),
            "test_sets": self._rows_by_set,
            "test_sampling_by_set": {name: tested.sampling() for name, tested in self.test_sets.items()},
        }

    def curves(self) -> dict[str, Any]:
        """What the plots are drawn from."""
        return curves(self.fitted, self.verdict.chosen, self.evaluation, self.bias)

    @cached_property
    def _rows_by_set(self) -> dict[str, list[dict[str, Any]]]:
        return {name: self._rows(tested) for name, tested in self.test_sets.items()}

    def _rows(self, tested: Evaluation) -> list[dict[str, Any]]:
        return [
            results_row(one, tested.figures(method, self.settings.f_beta), self.bias[method].figures)
            for method, one in self.fitted.items()
        ]

    def _cohort(self) -> dict[str, Any]:
        """The rows, groups and classes of each part that has any."""
        loaded = self.partition.loaded
        parts = {"training": self.partition.split.train, "validation": self.partition.split.val}
        parts |= self.partition.test_sets or {"test" if self.folds is None else "all folds": self.tested.rows}
        cohort = {}
        for name, rows in parts.items():
            if len(rows):
                counts = np.bincount(loaded.labels[rows], minlength=len(loaded.classes)).tolist()
                cohort[name] = {
                    "rows": len(rows),
                    "groups": None if loaded.groups is None else len(pd.unique(loaded.groups[rows])),
                    "classes": dict(zip(map(str, loaded.classes), counts, strict=True)),
                }
        return cohort
