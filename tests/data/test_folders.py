"""Trees of folders, as data sets are published."""

import numpy as np
import pytest
from PIL import Image

from bclightning.data.folders import folder_labels, list_class_folders
from bclightning.errors import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::bclightning.errors.DataWarning")
NOISE = Image.fromarray(np.random.default_rng(0).integers(256, size=(8, 8), dtype=np.uint8))
SHAPE = Image.fromarray(255 * np.tri(8, dtype=np.uint8))


def listed(root, photos, shapes=()):
    for names, image in ((photos, NOISE), (shapes, SHAPE)):
        for name in names:
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            image.save(root / name)
    return list_class_folders(root, "images")


def tree(pattern, parts):
    return [pattern.format(part=part, name=name) for part in parts for name in ("ok", "bad")]


@pytest.mark.parametrize(
    ("pattern", "parts"),
    [
        ("{part}/{name}/1.png", {"training_set": "train", "test_set": "test"}),
        ("{part}/{name}/1.png", {"TrainData": "train", "val2017": "val", "Hold-out": "test"}),
        ("{part}/{name}/1.png", {"trainset": "train", "testset1": "test_testset1", "test B": "test B"}),
        ("{part}/{name}/1.png", {"1_train": "train", "eval": "val"}),
        ("{part}/{part}/{name}/1.png", {"seg_train": "train", "seg_test": "test"}),
        ("archive/data/{part}/images/{name}/1.png", {"train": "train", "valid": "valid"}),
        ("{name}/{part}/patient/1.png", {"Training": "Training", "test_images": "test"}),
    ],
)
def test_the_parts_of_a_split_are_found_under_usual_names_and_nestings(tmp_path, pattern, parts):
    frame = listed(tmp_path, tree(pattern, parts))
    expected = {(pattern.format(part=part, name=name), name, parts[part]) for part in parts for name in ("ok", "bad")}
    assert set(frame.itertuples(index=False)) == expected


@pytest.mark.parametrize("loose", ["test/9.png", "test/unknown/9.png", "test/test/9.png", "seg_pred/9.png"])
def test_a_test_folder_without_labels_is_left_out(tmp_path, loose):
    with pytest.warns(DataWarning, match="taken to have no labels"):
        frame = listed(tmp_path, [*tree("{part}/{name}/1.png", ["train", "valid"]), loose])
    assert (set(frame["class"]), set(frame["split"])) == ({"ok", "bad"}, {"train", "valid"})


def test_a_training_folder_alone_gives_no_split(tmp_path):
    with pytest.warns(DataWarning, match="taken to have no labels"):
        assert "split" not in listed(tmp_path, ["train/ok/1.png", "train/bad/1.png", "test/1.png"])


@pytest.mark.parametrize(
    "classes",
    [
        ("freight_train", "bus"),
        ("freight_train", "steam_train"),
        ("test_positive", "test_negative"),
        ("mask", "no_mask"),
        ("mask", "helmet"),
        ("A", "a"),
    ],
)
def test_classes_may_be_named_like_other_things(tmp_path, classes):
    frame = listed(tmp_path, [f"{name}/{file}.png" for name in classes for file in (f"{name}_1", "2")])
    assert (len(frame), set(frame["class"]), "split" in frame) == (4, set(classes), False)


def test_outer_folders_of_unknown_meaning_are_doubted(tmp_path):
    with pytest.warns(
        DataWarning, match="taken to be 'north', 'south', but each of them holds the folders 'bad', 'ok'"
    ):
        listed(tmp_path, tree("{part}/{name}/1.png", ["north", "south"]))
    with pytest.raises(InputError, match=r"'ok/9\.png' lie in none of them"):
        listed(tmp_path / "other", [*tree("{name}/{part}/1.png", ["train", "test"]), "ok/9.png"])


@pytest.mark.parametrize(
    ("scan", "mask"),
    [
        ("{}/case (1).png", "{}/case (1)_mask_2.png"),
        ("{}/ISIC_7.jpg", "{}/ISIC_7_Segmentation.png"),
        ("{}/img_7.png", "{}/mask_7.png"),
        ("{}/7.png", "{}/7-lungMask.png"),
        ("{}/7.png", "{}/7_lesion.png"),
        ("{}/scan_7.jpg", "{}/scan_7_matte.png"),
        ("{}/7.png", "{}/lungmasks/7.png"),
        ("{}/21_training.tif", "{}/21_manual1.gif"),
        ("{}/images/7.png", "{}/lung masks/7.png"),
        ("{}/7.png", "{}/GT/7.png"),
        ("images/{}/7.png", "masks/{}/7.png"),
        ("{}/7.png", "ground_truth/{}/7.png"),
    ],
)
def test_masks_beside_scans_are_no_cases(tmp_path, scan, mask):
    scans, masks = ([pattern.format(name) for name in ("bad", "ok")] for pattern in (scan, mask))
    with pytest.warns(DataWarning, match="2 files .* are taken for masks"):
        frame = listed(tmp_path, scans, masks)
    assert (frame["path"].tolist(), frame["class"].tolist()) == (scans, ["bad", "ok"])


def test_among_line_drawings_a_class_may_be_called_mask(tmp_path):
    assert len(listed(tmp_path, [], ["mask/1.png", "hat/1.png"])) == 2


def test_a_class_keeps_its_name_unless_that_is_a_plain_number():
    names = ["NA", "None", "nan", "inf", "1", "01", "1.0", "1.1", "1.10", "1e3", "a", "a."]
    labels = folder_labels(names)
    assert [labels.names[code] for code in labels.codes] == [{"1": 1, "1.1": 1.1}.get(name, name) for name in names]


def test_one_class_may_be_spelled_otherwise_in_another_part(tmp_path):
    frame = listed(tmp_path, ["train/Ok/1.png", "train/Ok/2.png", "train/bad/1.png", "test/ok/1.png", "test/bad/1.png"])
    assert set(frame["class"]) == {"Ok", "bad"}
