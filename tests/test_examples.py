import re
import runpy

import pytest
from support import ROOT, mlflow_runs, python

pytestmark = pytest.mark.slow


def run(name):
    return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


def test_the_plain_loop_beats_cross_entropy_on_a_long_tail():
    table = run("plain_loop.py")["table"]
    losses = table[table["metric"] == "balanced_bce"].set_index("model")["value"]
    assert losses["corrected"] < 0.8 * losses["cross-entropy"]


def test_a_module_of_ones_own_learns_on_two_devices(workdir):
    done = python(ROOT / "examples/lightning_devices.py")
    assert done.returncode == 0, done.stderr
    (accuracy,) = re.findall(r"Balanced accuracy on new images: (\S+)", done.stdout)
    assert float(accuracy) > 0.75


def test_every_label_is_learnt_despite_unknown_targets():
    names = run("many_labels.py")
    assert (names["precisions"] > 3 * names["truth"].mean(0).numpy()).all()


def test_hugging_faces_trainer_learns(workdir):
    assert run("hugging_face_trainer.py")["auc"] > 0.8


def test_the_generators_bias_is_logged_to_mlflow(workdir):
    assert run("generator_mlflow.py")["scores"]["test/roc_auc"] > 0.9
    _, (logged,) = mlflow_runs()
    assert {"train/delta0", "val/balanced_bce", "test/balanced_bce"} <= set(logged.data.metrics)
