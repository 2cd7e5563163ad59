"""One class of MNIST or Fashion-MNIST against the rest, with 40 rare training images, and a small CNN for it."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from bclightning.data.mnist import read_mnist
from bclightning.objective import class_logits, sample_losses
from bclightning.scoring.calibration import fit_calibration
from bclightning.scoring.selection import balanced_mean

BATCH, EPOCHS = 64, 12
COMMON, RARE = (2000, 500, 1000), (40, 15, 500)
"""Training, validation and test images."""


def tasks(folders: Sequence[Path], rare_classes: Sequence[int], seeds: int) -> Iterator[tuple[str, int, list]]:
    """A name, a seed, and the three parts."""
    for folder in folders:
        images, classes = read_mnist(str(folder), folder)
        for rare, seed in ((rare, seed) for rare in rare_classes for seed in range(seeds)):
            rng, labels = np.random.default_rng(seed), (classes == rare).long()
            pools = (rng.permutation(np.flatnonzero(labels == label)) for label in (0, 1))
            cuts = [np.split(pool, np.cumsum(sizes))[:3] for pool, sizes in zip(pools, (COMMON, RARE), strict=True)]
            parts = map(np.concatenate, zip(*cuts, strict=True))
            yield f"{folder.name} {rare}", seed, [TensorDataset(images[at, None] / 255, labels[at]) for at in parts]


def small_cnn(seed: int) -> nn.Sequential:
    """A backbone and its head."""
    torch.manual_seed(seed)
    blocks = [nn.Sequential(nn.Conv2d(n, m, 3), nn.MaxPool2d(2), nn.ReLU()) for n, m in ((1, 16), (16, 32))]
    network = nn.Sequential(nn.Sequential(*blocks, nn.Flatten(), nn.Linear(800, 64), nn.ReLU()), nn.Linear(64, 1))
    return network.to(memory_format=torch.channels_last)


def balanced_bce(logits: Tensor, labels: Tensor) -> float:
    return balanced_mean(sample_losses(logits, labels), labels).value


@torch.no_grad()
def predicted(network: nn.Module, part: TensorDataset) -> tuple[Tensor, Tensor]:
    images, labels = part.tensors
    return class_logits(torch.cat([network(some) for some in images.split(BATCH)])), labels


def scores(network: nn.Module, val: TensorDataset, test: TensorDataset) -> dict[str, float]:
    """On the test images. Calibration uses the validation images."""
    logits, labels = predicted(network, test)
    calibrated = fit_calibration(*predicted(network, val)).apply(logits)
    losses = {"as fitted": balanced_bce(logits, labels), "calibrated": balanced_bce(calibrated, labels)}
    return losses | {"AUC": roc_auc_score(labels, logits[:, 1])}


def summary(rows: list[dict], ours: str) -> pd.DataFrame:
    """Each way's means, and the standard error of its paired difference from `ours`."""
    table = pd.DataFrame(rows).set_index(["way", "task", "seed"])
    paired = (table - table.loc[ours])[["as fitted", "calibrated"]].groupby("way", sort=False).sem()
    return table.groupby("way", sort=False).mean().join(paired.add_suffix(" SE"))
