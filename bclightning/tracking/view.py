"""The saved view that shows the scores. MLflow's own run list opens without any metric or parameter."""

import json
from collections.abc import Sequence
from typing import Any

from bclightning.tracking.addresses import VIEW
from bclightning.tracking.records import now

VIEW_TAG = f"mlflow.sharedViewState.{VIEW}"

_RANKING = "metrics.`validated/val_balanced_bce`"
_TEST_LOSS = "metrics.`test/balanced_bce`"
_SCORES = {_RANKING: 215, _TEST_LOSS: 160, "metrics.`test/roc_auc`": 125, "params.`method`": 90}
_CONTEXT = {
    "params.`generator`": 100,
    "params.`rho`": 60,
    "params.`seed`": 65,
    "metrics.`validated/delta0`": 135,
    "attributes.`Dataset`": 180,
    "tags.`chosen`": 90,
}
_SWEPT_WIDTH = 130


def updated_view(stored: str | None, swept: Sequence[str] = ()) -> str | None:
    """The new value of the experiment's tag, or None if the `stored` one serves.

    Earlier releases ranked by the test loss and did not show the validation loss. Such a view is ranked anew and keeps
    its columns. Any other may be a user's, and is only given the `swept` parameters that it lacks.
    """
    try:
        state: dict[str, Any] = {} if stored is None else dict(json.loads(json.loads(stored)["state"]))
    except (ValueError, LookupError, TypeError):  # the UI compresses a view that a user saves
        return None
    columns = list(state.get("selectedColumns", ()))
    if _RANKING not in columns and state.get("orderByKey", _TEST_LOSS) == _TEST_LOSS:
        columns = list(dict.fromkeys([*_SCORES, *_CONTEXT, *columns]))
        # In any order but that of their start, a sweep's runs are listed, not folded into their parent.
        state |= {"orderByKey": _RANKING, "orderByAsc": True, "columnOrder": columns}
    added = [column for key in swept if (column := f"params.`{key}`") not in columns]
    if [*columns, *added] == state.get("selectedColumns"):
        return None
    order = list(state.get("columnOrder", columns))
    state["selectedColumns"] = [*columns, *added]
    state["columnOrder"] = [*order[: len(_SCORES)], *added, *order[len(_SCORES) :]]
    state["columnWidths"] = _SCORES | _CONTEXT | dict.fromkeys(added, _SWEPT_WIDTH) | state.get("columnWidths", {})
    # MLflow 3.18 lists the named `state`, and earlier ones read the top level.
    return json.dumps(state | {"name": "Scores", "createdAt": now(), "state": json.dumps(state)})
