"""Speed as ratios to a peer, run in turn in one process. Above 1, bclightning is faster.

python benchmarks/speed.py smote | linear | resnet | head

Each time is the best of several runs, and a peer gets the better of one thread and all threads.
"""

import argparse
import os
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from heads import quiet_trainer, train_settings
from imblearn import over_sampling
from lightning import LightningModule
from scipy.stats import gmean
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import DataLoader, TensorDataset
from torchvision.models import resnet18

from bclightning import BiasCorrectedClassifier, BiasCorrectedModule, ImbalancedDataModule
from bclightning.generators import SMOTE
from bclightning.jobs.devices import best_precision
from bclightning.jobs.fit.resnet import encoder_module
from bclightning.models.resnet import ResNet18

SHAPES = [(5408, 512, 748), (284_807, 30, 492), (1_020_000, 64, 20_000)]
THREADS = torch.get_num_threads()
L2 = 1e-3


def table(rows: int, features: int, minority: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Standardised float32 Gaussian classes, two standard deviations apart."""
    rng = np.random.default_rng(seed)
    y = rng.permutation(np.arange(rows) < minority).astype(np.int64)
    X = rng.standard_normal((rows, features), dtype=np.float32)
    X[y == 1] += 2 / features**0.5
    X -= X.mean(0, dtype=np.float64)
    X /= np.sqrt(np.einsum("ij,ij->j", X, X, dtype=np.float64) / rows)
    return X, y


def seconds(work: Callable[[], Any], threads: int = THREADS) -> float:
    time.sleep(0.3)  # the other side's worker threads stop spinning
    torch.set_num_threads(threads)
    with threadpool_limits(threads):
        start = time.perf_counter()
        work()
        return time.perf_counter() - start


def race(name: str, peer: Callable[[], Any], ours: dict[str, Callable[[], Any]], rounds: int = 3) -> dict[str, float]:
    times = defaultdict(list)
    for _ in range(rounds):
        times["peer"] += [seconds(peer, threads) for threads in {1, THREADS}]
        for label, work in ours.items():
            times[label].append(seconds(work))
    ratios = {label: min(times["peer"]) / min(times[label]) for label in ours}
    shown = "; ".join(f"{label} {min(times[label]):.3f} s, {ratio:.2f}x" for label, ratio in ratios.items())
    print(f"{name}: peer {min(times['peer']):.3f} s; {shown}", flush=True)
    return ratios


def smote(X: np.ndarray, y: np.ndarray) -> dict[str, float]:
    count = len(y) - 2 * int(y.sum())
    ours = {"smote": lambda: SMOTE().fit(X[y == 1]).sample(count)}
    return race(str(X.shape), lambda: over_sampling.SMOTE().fit_resample(X, y), ours, rounds=5)


def linear(X: np.ndarray, y: np.ndarray) -> dict[str, float]:
    validation = table(len(y) // 3, X.shape[1], int(y.sum()) // 3, seed=1)

    def peer() -> LogisticRegression:
        rows, labels = over_sampling.SMOTE().fit_resample(X, y)
        return LogisticRegression(C=1 / (L2 * len(labels)), solver="newton-cholesky").fit(rows, labels)

    ours = {
        "syn": lambda: BiasCorrectedClassifier(method="syn", l2=L2).fit(X, y),
        "bc, eval_set": lambda: BiasCorrectedClassifier(l2=L2).fit(X, y, eval_set=validation),
        "bc, own folds": lambda: BiasCorrectedClassifier(l2=L2).fit(X, y),
    }
    rows, labels = over_sampling.SMOTE().fit_resample(X, y)
    for name, model in {"peer": peer(), "syn": ours["syn"]()}.items():
        loss = np.logaddexp(0, (1 - 2 * labels) * model.decision_function(rows)).mean()
        print(f"  objective on a third draw, {name}: {loss + L2 / 2 * np.square(model.coef_).sum():.5f}")
    return race(str(X.shape), peer, ours)


def resnet() -> None:
    pixels, y = torch.randint(256, (640, 1, 112, 112), dtype=torch.uint8), (torch.arange(640) % 8 == 0).long()
    settings = train_settings(["+experiment=echonet"]).encoder
    network = resnet18(num_classes=1)
    optimizer = torch.optim.AdamW(network.parameters())

    def peer() -> None:
        for images, labels in DataLoader(TensorDataset(pixels, y), settings.batch_size, shuffle=True):
            optimizer.zero_grad()
            binary_cross_entropy_with_logits(
                network(images.expand(-1, 3, -1, -1) / 255)[:, 0], labels.float()
            ).backward()
            optimizer.step()

    def ours(precision: str) -> Callable[[], None]:
        data = ImbalancedDataModule(pixels, y, None, batch_size=settings.batch_size, fractions=(1, 0, 0))
        module = encoder_module(ResNet18(1, 128.0, 64.0), 2, settings)
        return lambda: quiet_trainer(max_epochs=1, precision=precision).fit(module, data)

    precisions = {best_precision("auto", torch.device("cpu")), "32-true"}
    race("ResNet-18, 640 images", peer, {precision: ours(precision) for precision in precisions}, rounds=2)


class StoredRows(LightningModule):
    def __init__(self, features: int) -> None:
        super().__init__()
        self.network = torch.nn.Linear(features, 1)

    def training_step(self, batch: list[torch.Tensor]) -> torch.Tensor:
        return binary_cross_entropy_with_logits(self.network(batch[0])[:, 0], batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters())


def head(X: np.ndarray, y: np.ndarray) -> dict[str, float]:
    """At the DataModule's default batch size, and at the train command's."""
    as_in_train = min(len(y) // 10, 4096)
    return _head(X, y, 256, "batch 256", 400) | _head(
        X, y, as_in_train, "batch auto", 40 if as_in_train > 1000 else 200
    )


def _head(X: np.ndarray, y: np.ndarray, batch_size: int, label: str, steps: int) -> dict[str, float]:
    data, ratios = ImbalancedDataModule(X, y, batch_size=batch_size, fractions=(1, 0, 0)), {}
    batch = next(iter(data.train_dataloader()))
    for method in ("syn", "bc"):
        step_rows = sum(batch.sizes[:3] if method == "syn" else batch.sizes)
        stored = torch.randn(step_rows * min(steps, len(data.train_dataloader())), X.shape[1])
        loader = DataLoader(TensorDataset(stored, (stored[:, 0] > 0).float()), step_rows, shuffle=True)
        module = BiasCorrectedModule(torch.nn.Linear(X.shape[1], 1), method)
        ratios |= race(
            f"{X.shape}, {step_rows} rows a step",
            lambda loader=loader: quiet_trainer(max_steps=steps).fit(StoredRows(X.shape[1]), loader),
            {f"{method}, {label}": lambda module=module: quiet_trainer(max_steps=steps).fit(module, data)},
            rounds=2,
        )
    return ratios


def main() -> None:
    by_shape, once = {"smote": smote, "linear": linear, "head": head}, {"resnet": resnet}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", choices=by_shape | once)
    work = parser.parse_args().work
    print(f"{os.cpu_count()} cores, {THREADS} threads")
    if work in once:
        return once[work]()
    ratios = [by_shape[work](*table(*shape)) for shape in SHAPES]
    print("Geometric means:", {label: round(float(gmean([one[label] for one in ratios])), 2) for label in ratios[0]})


if __name__ == "__main__":
    main()
