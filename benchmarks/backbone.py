"""`BiasCorrectedModule(head, encoder=backbone)` beside a plain LightningModule with class weights.

python benchmarks/backbone.py cost                  # ResNet-18: CPU time and checkpoint size
python benchmarks/backbone.py gain FOLDER [...]     # a small CNN, on folders with MNIST's or Fashion-MNIST's files
"""

import copy
import logging
import math
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from rare_images import BATCH, EPOCHS, balanced_bce, scores, small_cnn, summary, tasks
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import DataLoader, TensorDataset
from torchvision.models import resnet18

from bclightning import BiasCorrectedModule, ImbalancedDataModule
from bclightning.objective import class_logits

ROUNDS, SEEDS = 3, 3
RARE_CLASSES = (4, 6)


class Plain(LightningModule):
    """Class weights, or logit adjustment. With `keeps_best` it ends on its best validated epoch, as ours does."""

    def __init__(self, network: nn.Module, odds: float, lr: float, adjusts: bool, keeps_best: bool) -> None:
        super().__init__()
        self.network, self.odds, self.lr, self.adjusts, self.keeps_best = network, odds, lr, adjusts, keeps_best
        self.scored: list[tuple[Tensor, Tensor]] = []
        self.best: tuple[float, Any] = math.inf, None

    def training_step(self, batch: Any) -> Tensor:
        logits, labels = self.network(batch[0])[:, 0], batch[1].float()
        if self.adjusts:
            return binary_cross_entropy_with_logits(logits - math.log(self.odds), labels)
        return binary_cross_entropy_with_logits(logits, labels, pos_weight=torch.tensor(self.odds))

    def validation_step(self, batch: Any) -> None:
        self.scored.append((class_logits(self.network(batch[0])), batch[1]))

    def on_validation_epoch_end(self) -> None:
        score, self.scored = balanced_bce(*map(torch.cat, zip(*self.scored, strict=True))), []
        if self.keeps_best and score < self.best[0]:
            self.best = score, copy.deepcopy(self.state_dict())

    def on_fit_end(self) -> None:
        if self.keeps_best:
            self.load_state_dict(self.best[1])

    def configure_optimizers(self) -> Any:
        return torch.optim.Adam(self.parameters(), self.lr)


def fit(way: str, network: nn.Sequential, parts: list[TensorDataset], lr: float, seed: int, **options: Any) -> None:
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "num_sanity_val_steps": 0}
    keeps_best, (train, val) = options.pop("keeps_best", False), parts[:2]
    trainer = Trainer(accelerator="cpu", enable_checkpointing="callbacks" in options, **quiet, **options)
    if way in ("class weights", "logit adjustment"):
        odds = float(1 / train.tensors[1].float().mean() - 1)
        module = Plain(network, odds, lr, way == "logit adjustment", keeps_best)
        trainer.fit(module, DataLoader(train, BATCH, shuffle=True), DataLoader(val, BATCH))
        return
    method, _, kind = way.partition(", ")
    networks = {"network": network[1], "encoder": network[0]} if kind == "encoder" else {"network": network}
    data = ImbalancedDataModule.from_datasets(train, val, batch_size=BATCH, seed=seed)
    trainer.fit(BiasCorrectedModule(method=method, lr=lr, **networks), data)


def cost() -> pd.DataFrame:
    """Whole fits of two epochs, on 512 training and 128 validation images of 32 x 32, of which one in 16 is rare."""
    labels = [(torch.arange(count) % 16 == 0).long() for count in (512, 128)]
    parts = [TensorDataset(torch.randn(len(y), 3, 32, 32) + 0.1 * y.view(-1, 1, 1, 1), y) for y in labels]

    def run(way: str, **options: Any) -> float:
        torch.manual_seed(0)
        backbone = resnet18()
        backbone.fc = nn.Identity()
        start = time.process_time()
        fit(way, nn.Sequential(backbone, nn.Linear(512, 1)), parts, 1e-3, 0, max_epochs=2, **options)
        return time.process_time() - start

    rows: dict[str, dict[str, Any]] = {way: {"seconds": []} for way in ("class weights", "bc, encoder", "bc, whole")}
    for way, row in rows.items():  # which also warms up
        with tempfile.TemporaryDirectory() as folder:
            run(way, limit_train_batches=2, callbacks=[saver := ModelCheckpoint(folder)])
            row["checkpoint MB"] = Path(saver.best_model_path).stat().st_size / 1e6
    for way in [*["class weights", "bc, encoder"] * ROUNDS, "bc, whole"]:
        rows[way]["seconds"].append(round(run(way), 2))
    table = pd.DataFrame(rows).T
    return table.assign(ratio=table["seconds"].map(np.median) / np.median(rows["class weights"]["seconds"]))


def gain(folders: list[str]) -> pd.DataFrame:
    rows = []
    for task, seed, parts in tasks(list(map(Path, folders)), RARE_CLASSES, SEEDS):
        for way in ("class weights", "logit adjustment", "bc, encoder"):
            fit(way, network := small_cnn(seed), parts, 2e-3, seed, max_epochs=EPOCHS, keeps_best=True)
            rows.append({"way": way, "task": task, "seed": seed, **scores(network, *parts[1:])})
    return summary(rows, "bc, encoder")


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    print((cost() if sys.argv[1] == "cost" else gain(sys.argv[2:])).round(3).to_string())
