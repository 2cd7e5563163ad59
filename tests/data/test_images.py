"""EchoNet, the phantom, users' images and MNIST."""

import gzip
import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from hydra import compose, initialize_config_dir
from PIL import Image
from support import TINY_ECHONET, command, mlflow_runs, train
from torchvision.models import resnet18

from bclightning.cli.config import plain_config
from bclightning.cli.running import CONFIG_DIR
from bclightning.data.echonet import load_echonet
from bclightning.data.images import load_images
from bclightning.data.loaded import Context
from bclightning.data.mnist import load_mnist
from bclightning.data.phantom import draw_phantom, write_video
from bclightning.data.tables import ReadOptions
from bclightning.errors import DataWarning, InputError
from bclightning.jobs.cache import remember_in
from bclightning.models.resnet import ResNet18

OWN = [*TINY_ECHONET, "data.root=echo", "methods=[bc]", "generator.k=2"]


@pytest.fixture
def context(workdir):
    return Context(workdir / "cache", remember=remember_in(workdir / "cache", "frames"))


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    folder = tmp_path_factory.mktemp("phantom")
    draw_phantom(Context(folder), folder, 50)
    return folder


@pytest.fixture
def echo(drawn, workdir):
    shutil.copytree(drawn, workdir / "echo")
    return pd.read_csv("echo/FileList.csv")


@pytest.fixture
def scans(workdir):
    rng = np.random.default_rng(0)
    for number in range(60):
        label = "tumour" if number < 15 else "clear"
        (workdir / "scans" / label).mkdir(parents=True, exist_ok=True)
        pixels = rng.integers(100, size=(20 + number, 30, 3), dtype=np.uint8) + np.uint8(80 * (number < 15))
        Image.fromarray(pixels if number % 2 else pixels[..., 0]).save(f"scans/{label}/{number}.png")


@pytest.mark.slow
def test_the_phantom_is_named_so_and_its_ventricle_follows_ef(context):
    loaded = load_echonet(context, None, phantom_videos=120)
    assert (loaded.name, loaded.rows.shape, loaded.labels.mean()) == ("echonet-phantom", (120, 1, 112, 112), 0.125)
    dark = (loaded.rows[:, 0, 30:70, 56:85] < 25).float().mean((1, 2)).numpy()
    assert dark[loaded.labels == 1].mean() > dark[loaded.labels == 0].mean() + 0.05
    assert dark[loaded.labels == 1].min() < dark[loaded.labels == 0].max()


def test_the_first_frame_is_read_and_a_rewritten_video_is_read_again(echo, context, workdir):
    video = workdir / f"echo/Videos/{echo['FileName'][0]}.avi"
    for level in (40, 200):
        write_video(video, [np.full((224, 224), shade, np.uint8) for shade in (level, 120)])
        assert load_echonet(context, "echo").rows[0].float().mean() == pytest.approx(level, abs=2)


def test_file_lists_of_other_copies_give_the_same_data(echo, context):
    expected = load_echonet(context, "echo")
    assert expected.labels.tolist() == (echo["EF"] < 40).tolist()
    other = echo.drop(columns="Split").assign(FileName=echo["FileName"] + ".avi").rename(columns=str.lower)
    other.to_csv("echo/FileList.csv", sep=";", decimal=",", encoding="utf-8-sig")
    loaded = load_echonet(context, "echo")
    assert torch.equal(loaded.rows, expected.rows)
    assert loaded.labels.tolist() == expected.labels.tolist()


def test_bad_videos_are_named_and_skipped_only_on_request(echo, context, workdir):
    missing, empty, cut, late_cut, garbage = (workdir / f"echo/Videos/{name}.avi" for name in echo["FileName"][:5])
    missing.unlink()
    empty.write_bytes(b"")
    cut.write_bytes(cut.read_bytes()[:7000])
    late_cut.write_bytes(late_cut.read_bytes()[:-500])
    garbage.write_text("no video")
    with pytest.raises(InputError, match=r"(?s)5 of 50.*missing \(1\).*cut short \(2\).*skip_bad_videos") as error:
        load_echonet(context, "echo")
    assert all(name in str(error.value) for name in echo["FileName"][:5])
    assert load_echonet(context, "echo", skip_bad_videos=True).identifiers == echo["FileName"][5:].tolist()


@pytest.mark.parametrize("root", ["nowhere", ".", ""])
def test_a_wrong_root_is_never_replaced_by_the_phantom(workdir, monkeypatch, capsys, root):
    monkeypatch.setenv("ECHONET_ROOT", root)
    assert command("train", *TINY_ECHONET) == 1
    assert "FileList.csv and Videos/" in capsys.readouterr().err


@pytest.mark.slow
def test_an_encoder_is_trained_once_for_what_it_depends_on(echo, workdir, capsys):
    def trains_encoder(*changes):
        shutil.rmtree("run", ignore_errors=True)
        table = train("run", *OWN, *changes)
        return "Training the encoder" in capsys.readouterr().out, table

    trained, first = trains_encoder()
    assert trained
    assert not trains_encoder("rho=0.5", "generator.k=1", "trainer.max_epochs=2")[0]
    (entry,) = workdir.glob("cache/backbones/*.safetensors")
    with entry.open("r+b") as file:
        file.seek(-100, 2)
        file.write(b"damage")
    trained, rebuilt = trains_encoder()
    assert trained
    pd.testing.assert_frame_equal(rebuilt, first)
    assert trains_encoder("encoder.lr=0.001")[0]
    echo.assign(EF=np.roll(echo["EF"], 1)).to_csv("echo/FileList.csv", index=False)
    assert trains_encoder()[0]


@pytest.mark.slow
def test_videos_are_scored_as_in_training_and_no_row_of_them_is_uploaded(echo, workdir):
    train("run", *OWN, tracking=True)
    assert command("predict", "model=run/models/bc", "input=echo", "output=scores.csv") == 0
    scores, tested = pd.read_csv("scores.csv", index_col="FileName"), pd.read_csv("run/predictions.csv", index_col="id")
    assert list(scores.index) == list(echo["FileName"])
    np.testing.assert_allclose(scores.loc[tested.index, "score_balanced"], tested["score_balanced_bc"], atol=1e-5)
    client, (run,) = mlflow_runs()
    assert {file.path for file in client.list_artifacts(run.info.run_id)} == {
        "config.yaml",
        "model",
        "report.html",
        "results.csv",
    }
    assert (workdir / "run/rows.png").exists()


def test_the_papers_sweep_has_five_rho_and_twenty_seeds():
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        config = compose("train", ["+experiment=echonet_paper"], return_hydra_config=True)
    assert dict(config.hydra.sweeper.params) == {"rho": "1.0,0.8,0.6,0.4,0.2", "seed": "range(20)"}
    assert config.data._target_.endswith("load_echonet")
    assert config.encoder.enabled


@pytest.mark.parametrize(("epochs", "name", "rate"), [(0, "adam", "auto"), (8, "sgd", 0.005)])
def test_only_an_encoder_that_saw_the_images_gets_the_short_descent(epochs, name, rate):
    overrides = ["+experiment=images", "data.path=scans", "encoder.weights=own.pt", f"encoder.max_epochs={epochs}"]
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        optimizer = plain_config(compose("train", overrides))["optimizer"]
    assert (optimizer["name"], optimizer["lr"]) == (name, rate)


@pytest.mark.slow
def test_other_starting_weights_in_the_same_file_give_other_results(scans):
    arguments = ["+experiment=images", "data.path=scans", "data.size=16", "encoder.max_epochs=0", "methods=[raw]"]
    scores = set()
    for _ in range(2):
        torch.save(resnet18().state_dict(), "own.pt")
        found = train("run", *arguments, "encoder.weights=own.pt", "trainer.max_epochs=2")
        scores.add(found.loc["raw", "test_balanced_bce"])
    assert len(scores) == 2


@pytest.mark.slow
def test_listed_images_keep_their_ids_and_places_when_some_are_skipped(scans, workdir, capsys):
    train("run", "+experiment=images", "data.path=scans", "data.size=8", "encoder=none", "methods=[syn]")
    assert command("predict", "model=run/models/syn", "input=scans", "output=all.csv") == 0
    scores, tested = pd.read_csv("all.csv", index_col="path"), pd.read_csv("run/predictions.csv", index_col="id")
    np.testing.assert_allclose(scores.loc[tested.index, "score_balanced"], tested["score_balanced_syn"], atol=1e-5)
    expected = scores.loc[["tumour/0.png", "clear/20.png"]]
    paths = ["scans/tumour/0.png", *["gone.png"] * 130, "scans/clear/20.png"]
    pd.DataFrame({"path": paths, "case": range(132)}).to_csv("list.csv", index=False)
    arguments = ["predict", "model=run/models/syn", "input=list.csv", "id=case"]
    assert command(*arguments) == 1
    assert "skip_bad_files=true" in capsys.readouterr().err
    assert command(*arguments, "skip_bad_files=true") == 0
    scores = pd.read_csv("predictions.csv", index_col="case")
    assert list(scores.index) == list(range(132))
    pd.testing.assert_frame_equal(scores.dropna(how="all"), expected.set_axis([0, 131]), check_names=False)


def test_split_folders_are_never_taken_for_classes(scans, context, workdir):
    for part in ("Training", "Testing"):
        shutil.copytree("scans", f"parts/{part}")
    loaded = load_images(context, "parts", size=8)
    assert (list(loaded.classes), set(loaded.split)) == (["clear", "tumour"], {"Training", "Testing"})
    shutil.copytree("scans", "parts/new")
    with pytest.raises(InputError, match="'new', which is no part of a split"):
        load_images(context, "parts", size=8)


def test_linked_folders_are_read_once_and_other_files_are_counted(scans, context, workdir):
    (workdir / "scans/tumour").rename("elsewhere")
    (workdir / "scans/tumour").symlink_to(workdir / "elsewhere")
    (workdir / "elsewhere/loop").symlink_to(workdir / "scans")
    (workdir / "scans/clear/scan.dcm").write_bytes(b"")
    with pytest.warns(DataWarning, match=r"\.dcm \(1\)"):
        assert np.bincount(load_images(context, "scans", size=8).labels).tolist() == [45, 15]


@pytest.mark.slow
def test_a_model_of_restricted_videos_holds_no_frames(context, workdir):
    draw_phantom(context, workdir / "echo", 100)
    settings = ["+experiment=echonet", "data.root=echo", "data.size=8", "encoder=none", "trainer.max_epochs=1"]
    train("run", *settings, "methods=[auto]")
    assert json.loads((workdir / "run/models/auto/model.json").read_text())["head"]["centres"] == 0


def test_settings_for_a_table_are_named_as_unused_for_a_folder(scans, context, recwarn):
    plain = load_images(context, "scans", target="class", size=8)
    assert not [one for one in recwarn if "has no effect" in str(one.message)]
    context = replace(context, read=ReadOptions(header=False))
    with pytest.warns(DataWarning, match=r"'data\.target', 'data\.image_column', 'read\.header' has no effect"):
        warned = load_images(context, "scans", target="diagnosis", image_column="file", size=8)
    np.testing.assert_array_equal(warned.labels, plain.labels)
    with pytest.raises(InputError, match=r"data\.group"):
        load_images(context, "scans", group="patient", size=8)


def test_a_table_of_paths_gives_what_the_folders_give(scans, context):
    folders = load_images(context, "scans", size=16)
    listed = pd.DataFrame({"Path": [name.replace("/", "\\") for name in folders.identifiers], "kind": folders.labels})
    listed.to_csv("scans/list.csv", index=False)
    assert torch.equal(load_images(context, "scans/list.csv", "kind", size=16).rows, folders.rows)
    assert list(folders.classes) == ["clear", "tumour"]


def test_sixteen_bit_images_keep_their_scale_and_their_low_bits(context, workdir):
    for name, values in {
        "a/8.png": np.uint8([200, 0]),
        "a/16.png": np.uint16([51400, 0]),
        "b/12.tif": np.uint16([90, 30]),
    }.items():
        (workdir / "deep" / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.tile(values, (8, 4))).save(workdir / "deep" / name)
    pixels = load_images(context, "deep", size=8).rows[:, 0, 0, :2]
    np.testing.assert_allclose(pixels, [[200, 0], [200, 0], [90 / 257, 30 / 257]], rtol=1e-3)


def test_colour_weights_give_the_same_features_on_grey_images(workdir):
    reference = resnet18().eval()
    torch.save({"state_dict": {f"net.{name}": value for name, value in reference.state_dict().items()}}, "own.ckpt")
    encoder, grey, reference.fc = ResNet18(1).eval(), torch.rand(2, 1, 32, 32), torch.nn.Identity()
    encoder.load_weights(workdir / "own.ckpt")
    torch.testing.assert_close(encoder(grey), reference(grey.expand(-1, 3, -1, -1)), atol=1e-4, rtol=1e-4)


@pytest.mark.slow
def test_mnist_files_give_one_rare_digit_or_a_long_tail(context, workdir):
    digits = (np.arange(1000) % 10).astype(np.uint8)
    images = np.broadcast_to(20 * digits[:, None, None], (1000, 28, 28))
    for name, array in {"images-idx3": images, "labels-idx1": digits}.items():
        header = np.array([0x800 + array.ndim, *array.shape], ">i4").tobytes()
        (workdir / f"train-{name}-ubyte.gz").write_bytes(gzip.compress(header + array.tobytes()))
    loaded = load_mnist(context, ".", range(5), 4)
    assert loaded.labels.tolist() == (loaded.rows[:, 0, 0, 0] == 80).tolist()
    assert np.bincount(load_mnist(context, ".", range(3), None, tail=0.04).labels).tolist() == [100, 20, 4]
    assert train("run", "+experiment=mnist", "data.root=.", "methods=[bc]").loc["bc", "dataset"] == "mnist"


def test_the_phantoms_size_is_named_as_unused_beside_a_root(echo, context, recwarn):
    for name in ("echonet", "echonet_video"):
        with initialize_config_dir(str(CONFIG_DIR), version_base=None):
            default = compose("train", [f"+experiment={name}"]).data.phantom_videos
        load_echonet(context, "echo", phantom_videos=default)
    assert not [one for one in recwarn if "has no effect" in str(one.message)]
    with pytest.warns(DataWarning, match=r"'data\.phantom_videos' has no effect"):
        assert len(load_echonet(context, "echo", phantom_videos=40).labels) == len(echo)
