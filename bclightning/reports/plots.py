"""The figures of a job's and a sweep's report."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter, PercentFormatter

from bclightning.methods import TABLE
from bclightning.reports.style import BLUE, GREY, ORANGE, RED, ShownFigure, method_colour, panels, shortened, styled
from bclightning.reports.summaries import by_method
from bclightning.reports.sweeps import SETUP

_SCORES = {"val_balanced_bce": "Validation balanced BCE", "val_roc_auc": "Validation AUC", "mean": "Test balanced BCE"}
_MOST_SETTINGS = 25
_LEAST_SPAN = 0.04
"""Of an axis of losses or AUCs, so that differences of no use do not fill it."""


@styled
def settings_figure(ranking: pd.DataFrame, summary: pd.DataFrame) -> Figure:
    """For one data set: each balancing method's scores under each swept setting, the best setting at the top."""
    ranking = ranking.head(_MOST_SETTINGS)
    keys = [*SETUP, "rho"]
    scores = _comparable(summary.merge(ranking[[*keys, "rank"]], on=keys))
    shown = {name: title for name, title in _SCORES.items() if scores[name].notna().any()}
    figure, grid = panels(1, len(shown), width=11.1 / len(shown), height=1.2 + 0.3 * len(ranking))
    methods = by_method(scores)
    for axes, (name, title) in zip(grid, shown.items(), strict=True):
        for place, (method, rows) in enumerate(methods.items()):
            nudge = 0.5 * ((place + 0.5) / len(methods) - 0.5)
            axes.plot(rows[name], rows["rank"] + nudge, "o", color=method_colour(method), markersize=5, label=method)
        labels = [shortened(name, 48) if axes is grid[0] else "" for name in ranking["swept"]]
        axes.set_yticks(ranking["rank"], labels)
        axes.set(title=title, ylim=(len(ranking) + 0.5, 0.5))
        left, right = axes.get_xlim()
        margin = max(0, _LEAST_SPAN - (right - left)) / 2
        axes.set_xlim(left - margin, right + margin)
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        for rank in ranking["rank"][::2]:
            axes.axhspan(rank - 0.5, rank + 0.5, color="#f3f5f7", zorder=0)
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(methods))
    return figure


@styled
def seeds_figure(summary: pd.DataFrame, results: pd.DataFrame) -> Figure:
    """For one setting: each seed's test loss, and the gains over the best rival."""
    summary = _comparable(summary)
    figure, (loss, gain) = panels(1, 2, width=5.5, height=1.0 + 0.28 * len(summary))
    for place, row in enumerate(summary.to_dict("records")):
        colour = method_colour(row["method"])
        losses = results.loc[results["method"] == row["method"], "test_balanced_bce"]
        loss.plot(losses, [place] * len(losses), "o", color=colour, markersize=4, alpha=0.6)
        loss.plot(row["mean"], place, "|", color=colour, markersize=14, markeredgewidth=2)
        gain.hlines(place, row["rival_ci_low"], row["rival_ci_high"], color=colour)
        gain.plot(row["gain_over_rival"], place, "o", color=colour, markersize=5)
    for axes in (loss, gain):
        axes.set_yticks(range(len(summary)), summary["method"])
        axes.set_ylim(len(summary) - 0.5, -0.5)
    loss.set_title("Test balanced BCE of each seed, and the mean")
    gain.set_title(f"Gain over {summary['rival'].iloc[0]}, 95% interval")
    gain.axvline(0, color=GREY, linewidth=0.8)
    gain.set_visible(bool(summary["gain_over_rival"].notna().any()))
    return figure


@styled
def rho_figure(summary: pd.DataFrame, results: pd.DataFrame) -> Figure:
    """For one data set and generator: loss and improvement against rho, and improvement against |Δ̂₀|."""
    figure, (loss, gain, bias) = panels(1, 3)
    methods = by_method(_comparable(summary))
    for place, (method, rows) in enumerate(methods.items()):
        colour = method_colour(method)
        loss.plot(rows["rho"], rows["mean"], "o-", color=colour, label=method, markersize=4)
        if rows["improvement"].isna().all():
            continue
        nudged = rows["rho"] + 0.008 * (place - len(methods) / 2)
        half_width = (rows["ci_high"] - rows["improvement"]).fillna(0)
        gain.errorbar(nudged, rows["improvement"], half_width, fmt="o-", color=colour, markersize=4, capsize=2)
        if TABLE[method].corrects and TABLE[method].synthesises:
            jobs = results[results["method"] == method]
            bias.scatter(jobs["delta0"].abs(), jobs["gain_over_syn"], 18, color=colour, alpha=0.8, linewidths=0)
    loss.set(title="Test balanced BCE (lower is better)", xlabel="rho")
    gain.set(title="Improvement over syn, 95% interval", xlabel="rho")
    bias.set(title="Improvement against measured bias", xlabel="|delta0|")
    for axes in (loss, gain):
        axes.set_xticks(sorted(set(summary["rho"])))
        axes.invert_xaxis()
    for axes in (gain, bias):
        axes.set_visible(axes.has_data())
        axes.axhline(0, color=method_colour("syn"), linewidth=0.8)
    figure.legend(loc="outside lower center", ncols=len(methods))
    return figure


@styled
def diagnostics_figure(curves: dict[str, Any], with_rows: bool) -> Figure:
    """One job's test curves and, if it made synthetic rows, the losses behind Δ̂₀ and, `with_rows`, those rows."""
    histogram = curves.get("losses")
    figure, grid = panels(2 if histogram else 1, 3)
    calibration = grid[2]
    _draw_rankings(grid[:2], curves)
    for method, lines in curves["methods"].items():
        calibration.plot(*lines["calibration"], "o-", color=method_colour(method), linewidth=1.2, markersize=3)
    calibration.axline((0, 0), slope=1, color="#bbbbbb", linestyle=":", zorder=0)
    calibration.set(title="Calibration", xlabel="mean probability, at the real prevalence", ylabel="observed share")
    if histogram:
        _draw_losses(grid[3], histogram)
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
    """Each method's mean test loss, and one seed's curves. The error is that of a seed's test rows."""
    figure, (loss, *rankings) = panels(1, 3)
    for method, rows in results.groupby("method", sort=False):
        score, error = rows[["test_balanced_bce", "test_balanced_bce_se"]].mean()
        loss.errorbar([score], [str(method)], xerr=error, fmt="o", color=method_colour(str(method)), capsize=3)
    loss.set(title="Test balanced BCE ± SE of the test rows", xlabel="lower is better")
    loss.invert_yaxis()
    _draw_rankings(rankings, curves)
    return figure


@styled
def tradeoff_figure(lines: dict[str, list[float]], decision: dict[str, Any]) -> Figure:
    """What each threshold would do on the test rows, and the model's own."""
    figure, (by_threshold, precision, workload) = panels(1, 3)
    caught = decision["caught"]
    flagged = caught + decision["false_alarms"]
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


def _comparable(summary: pd.DataFrame) -> pd.DataFrame:
    """Without the methods that do not balance, whose losses lie far above the others', unless they are alone."""
    balancing = summary[[TABLE[method].balances for method in summary["method"]]]
    return balancing if len(balancing) else summary


def _draw_losses(axes: Axes, histogram: dict[str, Any]) -> None:
    for side, mean, colour in zip(("real", "synthetic"), histogram["means"], (BLUE, ORANGE), strict=True):
        label = f"{side}, mean {mean:.3f}" if mean is not None else side
        axes.stairs(histogram[side], histogram["edges"], color=colour, label=label, fill=True, alpha=0.5)
    title = f"Majority losses ({histogram['method']})"
    axes.set(title=title, xlabel="loss (the last bin holds the rest)", ylabel="share of rows", yscale="log")
    axes.yaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())  # the default writes mathematics
    axes.legend()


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
