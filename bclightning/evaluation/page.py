"""An evaluation's report, as one HTML page."""

import platform
from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import version

import numpy as np

from bclightning.evaluation.assessment import Assessment
from bclightning.evaluation.cohort import ALL, ScoredModel
from bclightning.evaluation.curves import OneClass
from bclightning.evaluation.figures import curves_figure, subgroups_figure
from bclightning.evaluation.measuring import LEADING
from bclightning.reports.style import PALETTE, png
from bclightning.reports.text import TextTable, template
from bclightning.scoring.intervals import FEWEST_UNITS

_MOST_FIGURES = 8


def render_page(assessment: Assessment, notices: Sequence[str], facts: Mapping[str, str]) -> str:
    """`notices` stand at the top, and `facts` say what was run, by heading."""
    classes = assessment.cohort.classes
    packages = ", ".join(f"{name} {version(name)}" for name in ("bclightning", "torch", "numpy", "scikit-learn"))
    choices = f"seed {assessment.seed}, f_beta {assessment.beta:g}"
    return template("evaluation.html.j2").render(
        assessment=assessment,
        binary=len(classes) == 2,
        titles=list(LEADING.values()),
        notices=notices,
        cohort=_cohort_table(assessment),
        curves=list(_overall_curves(assessment)),
        subgroup_curves=list(_subgroup_curves(assessment)),
        forest=png(subgroups_figure(assessment)) if assessment.columns else None,
        tiers={name: [str(classes[place]) for place in places] for name, places in assessment.tiers.items()},
        facts={**facts, "Evaluated with": f"{packages}, Python {platform.python_version()}; {choices}"},
        model_facts={name: _model_facts(model) for name, model in assessment.models.items()},
        fewest=FEWEST_UNITS,
    )


def _cohort_table(assessment: Assessment) -> TextTable:
    """A row for each subgroup, or for each class if they are too many to stand side by side."""
    counts = assessment.counts
    grouped = assessment.cohort.groups is not None
    pairs = zip(counts["rows"], counts["groups"], strict=True)
    texts = [f"{rows:,} ({groups:,})" if grouped else f"{rows:,}" for rows, groups in pairs]
    classes = ["all classes", *map(str, assessment.cohort.classes)]
    cells = np.array(texts, object).reshape(-1, len(classes))
    names = list(assessment.subgroups)
    header = classes
    if len(classes) > max(9, len(names)):
        names, header, cells = header, names, cells.T
    title = "Rows, with their groups in brackets" if grouped else assessment.row_name.capitalize()
    return TextTable(title, ["", *header], [[name, *row] for name, row in zip(names, cells, strict=True)])


def _model_facts(model: ScoredModel) -> dict[str, str]:
    facts = dict(model.facts)
    if model.threshold is not None:
        facts.setdefault("Threshold", f"A row is flagged where its risk is above {model.threshold:.4g}.")
    shifted = model.balances and model.prevalence is not None
    judged = "its risks moved to balanced classes" if shifted else "its probabilities as they are"
    facts["Balanced loss"] = f"Of {judged}."
    if model.threshold is None:
        facts["Predicted class"] = f"The likeliest by {judged}."
    return facts


def _overall_curves(assessment: Assessment) -> Iterator[tuple[str, bytes]]:
    """Of two classes, the models side by side. Of more, each model's rarest classes."""
    rows = assessment.subgroups[ALL]
    classes = assessment.cohort.classes
    if len(classes) == 2:
        yield from _drawn("", {name: _view(assessment, name, 1, rows) for name in assessment.models})
        return
    present = set(assessment.cohort.labels.tolist())
    shown = [place for tier in assessment.tiers.values() for place in tier if place in present][-len(PALETTE) :]
    which = "each class" if len(shown) == len(present) else f"each of the {len(shown)} rarest classes"
    for name in list(assessment.models)[:_MOST_FIGURES]:
        lines = {str(classes[place]): _view(assessment, name, place, rows) for place in shown}
        yield from _drawn(f"{name}: {which} against the rest", lines)


def _subgroup_curves(assessment: Assessment) -> Iterator[tuple[str, bytes]]:
    """With two classes, each model's in the largest subgroups of a column that have enough cases."""
    if len(assessment.cohort.classes) > 2:
        return
    fewest = assessment.counts.groupby("subgroup")["groups"].min()
    pairs = [(name, column) for name in assessment.models for column in assessment.columns]
    for name, column in pairs[:_MOST_FIGURES]:
        subgroups = assessment.columns[column]
        enough = fewest[list(subgroups)][lambda sizes: sizes >= FEWEST_UNITS].nlargest(len(PALETTE)).index
        lines = {key: _view(assessment, name, 1, rows) for key, rows in subgroups.items() if key in enough}
        yield from _drawn(f"{name}, by {column}", lines)


def _view(assessment: Assessment, model: str, label: int, rows: np.ndarray) -> OneClass:
    cohort = assessment.cohort
    predictions = assessment.models[model].predictions
    return OneClass(
        outcome=cohort.labels[rows] == label,
        ranks=predictions.ranks[rows, label],
        risks=predictions.risks[rows, label],
        flagged=predictions.predicted[rows] == label,
        weights=np.ones(len(rows)) if cohort.weights is None else cohort.weights[rows],
        groups=cohort.group_numbers()[rows],
    )


def _drawn(title: str, lines: Mapping[str, OneClass]) -> Iterator[tuple[str, bytes]]:
    """Nothing, if no line has both cases and other rows."""
    if usable := {name: one for name, one in lines.items() if one.outcome.any() and not one.outcome.all()}:
        yield title, png(curves_figure(usable))
