"""The report's pictures, as PNG bytes."""

import io
import warnings
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

COLOURS = {
    "raw": "#8a8f98",
    "weighted": "#009e73",
    "syn": "#e69f00",
    "bc_paper": "#cc79a7",
    "bc": "#0072b2",
    "auto": "#222222",
}
_STYLE: Any = {
    "text.parse_math": False,  # a class may be called $5-$10
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "font.size": 9,
    "legend.frameon": False,
}


def _png(draw: Callable[..., Figure]) -> Callable[..., bytes]:
    @wraps(draw)
    def render(*args: Any, **kwargs: Any) -> bytes:
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from font")
            draw(*args, **kwargs).savefig(buffer := io.BytesIO(), format="png", dpi=130)
        return buffer.getvalue()

    return render


def _panels(rows: int, columns: int) -> tuple[Figure, Sequence[Axes]]:
    figure = Figure((3.7 * columns, 3.0 * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


@_png
def sweep_figure(summary: pd.DataFrame, results: pd.DataFrame) -> Figure:
    """For one data set and generator: loss and improvement against rho, and improvement against |Δ̂₀|."""
    figure, (loss, gain, bias) = _panels(1, 3)
    methods = [method for method in COLOURS if method in set(summary["method"])]
    for method in methods:
        rows, colour = summary[summary["method"] == method], COLOURS[method]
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
        axes.axhline(0, color=COLOURS["syn"], linewidth=0.8)
    figure.legend(loc="outside lower center", ncols=len(methods))
    return figure


@_png
def diagnostics_figure(curves: dict[str, Any], with_rows: bool) -> Figure:
    """One job's test curves, the losses behind Δ̂₀ and, `with_rows`, its real and synthetic rows."""
    figure, panels = _panels(2, 3)
    roc, precision_recall, calibration, losses = panels[:4]
    for method, lines in curves["methods"].items():
        roc.plot(*lines["roc"], color=COLOURS[method], label=method, linewidth=1.2)
        precision_recall.plot(*lines["pr"], color=COLOURS[method], linewidth=1.2)
        calibration.plot(*lines["calibration"], "o-", color=COLOURS[method], linewidth=1.2, markersize=3)
    calibration.axline((0, 0), slope=1, color="#bbbbbb", linestyle=":", zorder=0)
    roc.set(title=f"ROC: {curves['classes'][-1][:24]}", xlabel="false positive rate", ylabel="recall")
    precision_recall.set(title="Precision and recall", xlabel="recall", ylabel="precision")
    calibration.set(title="Calibration at the real prevalence", xlabel="mean probability", ylabel="observed share")
    roc.legend(loc="lower right")
    if histogram := curves.get("losses"):
        for side, mean, colour in zip(("real", "synthetic"), histogram["means"], ("#0072b2", "#e69f00"), strict=True):
            label = f"{side}, mean {mean:.3f}" if mean is not None else side
            losses.stairs(histogram[side], histogram["edges"], color=colour, label=label, fill=True, alpha=0.5)
        title = f"Majority losses behind delta0 ({histogram['method']})"
        losses.set(title=title, xlabel="loss (the last bin holds the rest)", ylabel="share of rows", yscale="log")
        losses.legend()
    if with_rows:
        _draw_rows(panels[4:], curves)
    for axes in panels:
        axes.set_visible(axes.has_data())
    return figure


@_png
def rows_figure(curves: dict[str, Any]) -> Figure:
    figure, panels = _panels(1, 2)
    _draw_rows(panels, curves)
    return figure


def _draw_rows(panels: Sequence[Axes], curves: dict[str, Any]) -> None:
    for axes, side in zip(panels, curves.get("projection", []), strict=False):
        for kind, colour in (("real", "#0072b2"), ("synthetic", "#e69f00")):
            axes.scatter(side[kind][0], side[kind][1], s=12, color=colour, alpha=0.6, linewidths=0, label=kind)
        axes.set(title=f"Rows of class {curves['classes'][side['label']][:24]}", xlabel="PC 1", ylabel="PC 2")
        axes.legend()
