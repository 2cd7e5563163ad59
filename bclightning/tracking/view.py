"""The saved view that shows the scores. MLflow's own run list opens without any metric or parameter."""

import json

from bclightning.tracking.addresses import VIEW
from bclightning.tracking.records import now

VIEW_TAG = f"mlflow.sharedViewState.{VIEW}"

_SCORE = "metrics.`test/balanced_bce`"
_COLUMNS = {
    _SCORE: 160,
    "metrics.`validated/delta0`": 135,
    "params.`method`": 90,
    "params.`generator`": 100,
    "params.`rho`": 60,
    "params.`seed`": 65,
    "attributes.`Dataset`": 180,
    "tags.`chosen`": 90,
}


def saved_view() -> str:
    """The value of the experiment's tag. MLflow 3.18 lists the named `state`, and earlier ones read the top level."""
    state = {
        "selectedColumns": list(_COLUMNS),
        "columnOrder": list(_COLUMNS),
        "columnWidths": _COLUMNS,
        # In any order but that of their start, a sweep's runs are listed, not folded into their parent.
        "orderByKey": _SCORE,
        "orderByAsc": True,
    }
    return json.dumps(state | {"name": "Scores", "createdAt": now(), "state": json.dumps(state)})
