"""What MLflow runs to serve a logged model on raw columns. Stored models name this module as their loader."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from mlflow.exceptions import MlflowException

from bclightning.data.pixels import BadFile
from bclightning.data.tables import find_column
from bclightning.errors import InputError
from bclightning.saved import load_model
from bclightning.tracking.signature import leave_requests_whole


class _Served:
    def __init__(self, folder: str) -> None:
        self.model = load_model(folder)

    def predict(self, model_input: Any, params: Any = None) -> pd.DataFrame:
        """A table's own columns; for images and videos, a column `file` with each file's content in base64."""
        steps = self.model.preprocessing
        try:
            frame = _as_frame(model_input)
            if steps.table is not None:
                return self.model.predict(steps.features(frame))
            files = frame[find_column(frame, "file", "the request")]
            return self.model.predict(steps.features([_content(file) for file in files]))
        except BadFile as fault:
            raise MlflowException.invalid_parameter_value(f"A file is {fault}. Send its content in base64.") from None
        except InputError as error:
            raise MlflowException.invalid_parameter_value(str(error)) from None


def _as_frame(request: Any) -> pd.DataFrame:
    """In its forms `inputs` and `instances`, MLflow makes an array of each cell, and an array of null is not null."""
    if isinstance(request, Mapping):
        request = {name: _unwrapped(column) for name, column in request.items()}
        if not any(np.ndim(column) for column in request.values()):
            request = [request]
    try:
        frame = pd.DataFrame(request)
    except ValueError as error:
        raise InputError(
            f"The request is no table ({error}). Give every column a value, or null, in each row."
        ) from None
    for position, kind in enumerate(frame.dtypes):
        if kind == np.dtype(object):
            frame.isetitem(position, frame.iloc[:, position].map(_unwrapped))
    return frame


def _unwrapped(cell: Any) -> Any:
    return _unwrapped(cell.item()) if isinstance(cell, np.ndarray) and not cell.ndim else cell


def _content(file: Any) -> bytes:
    try:
        return file if isinstance(file, bytes) else base64.b64decode(file)
    except (TypeError, ValueError):
        raise BadFile("missing, or not in base64") from None


def _load_pyfunc(data_path: str) -> _Served:
    leave_requests_whole(__name__)
    return _Served(data_path)
