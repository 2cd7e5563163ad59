"""The figures of a job's and a sweep's report."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter

from bclightning.methods import TABLE
from bclightning.reports.style import BLUE, GREY, ORANGE, RED, ShownFigure, method_colour, panels, styled


@styled
def sweep_figure(summary: pd.DataFrame, results: pd.DataFrame) -> Figure:
    """For one data set and generator: loss and improvement against rho, and improvement against |Δ̂₀|."""
    figure, (loss, gain, bias) = panels(1, 3)
    methods = [method for method in TABLE if method in set(summary["method"])]
    for method in methods:
        rows, colour = summary[summary["method"] == method], method_colour(method)
        if method != "raw" or len(methods) == 1:  # far above the others
            loss.plot(rows["rho"], rows["mean"], "o-", color=colour, label=method, markersize=4)
        if method in ("raw", "syn") or rows["improvement"].isna().all():
            continue
        nudged = rows["rho"] + 0.008 * (methods.index(method) - len(methods) / 2)
        half_width = (rows["ci_high"] - rows["improvement"]).fillna(0)
        gain.errorbar(nudged, rows["improvement"], half_width, fmt="o-", color=colour, markersize=4, capsize=2)
        if method.startswith("bc"):
            jobs = results[results["method"] == method]
            bias.scatter(jobs["delta0"].abs(), jobs["gain_over_syn"], 18, color=colour, alpha=0.8, linewidths=0)
    loss.set(title="Test balanced BCE (lower is better)", xlabel="rho")
    gain.set(title="Improvement over syn, 95% interval", xlabel="rho")
    bias.set(title="Improvement against measured bias", xlabel="|delta0|")
    for axes in (loss, gain):
        axes.set_xticks(sorted(set(summary["rho"])))
        axes.invert_xaxis()
    for axes in (gain, bias):
        axes.axhline(0, color=method_colour("syn"), linewidth=0.8)
    figure.legend(loc="outside lower center", ncols=len(methods))
    return figure


@styled
def diagnostics_figure(curves: dict[str, Any], with_rows: bool) -> Figure:
    """One job's test curves, the losses behind Δ̂₀ and, `with_rows`, its real and synthetic rows."""
    figure, grid = panels(2, 3)
    calibration, losses = grid[2:4]
    _draw_rankings(grid[:2], curves)
    for method, lines in curves["methods"].items():
        calibration.plot(*lines["calibration"], "o-", color=method_colour(method), linewidth=1.2, markersize=3)
    calibration.axline((0, 0), slope=1, color="#bbbbbb", linestyle=":", zorder=0)
    calibration.set(title="Calibration", xlabel="mean probability, at the real prevalence", ylabel="observed share")
    if histogram := curves.get("losses"):
        for side, mean, colour in zip(("real", "synthetic"), histogram["means"], (BLUE, ORANGE), strict=True):
            label = f"{side}, mean {mean:.3f}" if mean is not None else side
            losses.stairs(histogram[side], histogram["edges"], color=colour, label=label, fill=True, alpha=0.5)
        title = f"Majority losses ({histogram['method']})"
        losses.set(title=title, xlabel="loss (the last bin holds the rest)", ylabel="share of rows", yscale="log")
        losses.yaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())  # the default writes mathematics
        losses.legend()
    if with_rows:
        _draw_rows(grid[4:], curves)
    for axes in grid:
        axes.set_visible(axes.has_data())
    return figure


@styled
def rows_figure(curves: dict[str, Any]) -> Figure:
    figure, grid = panels(1, 2)
    _draw_rows(grid, curves)
    return figure


@styled
def comparison_figure(results: pd.DataFrame, curves: dict[str, Any]) -> Figure:
    """Each method's test loss with its standard error, over seeds if there are several, and one seed's curves."""
    figure, (loss, *rankings) = panels(1, 3)
    for method, rows in results.groupby("method", sort=False):
        scores = rows["test_balanced_bce"]
        error = scores.sem() if len(rows) > 1 else rows["test_balanced_bce_se"].iloc[0]
        loss.errorbar([scores.mean()], [str(method)], xerr=error, fmt="o", color=method_colour(str(method)), capsize=3)
    loss.set(title="Test balanced BCE ± SE", xlabel="lower is better")
    loss.invert_yaxis()
    _draw_rankings(rankings, curves)
    return figure


@styled
def tradeoff_figure(lines: dict[str, list[float]], decision: dict[str, Any]) -> Figure:
    """What each threshold would do on the test rows, and the model's own."""
    figure, (by_threshold, precision, workload) = panels(1, 3)
    caught, flagged = decision["caught"], decision["caught"] + decision["false_alarms"]
    recall = caught / (caught + decision["missed"])
    names = {"recall": "recall", "precision": "precision", "flagged": "rows flagged"}
    for (name, label), colour in zip(names.items(), (BLUE, ORANGE, GREY), strict=True):
        by_threshold.plot(lines["threshold"], lines[name], color=colour, label=label, drawstyle="steps-pre")
    by_threshold.axvline(decision["threshold"], color=RED, linewidth=1, label="chosen")
    by_threshold.set(title="By threshold", xlabel="threshold on score_balanced", xlim=(0, 1))
    figure.legend(loc="outside lower left", ncols=4)
    precision.plot(lines["recall"], lines["precision"], color=BLUE)
    precision.plot(recall, caught / flagged if flagged else math.nan, "o", color=RED)
    precision.set(title="Precision against recall", xlabel="recall", ylabel="precision")
    workload.plot([1, *lines["flagged"], 0], [1, *lines["recall"], 0], color=BLUE, drawstyle="steps-pre")
    workload.plot(flagged / decision["rows"], recall, "o", color=RED)
    workload.set(title="Cases caught for the work", xlabel="rows flagged", ylabel="recall")
    for axis in (by_threshold.yaxis, precision.xaxis, precision.yaxis, workload.xaxis, workload.yaxis):
        axis.set_major_formatter(PercentFormatter(1, 0))
        axis.set_view_interval(-0.03, 1.03, ignore=True)
    return figure


@styled
def reliance_figure(reliance: list[dict[str, Any]], most: int = 12) -> Figure:
    shown = reliance[:most][::-1]
    figure = ShownFigure((11.1, 0.7 + 0.2 * len(shown)), layout="constrained")
    axes = figure.subplots()
    names = [one["column"][:40] for one in shown]
    axes.barh(range(len(shown)), [one["rise"] or 0 for one in shown], color=BLUE, tick_label=names)
    axes.set(xlabel="rise in balanced BCE when the column is shuffled")
    axes.margins(y=0.02)
    return figure


def _draw_rankings(grid: Sequence[Axes], curves: dict[str, Any]) -> None:
    roc, precision_recall = grid
    for method, lines in curves["methods"].items():
        roc.plot(*lines["roc"], color=method_colour(method), label=method, linewidth=1.2)
        precision_recall.plot(*lines["pr"], color=method_colour(method), linewidth=1.2)
    roc.set(title=f"ROC: {curves['classes'][-1][:18]}", xlabel="false positive rate", ylabel="recall")
    precision_recall.set(title="Precision and recall", xlabel="recall", ylabel="precision")
    roc.legend(loc="lower right")


def _draw_rows(grid: Sequence[Axes], curves: dict[str, Any]) -> None:
    for axes, side in zip(grid, curves.get("projection", []), strict=False):
        for kind, colour in (("real", BLUE), ("synthetic", ORANGE)):
            axes.scatter(side[kind][0], side[kind][1], s=12, color=colour, alpha=0.6, linewidths=0, label=kind)
        axes.set(title=f"Class {curves['classes'][side['label']][:18]}", xlabel="PC 1", ylabel="PC 2")
        axes.legend()
