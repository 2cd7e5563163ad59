"""A saved model as an MLflow model that carries this package's code, and so needs only public packages."""

import platform
import shutil
import tempfile
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import yaml
from mlflow import MlflowClient, pyfunc
from mlflow.models import Model

from bclightning.files import read_json
from bclightning.tracking.signature import signature

_PACKAGE = Path(__file__).parents[1]
_LOADER = "bclightning.tracking.serving"
_PLACE = "model"
_DESCRIPTION = "MLmodel"

_ALWAYS = ("mlflow", "numpy", "pandas", "pyarrow", "safetensors", "scikit-learn", "scipy", "torch")
_DICOM = ("pydicom", "pyjpegls", "pylibjpeg", "pylibjpeg-libjpeg", "pylibjpeg-openjpeg", "pylibjpeg-rle", "python-gdcm")
"""With every decoder that pydicom would use for compressed pixels."""
_FOR_PIXELS = ("av", "imagecodecs", "pillow", "tifffile", *_DICOM)


def log_model(client: MlflowClient, run_id: str, folder: Path) -> None:
    """Log it as `runs:/RUN_ID/model`. Its description goes last, so a model that has one is whole."""
    with tempfile.TemporaryDirectory() as scratch:
        target = Path(scratch) / _PLACE
        save_model(folder, target, run_id)
        description = (target / _DESCRIPTION).rename(Path(scratch) / _DESCRIPTION)
        client.log_artifacts(run_id, str(target), _PLACE)
        client.log_artifact(run_id, str(description), _PLACE)


def has_model(client: MlflowClient, run_id: str) -> bool:
    return f"{_PLACE}/{_DESCRIPTION}" in [file.path for file in client.list_artifacts(run_id, _PLACE)]


def save_model(folder: Path, target: Path, run_id: str | None = None) -> None:
    """Write the MLflow model of the saved model in `folder`.

    `pyfunc.save_model` would take a second to scan the environment, and would add the working folder's uv.lock, from
    which a server then installs whatever it names.
    """
    data = f"data/{folder.name}"
    python = platform.python_version()
    shutil.copytree(folder, target / data)
    shutil.copytree(_PACKAGE, target / "code" / _PACKAGE.name, ignore=shutil.ignore_patterns("__pycache__", "conf"))
    description = read_json(folder / "model.json")
    needs = requirements(description)
    (target / "requirements.txt").write_text("\n".join(needs))
    environments = {
        "python_env": {"python": python, "build_dependencies": ["pip"], "dependencies": ["-r requirements.txt"]},
        "conda_env": {"channels": ["conda-forge"], "dependencies": [f"python={python}", "pip", {"pip": needs}]},
    }
    files = {"python_env": "python_env.yaml", "conda_env": "conda.yaml"}
    for kind, content in environments.items():
        (target / files[kind]).write_text(yaml.safe_dump(content))
    model = Model(artifact_path=_PLACE, run_id=run_id, signature=signature(description))
    pyfunc.add_to_model(model, loader_module=_LOADER, data=data, code="code", **files)
    model.save(target / _DESCRIPTION)


def requirements(description: dict[str, Any]) -> list[str]:
    """What the model in a model.json needs, at the versions installed here. A build tag such as +cpu is left out."""
    names = set(_ALWAYS)
    if description["input"] != "table":
        names.update(_FOR_PIXELS)
    if description.get("encoder") and description["input"] != "table":
        names.add("torchvision")
    if library := description.get("library"):
        names.add(library)
    pinned = []
    for name in sorted(names):
        with suppress(PackageNotFoundError):  # an extra that the model was made without
            pinned.append(f"{name}=={version(name).partition('+')[0]}")
    return pinned
