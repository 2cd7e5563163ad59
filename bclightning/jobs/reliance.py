"""Which of a table's columns a model relies on."""

from itertools import accumulate
from typing import Any

import torch

from bclightning.data.tables import TableEncoder
from bclightning.objective import sample_losses
from bclightning.rows import Labelled
from bclightning.saved import SavedModel
from bclightning.scoring.selection import balanced_mean
from bclightning.seeding import make_rng

_SCORED_ROWS = 60_000
_ROWS_OF_A_CLASS = (50, 500)
_MOST_COLUMNS = 300
"""Beyond this they are an embedding's, and no single one means anything."""


def column_reliance(model: SavedModel, validation: Labelled) -> list[dict[str, Any]]:
    """For each column, how much the balanced BCE of validation rows rises when its values are shuffled."""
    columns = _spans(model.preprocessing.table, validation.values.shape[1])
    if not (0 < len(columns) <= _MOST_COLUMNS and len(validation.labels)):
        return []
    rng = make_rng("cpu", 0)
    classes = len(model.classes)
    each = min(max(_SCORED_ROWS // (len(columns) * classes), _ROWS_OF_A_CLASS[0]), _ROWS_OF_A_CLASS[1])
    # Each class gives equally many rows, repeated where it has few, so values are shuffled as the loss weighs them.
    members = [(validation.labels == label).nonzero()[:, 0] for label in range(classes)]
    picked = torch.cat(
        [rows[torch.randperm(len(rows), generator=rng)][torch.arange(each) % len(rows)] for rows in members]
    )
    rows, labels, weights = validation.select(picked)

    def loss(some: torch.Tensor) -> float:
        return balanced_mean(sample_losses(model.balanced_logits(some), labels), labels, weights).value

    whole = loss(rows)
    shuffled = rows[torch.randperm(len(rows), generator=rng)]
    rises = []
    for name, span in columns.items():
        mixed = rows.clone()
        mixed[:, span] = shuffled[:, span]
        rises.append({"column": name, "rise": loss(mixed) - whole})
    return sorted(rises, key=lambda one: -one["rise"])


def _spans(table: TableEncoder | None, width: int) -> dict[str, slice]:
    """The features of each column. Those of the text columns follow the others', in equal parts."""
    if table is None:
        return {}
    widths = {name: len(feature.names) for name, feature in table.features.items()}
    widths |= {name: (width - sum(widths.values())) // len(table.text_columns) for name in table.text_columns}
    return {name: slice(end - widths[name], end) for name, end in zip(widths, accumulate(widths.values()), strict=True)}
