"""A model's folder: its checksums, what is shared between folders, and what is never run."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load_file, save_file
from support import ROOT
from tiny_encoders import bert, vit

from bclightning.data.reader import PixelReader
from bclightning.errors import InputError
from bclightning.models import FeatureScaling, ImageEncoder, OwnEncoder, Preprocessing, make_head
from bclightning.saved import SavedModel, load_model

FIXTURES = ROOT / "tests/fixtures"
IMAGES = list(torch.randint(256, (3, 3, 32, 32), generator=torch.Generator().manual_seed(0), dtype=torch.uint8))


def model_with(backbone):
    width = backbone.features(torch.stack(IMAGES)).shape[1]
    scaling = FeatureScaling(torch.zeros(width), torch.ones(width))
    steps = Preprocessing("images", None, PixelReader("images", 3, 32), backbone, scaling)
    return SavedModel("weighted", ["a", "b"], [0.9, 0.1], [1.0, 1.0], steps, make_head(width, [4], [1.0, 1.0]), 0.5)


def logits(model):
    return model.logits(model.preprocessing.features(IMAGES))


@pytest.fixture(scope="module")
def frozen(tmp_path_factory):
    vit(folder := tmp_path_factory.mktemp("vit"))
    return ImageEncoder.named(str(folder))


def test_a_change_to_any_file_is_noticed(frozen, tmp_path):
    model_with(frozen).save(tmp_path)
    files = [file for file in tmp_path.rglob("*.*") if file.name != "model.json"]
    assert len(files) == 5
    for file in files:
        content = file.read_bytes()
        file.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
        with pytest.raises(InputError, match=f"damaged.*{file.name}"):
            load_model(tmp_path)
        file.write_bytes(content)
    (tmp_path / "encoder/modules.json").write_text("[]")
    with pytest.raises(InputError, match=r"damaged.*modules\.json"):
        load_model(tmp_path)


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("folder", ["job-v1/models/bc", "model-v2/layers"])
def test_weights_that_are_not_finite_are_refused_in_versions_without_checksums(tmp_path, folder, value):
    shutil.copytree(FIXTURES / folder, tmp_path / "model")
    weights = {name: tensor.clone() for name, tensor in load_file(tmp_path / "model/head.safetensors").items()}
    next(tensor for name, tensor in weights.items() if name.endswith("bias"))[0] = value
    save_file(weights, tmp_path / "model/head.safetensors")
    with pytest.raises(InputError, match=r"damaged.*not finite"):
        load_model(tmp_path / "model")


def test_only_equal_files_are_shared_so_each_model_keeps_its_own_backbone(frozen, tmp_path):
    models = {"frozen": model_with(frozen), "same": model_with(frozen)}
    for seed in (1, 2):
        network = ImageEncoder(frozen.snapshot, pretrained=False, seed=seed).fresh_network()
        models[f"trained{seed}"] = model_with(frozen.with_network(network))
    previous = None
    for name, model in models.items():
        model.save(tmp_path / name, encoder_from=previous)
        previous = tmp_path / name
    for name, model in models.items():
        torch.testing.assert_close(logits(load_model(tmp_path / name)), logits(model))
    assert not logits(models["trained1"]).allclose(logits(models["trained2"]))
    assert (tmp_path / "same/encoder/model.safetensors").stat().st_nlink == 2
    assert not (tmp_path / "trained1/encoder/model.safetensors").exists()


def test_a_loaded_model_can_be_saved_over_its_own_folder_and_over_another_model(frozen, tmp_path):
    model = model_with(frozen)
    model.save(tmp_path)
    replace(load_model(tmp_path), threshold=0.2).save(tmp_path)
    assert load_model(tmp_path).threshold == 0.2
    trained = model_with(frozen.with_network(frozen.fresh_network()))
    trained.save(tmp_path)
    torch.testing.assert_close(logits(load_model(tmp_path)), logits(trained))


def test_an_own_backbone_is_imported_only_if_the_user_names_it(tmp_path, monkeypatch):
    model = model_with(OwnEncoder({"_target_": "tiny_encoders.small_cnn", "width": 4}, 32, seed=5))
    model.save(tmp_path)
    with pytest.raises(InputError, match=r"BCLIGHTNING_TRUST=tiny_encoders\.small_cnn"):
        load_model(tmp_path)
    torch.testing.assert_close(logits(load_model(tmp_path, trust=["tiny_encoders.small_cnn"])), logits(model))
    monkeypatch.setenv("BCLIGHTNING_TRUST", "other.Net, tiny_encoders.small_cnn")
    torch.testing.assert_close(logits(load_model(tmp_path)), logits(model))

    described = json.loads((tmp_path / "model.json").read_text())
    described["network"]["width"] = [{"_target_": "os.mkdir", "path": str(tmp_path / "ran")}]
    (tmp_path / "model.json").write_text(json.dumps(described))
    with pytest.raises(InputError, match=r"Nothing was imported.*os\.mkdir"):
        load_model(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_a_text_model_of_version_2_keeps_the_features_that_its_head_was_trained_on(tmp_path):
    """That release cut texts at 512 tokens, whatever their model stated."""
    from bclightning.data.tables import TableEncoder
    from bclightning.models import TextEncoder

    bert(tmp_path / "bert")
    frame = pd.DataFrame({"note": ["a b", "c"]})
    table = TableEncoder.fit(frame, np.arange(2), text=["note"])
    scaling = FeatureScaling(torch.zeros(16), torch.ones(16))
    steps = Preprocessing("table", table, None, TextEncoder.named(str(tmp_path / "bert"), prompt="q "), scaling)
    SavedModel("raw", "ab", [0.5, 0.5], [1.0, 1.0], steps, make_head(16, [], [1.0, 1.0])).save(tmp_path / "model")
    backbone = load_model(tmp_path / "model").preprocessing.backbone
    assert (backbone.prompt, backbone.token_cap) == ("q ", None)
    described = json.loads((tmp_path / "model/model.json").read_text())
    (tmp_path / "model/model.json").write_text(json.dumps(described | {"format_version": 2, "image_shape": []}))
    backbone = load_model(tmp_path / "model").preprocessing.backbone
    assert (backbone.prompt, backbone.token_cap) == ("", 512)


@pytest.mark.parametrize("name", ["clips", "texts"])
def test_a_fine_tuned_model_of_version_3_predicts_alike(name):
    folder = FIXTURES / "model-v3"
    model = load_model(folder / name)
    scored = pd.read_csv(folder / f"{name}.csv")
    inputs = scored if name == "texts" else [folder / path for path in scored["path"]]
    found = model.predict(model.preprocessing.features(inputs))
    np.testing.assert_allclose(found["score_balanced"], scored["score_balanced"], atol=1e-4)


@pytest.mark.parametrize("key", ["threshold", "mean"])
def test_a_description_that_is_not_finite_never_calls_all_rows_common(tmp_path, key):
    shutil.copytree(FIXTURES / "job-v1/models/bc", tmp_path / "model")
    file = tmp_path / "model/model.json"
    file.write_text(re.sub(rf'"{key}": [^,]+', f'"{key}": NaN', file.read_text()))

    def predict():
        model = load_model(tmp_path / "model")
        return model.predict(model.preprocessing.features(pd.read_csv(FIXTURES / "job-v1/patients.csv")))

    with pytest.raises(InputError, match="damaged"):
        predict()
