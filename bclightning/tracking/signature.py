"""A logged model's signature, which describes its columns and leaves reading them to the model."""

from functools import cache
from importlib import import_module
from typing import Any

import pandas as pd
from mlflow.exceptions import MlflowException
from mlflow.models import ModelSignature
from mlflow.pyfunc import scoring_server
from mlflow.types.schema import AnyType, ColSpec, Schema

from bclightning.data.tables import TableEncoder


def signature(description: dict[str, Any]) -> ModelSignature:
    """The columns of a request and of its answer, for the model in a model.json.

    The inputs have no type and are optional, since MLflow would refuse "12 mg" or a missing whole number. The model
    checks them itself.
    """
    names = ["file"]
    if description["table"] is not None:
        table = TableEncoder.from_json(description["table"])
        names = [*table.features, *table.text_columns]
    classes = description["classes"]
    scores = ["score_balanced", "probability"]
    if description["threshold"] is None:
        scores += [f"probability_{label}" for label in classes]
    label_type = {"b": "boolean", "i": "long", "f": "double"}.get(pd.Series(classes).dtype.kind, "string")
    return ModelSignature(
        Schema([ColSpec(AnyType(), name, required=False) for name in names]),
        Schema([*(ColSpec("double", name) for name in scores), ColSpec(label_type, "prediction")]),
    )


@cache
def leave_requests_whole(loader: str) -> None:
    """Wrap two functions of MLflow, which has no switch for either. Other models are served as before.

    For the models of `loader`, it would drop the columns that the signature spells in another letter case. And it
    refuses any CSV for a signature without types, while without a signature it takes the answer "None" for missing.
    """
    pyfunc: Any = import_module("mlflow.pyfunc")  # `from mlflow import pyfunc` may give a lazy stand-in
    enforce = pyfunc._enforce_schema
    parse_csv = scoring_server.parse_csv_input

    def enforce_for_others(data: Any, *arguments: Any, **named: Any) -> Any:
        ours = any(isinstance(given, str) and given == loader for given in (*arguments, *named.values()))
        return data if ours else enforce(data, *arguments, **named)

    def parse_as_text(csv_input: Any, schema: Any = None) -> pd.DataFrame:
        if schema is None or not all(isinstance(kind, AnyType) for kind in schema.input_types()):
            return parse_csv(csv_input, schema)
        try:
            return pd.read_csv(csv_input, dtype=str, keep_default_na=False)
        except ValueError as error:
            raise MlflowException.invalid_parameter_value(f"The request is no CSV table: {error}") from None

    pyfunc._enforce_schema = enforce_for_others
    scoring_server.parse_csv_input = parse_as_text
