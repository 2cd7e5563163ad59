"""A logged model behind MLflow's own request handler."""

import json
import sys

import mlflow.pyfunc
import numpy as np
import pandas as pd
import pytest
import torch
from mlflow.exceptions import MlflowException
from mlflow.models.utils import _enforce_schema
from mlflow.pyfunc.scoring_server import invocations

from bclightning.data.tables import TableEncoder
from bclightning.models.heads import make_head
from bclightning.models.preprocessing import Preprocessing
from bclightning.saved import SavedModel, load_model
from bclightning.tracking.packaging import save_model
from bclightning.tracking.signature import leave_requests_whole

TRAINING = pd.DataFrame(
    {"pain": ["Mild", "None", None] * 8, "age": [30, 41, 55, None] * 6, "smokes": [True, False] * 12}
)
ROWS = [
    {"id": "a", "pain": "Mild", "age": 30, "smokes": True},
    {"id": "b", "pain": None, "age": None, "smokes": False},
    {"id": None, "pain": "None", "age": "41", "smokes": True},
]
COLUMNS = {name: [row[name] for row in ROWS] for name in ROWS[0]}


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """The saved model, and the same as MLflow loads it."""
    folder = tmp_path_factory.mktemp("served")
    table = TableEncoder.fit(TRAINING, np.arange(len(TRAINING)))
    head = make_head(len(table.feature_names), [], [1.0, 1.0])
    (weight,) = (parameter for parameter in head.parameters() if parameter.ndim == 2)
    weight.data[:] = torch.arange(1, weight.shape[1] + 1) / 9
    SavedModel("weighted", ["no", "yes"], [0.9, 0.1], [1.0, 1.0], Preprocessing("table", table), head).save(
        folder / "a"
    )
    save_model(folder / "a", folder / "logged")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "path", list(sys.path))  # MLflow puts the model's code first
        return load_model(folder / "a"), mlflow.pyfunc.load_model(str(folder / "logged"))


def ask(served, body):
    sent = (body, "text/csv") if isinstance(body, str) else (json.dumps(body), "application/json")
    schema = served.metadata.get_input_schema()
    return pd.DataFrame(json.loads(invocations(*sent, served, schema).response)["predictions"])


@pytest.mark.parametrize(
    ("body", "rows"),
    [
        ({"dataframe_records": ROWS}, [0, 1, 2]),
        ({"dataframe_split": {"columns": list(COLUMNS), "data": [list(row.values()) for row in ROWS]}}, [0, 1, 2]),
        ({"inputs": ROWS}, [0, 1, 2]),
        ({"instances": ROWS}, [0, 1, 2]),
        ({"instances": ROWS[1:2]}, [1]),
        ({"inputs": COLUMNS}, [0, 1, 2]),
        ({"inputs": ROWS[1]}, [1]),
        ({"inputs": {"pain": ["Mild", "None"], "age": ["30", "41"], "smokes": ["true", "true"]}}, [0, 2]),
        ({"dataframe_records": [{f" {name.upper()}": cell for name, cell in row.items()} for row in ROWS]}, [0, 1, 2]),
        ("smokes,age,pain\nTrue,30,Mild\nFalse,None,NA\nTrue,41,None\n", [0, 1, 2]),
    ],
)
def test_every_form_of_request_scores_as_the_saved_model_does(models, body, rows):
    saved, served = models
    expected = saved.predict(saved.preprocessing.features(pd.DataFrame(ROWS))).iloc[rows].reset_index(drop=True)
    pd.testing.assert_frame_equal(ask(served, body), expected)


def test_the_signature_names_the_columns_and_the_model_names_a_missing_one(models):
    served = models[1]
    assert served.metadata.get_input_schema().input_names() == list(TRAINING)
    assert served.metadata.get_output_schema().input_names() == list(ask(served, {"inputs": ROWS}))
    with pytest.raises(MlflowException, match="lacks 1 of the 3 columns"):
        ask(served, {"inputs": [{"pain": "Mild", "age": 30}]})


def test_other_models_signatures_are_still_enforced(models):
    with pytest.raises(MlflowException, match="missing inputs"):
        mlflow.pyfunc._enforce_schema(pd.DataFrame({"a": [1]}), models[1].metadata.get_output_schema(), "their.loader")


def test_an_mlflow_with_other_inner_functions_gives_the_same_scores_or_an_error(models, monkeypatch):
    saved, served = models
    monkeypatch.setattr("mlflow.pyfunc._enforce_schema", lambda data, *others: _enforce_schema(data, *others))
    monkeypatch.delattr("mlflow.pyfunc.scoring_server.parse_csv_input")
    with pytest.warns(UserWarning, match="this release of MLflow") as caught:
        leave_requests_whole.__wrapped__("bclightning.tracking.serving")
    assert len(caught) == 2
    expected = saved.predict(saved.preprocessing.features(pd.DataFrame(ROWS)))
    for body in ({"dataframe_records": ROWS}, {"inputs": ROWS}, {"instances": ROWS}, {"inputs": COLUMNS}):
        pd.testing.assert_frame_equal(ask(served, body), expected)
    with pytest.raises(MlflowException, match="lacks 1 of the 3 columns"):
        ask(served, {"dataframe_records": [{"PAIN": "Mild", "age": 30, "smokes": True}]})


@pytest.mark.parametrize(
    ("body", "said"),
    [("pain,smokes,age\nMild,1,30,\n", "Expected 3 fields"), ("pain,smokes,age,age\nMild,1,30,41\n", "duplicate")],
)
def test_a_csv_whose_cells_cannot_be_told_apart_is_refused(models, body, said):
    with pytest.raises(MlflowException, match=said):
        ask(models[1], body)
