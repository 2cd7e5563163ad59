"""Jobs with a pretrained encoder: from files to features, saved models and their scores."""

import base64
import json
import shutil
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from simulated_device import DEVICE, simulated_device
from support import command, python, train
from tiny_encoders import bert, vit, write_dicom

from bclightning import compare
from bclightning.data.echonet import load_echonet
from bclightning.data.images import load_images
from bclightning.data.loaded import Context, Loaded
from bclightning.errors import InputError
from bclightning.jobs import features as encoding
from bclightning.jobs.context import JobContext
from bclightning.jobs.features import data_fingerprint
from bclightning.jobs.fit.shared import featurize
from bclightning.models.vision import ImageEncoder
from bclightning.saved import load_model
from bclightning.settings.encoder import EncoderSettings
from bclightning.settings.job import JobSettings
from bclightning.synthesis.splits import Split
from bclightning.tracking.serving import _load_pyfunc

pytestmark = pytest.mark.slow

SCANS = ["+experiment=images", "data.path=scans", "encoder=pretrained", "methods=[weighted,syn]"]


@pytest.fixture
def scans(workdir):
    """Pictures and DICOM files without a suffix. The rare class is bright only at the edge, which a crop would lose."""
    rng = np.random.default_rng(0)
    vit(workdir / "vit")
    for number in range(60):
        pixels = rng.integers(60, size=(40, 120), dtype=np.uint8)
        pixels[:, :25] += np.uint8(190 * (number < 15))
        file = workdir / "scans" / ("tumour" if number < 15 else "clear") / str(number)
        file.parent.mkdir(parents=True, exist_ok=True)
        if number % 2:
            Image.fromarray(pixels).save(file.with_suffix(".png"))
        else:
            write_dicom(file, 255 - pixels, "MONOCHROME1")


@pytest.fixture
def notes(workdir):
    bert(workdir / "bert")
    rng, rare = np.random.default_rng(0), np.arange(120) % 5 == 0
    words = [" ".join(rng.choice(list("xyz" if one else "abcdef"), rng.integers(2, 9))) for one in rare]
    frame = pd.DataFrame({"age": rng.normal(size=120).round(3), "note": words, "title": ["", "q", "1.0"] * 40})
    frame.assign(outcome=rare).to_csv("notes.csv", index=False)
    return frame


def features_of(loaded, host=None, **encoder):
    rows, settings = np.arange(len(loaded.labels)), JobSettings(encoder=EncoderSettings(enabled=True, **encoder))
    return featurize(loaded, Split(rows[::2], rows[1::4], rows[3::4]), settings, host or JobContext())


def streamed(workdir):
    return load_images(Context(workdir, stream=True), "scans")


def test_a_moved_model_scores_files_and_bytes_as_in_training_without_its_source(scans, workdir):
    assert train("run", *SCANS, "encoder.name=vit").loc["syn", "test_roc_auc"] == 1
    assert (workdir / "run/models/syn/encoder/model.safetensors").stat().st_nlink == 2
    tested = pd.read_csv("run/predictions.csv", index_col="id")["score_balanced_syn"]
    shutil.move("run/models/syn", "moved")
    for folder in ("run", "vit", "cache"):
        shutil.rmtree(folder)
    assert command("predict", "model=moved", "input=scans") == 0
    scores = pd.read_csv("predictions.csv", index_col="path")["score_balanced"]
    np.testing.assert_allclose(scores[tested.index], tested, atol=1e-5)
    assert command("predict", "model=moved", "input=scans/tumour/0") == 0
    assert pd.read_csv("predictions.csv")["score_balanced"].tolist() == pytest.approx([scores["tumour/0"]], abs=1e-5)
    sent = [base64.b64encode((workdir / "scans" / name).read_bytes()).decode() for name in tested.index]
    np.testing.assert_allclose(_load_pyfunc("moved").predict({"file": sent})["score_balanced"], tested, atol=1e-5)
    (workdir / "moved/encoder/preprocessor_config.json").unlink()
    with pytest.raises(InputError, match=r"damaged.*preprocessor_config"):
        load_model("moved")


def test_features_are_computed_again_only_for_what_changed(scans, workdir, monkeypatch):
    monkeypatch.setattr(encoding, "PART", 25)
    host = JobContext(cache_dir=workdir / "cache")

    def encoded(**changes):
        with mock.patch.object(ImageEncoder, "features", autospec=True, side_effect=ImageEncoder.features) as spy:
            steps, features = features_of(loaded := streamed(workdir), host, name="vit", batch_size=10, **changes)
        torch.testing.assert_close(features, steps.features(loaded.rows.files), atol=1e-3, rtol=0)
        assert all(len(call.args[1]) <= 10 for call in spy.call_args_list)
        return sum(len(call.args[1]) for call in spy.call_args_list)

    assert [encoded(), encoded(), encoded(size=16)] == [60, 0, 60]
    Image.new("L", (9, 9)).save("scans/tumour/9.png")
    assert encoded() == 10
    before = data_fingerprint(streamed(workdir), EncoderSettings(True, "vit"))
    vit(workdir / "vit", seed=1)
    assert encoded() == 60
    assert data_fingerprint(streamed(workdir), EncoderSettings(True, "vit")) != before


def test_videos_and_pixels_in_memory_are_encoded_as_their_files_are(scans, workdir):
    videos = load_echonet(Context(workdir, stream=True), None, phantom_videos=40)
    steps, features = features_of(videos, name="vit", size=16)
    torch.testing.assert_close(steps.features([file.read_bytes() for file in videos.rows.files]), features)
    held = load_echonet(Context(workdir), None, phantom_videos=40)
    torch.testing.assert_close(features_of(held, name="vit", size=16)[1], features)


def test_a_device_without_float64_gives_the_same_features(scans, notes, workdir):
    table = Loaded("notes", "table", notes, np.arange(120) % 2, "ab", column_kinds={"text": ["note"]})
    for loaded, name in [(streamed(workdir), "vit"), (table, "bert")]:
        expected = features_of(loaded, name=name)[1]
        with simulated_device(float64=False), mock.patch.object(encoding, "device_of", return_value=DEVICE):
            steps, found = features_of(loaded, name=name)
            assert next(steps.backbone.network.parameters()).device.type == "cpu"
        torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)


def test_texts_are_learnt_beside_other_columns_and_scored_as_in_training(notes, workdir):
    table = ["+experiment=table", "data.path=notes.csv", "data.target=outcome", "data.text=[note,title]"]
    found = train("run", *table, "encoder=pretrained", "encoder.name=bert", "methods=[weighted]")
    assert found.loc["weighted", "test_roc_auc"] > 0.95
    shutil.rmtree("bert")
    tested, model = pd.read_csv("run/predictions.csv"), load_model("run/models/weighted")
    assert command("predict", "model=run/models/weighted", "input=notes.csv") == 0
    for scores in (pd.read_csv("predictions.csv"), _load_pyfunc("run/models/weighted").predict(notes)):
        np.testing.assert_allclose(
            scores["score_balanced"][tested["row"] - 1], tested["score_balanced_weighted"], atol=1e-4
        )
    assert model.preprocessing.features(notes[:0]).shape == (0, 1 + 2 * 16)
    assert model.preprocessing.prescaled == range(1, 33)


def test_an_encoder_with_nothing_to_encode_is_refused(notes):
    with pytest.raises(InputError, match=r"data.text=\[COLUMN\]"):
        compare(notes[["age"]], np.arange(120) % 5 == 0, encoder={"enabled": True, "name": "bert"})


def test_gradients_can_be_clipped_under_bf16(scans):
    settings = ["data.size=16", "encoder.max_epochs=1", "encoder.precision=bf16-mixed", "+trainer.gradient_clip_val=1"]
    found = train("run", *SCANS[:2], *settings, "trainer.max_epochs=3", "methods=[weighted]")
    assert found.loc["weighted", "test_roc_auc"] > 0.8


def test_two_ranks_share_the_images_and_give_the_one_process_scores(scans):
    for name, trainer in {"alone": "default", "two": "ddp_cpu"}.items():
        train(name, *SCANS, "encoder.name=vit", "encoder.batch_size=9", f"trainer={trainer}", f"cache_dir={name}-cache")
    pd.testing.assert_frame_equal(*(pd.read_csv(f"{name}/predictions.csv") for name in ("alone", "two")), atol=1e-5)


@pytest.mark.download
def test_a_real_encoder_is_pinned_and_works_offline_with_an_empty_hub_cache(scans, workdir, monkeypatch):
    assert train("run", *SCANS, "encoder.size=28").loc["syn", "test_roc_auc"] > 0.95
    pinned = json.loads((workdir / "run/models/syn/model.json").read_text())["pretrained"]
    assert (pinned["name"], len(pinned["revision"])) == ("facebook/dinov2-small", 40)
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setenv("HF_HUB_CACHE", str(workdir / "empty"))
    finished = python("-m", "bclightning.predict", "model=run/models/syn", "input=scans")
    assert (finished.returncode, finished.stderr) == (0, "")
    tested = pd.read_csv("run/predictions.csv", index_col="id")["score_balanced_syn"]
    scores = pd.read_csv("predictions.csv", index_col="path")["score_balanced"]
    np.testing.assert_allclose(scores[tested.index], tested, atol=1e-4)
