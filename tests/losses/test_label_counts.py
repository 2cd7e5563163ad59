"""Counting labels, and the warning when the batches contradict the counts."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset
from torchvision.datasets import ImageFolder

from bclightning import BiasCorrectedBCE, BiasCorrectedCrossEntropy, BiasCorrectedLoss, count_labels
from bclightning.errors import DataWarning, InputError

LABELS = torch.tensor([0, 2, 0, -100, 0, 2, 1])
PAIRS = TensorDataset(torch.zeros(7, 2), LABELS)
RECORDS = [{"text": "a", "label": label} for label in LABELS.tolist()]
SOURCES = {
    "tensor": LABELS,
    "list": LABELS.tolist(),
    "array": LABELS.numpy(),
    "reversed array": LABELS.numpy()[::-1],
    "series": pd.Series(LABELS.numpy(), index=range(10, 17)),
    "dataset": PAIRS,
    "subset": Subset(PAIRS, [6, 5, 4, 2, 1, 0]),
    "tuples": list(PAIRS),
    "records": RECORDS,
    "loader": DataLoader(PAIRS, 3),
    "loader of records": DataLoader(RECORDS, 3),
    "ragged tokens": [{"labels": [0, 2]}, {"labels": [0, -100, 0, 2, 1]}],
    "ragged lists": [[0, 2], [0, -100, 0, 2, 1]],
}


@pytest.mark.parametrize("name", SOURCES)
def test_every_source_gives_the_same_counts(name):
    assert count_labels(SOURCES[name]).tolist() == [3, 1, 2]
    assert count_labels(SOURCES[name], 4).tolist() == [3, 1, 2, 0]


def test_a_key_finds_the_labels():
    items = [{"image": None, "mask": torch.tensor([[0, 255], [1, 0]], dtype=torch.uint8)}] * 2
    assert count_labels(items, key="mask", ignore_index=255).tolist() == [4, 2]
    assert count_labels(items, key=lambda item: item["mask"] > 0).tolist() == [4, 4]


def test_a_folder_of_images_is_counted_unopened_unless_its_labels_are_transformed(tmp_path):
    for name in ("a/1.png", "a/2.png", "b/1.png"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        Image.new("L", (2, 2)).save(tmp_path / name)
    assert count_labels(ImageFolder(tmp_path, loader=pytest.fail)).tolist() == [2, 1]
    assert count_labels(ImageFolder(tmp_path, target_transform=lambda label: 1 - label)).tolist() == [1, 2]


@pytest.mark.parametrize("shape", [(9,), (9, 3), (9, 2, 4, 5)])
def test_many_labels_are_counted_with_their_known_rows(shape):
    targets = np.random.default_rng(0).choice([0, 1, np.nan], shape)
    others = tuple(axis for axis in range(len(shape)) if axis != 1)
    dataset = TensorDataset(torch.zeros(9), torch.tensor(targets))
    for source in (targets, dataset, list(dataset), DataLoader(dataset, 4)):
        positives, rows = count_labels(source, multilabel=True)
        np.testing.assert_array_equal(positives, np.nansum(targets, others))
        np.testing.assert_array_equal(rows, (~np.isnan(targets)).sum(others))


@pytest.mark.parametrize(
    ("source", "options", "remedy"),
    [
        ([], {}, "No label"),
        ([], {"multilabel": True}, "No label"),
        (["cat", "dog"], {}, "Number the classes"),
        ([0, -1], {}, "ignore_index"),
        ([0, 0.5], {}, "whole numbers"),
        ([0, 3], {"num_classes": 3}, "0 to 2"),
        ([0, 3], {"multilabel": True}, "outside 0 to 1"),
        ([{"class": 0}], {}, "key="),
    ],
)
def test_what_cannot_be_counted_is_refused(source, options, remedy):
    with pytest.raises(InputError, match=remedy):
        count_labels(source, **options)


def said(kind, counts, batches):
    """The warnings of a run of training steps."""
    criterion = {
        "classes": BiasCorrectedCrossEntropy(counts, strength=0),
        "binary": BiasCorrectedBCE(counts[1], sum(counts), strength=0),
        "features": BiasCorrectedLoss(counts, method="weighted"),
    }[kind]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for labels in batches:
            logits = torch.zeros(len(labels), 1 if kind == "binary" else 2)
            if kind == "features":
                criterion(nn.Identity(), logits, labels)
            else:
                criterion(logits, labels)
    return [str(warning.message) for warning in caught if warning.category is DataWarning]


def drawn(rare_share, size=32):
    return (torch.rand(70, size, generator=torch.Generator().manual_seed(0)) < rare_share).long()


@pytest.mark.parametrize("kind", ["classes", "binary", "features"])
@pytest.mark.parametrize(
    ("counts", "batches"),
    [([950_000, 50_000], drawn(0.5)), ([950, 50], drawn(0.5, 2)), ([1, 19], drawn(0.05))],
    ids=["a balancing sampler", "the same in batches of two", "weights for counts"],
)
def test_labels_that_contradict_the_counts_get_one_warning(kind, counts, batches):
    (message,) = said(kind, counts, batches)
    assert "sampler" in message
    assert ("positives" if kind == "binary" else "class_counts") in message


@pytest.mark.parametrize("kind", ["classes", "binary", "features"])
@pytest.mark.parametrize(
    "batches",
    [drawn(0.05), drawn(0.07), (torch.arange(2240) < 500).long().split(32), drawn(0.0)],
    ids=["shuffled", "roughly counted", "rare rows first", "rare rows last"],
)
def test_labels_that_could_come_from_the_counts_get_none(kind, batches):
    assert not said(kind, [9500, 500], batches)
