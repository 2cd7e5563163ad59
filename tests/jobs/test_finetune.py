"""Jobs that train a backbone for each method."""

import base64
import shutil
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from support import command, train
from tiny_encoders import bert, small_cnn, vit
from torch import nn

from bclightning.data.images import load_images
from bclightning.data.loaded import Context, Loaded
from bclightning.data.reader import PixelReader
from bclightning.errors import InputError
from bclightning.jobs.context import JobContext
from bclightning.jobs.fit import network as fine_tuning
from bclightning.jobs.fit.examples import PixelExamples
from bclightning.jobs.fit.recipe import FineTuneRecipe, augmentation, backbone_lr
from bclightning.jobs.job import run_job
from bclightning.saved import load_model
from bclightning.settings.fields import read_settings
from bclightning.settings.job import JobSettings
from bclightning.tracking.serving import _load_pyfunc

pytestmark = pytest.mark.slow

OWN = {"network": {"_target_": "tiny_encoders.small_cnn"}, "size": 8}


def settings_of(methods=("adjusted",), epochs=2, encoder=OWN, **others):
    given = {"methods": list(methods), "trainer": {"max_epochs": epochs}, "optimizer": {"name": "adamw"}}
    return read_settings(
        JobSettings, given | others | {"encoder": {"enabled": True, "finetune": True, "workers": 0} | encoder}
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """80 noisy pictures. The 20 of the rare class are brighter."""
    root = tmp_path_factory.mktemp("scans")
    rng = np.random.default_rng(0)
    for number in range(80):
        file = root / ("tumour" if number < 20 else "clear") / f"{number}.png"
        file.parent.mkdir(exist_ok=True)
        Image.fromarray(rng.integers(150, size=(12, 12), dtype=np.uint8) + np.uint8(90 * (number < 20))).save(file)
    return root


@pytest.fixture(scope="module")
def scans(folder):
    return load_images(Context(folder, stream=True), str(folder))


def weights(fitted):
    return torch.cat([weight.flatten() for weight in fitted.model.preprocessing.backbone.network.parameters()])


def assert_saved_model_gives_the_reported_scores(fitted, inputs, rows, folder):
    fitted.model.save(folder)
    model = load_model(folder, trust=["tiny_encoders.small_cnn"])
    found = model.balanced_logits(model.preprocessing.features(inputs))
    torch.testing.assert_close(found, fitted.logits_of(rows), atol=1e-4, rtol=1e-4)


def test_each_kind_of_method_trains_its_own_backbone_from_the_same_start(scans, tmp_path):
    starts = []
    train_or_resume = fine_tuning.train_or_resume

    def watched(module, *arguments, **options):
        starts.append(torch.cat([value.flatten().float() for value in module.encoder.state_dict().values()]))
        train_or_resume(module, *arguments, **options)

    methods = ["raw", "sampled", "bc_logits", "bc"]
    with mock.patch.object(fine_tuning, "train_or_resume", watched):
        result = run_job(scans, settings_of(methods, generator="gaussian", rho=0.8))
    assert all(start.equal(starts[0]) for start in starts)
    assert "This is one seed" in result.verdict.text
    test = result.partition.split.test
    for row in result.rows:
        assert row["test_roc_auc"] > 0.9
        fitted = result.fitted[row["method"]]
        assert_saved_model_gives_the_reported_scores(fitted, [scans.rows[at] for at in test], test, tmp_path)
    trained = torch.stack([weights(fitted) for fitted in result.fitted.values()])
    assert torch.pdist(trained).min() > 0


@pytest.mark.parametrize("calibrate", [True, False])
def test_the_epoch_is_chosen_by_the_loss_of_the_model_that_is_saved(scans, calibrate):
    fitted = run_job(scans, settings_of(calibrate=calibrate)).fitted["adjusted"]
    assert min(epoch["val/balanced_bce"] for epoch in fitted.history) == pytest.approx(fitted.loss, abs=1e-4)


def test_held_out_rows_are_never_augmented(scans):
    calls = []

    def spy(pixels):
        calls.append(pixels.numpy().tobytes())
        return pixels

    with mock.patch.object(fine_tuning, "augmentation", return_value=spy):
        result = run_job(scans, settings_of(epochs=1))
    reader = result.fitted["adjusted"].model.preprocessing.reader
    assert set(calls) == {reader.draw(scans.rows[at]).numpy().tobytes() for at in result.partition.split.train}


def test_all_frames_of_a_clip_get_the_same_transform_at_any_bit_depth():
    frame = torch.randint(256, (1, 16, 16), generator=torch.Generator().manual_seed(0), dtype=torch.uint8)
    reader = PixelReader("videos", 1, 16, frames=3)
    drawn = []
    for video in (frame.expand(5, -1, -1, -1), frame.expand(5, -1, -1, -1).float()):
        examples = PixelExamples(video[None], np.zeros(1), np.zeros(1), reader, True, augmentation(settings_of()))
        torch.manual_seed(0)
        drawn.append(examples[0])
    clips, _ = PixelExamples.collate(drawn)
    assert not clips[0, 0].equal(frame.float())
    assert clips.equal(clips[:, :1].expand_as(clips))
    torch.testing.assert_close(clips[0], clips[1], atol=1, rtol=0)


def test_an_interrupted_fit_ends_with_the_weights_of_an_unbroken_one(scans, tmp_path):
    def stop_after_the_second_epoch(name, history):
        if len(history) == 2:
            raise InputError("stopped")

    settings = settings_of(["bc_logits"], epochs=4)
    said = []
    context = JobContext(said.append, resume_dir=tmp_path, checkpoint_seconds=0)
    with pytest.raises(InputError, match="stopped"):
        run_job(
            scans,
            settings,
            JobContext(resume_dir=tmp_path, checkpoint_seconds=0, on_history=stop_after_the_second_epoch),
        )
    resumed, again, unbroken = (run_job(scans, settings, one).fitted["bc_logits"] for one in (context, context, None))
    assert sum("resuming" in line for line in said) == 1
    torch.testing.assert_close(weights(resumed), weights(unbroken))
    torch.testing.assert_close(again.held_out.values, unbroken.held_out.values)


def test_a_text_model_is_trained_beside_a_tables_other_columns(tmp_path):
    bert(tmp_path / "bert")
    rng = np.random.default_rng(0)
    labels = np.arange(150) % 5 % 3
    notes = [" ".join(rng.choice(list("xyz" if label == 2 else "abc"), 4)) for label in labels]
    frame = pd.DataFrame({"age": rng.normal(4 * (labels == 1), 1), "note": notes})
    loaded = Loaded("notes", "table", frame, labels, "abc", column_kinds={"text": ["note"]})
    encoder = {"name": str(tmp_path / "bert"), "prompt": "q "}
    result = run_job(loaded, settings_of(encoder=encoder, epochs=3, optimizer={"lr": 0.02}))
    assert result.rows[0]["test_roc_auc"] > 0.9
    test = result.partition.split.test
    assert_saved_model_gives_the_reported_scores(result.fitted["adjusted"], frame.iloc[test], test, tmp_path / "model")


def test_the_learning_rate_rises_then_falls_to_nothing_at_the_last_step():
    trainer = {"max_epochs": 5, "accumulate_grad_batches": 2}
    recipe = FineTuneRecipe.of(settings_of(trainer=trainer, batch_size=10), 195, 2, None, small_cnn(), True)
    factors = np.array([recipe.lr_factor(step) for step in range(recipe.steps + 1)])
    assert (recipe.steps, factors.argmax(), factors.max()) == (50, 5, 1)
    assert factors[:-1].min() > 0 == pytest.approx(factors[-1])


@pytest.mark.parametrize(
    ("size", "frames", "expected"), [(16, None, "32-true"), (32, 4, "32-true"), (32, 8, "bf16-mixed")]
)
def test_inputs_that_shrink_to_one_pixel_or_frame_get_no_bfloat16_on_a_cpu(size, frames, expected, monkeypatch):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: True, raising=False)
    settings = settings_of(trainer={"precision": "auto", "accelerator": "cpu"})
    reader = PixelReader("videos", 3, size, frames=frames)
    assert FineTuneRecipe.of(settings, 100, 2, reader, small_cnn(), True).precision == expected


def test_a_backbones_learning_rate_follows_the_size_of_its_weights_unless_it_is_set():
    network = small_cnn()
    nn.init.constant_(network[0].weight, 0.01)
    small = backbone_lr(network[:2], pretrained=True)
    nn.init.constant_(network[0].weight, 0.05)
    assert backbone_lr(network[:2], pretrained=True) == pytest.approx(5 * small)
    assert backbone_lr(nn.Sequential(network[0], nn.LayerNorm(3)), pretrained=True) < small
    for encoder, expected in [({}, (0.5, 0.5)), ({"lr": 0.1}, (0.1, 0.5))]:
        recipe = FineTuneRecipe.of(settings_of(encoder=encoder, optimizer={"lr": 0.5}), 100, 2, None, network, True)
        assert (recipe.backbone_lr, recipe.head_lr) == expected


@pytest.mark.parametrize(
    ("encoder", "words"),
    [
        ({"name": "any", "max_epochs": 8}, "stays frozen"),
        ({"name": "any", "lr": 0.0003}, "stays frozen"),
        ({"name": "any", "augment": []}, "stays frozen"),
        ({"finetune": True, "max_epochs": 8}, r"trainer\.max_epochs"),
        ({"finetune": True, "weight_decay": 0.01}, r"optimizer\.l2"),
        ({"finetune": True, "name": "any", "network": {"_target_": "a.B"}}, r"Leave out encoder\.name"),
        ({"max_epochs": 0, "lr": 0.1}, "not trained"),
        ({"warmup": 0.2}, "experiment=finetune"),
        ({"enabled": False, "size": 64}, "no encoder"),
    ],
)
def test_a_setting_that_the_encoder_would_not_use_is_refused(encoder, words):
    with pytest.raises(InputError, match=words):
        read_settings(JobSettings, {"methods": ["weighted"], "encoder": {"enabled": True} | encoder})


@pytest.mark.parametrize(
    ("encoder", "words"),
    [
        (OWN | {"prompt": "query: "}, "for texts"),
        (OWN | {"augment": [{"_target_": "torchvision.transforms.v2.RandomCrop", "size": 4}]}, "scored whole"),
        ({"name": "torchvision/r3d_18"}, r"data\.frames"),
    ],
)
def test_a_setting_that_does_not_suit_the_data_is_refused(scans, encoder, words):
    with pytest.raises(InputError, match=words):
        run_job(scans, settings_of(encoder=encoder))


def test_the_command_trains_on_clips_and_its_models_predict_and_serve_what_it_reported(workdir):
    vit(workdir / "vit")
    clips = ["data.phantom_videos=40", "data.frames=4", "encoder.name=vit", "encoder.size=16"]
    train("run", "+experiment=echonet_video", *clips, "trainer.max_epochs=1", "methods=[raw,bc_logits]")
    shutil.rmtree("vit")
    tested = pd.read_csv("run/predictions.csv", index_col="id")
    root = next(workdir.glob("cache/**/FileList.csv")).parent
    for method in ("raw", "bc_logits"):
        assert command("predict", f"model=run/models/{method}", f"input={root}") == 0
        scores = pd.read_csv("predictions.csv", index_col=0)["score_balanced"]
        np.testing.assert_allclose(scores[tested.index], tested[f"score_balanced_{method}"], atol=1e-4)
    sent = [base64.b64encode(next(root.glob(f"Videos/{name}*")).read_bytes()).decode() for name in tested.index]
    served = _load_pyfunc("run/models/bc_logits").predict({"file": sent})
    np.testing.assert_allclose(served["score_balanced"], tested["score_balanced_bc_logits"], atol=1e-4)


def test_two_ranks_train_the_weights_of_one(folder, workdir):
    """The model has neither BatchNorm nor dropout, and a pooler that its features do not use."""
    from transformers import ViTModel

    ViTModel(vit(workdir / "vit").config).save_pretrained(workdir / "vit")
    job = ["+experiment=finetune", f"data.path={folder}", "encoder.name=vit", "encoder.size=16", "methods=[adjusted]"]
    for name, trainer in {"alone": "default", "two": "ddp_cpu"}.items():
        train(name, *job, f"trainer={trainer}", "trainer.max_epochs=2", "trainer.precision=32-true")
    pd.testing.assert_frame_equal(*(pd.read_csv(f"{name}/predictions.csv") for name in ("alone", "two")), atol=1e-3)


def test_more_than_a_hundred_classes_are_trained():
    labels = np.arange(101).repeat(4)
    pixels = torch.randint(256, (len(labels), 1, 8, 8), dtype=torch.uint8)
    result = run_job(
        Loaded("many", "images", pixels, labels, range(101)), settings_of(["bc_logits"], 1, batch_size=101)
    )
    assert result.tested.scores["bc_logits"].balanced.shape == (101, 101)
    assert np.isfinite(result.fitted["bc_logits"].loss)
