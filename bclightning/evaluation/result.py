"""What `evaluate` returns."""

import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path

import pandas as pd

from bclightning.data.tables.saving import save_csv
from bclightning.errors import DataWarning, InputError
from bclightning.evaluation.assessment import Assessment, Grid
from bclightning.evaluation.cohort import Cohort, ScoredModel, one_row_for_each_group, without_weightless_rows
from bclightning.evaluation.latex import latex_tables
from bclightning.evaluation.measuring import LEADING
from bclightning.files import write_bytes
from bclightning.reports.text import TextTable, template
from bclightning.scoring.intervals import FEWEST_UNITS
from bclightning.scoring.metrics import DEFAULT_BETA

FEWEST_RESAMPLES = 100


class EvaluationResult:
    """One model's figures on a cohort, or those of several.

    Attributes:
        table: metrics.csv, with the columns model, subgroup, metric, value, low and high. A paired difference has the
            model "B - A". With more than two classes, `recall[CLASS]` is one class's, and `recall_few` the mean over
            the rarest third. The interval is NaN where there are too few cases.
        counts: The rows and groups of each subgroup and class.
        notes: What a reader of the figures must know, such as where cases are too few.
    """

    def __init__(
        self,
        cohort: Cohort,
        models: Mapping[str, ScoredModel],
        *,
        per_group: str | None = None,
        resamples: int = 1000,
        seed: int = 0,
        beta: float = DEFAULT_BETA,
        notices: Sequence[str] = (),
        facts: Mapping[str, str] | None = None,
    ) -> None:
        if not (isinstance(resamples, Integral) and resamples >= FEWEST_RESAMPLES):
            raise InputError(f"resamples is {resamples!r}. Use a whole number, {FEWEST_RESAMPLES} or more.")
        if not (isinstance(beta, Real) and beta > 0):
            raise InputError(f"f_beta is {beta!r}. Use a number above 0; above 1, recall counts more than precision.")
        cohort, models = without_weightless_rows(cohort, models)
        if per_group is not None:
            cohort, models = one_row_for_each_group(cohort, models, per_group)
        self._assessment: Assessment = Assessment(cohort, models, resamples, seed, per_group, beta)
        self._notices: list[str] = list(notices)
        self._facts: dict[str, str] = dict(facts or {})
        lines = [(*key, *figure) for key, figure in self._assessment.figures.items()]
        self.table: pd.DataFrame = pd.DataFrame(lines, columns=["model", "subgroup", "metric", "value", "low", "high"])
        self.counts = self._assessment.counts
        self.notes = [*notices, *self._assessment.cautions()]
        if len(cohort.classes) == 2 and self.counts["groups"].iloc[1:3].min() < FEWEST_UNITS:
            warnings.warn(self.notes[len(notices)], DataWarning, stacklevel=3)

    def report(self, path: str | Path = "report.html") -> Path:
        """Write the report, as one HTML file."""
        from bclightning.evaluation.page import render_page  # matplotlib takes a second to import

        path = Path(path).expanduser()
        path = path / "report.html" if path.is_dir() else path
        write_bytes(path, render_page(self._assessment, self._notices, self._facts).encode(errors="replace"))
        return path

    def latex(self) -> str:
        """The tables for a paper. They need the package booktabs."""
        return latex_tables(self._assessment)

    def save(self, folder: str | Path) -> None:
        """Write metrics.csv, metrics.tex and report.html."""
        folder = Path(folder).expanduser()
        save_csv(self.table, folder / "metrics.csv")
        write_bytes(folder / "metrics.tex", self.latex().encode(errors="replace"))
        self.report(folder / "report.html")

    def text_tables(self) -> list[TextTable]:
        """What is printed: every leading metric for the whole cohort, and three for each class and subgroup."""
        found = self._assessment
        tables = [_by_metric(part) for grid in (found.overall(), *found.differences()) for part in grid.in_parts(4)]
        return tables + [_brief(grid) for grid in (*found.by_class()[:1], *found.by_subgroup()[: len(found.models)])]

    def sentences(self) -> list[str]:
        """What was scored, and how sure the figures are."""
        return [self._assessment.summary(), self._assessment.method(), *self._assessment.cautions()]

    def __repr__(self) -> str:
        return "\n\n".join([*map(str, self.text_tables()), "\n".join(self.sentences())])

    def _repr_html_(self) -> str:
        return template("notebook.html.j2").render(tables=self.text_tables(), sentences=self.sentences())


def _by_metric(grid: Grid) -> TextTable:
    rows = [[title, *(str(cells[place]) for _, cells in grid.rows)] for place, title in enumerate(LEADING.values())]
    return TextTable(grid.title, ["", *(name for name, _ in grid.rows)], rows)


def _brief(grid: Grid) -> TextTable:
    shown = [list(LEADING).index(metric) for metric in ("roc_auc", "recall", "specificity")]
    rows = [[name, *(str(cells[place]) for place in shown)] for name, cells in grid.rows]
    return TextTable(grid.title, ["", *(list(LEADING.values())[place] for place in shown)], rows)
