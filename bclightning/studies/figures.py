"""The panels that the studies' pictures are made of."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from bclightning.studies.summary import GAINS, Names, select

COLOURS = {
    "raw": "#7f7f7f",
    "weighted": "#009e73",
    "syn": "#e69f00",
    "bc_paper": "#d55e00",
    "bc": "#0072b2",
    "delta0": "#56b4e9",
}
OTHER_COLOUR = "#cc79a7"
NAMES = {
    "balanced_bce": "Balanced test BCE",
    "beta_error": "Coefficient error",
    "f_beta": "F-beta",
    "fowlkes_mallows": "Fowlkes-Mallows",
    "mcc": "MCC",
    "rmse": "RMSE",
}


def metric_name(metric: str) -> str:
    return NAMES.get(metric, metric.capitalize())


def intervals(axes: Axes, rows: pd.DataFrame, by: str = "setting") -> None:
    """Summary rows as means with intervals, grouped along x by the column `by`. The paper's figures are crosses."""
    places = list(rows[by].unique())
    methods = rows.method.unique()
    for number, method in enumerate(methods):
        part = rows[rows.method == method]
        x = part[by].map(places.index).to_numpy(float) + 0.7 * ((number + 0.5) / len(methods) - 0.5)
        colour = COLOURS.get(method.split()[0], OTHER_COLOUR)
        axes.errorbar(x, part["mean"], part.ci_high - part["mean"], fmt="o", markersize=4, color=colour, label=method)
        if part.paper.notna().any():
            axes.plot(x, part.paper, "x", color="black", markersize=5, markeredgewidth=0.9, zorder=3, label="paper")
    names = [metric_name(place) if by == "metric" else place for place in places]
    axes.set_xticks(range(len(places)), [name.replace("_", "\n").replace("-", "-\n") for name in names])
    axes.set_xticks(np.arange(len(places) - 1) + 0.5, minor=True)
    axes.set_xlim(-0.5, len(places) - 0.5)
    axes.tick_params(axis="x", which="both", length=0)
    axes.grid(axis="x", which="minor", color="0.9")
    axes.spines[["top", "right"]].set_visible(False)


def levels(axes: Axes, summary: pd.DataFrame, metrics: Names, methods: Sequence[str] = ()) -> None:
    """Each method's mean: by setting for one metric, and by metric for several."""
    rows = select(summary, metrics, methods or [name for name in summary.method.unique() if name not in GAINS])
    intervals(axes, rows, "setting" if isinstance(metrics, str) else "metric")
    axes.set_ylabel(metric_name(metrics) if isinstance(metrics, str) else "Score")


def gains(axes: Axes, summary: pd.DataFrame, metrics: Names) -> None:
    """What the two corrections gain over `syn`, on the same replicates."""
    rows = select(summary, metrics, [gain for gain in GAINS if gain.endswith("vs syn")])
    rows = rows.assign(method=rows.method.str.removesuffix(" vs syn"))
    intervals(axes, rows, "setting" if isinstance(metrics, str) else "metric")
    axes.axhline(0, color=COLOURS["syn"], linewidth=1, zorder=0)
    axes.set_ylabel("Paired gain over syn")


def levels_and_gains(
    figure: FigureBase, summary: pd.DataFrame, metric: str, axis: str, methods: Sequence[str] = ()
) -> None:
    left, right = figure.subplots(1, 2)
    levels(left, summary, metric, methods)
    gains(right, summary, metric)
    for axes in (left, right):
        axes.set_xlabel(axis)


def finish(figure: Figure, title: str) -> None:
    """Add the title, and one legend for all panels."""
    handles: dict[str, Artist] = {}
    for axes in figure.axes:
        handles |= {label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    labels = sorted(handles, key=lambda label: label == "paper")
    figure.legend([handles[label] for label in labels], labels, loc="outside lower center", ncols=10, frameon=False)
    figure.suptitle(title)
