"""What all figures share: their colours, their style, and the way to PNG bytes."""

import io
import warnings
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bclightning import methods

BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
GREY = "#8a8f98"
RED = "#b3261e"
PALETTE = (BLUE, ORANGE, GREEN, "#cc79a7", "#d55e00", "#56b4e9", "#222222", "#7b3294", "#8c6d31", "#b5b500")
"""The first seven are Okabe and Ito's, which readers with any colour vision can tell apart."""

_METHOD_COLOURS = {
    "raw": GREY,
    "weighted": GREEN,
    "adjusted": "#d55e00",
    "sampled": "#8c6d31",
    "focal": "#56b4e9",
    "custom": "#b5b500",
    "bc_logits": "#7b3294",
    "syn": ORANGE,
    "bc_paper": "#cc79a7",
    "bc": BLUE,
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


def method_colour(method: str) -> str:
    """The same in every figure. A method without a colour of its own takes one by its place in the table."""
    place = [*methods.TABLE, method].index(method)
    return _METHOD_COLOURS.get(method, PALETTE[place % len(PALETTE)])


def styled(draw: Callable[..., Figure]) -> Callable[..., Figure]:
    @wraps(draw)
    def drawn(*args: Any, **kwargs: Any) -> Figure:
        with matplotlib.rc_context(_STYLE):
            return draw(*args, **kwargs)

    return drawn


class ShownFigure(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=130, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def panels(rows: int, columns: int, width: float = 3.7, height: float = 3.0) -> tuple[Figure, Sequence[Axes]]:
    figure = ShownFigure((width * columns, height * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def shortened(text: str, most: int = 32) -> str:
    """A user's name for something, on one line that leaves room for the plot."""
    line = " ".join("".join(character if character.isprintable() else " " for character in text).split())
    return line if len(line) <= most else f"{line[: most // 2]}…{line[1 - most // 2 :]}"
