import json
from importlib.metadata import PackageNotFoundError

import numpy as np
import pandas as pd
import pytest
from support import ROOT, python

from bclightning.tracking.packaging import requirements, save_model

JOB = ROOT / "tests/fixtures/job-v1"
NOT_FOR_A_TABLE = (
    "av hydra huggingface_hub lightning omegaconf openpyxl pydicom timm torchmetrics torchvision transformers"
)
FOR_PIXELS = ("av", "imagecodecs", "pillow", "pydicom", "pylibjpeg", "pylibjpeg-openjpeg", "tifffile")
SERVER = """
import sys
sys.modules.update(dict.fromkeys(sys.argv[1].split()))
import mlflow.pyfunc, pandas
mlflow.pyfunc.load_model("logged").predict(pandas.read_csv(sys.argv[2])).to_csv("scores.csv")
print(sys.modules["bclightning"].__file__)
"""


def names(description):
    return {line.partition("==")[0] for line in requirements(description)}


@pytest.mark.slow
def test_a_table_model_scores_with_its_own_code_and_without_the_training_libraries(workdir):
    save_model(JOB / "models/bc", workdir / "logged")
    assert "bclightning" not in (workdir / "logged/requirements.txt").read_text()
    served = python("-I", "-c", SERVER, NOT_FOR_A_TABLE, JOB / "patients.csv")
    assert served.stdout.strip().endswith("logged/code/bclightning/__init__.py"), served.stderr
    tested = pd.read_csv(JOB / "predictions.csv")
    scores = pd.read_csv("scores.csv")["score_balanced"][tested["row"] - 1]
    np.testing.assert_allclose(scores, tested["score_balanced_bc"], atol=1e-6)


@pytest.mark.parametrize(
    ("description", "more"),
    [
        ({"input": "videos", "encoder": "resnet18"}, {*FOR_PIXELS, "torchvision"}),
        ({"input": "images", "encoder": "pretrained", "library": "timm"}, {*FOR_PIXELS, "timm", "torchvision"}),
        ({"input": "table", "encoder": "pretrained", "library": "transformers"}, {"transformers"}),
    ],
)
def test_an_encoder_adds_its_libraries(description, more, monkeypatch):
    def version(name):
        if name.startswith(("pyj", "pylibjpeg-", "python-")) and name not in FOR_PIXELS:
            raise PackageNotFoundError(name)
        return "1.0+cpu"

    monkeypatch.setattr("bclightning.tracking.packaging.version", version)
    table = names(json.loads((JOB / "models/bc/model.json").read_text()))
    assert not table & set(NOT_FOR_A_TABLE.split())
    assert names(description) - table == more
