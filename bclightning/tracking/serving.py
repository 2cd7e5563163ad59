"""What MLflow runs to serve a logged model on raw columns. Stored models name this module as their loader."""

import base64
from typing import Any

import pandas as pd
from mlflow.exceptions import MlflowException

from bclightning.data.pixels import BadFile
from bclightning.data.tables import find_column
from bclightning.errors import InputError
from bclightning.saved import load_model


class _Served:
    def __init__(self, folder: str) -> None:
        self.model = load_model(folder)

    def predict(self, model_input: Any, params: Any = None) -> pd.DataFrame:
        """A table's own columns; for images and videos, a column `file` with each file's content in base64."""
        frame, steps = pd.DataFrame(model_input), self.model.preprocessing
        try:
            if steps.table is not None:
                return self.model.predict(steps.features(frame))
            files = frame[find_column(frame, "file", "the request")]
            contents = [file if isinstance(file, bytes) else base64.b64decode(file) for file in files]
            return self.model.predict(steps.features(contents))
        except BadFile as fault:
            raise MlflowException.invalid_parameter_value(f"A file is {fault}. Send its content in base64.") from None
        except InputError as error:
            raise MlflowException.invalid_parameter_value(str(error)) from None


def _load_pyfunc(data_path: str) -> _Served:
    return _Served(data_path)
