"""An evaluation's tables as LaTeX, in which users' text is never a command."""

import re

from bclightning.evaluation.assessment import Assessment, Cell, Grid
from bclightning.evaluation.measuring import LEADING

_COLUMNS = 2
"""Figures with their intervals that fit beside the metrics' names, on a page of the article class."""
_MOST_CLASS_ROWS = 14
_SPECIAL = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
}


def latex_tables(assessment: Assessment) -> str:
    """Of more than a few classes, only the means over the many, the medium and the few are set."""
    classes = [
        grid if len(grid.rows) <= _MOST_CLASS_ROWS else grid._replace(rows=grid.rows[: len(assessment.tiers)])
        for grid in assessment.by_class()
    ]
    subgroups = assessment.by_subgroup()[: len(assessment.models)]
    remark = f"{assessment.summary()} {assessment.method()}"
    grids = [assessment.overall(), *assessment.differences(), *classes, *subgroups]
    tables = [_table(part, remark) for grid in grids for part in grid.in_parts(_COLUMNS)]
    return "\n".join([r"% Needs \usepackage{booktabs}.", *tables])


def escape(text: str) -> str:
    plain = re.sub(r"[\s\x00-\x1f\x7f-\x9f]+", " ", text)
    return re.sub("-(?=-)", "-{}", "".join(_SPECIAL.get(character, character) for character in plain))


def _table(grid: Grid, remark: str) -> str:
    header = " & ".join(["Metric", *(escape(name) for name, _ in grid.rows)])
    body = [
        " & ".join([title, *(_figure(cells[place]) for _, cells in grid.rows)]) + r" \\"
        for place, title in enumerate(LEADING.values())
    ]
    lines = [
        r"\begin{table}[!htbp]",
        r"\centering\small",
        rf"\caption{{{escape(f'{grid.title}. The cohort has {remark}')}}}",
        rf"\begin{{tabular}}{{l{'c' * len(grid.rows)}}}",
        r"\toprule",
        header + r" \\",
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _figure(cell: Cell) -> str:
    return str(cell).replace("-", "$-$")
