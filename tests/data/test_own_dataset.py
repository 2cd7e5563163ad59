"""The user's own `Dataset`."""

import pickle

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import Dataset, Subset

from bclightning.cli.own_dataset import is_loader, load_own_dataset
from bclightning.data.images import load_images
from bclightning.data.loaded import Context
from bclightning.data.own import load_dataset
from bclightning.errors import DataWarning, InputError

PIXELS = np.random.default_rng(0).integers(256, size=(6, 8, 8, 3), dtype=np.uint8)
LABELS = [1, 1, 0, 1, 1, 0]


class Scans(Dataset):
    classes = ("ill", "well")
    groups = "a", "a", "b", "c", "d", "e"

    def __init__(self, path, transform=None):
        self.split = "train"  # as torchvision's data sets have it
        self.transform = transform

    def __len__(self):
        return len(LABELS)

    def __getitem__(self, row):
        image = Image.fromarray(PIXELS[row])
        return image if self.transform is None else self.transform(image), LABELS[row]


@pytest.fixture
def context(tmp_path):
    return Context(tmp_path, stream=True)


def pixels(loaded):
    return torch.stack([loaded.reader_for(size=8).draw(loaded.rows[row]).float() for row in range(len(loaded.rows))])


@pytest.mark.parametrize("transform", [None, {"_target_": "torchvision.transforms.ToTensor"}])
def test_a_data_set_by_target_gives_its_pixels_classes_and_groups(context, transform):
    settings = {"path": "here", "image_column": "path", "target": None, "size": 112, "transform": transform}
    assert is_loader(load_images, settings)
    assert not is_loader(Scans, settings)
    loaded = pickle.loads(pickle.dumps(load_own_dataset(context, Scans, settings)))
    torch.testing.assert_close(pixels(loaded), torch.from_numpy(PIXELS).movedim(-1, 1).float())
    assert [loaded.classes[code] for code in loaded.labels] == [Scans.classes[label] for label in LABELS]
    assert (tuple(loaded.groups), loaded.split) == (Scans.groups, None)
    with pytest.raises(InputError, match=r"do not fit Scans.*'time'"):
        load_own_dataset(context, Scans, settings | {"time": "day"})


def test_a_subset_keeps_names_and_groups_also_in_memory(tmp_path):
    loaded = load_dataset(Context(tmp_path), Subset(Scans("here"), [0, 1, 2]), size=8)
    assert (loaded.classes, loaded.groups.tolist(), loaded.rows.shape) == (["well", "ill"], list("aab"), (3, 3, 8, 8))


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 3, 1, 2), (3, 0, 1, 2)])
def test_dictionaries_give_videos_in_any_usual_order_and_their_roles(context, order):
    video = PIXELS.transpose(order)
    items = [{"video": video, "dx": dx, "patient": 7, "split": "train"} for dx in "aab"]
    loaded = load_dataset(context, items, "dx", "patient", frames=6)
    assert torch.equal(pixels(loaded)[0], torch.from_numpy(PIXELS).movedim(-1, 1).float())
    assert (loaded.classes, loaded.groups.tolist(), loaded.split.tolist()) == (["a", "b"], [7] * 3, ["train"] * 3)
    with pytest.raises(InputError, match=r"data\.frames"):
        load_dataset(context, items, "dx")


def test_random_or_normalised_items_are_doubted(context):
    with pytest.warns(DataWarning, match="at random, held-out ones too"):
        first, second = (load_dataset(context, Scans("here", lambda _: torch.rand(1, 8, 8))) for _ in range(2))
    assert torch.equal(first.rows.digests, second.rows.digests)
    with pytest.warns(DataWarning, match="from -2 to 2, as if they were normalised"):
        load_dataset(context, Scans("here", lambda _: torch.linspace(-2, 2, 64).view(8, 8)))


def test_more_than_a_hundred_classes_are_taken(context):
    assert len(load_dataset(context, [(PIXELS[0], row % 120) for row in range(360)]).classes) == 120
