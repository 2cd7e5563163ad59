"""The command, from its arguments to the terminal, the files and MLflow."""

import struct
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hydra import compose, initialize_config_dir
from hydra.core.hydra_config import HydraConfig
from PIL import Image
from support import command, mlflow_runs

from bclightning.cli.reproduce import reproduce
from bclightning.cli.running import CONFIG_DIR
from bclightning.methods import OBJECTIVES
from bclightning.studies import nonlinear

STUDIES = {  # replicates by default, and the setting to try
    "sensitivity": (200, "0.5"),
    "mean_shift": (100, "t2"),
    "nonlinear": (100, "ring"),
    "sigmoid_bernoulli": (100, "gumbel"),
    "ate": (100, "t6"),
    "mnist": (20, "4"),
    "toy": (100, "0.5"),
}


def write_digits(folder):
    """IDX files of noisy 3x3 images, in which digit d has a bright pixel d."""
    digits = (np.arange(6000) % 5).astype(np.uint8)
    images = np.random.default_rng(0).integers(0, 100, (6000, 9)) + 150 * np.eye(9)[digits]
    header = struct.pack(">4i", 2051, 6000, 3, 3)
    (folder / "train-images-idx3-ubyte").write_bytes(header + images.astype(np.uint8).tobytes())
    (folder / "train-labels-idx1-ubyte").write_bytes(struct.pack(">2i", 2049, 6000) + digits.tobytes())


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.slow
def test_every_study_reports_each_method_and_judges_the_paper(name, tmp_path, capsys, monkeypatch):
    default, setting = STUDIES[name]
    write_digits(tmp_path)
    monkeypatch.setattr(nonlinear, "RECIPE", replace(nonlinear.RECIPE, epochs=20))
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        config = compose("reproduce", [f"study={name}", "tracking=none"], return_hydra_config=True)
    assert config.replicates == default
    config.replicates, config.settings, config.data.root = 2, [setting], str(tmp_path)
    monkeypatch.setattr(HydraConfig, "get", lambda: config.hydra)
    config.hydra.runtime.output_dir = str(tmp_path)
    reproduce(config)

    summary, claims = pd.read_csv(tmp_path / "summary.csv"), pd.read_csv(tmp_path / "claims.csv")
    assert set(summary.method) >= {*OBJECTIVES, "bc_paper vs syn"}
    assert (summary.n == 2).all()
    assert ((summary.ci_low <= summary["mean"]) & (summary["mean"] <= summary.ci_high)).all()
    assert claims.claim[0] in capsys.readouterr().out
    assert np.asarray(Image.open(tmp_path / "figure.png").convert("L")).std() > 5


@pytest.mark.slow
def test_the_command_prints_and_logs_the_mean_of_its_replicates(mlflow_store, workdir, capsys):
    options = ["study=sigmoid_bernoulli", "replicates=3", "settings=[t4]", "hydra.run.dir=out"]
    assert command("reproduce", *options) == 0
    printed = capsys.readouterr().out
    mean = pd.read_csv(workdir / "out" / "replicates.csv").query("method == 'syn'").beta_error.mean()
    assert f"{mean:.3f} ±" in printed
    assert "(2.347)" in printed

    client, (run,) = mlflow_runs()
    assert (run.info.status, run.data.params["study"]) == ("FINISHED", "sigmoid_bernoulli")
    assert run.data.metrics["beta_error/syn/t4"] == pytest.approx(mean)
    assert {"figure.png", "summary.csv"} <= {file.path for file in client.list_artifacts(run.info.run_id)}
