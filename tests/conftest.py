import logging
import os
import random
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

for name in ("MLFLOW_TRACKING_URI", "ECHONET_ROOT", "BCLIGHTNING_CACHE"):
    os.environ.pop(name, None)
# Test workers and the processes that they start share few cores.
os.environ |= {"OMP_NUM_THREADS": "1", "MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_MODEL_CATALOG_URI": ""}
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _quiet_lightning():
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        yield


@pytest.fixture(autouse=True)
def _same_random_numbers():
    """Otherwise an unseeded layer's weights would depend on which tests ran before it in this worker."""
    random.seed(0)
    np.random.seed(0)
    torch.default_generator.manual_seed(0)


@pytest.fixture
def workdir(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="session")
def _empty_store(tmp_path_factory):
    from bclightning.tracking.database import open_database

    file = tmp_path_factory.mktemp("store") / "mlflow.db"
    open_database(f"sqlite:///{file}")
    return file


@pytest.fixture
def mlflow_store(_empty_store, workdir):
    """An empty MLflow store in the working folder, which spares a test the seconds that creating one takes."""
    shutil.copy(_empty_store, workdir)


@pytest.fixture
def patients(workdir):
    """A table with an identifier, numbers, a category, missing values and a rare text label."""
    rng = np.random.default_rng(0)
    sick = np.arange(300) % 6 == 0
    frame = pd.DataFrame(
        {
            "patient_id": [f"P{number:04}" for number in range(300)],
            "age": rng.integers(20, 60, 300) + 12 * sick,
            "marker": np.where(rng.random(300) < 0.1, np.nan, rng.normal(2 * sick, 1).round(3)),
            "ward": np.where(sick, rng.choice(["east", "north"], 300), rng.choice(["east", "north", "west"], 300)),
            "dose": 2.5,
            "outcome": np.where(sick, "sick", "well"),
        }
    )
    frame.to_csv("patients.csv", index=False)
    return frame
