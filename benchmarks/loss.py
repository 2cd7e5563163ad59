"""`BiasCorrectedLoss` beside the one-line alternatives, in a plain loop on one thread.

python benchmarks/loss.py FOLDER [FOLDER ...] [--classes 4 6] [--seeds 3]    # with MNIST's or Fashion-MNIST's files

Every way keeps the epoch and the learning rate with the best validation loss. Times are those of the training steps.
"""

import argparse
import copy
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from rare_images import BATCH, COMMON, EPOCHS, RARE, balanced_bce, predicted, scores, small_cnn, summary, tasks
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import TensorDataset
from torchvision.ops import sigmoid_focal_loss

from bclightning import BiasCorrectedLoss

Loss = Callable[[nn.Module, Tensor, Tensor], Tensor]

COUNTS = COMMON[0], RARE[0]
ODDS = COUNTS[0] / COUNTS[1]
RATES = (1e-3, 3e-3)


def on_logits(loss: Callable[..., Tensor], offset: float = 0.0, **options: Any) -> Callable[[int], Loss]:
    return lambda _: lambda head, features, labels: loss(head(features)[:, 0] + offset, labels.float(), **options)


def ours(seed: int, **options: Any) -> Loss:
    criterion = BiasCorrectedLoss(COUNTS, seed=seed, **options)
    return lambda *arguments: criterion(*arguments).loss


WAYS = {
    "class weights": on_logits(binary_cross_entropy_with_logits, pos_weight=torch.tensor(ODDS)),
    "logit adjustment": on_logits(binary_cross_entropy_with_logits, -math.log(ODDS)),
    "balanced sampler": on_logits(binary_cross_entropy_with_logits),
    "focal loss": on_logits(sigmoid_focal_loss, alpha=ODDS / (1 + ODDS), reduction="mean"),
    "syn": partial(ours, method="syn"),
    "bc": ours,
}


def fit(way: str, train: TensorDataset, val: TensorDataset, rate: float, seed: int) -> tuple[float, nn.Module, float]:
    """The best validation loss, its network, and the CPU seconds of all steps."""
    network, loss, (images, labels) = small_cnn(seed), WAYS[way](seed), train.tensors
    optimizer, best, seconds = torch.optim.Adam(network.parameters(), rate), (math.inf, network), 0.0
    for _ in range(EPOCHS):
        start, order = time.process_time(), torch.randperm(len(labels))
        if way == "balanced sampler":
            order = torch.multinomial(1 / labels.bincount()[labels], len(labels), replacement=True)
        for batch in order.split(BATCH):
            optimizer.zero_grad()
            loss(network[1], network[0](images[batch]), labels[batch]).backward()
            optimizer.step()
        seconds += time.process_time() - start
        if (score := balanced_bce(*predicted(network, val))) < best[0]:
            best = score, copy.deepcopy(network)
    return *best, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--classes", type=int, nargs="+", default=[4, 6])
    parser.add_argument("--seeds", type=int, default=3)
    arguments, rows = parser.parse_args(), []
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    for task, seed, (train, val, test) in tasks(arguments.folders, arguments.classes, arguments.seeds):
        for way in WAYS:
            fits = [fit(way, train, val, rate, seed) for rate in RATES]
            network, seconds = min(fits, key=lambda one: one[0])[1], sum(one[2] for one in fits)
            rows.append({"way": way, "task": task, "seed": seed, **scores(network, val, test), "seconds": seconds})
        print(task, seed, *(f"{row['as fitted']:.3f}" for row in rows[-len(WAYS) :]), flush=True)
    table = summary(rows, "bc")
    print(table.assign(ratio=table.seconds / table.seconds["class weights"]).round(3).to_string())


if __name__ == "__main__":
    main()
