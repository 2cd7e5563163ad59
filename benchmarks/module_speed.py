"""The CPU time of a fit of `BiasCorrectedModule`, as a ratio to a plain LightningModule with logit adjustment.

python benchmarks/module_speed.py

Both train a linear head on 512 features, so nearly all the time is overhead that a real network would hide. Both
read the same datasets item by item, validate after each epoch, and keep their best weights.
"""

import copy
import logging
import math
import time
import warnings
from typing import Any

import pandas as pd
import torch
from lightning import LightningModule, Trainer
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from bclightning import BiasCorrectedModule, ImbalancedDataModule

FEATURES = 512
BATCH = 128
EPOCHS = 2
ROUNDS = 5
PEER = "plain Lightning"
WAYS = [PEER, *(f"{method}, {data}" for data in ("datasets", "arrays") for method in ("adjusted", "bc_logits"))]


class Adjusted(LightningModule):
    def __init__(self, network: nn.Module, counts: Tensor) -> None:
        super().__init__()
        self.network = network
        self.offsets = counts.log()
        self.losses: list[Tensor] = []
        self.best_loss = math.inf

    def training_step(self, batch: Any) -> Tensor:
        return cross_entropy(self.network(batch[0]) + self.offsets, batch[1])

    def validation_step(self, batch: Any) -> None:
        self.losses.append(cross_entropy(self.network(batch[0]), batch[1]))

    def on_validation_epoch_end(self) -> None:
        loss = float(torch.stack(self.losses).mean())
        self.losses.clear()
        if loss < self.best_loss:
            self.best_loss = loss
            self.best_weights = copy.deepcopy(self.state_dict())

    def configure_optimizers(self) -> Any:
        return torch.optim.Adam(self.parameters(), 0.01)


def long_tail(classes: int, rows: int) -> TensorDataset:
    """Every class has a row, and the rest fall off as one over the rank."""
    tail = torch.multinomial(1 / torch.arange(1.0, classes + 1), rows - classes, replacement=True)
    return TensorDataset(torch.randn(rows, FEATURES), torch.cat([torch.arange(classes), tail]))


def seconds(way: str, classes: int, train: TensorDataset, val: TensorDataset) -> float:
    network = nn.Linear(FEATURES, classes)
    rows, labels = map(torch.cat, zip(train.tensors, val.tensors, strict=True))
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    trainer = Trainer(max_epochs=EPOCHS, accelerator="cpu", num_sanity_val_steps=0, **quiet)
    method, _, kind = way.partition(", ")
    start = time.process_time()
    if way == PEER:
        module = Adjusted(network, train.tensors[1].bincount())
        trainer.fit(module, DataLoader(train, BATCH, shuffle=True), DataLoader(val, BATCH))
    elif kind == "datasets":
        data = ImbalancedDataModule.from_datasets(train, val, batch_size=BATCH)
        trainer.fit(BiasCorrectedModule(network, method), data)
    else:
        split = range(len(train)), range(len(train), len(rows)), []
        data = ImbalancedDataModule(rows, labels, split=split, batch_size=BATCH)
        trainer.fit(BiasCorrectedModule(network, method), data)
    return time.process_time() - start


def ratios(classes: int) -> pd.Series:
    train = long_tail(classes, 8000)
    val = long_tail(classes, 2000)
    times = pd.DataFrame([{way: seconds(way, classes, train, val) for way in WAYS} for _ in range(ROUNDS)]).median()
    return times / times[PEER]


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    print(pd.DataFrame({f"{classes:,} classes": ratios(classes) for classes in (2, 100, 1000)}).round(2))
