"""Draws docs/bias.png, the figure of the page on the method."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from matplotlib.axes import Axes
from torch import Tensor

from bclightning.generators import SMOTE

RARE = "#d55e00"
COMMON = "#0072b2"
SEEN = 10


def draw_class(axes: Axes, rows: Tensor, colour: str, names: list[str]) -> None:
    """The first rows are given to the generator, and the others are not."""
    synthetic = SMOTE(k=5).fit(rows[:SEEN]).sample(150, seed=0)
    axes.scatter(*rows[SEEN:].T, s=14, facecolors="none", edgecolors=colour, alpha=0.45, label=names[0])
    axes.scatter(*synthetic.T, s=5, color="#333333", label="synthetic rows")
    axes.scatter(*rows[:SEEN].T, s=55, color=colour, edgecolors="white", label=names[1])
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), frameon=False)


def draw_transfer(axes: Axes, rare: Tensor, common: Tensor) -> None:
    """The step from one common row to another is repeated, both ways, from a rare row."""
    start = torch.tensor([-1.0, 1.0])
    step = torch.tensor([-1.5, -1.0])
    own = torch.tensor([1.2, 0.1])
    axes.scatter(*common.T, s=14, facecolors="none", edgecolors=COMMON, alpha=0.25)
    axes.scatter(*rare.T, s=14, color=RARE, alpha=0.25)
    axes.scatter(*torch.stack([start, start + step]).T, s=55, color=COMMON, label="two common rows, j and k")
    axes.scatter(*own, s=55, color=RARE, label="a rare row i")
    moved = torch.stack([own + step, own - step])
    axes.scatter(*moved.T, s=55, facecolors="white", edgecolors=RARE, label="where a new rare row might lie")
    for origin, end in ((start, start + step), (own, moved[0]), (own, moved[1])):
        axes.annotate("", end.tolist(), origin.tolist(), arrowprops={"arrowstyle": "->", "shrinkA": 5, "shrinkB": 5})
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), frameon=False)


torch.manual_seed(0)
rare = torch.randn(300, 2) + torch.tensor([1.5, 0.0])
common = torch.randn(300, 2) - torch.tensor([1.5, 0.0])
figure, panels = plt.subplots(1, 3, figsize=(11, 4), layout="constrained")
draw_class(panels[0], rare, RARE, ["rare rows that we never see", "the 10 rare rows that we have"])
draw_class(panels[1], common, COMMON, ["the other common rows, which we have", "10 common rows, set apart"])
draw_transfer(panels[2], rare[:SEEN], common)
titles = ["1. Synthetic rows are unlike real ones", "2. The majority shows by how much", "3. The same idea, on logits"]
for axes, title in zip(panels, titles, strict=True):
    axes.axvline(0, color="#777777", linestyle="--", linewidth=1)
    axes.set(title=title, xlim=(-4.5, 4.5), ylim=(-3.2, 3.2), xticks=[], yticks=[])
figure.savefig(Path(__file__).parents[1] / "bias.png", dpi=110)
