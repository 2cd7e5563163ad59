"""The kinds of tracking URI, and what each asks of its user."""

import os
import re
import shlex
from pathlib import Path

from bclightning.errors import InputError
from bclightning.tracking.credentials import without_login

SQLITE = "sqlite:///"
VIEW = "bclightning"
"""The key of the saved view in an experiment."""

_SAGEMAKER = re.compile(r"arn:aws[\w-]*:sagemaker:")


def tracking_uri(given: str | None) -> str:
    """The store to use. An SQLite file gets its absolute path, since MLflow remembers a store by its URI."""
    uri = given or os.environ.get("MLFLOW_TRACKING_URI") or f"{SQLITE}mlflow.db"
    if uri.startswith(SQLITE):
        file, mark, options = uri.removeprefix(SQLITE).partition("?")
        return f"{SQLITE}{Path(file).resolve()}{mark}{options}"
    if not ("://" in uri or uri.startswith("databricks") or _SAGEMAKER.match(uri)):
        raise InputError(
            f"The tracking URI {uri!r} has no scheme. "
            "Use sqlite:///FILE.db, http://HOST:PORT, databricks or the ARN of a SageMaker tracking server."
        )
    return uri


def experiment_name(uri: str, name: str) -> str:
    """Databricks names an experiment by a path in the workspace."""
    return f"/Shared/{name}" if uri.startswith("databricks") and not name.startswith("/") else name


def advice(uri: str) -> str:
    """A sentence for when this store fails, or nothing."""
    return " SageMaker needs the package sagemaker-mlflow and AWS credentials." if _SAGEMAKER.match(uri) else ""


def directions(uri: str, name: str, experiment_id: str) -> str:
    """How to see an experiment's scores side by side."""
    page = f"/#/experiments/{experiment_id}/runs?viewStateShareKey={VIEW}&workflowType=machine_learning"
    if address := os.environ.get("BCLIGHTNING_MLFLOW_UI") or (uri.startswith("http") and without_login(uri)):
        return f"The scores in MLflow: {address.rstrip('/')}{page}"
    if uri.startswith("databricks") or _SAGEMAKER.match(uri):
        shared = name.startswith("/Shared/")
        private = " The whole workspace can see it; tracking.experiment=/Users/YOU/NAME is yours alone."
        return f"The runs are in the MLflow experiment {name}.{private if shared else ''}"
    store = shlex.quote(uri) if uri.startswith(SQLITE) else "URI"
    option = "" if uri == f"{SQLITE}{Path('mlflow.db').resolve()}" else f" --backend-store-uri {store}"
    return f"The scores in MLflow: start `mlflow ui{option}` and open http://127.0.0.1:5000{page}"
