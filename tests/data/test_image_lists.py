"""Tables that name images, and images that stay on disk."""

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from bclightning.data.echonet import _name, load_echonet
from bclightning.data.finding import listed_files
from bclightning.data.image_files import in_threads
from bclightning.data.images import load_images
from bclightning.data.loaded import Context, ImageFiles
from bclightning.data.phantom import draw_phantom
from bclightning.errors import DataWarning, InputError


def draw(path, shade=0, dtype=np.uint8):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.full((8, 8), shade, dtype)).save(path)
    return path


def test_names_may_lack_their_suffix_but_not_fit_two_files(tmp_path):
    files = [draw(tmp_path / name) for name in ("007.JPG", "7.png", "in/case.1.tif", "[a].png")]
    assert listed_files(tmp_path, ["007", "7", "in\\case.1", "[a]", "gone"]) == [*files, tmp_path / "gone"]
    draw(tmp_path / "7.bmp")
    with pytest.raises(InputError, match=r"'7' fits '7.bmp', '7.png'"):
        listed_files(tmp_path, ["7"])


def test_accents_may_be_encoded_otherwise_than_on_disk_and_a_long_name_is_just_missing(tmp_path):
    file = draw(tmp_path / "be\u0301nin/e\u0301 1.png")
    assert listed_files(tmp_path, ["bénin/é 1.png", "bénin/é\xa01", "x" * 999]) == [file, file, tmp_path / ("x" * 999)]


def test_names_are_sought_in_one_folder_beside_the_table(tmp_path):
    files, _ = [draw(tmp_path / f"train/{name}.png") for name in "ab"], draw(tmp_path / "test/c.png")
    assert listed_files(tmp_path, ["a", "b.png"]) == files
    draw(tmp_path / "masks/a.png")
    with pytest.raises(InputError, match="several folders: 'masks', 'train'"):
        listed_files(tmp_path, ["a", "b.png"])


def test_names_may_start_above_the_table_or_in_a_folder_that_was_moved(tmp_path):
    file = draw(tmp_path / "set/train/a.png")
    (tmp_path / "set/tables").mkdir()
    assert listed_files(tmp_path / "set", ["set/train/a.png"]) == [file]
    assert listed_files(tmp_path / "set/tables", ["train/a.png"]) == [file]
    assert listed_files(tmp_path / "set/tables", ["set/train/a"]) == [file]
    with pytest.warns(DataWarning, match="start with 'D:/old name', for which"):
        assert listed_files(tmp_path / "set", ["D:\\old name\\train\\a.png"]) == [file]


def test_a_tables_labels_differ_by_case_on_request(tmp_path):
    draw(tmp_path / "1.png")
    pd.DataFrame({"path": "1.png", "letter": list("AAAaab")}).to_csv(tmp_path / "list.csv", index=False)
    assert load_images(Context(tmp_path), tmp_path / "list.csv", "letter", categorical="letter").classes == list("Aab")


def test_times_and_weights_stay_with_their_images_when_some_are_skipped(tmp_path):
    for name in "acd":
        draw(tmp_path / f"{name}.png")
    table = {"path": list("abcd"), "y": [0, 0, 1, 0], "day": [4, 3, 2, 1], "w": [1, 2, 3, 4]}
    pd.DataFrame(table).to_csv(tmp_path / "list.csv", index=False)
    loaded = load_images(Context(tmp_path), tmp_path / "list.csv", "y", skip_bad_images=True, time="day", weight="w")
    assert (loaded.weights.tolist(), loaded.times.argsort().tolist()) == ([1, 3, 4], [2, 1, 0])


def test_streamed_images_are_checked_and_known_by_their_pixels(tmp_path):
    files = [draw(tmp_path / name, shade) for name, shade in {"a/1.png": 9, "a/2.bmp": 9, "b/3.png": 10}.items()]
    (tmp_path / "b/4.png").write_bytes(files[0].read_bytes()[:45])
    with pytest.raises(InputError, match=r"unreadable \(1\): 'b/4.png'"):
        load_images(Context(tmp_path, stream=True), tmp_path)
    rows = load_images(Context(tmp_path, stream=True), tmp_path, skip_bad_images=True).rows
    assert isinstance(rows, ImageFiles)
    assert rows.files == files
    assert rows.digests[0] == rows.digests[1] != rows.digests[2]


def test_twelve_bit_images_are_not_shown_to_a_pretrained_encoder_as_black(tmp_path):
    files = [draw(tmp_path / f"{shade}/scan.png", shade, np.uint16) for shade in (819, 4095)]
    reader = load_images(Context(tmp_path, stream=True), tmp_path, size=8).reader
    assert [reader.draw(file).max() for file in files] == [51, 255]


def test_files_are_read_in_order_and_only_a_few_ahead():
    asked = []
    results = in_threads(torch.tensor, (asked.append(number) or number for number in range(1000)))
    assert [int(next(results)) for _ in range(10)] == list(range(10))
    assert len(asked) < 100


def test_only_echonet_is_named_echonet_and_other_videos_stay_restricted(tmp_path):
    draw_phantom(Context(tmp_path), tmp_path / "ward 7", 40)
    loaded = load_echonet(Context(tmp_path), tmp_path / "ward 7", size=8)
    assert (loaded.name, loaded.restricted) == ("ward 7", True)
    files, ef = [tmp_path / f"0X{number:X}.avi" for number in range(10_030)], np.linspace(6.9, 97, 10_030)
    assert _name(tmp_path, files, ef) == "echonet"
    assert _name(tmp_path / "echonet", files, ef.clip(30, 60)) == "own-videos"
