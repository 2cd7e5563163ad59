"""What `compare` returns."""

import warnings
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bclightning.data.memory import as_frame
from bclightning.errors import DataWarning
from bclightning.files import write_bytes
from bclightning.jobs.result import JobResult
from bclightning.jobs.store.folder import job_name
from bclightning.jobs.store.outputs import predictions_table
from bclightning.jobs.verdict import Evidence, judge
from bclightning.reports import plots
from bclightning.reports.page import render_report
from bclightning.reports.summaries import design_notes, summarise
from bclightning.reports.sweeps import pool
from bclightning.reports.tables import aimed_decision, job_tables, printed_tables
from bclightning.reports.text import TextTable, template
from bclightning.saved import SavedModel
from bclightning.scoring.priors import Prior

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class BestModel:
    """A scored model that takes rows as `compare` took them, and answers as scikit-learn's classifiers do.

    Attributes:
        model: The model, as the predict command loads it.
        method: The method that fitted it.
        classes_: The labels, sorted.
    """

    def __init__(self, model: SavedModel) -> None:
        self.model = model
        self.method = model.method
        self._order = sorted(
            range(len(model.classes)), key=lambda c: (isinstance(model.classes[c], str), model.classes[c])
        )
        self.classes_ = pd.Series([model.classes[c] for c in self._order]).to_numpy()

    def predict_proba(self, X: Any, prior: Prior = "balanced") -> np.ndarray:
        """In the order of `classes_`, for "balanced" classes, the "train" prevalence or a stated one."""
        if np.shape(prior) == (len(self._order),):
            prior = np.asarray(prior)[np.argsort(self._order)].tolist()
        return self.model.probabilities(self._logits(X), prior)[:, self._order]

    def predict(self, X: Any) -> np.ndarray:
        """Labels, at the model's threshold."""
        return self.model.scores(self._logits(X))["prediction"].to_numpy()

    def save(self, folder: str | Path) -> None:
        """Write a model folder for the predict command."""
        self.model.save(Path(folder).expanduser())

    def _logits(self, X: Any) -> Any:
        steps = self.model.preprocessing
        assert steps.table is not None
        return self.model.balanced_logits(steps.features(as_frame(X, list(steps.table.kinds))))

    def __repr__(self) -> str:
        return f"BestModel(method={self.method!r})"


class Comparison:
    """The methods, compared on one data set.

    Attributes:
        table: The columns of results.csv, a row for each seed and method.
        summary: The columns of summary.csv: the means over seeds, and the paired gains with their intervals.
        predictions: The columns of predictions.csv after `seed`, a row for each seed and test row.
        test_sets: If the split names several test sets, the columns of test_sets.csv after `seed`; else no rows.
        verdict: Which model to use, and what helped. With several seeds, then each seed's answer with its count.
        best: The model that the verdict advises, as the first seed fitted it.
    """

    def __init__(self, results: Iterable[JobResult], generator: str) -> None:
        states: dict[Path, dict[str, Any]] = {}
        tables: dict[Path, pd.DataFrame] = {}
        models: dict[str, SavedModel] = {}
        evidence = []
        predictions = {}
        test_sets = {}
        self._curves: dict[Path, dict[str, Any]] = {}
        for result in results:  # one at a time, since each holds a copy of the rows
            seed = result.settings.seed
            job = Path(f"seed{seed}")
            name = job_name(generator, float(result.settings.rho), seed)
            states[job] = result.facts() | {"name": name, "settings": {}, "fingerprint": ""}
            tables[job] = result.table(generator)
            self._curves[job] = result.curves()
            models = models or {method: one.model for method, one in result.fitted.items()}
            evidence.append(result.evidence)
            predictions[seed] = predictions_table(result)
            test_sets[seed] = result.test_set_table()
        self._sweep = pool(states, tables)
        self.table = pd.concat(tables.values(), ignore_index=True)
        self.summary = summarise(self._sweep.results)
        self.predictions = _by_seed(predictions)
        self.test_sets = _by_seed(test_sets)
        verdict = judge(Evidence.over_seeds(evidence))
        self.best = BestModel(models[verdict.chosen])
        self.verdict = "\n".join([verdict.text, *_answers_of_seeds(list(states.values()))])
        _warn_of_unmet_aims([state["decision"] for state in states.values()])

    def plot(self) -> "Figure":
        """Each method's test loss, and the first seed's ROC and precision-recall curves."""
        return plots.comparison_figure(self.table, next(iter(self._curves.values())))

    def save(self, folder: str | Path) -> None:
        """Write the best model, for `bclightning predict model=FOLDER`."""
        self.best.save(folder)

    def report(self, path: str | Path = "report.html") -> Path:
        """Write the command's HTML report, as one file."""
        path = Path(path).expanduser()
        path = path / "report.html" if path.is_dir() else path
        write_bytes(path, render_report(self._sweep, self._curves.__getitem__).encode())
        return path

    def _text_tables(self) -> list[TextTable]:
        first, *others = self._sweep.states.values()
        return printed_tables(self._sweep) if others else job_tables(self.table, first)

    def _sentences(self) -> list[str]:
        """The verdict, after what a single run's threshold does, or what the intervals over seeds hold."""
        first, *others = self._sweep.states.values()
        before = design_notes(self._sweep) if others else aimed_decision(first).splitlines()
        return [*before, *self.verdict.splitlines()]

    def __repr__(self) -> str:
        return "\n".join([*map(str, self._text_tables()), *self._sentences()])

    def _repr_html_(self) -> str:
        return template("notebook.html.j2").render(tables=self._text_tables(), sentences=self._sentences())


def _warn_of_unmet_aims(decisions: list[dict[str, Any] | None]) -> None:
    if notes := [decision["note"] for decision in decisions if decision and not decision["met"]]:
        message = notes[0]
        if len(decisions) > 1:
            message = f"For {len(notes)} of {len(decisions)} seeds, the aim is missed. For the first of them: {message}"
        warnings.warn(message, DataWarning, stacklevel=4)


def _by_seed(tables: dict[int, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["seed"]).reset_index("seed").reset_index(drop=True)


def _answers_of_seeds(states: list[dict[str, Any]]) -> list[str]:
    if len(states) == 1:
        return []
    counts = Counter(state["conclusion"] for state in states).most_common()
    return [f"{count} of {len(states)} seeds alone: {conclusion}" for conclusion, count in counts]
