"""Small networks and data for the plugin's tests."""

import numpy as np
import pytest
import torch
from sklearn.metrics import log_loss
from support import blobs
from torch import nn
from torch.utils.data import Dataset, TensorDataset

from bclightning import BiasCorrectedModule, ImbalancedDataModule
from bclightning.methods import TABLE

X, Y = blobs(200, 40)
ROWS = torch.tensor(X).float()
TRAIN, VAL, TEST = slice(0, 128), slice(128, 190), slice(190, None)


def pairs(part, labels=Y):
    return TensorDataset(ROWS[part], torch.tensor(labels)[part])


class Jittered(Dataset):
    """A training transform that draws from torch and from NumPy."""

    def __init__(self, part):
        self.rows, self.targets = ROWS[part], Y[part].tolist()

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, position):
        return self.rows[position] + 0.1 * torch.randn(4) + 0.1 * np.random.rand(), self.targets[position]


def datasets(train=None, **options):
    return ImbalancedDataModule.from_datasets(train or pairs(TRAIN), pairs(VAL), pairs(TEST), batch_size=32, **options)


def arrays(**options):
    return ImbalancedDataModule(
        X, Y, split=[np.arange(240)[part] for part in (TRAIN, VAL, TEST)], batch_size=32, **options
    )


def layers(seed=0, plain=False):
    """A backbone and its head."""
    torch.manual_seed(seed)
    middle = [] if plain else [nn.BatchNorm1d(16), nn.Dropout(0.2)]
    return nn.Sequential(nn.Linear(4, 16), *middle, nn.Tanh()), nn.Linear(16, 1)


def build(way, seed=0, plain=False, kind=BiasCorrectedModule, **options):
    """A module, its data, and the user's own model. The three ways to synthetic rows are those of `WAYS`."""
    backbone, head = layers(seed, plain)
    own, options = nn.Sequential(backbone, head), {"lr": 0.05} | options
    if way == "encoder":
        return kind(head, encoder=backbone, **options), datasets(Jittered(TRAIN)), own
    return kind(own, **options), arrays() if way == "arrays" else datasets(Jittered(TRAIN)), own


def options_for(method, counts=None):
    """The module's arguments for a method. One that takes a loss gets class weights, which it must store."""
    if not TABLE[method].takes_loss:
        return {"method": method}
    counts = torch.tensor(np.bincount(Y[TRAIN]) if counts is None else counts).float()
    return {"method": method, "loss": nn.CrossEntropyLoss(counts.mean() / counts, reduction="none")}


WAYS = pytest.mark.parametrize("way", ["arrays", "datasets", "encoder"])


def load(way, path, plain=False):
    """The model in a checkpoint, as the user's own layers."""
    backbone, head = layers(9, plain)
    own = nn.Sequential(backbone, head)
    networks = {"network": head, "encoder": backbone} if way == "encoder" else {"network": own}
    return BiasCorrectedModule.load_from_checkpoint(path, weights_only=True, **networks), own


def balanced_loss(probabilities, labels, weights=None):
    weights = np.ones(len(labels)) if weights is None else weights
    return log_loss(labels, probabilities, sample_weight=weights / np.bincount(labels, weights)[labels])


@torch.no_grad()
def validation_loss(own):
    return balanced_loss(own.eval()(ROWS[VAL]).double().sigmoid(), Y[VAL])
