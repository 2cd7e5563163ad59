"""The saved view that shows the scores. MLflow's own run list opens without any metric or parameter."""

import json

from bclightning.tracking.addresses import VIEW
from bclightning.tracking.records import now

VIEW_TAG = f"mlflow.sharedViewState.{VIEW}"

_COLUMNS = {
    "attributes.`Dataset`": 150,
    "params.`method`": 100,
    "params.`generator`": 110,
    "params.`rho`": 70,
    "params.`seed`": 70,
    "metrics.`test/balanced_bce`": 170,
    "metrics.`validated/delta0`": 170,
    "metrics.`test/roc_auc`": 130,
    "tags.`chosen`": 90,
}


def saved_view() -> str:
    """The value of the experiment's tag. MLflow 3.18 lists the named `state`, and earlier ones read the top level."""
    state = {
        "selectedColumns": list(_COLUMNS),
        "columnOrder": list(_COLUMNS),
        "columnWidths": _COLUMNS,
        # In any order but that of their start, a sweep's runs are listed, not folded into their parent.
        "orderByKey": "attributes.end_time",
        "orderByAsc": False,
    }
    return json.dumps(state | {"name": "Scores", "createdAt": now(), "state": json.dumps(state)})
