"""The figures of an evaluation's report."""

from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bclightning.evaluation.assessment import Assessment
from bclightning.evaluation.curves import OneClass
from bclightning.evaluation.measuring import LEADING, Key
from bclightning.reports.style import GREY, PALETTE, panels, shortened, styled

_FOREST = ("roc_auc", "recall", "specificity", "calibration_intercept")


@styled
def curves_figure(lines: Mapping[str, OneClass]) -> Figure:
    """The four curves of each of some models, classes or subgroups, which all have cases and other rows."""
    figure, (roc, precision, calibration, benefit) = panels(2, 2, width=4.6, height=3.7)
    highest = max(np.quantile(one.risks[one.outcome], 0.95) for one in lines.values())
    thresholds = np.linspace(0, np.clip(highest, 0.01, 0.9), 200)
    prevalences = [one.prevalence for one in lines.values()]
    shared = np.ptp(prevalences) < 1e-12
    for one, colour in zip(lines.values(), cycle(PALETTE)):
        false_alarms, sensitivity, ppv = one.operating_point()
        roc.plot(*one.roc(), color=colour, linewidth=1.3)
        roc.plot(false_alarms, sensitivity, "o", color=colour, markeredgecolor="white", zorder=3)
        precision.plot(*one.precision_recall(), color=colour, linewidth=1.3, drawstyle="steps-post")
        precision.plot(sensitivity, ppv, "o", color=colour, markeredgecolor="white", zorder=3)
        risk, observed, low, high = one.calibration()
        calibration.plot(risk, observed, "o-", color=colour, markersize=3.5, linewidth=1.1)
        calibration.vlines(risk, low, high, color=colour, linewidth=0.8, alpha=0.6)
        scale = 1.0 if shared else one.prevalence
        benefit.plot(thresholds, one.net_benefit(thresholds) / scale, color=colour, linewidth=1.3)
        reference = GREY if shared else colour
        precision.axhline(one.prevalence, color=reference, linestyle=":", linewidth=1, zorder=0)
        everyone = one.prevalence - (1 - one.prevalence) * thresholds / (1 - thresholds)
        benefit.plot(thresholds, everyone / scale, color=reference, linestyle=":", linewidth=1, zorder=0)
    unit = (-0.02, 1.02)
    roc.set(title="ROC", xlabel="1 − specificity", ylabel="sensitivity", xlim=unit, ylim=unit)
    precision.set(title="Precision and recall", xlabel="sensitivity", ylabel="PPV", xlim=unit, ylim=unit)
    reach = min(1.0, max(calibration.dataLim.x1, calibration.dataLim.y1))
    span = (-0.02 * reach, 1.02 * reach)
    calibration.set(title="Calibration", xlabel="mean predicted risk", ylabel="observed share", xlim=span, ylim=span)
    for axes in (roc, calibration):
        axes.axline((0, 0), slope=1, color=GREY, linestyle=":", linewidth=1, zorder=0)
    benefit.axhline(0, color=GREY, linewidth=1, zorder=0)
    best = prevalences[0] if shared else 1.0
    title = "Net benefit" if shared else "Net benefit, as a share of the prevalence"
    benefit.set(
        title=title, xlabel="risk above which one acts", ylabel=f"net cases for each {'row' if shared else 'case'}"
    )
    benefit.set(xlim=(0, thresholds[-1]), ylim=(-0.15 * best, 1.05 * best))
    figure.set_layout_engine("constrained", hspace=0.06, wspace=0.06)
    _legend(figure, list(lines))
    return figure


@styled
def subgroups_figure(assessment: Assessment) -> Figure:
    """A forest plot. A figure with too few cases for an interval is a hollow mark."""
    subgroups = list(assessment.subgroups)
    models = list(assessment.models)
    height = 1.0 + len(subgroups) * (0.16 + 0.09 * len(models))
    figure, grid = panels(1, len(_FOREST), width=2.75, height=height)
    for axes, metric in zip(grid, _FOREST, strict=True):
        for number, (model, colour) in enumerate(zip(models, cycle(PALETTE))):
            figures = np.array([assessment.figures[Key(model, subgroup, metric)] for subgroup in subgroups])
            nudge = 0.7 * ((number + 0.5) / len(models) - 0.5)
            _draw_intervals(axes, np.arange(len(subgroups)) + nudge, figures, colour)
        axes.set(title=LEADING[metric], ylim=(len(subgroups) - 0.5, -0.5))
        axes.set_yticks(range(len(subgroups)), [shortened(name) if axes is grid[0] else "" for name in subgroups])
        for row in range(0, len(subgroups), 2):
            axes.axhspan(row - 0.5, row + 0.5, color="#f3f5f7", zorder=0)
    grid[-1].axvline(0, color=GREY, linestyle=":", linewidth=1)
    _legend(figure, models)
    return figure


def _draw_intervals(axes: Axes, places: np.ndarray, figures: np.ndarray, colour: str) -> None:
    values, low, high = figures.T
    axes.hlines(places, low, high, color=colour, linewidth=1.3)
    axes.scatter(values, places, 16, edgecolors=colour, c=np.where(np.isnan(low), "white", colour).tolist(), zorder=3)


def _legend(figure: Figure, names: Sequence[str]) -> None:
    handles = [Line2D([], [], color=colour, linewidth=2) for _, colour in zip(names, cycle(PALETTE))]
    columns = max(1, min(len(names), 110 // (8 + max(len(shortened(name)) for name in names))))
    figure.legend(handles, [shortened(name) for name in names], loc="outside lower center", ncols=columns)
