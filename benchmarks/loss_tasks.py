"""The tasks of loss.py: each gives training, validation and test rows, a network, and how long to train it."""

import csv
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence

from bclightning.data.mnist import read_mnist

IGNORED = -100
TEXT_ENCODER = "sentence-transformers/all-MiniLM-L6-v2"


class Folders(NamedTuple):
    data: Path
    fashion: Path
    output: Path


class Rows(NamedTuple):
    """Inputs, and either class indices or floating-point targets with the labels on the second axis."""

    inputs: Tensor
    targets: Tensor


@dataclass
class Task:
    """`network` is called for each method, after the seed is set."""

    train: Rows
    val: Rows
    test: Rows
    network: Callable[[], nn.Module]
    epochs: int
    batch_size: int = 64
    rate: float = 2e-3
    flips: bool = False


def small_cnn(channels: int, classes: int) -> nn.Module:
    convolutions = nn.Conv2d(channels, 16, 5, 2, 1), nn.ReLU(), nn.Conv2d(16, 32, 3, 2), nn.ReLU()
    return nn.Sequential(*convolutions, nn.Flatten(), *mlp(32 * 6 * 6, 64, classes))


def mlp(width: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(width, hidden), nn.ReLU(), nn.Linear(hidden, outputs))


def long_tail(classes: int, most: int, fewest: int) -> list[int]:
    """Counts that fall geometrically, over the classes in a random order."""
    return [round(most * (fewest / most) ** (rank / (classes - 1))) for rank in torch.randperm(classes).tolist()]


def drawn(inputs: Tensor, labels: Tensor, *counts: Sequence[int]) -> list[Rows]:
    """Disjoint random parts with these rows of each class. The last part gets fewer of a class that runs out."""
    parts: list[list[Tensor]] = [[] for _ in counts]
    for label, sizes in enumerate(zip(*counts, strict=True)):
        pool = (labels == label).nonzero()[:, 0]
        pool = pool[torch.randperm(len(pool))]
        for part, size in zip(parts, sizes, strict=True):
            part.append(pool[:size])
            pool = pool[size:]
    return [Rows(inputs[rows], labels[rows]) for rows in map(torch.cat, parts)]


@cache
def grey_images(folder: Path) -> tuple[Tensor, Tensor]:
    images, classes = read_mnist(str(folder), folder)
    return images[:, None] / 128 - 0.5, classes


def two_classes(folder: Path, rare_classes: Sequence[int], seed: int) -> Task:
    """One class, which changes with the seed, against the rest."""
    images, classes = grey_images(folder)
    labels = (classes == rare_classes[seed % len(rare_classes)]).long()
    return Task(*drawn(images, labels, (2000, 40), (200, 100), (1000, 1000)), partial(small_cnn, 1, 2), epochs=15)


def ten_classes(folder: Path) -> Task:
    parts = drawn(*grey_images(folder), long_tail(10, 1000, 10), [30] * 10, [200] * 10)
    return Task(*parts, partial(small_cnn, 1, 10), epochs=15)


def gaussians() -> Task:
    """A linear model of Gaussian classes: it cannot memorise, and logit adjustment is its maximum-likelihood fit."""
    labels = torch.arange(10).repeat(2000)
    inputs = torch.randn(len(labels), 10) + 3 * functional.one_hot(labels)
    parts = drawn(inputs, labels, long_tail(10, 1000, 10), [200] * 10, [600] * 10)
    return Task(*parts, partial(nn.Linear, 10, 10), epochs=8, rate=3e-2)


@torch.no_grad()
def embedded(texts: Sequence[str]) -> Tensor:
    from transformers import AutoModel, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(TEXT_ENCODER)
    encoder = AutoModel.from_pretrained(TEXT_ENCODER).eval().bfloat16()
    features = torch.empty(len(texts), encoder.config.hidden_size)
    for rows in torch.tensor([len(text) for text in texts]).argsort().split(128):
        some = [texts[row] for row in rows]
        tokens = tokenizer(some, padding=True, truncation=True, max_length=48, return_tensors="pt")
        mask = tokens.attention_mask[..., None]
        features[rows] = (encoder(**tokens).last_hidden_state.float() * mask).sum(1) / mask.sum(1)
    return features


def text_features(texts: pd.Series, stored: Path) -> Tensor:
    if not stored.exists():
        torch.save(embedded(list(texts)), stored)
    return functional.layer_norm(torch.load(stored), (384,))


def spam(folders: Folders) -> Task:
    table = pd.read_csv(folders.data / "text/sms.tsv", sep="\t", quoting=csv.QUOTE_NONE).drop_duplicates("msg")
    features = text_features(table.msg, folders.output / "sms.pt")
    labels = torch.tensor((table.label == "spam").to_numpy()).long()
    parts = drawn(features, labels, (2000, 40), (200, 100), (1000, 500))
    return Task(*parts, partial(mlp, 384, 256, 2), epochs=30, rate=1e-3)


def emotions(folders: Folders) -> Task:
    """The texts of GoEmotions that have one label, in the classes with 400 of them or more."""
    table = pd.read_csv(folders.data / "multilabel/goemotions.csv.gz").drop(columns="split").drop_duplicates("text")
    marks = table.drop(columns="text")
    table = table.assign(label=marks.idxmax(axis=1))[marks.sum(axis=1) == 1].groupby("label").head(400)
    table = table.groupby("label").filter(lambda rows: len(rows) == 400)
    features = text_features(table.text, folders.output / "goemotions.pt")
    labels = torch.tensor(table.label.factorize()[0])
    classes = table.label.nunique()
    parts = drawn(features, labels, long_tail(classes, 300, 3), [20] * classes, [80] * classes)
    return Task(*parts, partial(mlp, 384, 256, classes), epochs=30, rate=1e-3)


def banking77(folders: Folders) -> Task:
    table = pd.read_csv(folders.data / "text/banking77.csv")
    features = text_features(table.text, folders.output / "banking77.pt")
    labels = torch.tensor(table.category.factorize()[0])
    tested = torch.tensor((table.split == "test").to_numpy())
    val, train = drawn(features[~tested], labels[~tested], [10] * 77, long_tail(77, 100, 2))
    return Task(train, val, Rows(features[tested], labels[tested]), partial(mlp, 384, 256, 77), epochs=30, rate=1e-3)


def ham10000(folders: Folders, pretrained: bool) -> Task:
    """A third of the training lesions. The largest class is thinned in validation and test, to save time."""
    stored = np.load(folders.data / "images/ham10000.npz")
    images = (torch.tensor(stored["X"]).permute(0, 3, 1, 2) - 128.0) / 64
    labels = torch.tensor(stored["y"])
    tested = torch.tensor(stored["test"])
    lot = torch.rand(stored["lesion"].max() + 1)[stored["lesion"]]
    kept = (labels != labels.mode().values) | (torch.rand(len(labels)) < 0.2)
    masks = ~tested & (lot < 1 / 3), ~tested & kept & (lot > 3 / 4), tested & kept
    parts = [Rows(images[mask], labels[mask]) for mask in masks]
    if pretrained:
        return Task(*parts, resnet18, epochs=6, rate=1e-3, flips=True)
    return Task(*parts, partial(small_cnn, 3, 7), epochs=20)


def resnet18() -> nn.Module:
    import timm

    network = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=7)
    return nn.Sequential(nn.Upsample(48, mode="bilinear"), network)


def many_labels(folders: Folders, name: str, epochs: int) -> Task:
    """The published split; a quarter of its training rows validate. Labels with no training row are left out."""
    stored = {
        key: torch.tensor(value).float()
        for key, value in np.load(folders.data / f"multilabel/{name}.npz").items()
        if key != "label_names"
    }
    inputs = stored["X_train"]
    test_inputs = stored["X_test"]
    if not torch.equal(inputs, inputs.bool().float()):
        spread, centre = torch.std_mean(inputs, 0)
        inputs, test_inputs = ((rows - centre) / spread.clamp(min=1e-6) for rows in (inputs, test_inputs))
    val, train = torch.randperm(len(inputs)).tensor_split([len(inputs) // 4])
    seen = stored["Y_train"][train].any(0)
    parts = [Rows(inputs[rows], stored["Y_train"][rows][:, seen]) for rows in (train, val)]
    test = Rows(test_inputs, stored["Y_test"][:, seen])
    return Task(*parts, test, partial(mlp, inputs.shape[1], 128, int(seen.sum())), epochs, batch_size=32)


def cracks(folders: Folders) -> Task:
    """Road images at half their size, and a network of four convolutions."""
    stored = np.load(folders.data / "dense/cracks.npz")
    images = functional.avg_pool2d(torch.tensor(stored["X"])[:, None].float(), 2)
    images = (images - images.mean((2, 3), keepdim=True)) / 16
    masks = functional.max_pool2d((torch.tensor(stored["y"])[:, None] > 0).float(), 2)

    def network() -> nn.Module:
        layers = [nn.Conv2d(width, 16, 3, padding=gap, dilation=gap) for width, gap in ((1, 1), (16, 2), (16, 4))]
        return nn.Sequential(*(nn.Sequential(layer, nn.ReLU()) for layer in layers), nn.Conv2d(16, 1, 1))

    parts = [Rows(images[rows], masks[rows]) for rows in torch.randperm(len(images)).tensor_split([70, 88])]
    return Task(*parts, network, epochs=10, batch_size=4, rate=3e-3)


class Tagger(nn.Module):
    """From (N, T, 2) numbers of words and of their capitalisation to (N, tags, T) logits."""

    def __init__(self, words: int, tags: int) -> None:
        super().__init__()
        self.embedding = nn.Embedding(words, 32)
        self.layers = nn.Sequential(nn.Conv1d(64, 64, 3, padding=1), nn.ReLU(), nn.Conv1d(64, tags, 1))

    def forward(self, tokens: Tensor) -> Tensor:
        return self.layers(self.embedding(tokens).flatten(2).transpose(1, 2))


def wnut17(folders: Folders) -> Task:
    """The published training sentences, split at random. A tag is the kind of entity, without its B or I."""
    table = pd.read_csv(folders.data / "dense/wnut17.csv", keep_default_na=False).query("split == 'train'")
    words = table.token.str.lower()
    words = words.where(words.map(words.value_counts()) > 1, "")
    # 0 is padding, and 1 to 3 are the kinds of capitalisation.
    case = 1 + table.token.str[:1].str.isupper().to_numpy(int) + table.token.str.isupper().to_numpy(int)
    tokens = torch.tensor(np.stack([4 + words.factorize()[0], case], 1))
    tags = torch.tensor(table.tag.str.replace(r"^[BI]-", "", regex=True).factorize()[0])
    lengths = table.groupby("sentence", sort=False).size().tolist()
    inputs = pad_sequence(list(tokens.split(lengths)), batch_first=True)
    targets = pad_sequence(list(tags.split(lengths)), batch_first=True, padding_value=IGNORED)
    parts = [Rows(inputs[rows], targets[rows]) for rows in torch.randperm(len(inputs)).tensor_split([2000, 2500])]
    return Task(*parts, partial(Tagger, int(tokens.max()) + 1, int(tags.max()) + 1), 10, batch_size=32, rate=5e-3)


TASKS: dict[str, Callable[[Folders, int], Task]] = {
    "mnist-2": lambda folders, seed: two_classes(folders.data / "images/MNIST/raw", (3, 9, 7, 6, 0), seed),
    "fashion-2": lambda folders, seed: two_classes(folders.fashion, (4, 6, 7, 3, 8), seed),
    "mnist-10": lambda folders, _: ten_classes(folders.data / "images/MNIST/raw"),
    "fashion-10": lambda folders, _: ten_classes(folders.fashion),
    "banking77": lambda folders, _: banking77(folders),
    "sms": lambda folders, _: spam(folders),
    "goemotions": lambda folders, _: emotions(folders),
    "ham-cnn": lambda folders, _: ham10000(folders, pretrained=False),
    "ham-resnet18": lambda folders, _: ham10000(folders, pretrained=True),
    "birds": lambda folders, _: many_labels(folders, "birds", 30),
    "corel5k": lambda folders, _: many_labels(folders, "corel5k", 10),
    "enron": lambda folders, _: many_labels(folders, "enron", 30),
    "medical": lambda folders, _: many_labels(folders, "medical", 60),
    "yeast": lambda folders, _: many_labels(folders, "yeast", 15),
    "cracks": lambda folders, _: cracks(folders),
    "wnut17": lambda folders, _: wnut17(folders),
    "gaussians": lambda *_: gaussians(),
}
