"""A logged model's signature, which describes its columns and leaves reading them to the model."""

import inspect
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

import pandas as pd
from mlflow.exceptions import MlflowException
from mlflow.models import ModelSignature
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
    """Wrap two of MLflow's inner functions, since it has no switch for either. Other models are served as before.

    For the models of `loader`, it would drop the columns that the signature spells in another letter case. And it
    refuses any CSV for a signature without types, while without a signature it takes the answer "None" for missing.

    A release of MLflow in which a function is gone, or has other arguments, is left as it is. Those requests are then
    refused with an error, and all others get the same scores.
    """

    def for_others(enforce: Callable[..., Any]) -> Callable[..., Any]:
        def enforce_for_others(pf_input: Any, input_schema: Any, flavor: Any = None) -> Any:
            return pf_input if flavor == loader else enforce(pf_input, input_schema, flavor)

        return enforce_for_others

    _wrap("mlflow.pyfunc", "_enforce_schema", for_others, "columns must be spelt exactly as in the signature")
    _wrap("mlflow.pyfunc.scoring_server", "parse_csv_input", _as_text, "CSV requests may be refused, so send JSON")


def _as_text(parse: Callable[..., Any]) -> Callable[..., Any]:
    def parse_as_text(csv_input: Any, schema: Any = None) -> pd.DataFrame:
        if schema is None or not all(isinstance(kind, AnyType) for kind in schema.input_types()):
            return parse(csv_input, schema)
        try:
            # Told of the header, pandas would rename its duplicates, and shift rows that have a cell too many.
            lines = pd.read_csv(csv_input, header=None, dtype=str, keep_default_na=False)
        except ValueError as error:
            raise MlflowException.invalid_parameter_value(f"The request is no CSV table: {error}") from None
        return lines[1:].set_axis(list(lines.iloc[0]), axis=1).reset_index(drop=True)

    return parse_as_text


def _wrap(module: str, name: str, wrapper: Callable[[Callable[..., Any]], Callable[..., Any]], otherwise: str) -> None:
    with suppress(ImportError, AttributeError, TypeError, ValueError):
        home = import_module(module)
        original = getattr(home, name)
        wrapped = wrapper(original)
        if list(inspect.signature(original).parameters) == list(inspect.signature(wrapped).parameters):
            setattr(home, name, wrapped)
            return
    warnings.warn(
        f"With this release of MLflow, {otherwise}. The model's requirements.txt names its own.", stacklevel=2
    )
