"""CPU time and balanced test cross-entropy with many classes, on simulated tables of three kinds.

python benchmarks/classes.py peer      # seven classes on 40,000 x 10 rows: `auto` beside default CatBoost
python benchmarks/classes.py growth    # 3 classes and 30 on 10,000 x 10 rows: `bc` and `auto`

All models train on the same rows, without validation rows, and run in turn on one thread.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
import torch
from sklearn.metrics import log_loss
from threadpoolctl import threadpool_limits

from bclightning import BiasCorrectedClassifier
from bclightning.scoring.calibration import balanced_shares

TEST_ROWS = 12_000
Table = tuple[np.ndarray, np.ndarray]


def blobs(labels: np.ndarray, columns: int, layout: np.random.Generator, rng: np.random.Generator) -> np.ndarray:
    """Overlapping Gaussians, for which a linear model is right."""
    centres = layout.normal(0, 0.8, (labels.max() + 1, columns))
    return centres[labels] + rng.normal(size=(len(labels), columns))


def clusters(labels: np.ndarray, columns: int, layout: np.random.Generator, rng: np.random.Generator) -> np.ndarray:
    """Three clusters for each class, in correlated columns."""
    centres = layout.normal(0, 1.2, (labels.max() + 1, 3, columns))
    rows = centres[labels, rng.integers(3, size=len(labels))] + rng.normal(size=(len(labels), columns))
    return rows @ layout.normal(size=(columns, columns))


def sensors(labels: np.ndarray, columns: int, layout: np.random.Generator, rng: np.random.Generator) -> np.ndarray:
    """Whole numbers with long tails, in classes that are nearly separable."""
    centres = layout.normal(0, 2, (labels.max() + 1, columns))
    return (10 * (centres[labels] + rng.standard_t(3, (len(labels), columns)))).round()


def long_tail(classes: int) -> np.ndarray:
    return np.geomspace(1, 0.02, classes)


def one_large(classes: int) -> np.ndarray:
    """Four rows in five are of one class."""
    rest = np.geomspace(1, 0.1, classes - 1)
    return np.r_[4 * rest.sum(), rest]


KINDS = {"blobs": (blobs, one_large), "clusters": (clusters, long_tail), "sensors": (sensors, one_large)}


def tables(kind: str, rows: int, classes: int, seed: int, columns: int = 10) -> tuple[Table, Table]:
    """Imbalanced training rows, and balanced test rows."""
    draw, sizes = KINDS[kind]
    counts = np.ceil(rows * sizes(classes) / sizes(classes).sum()).astype(int)
    rng = np.random.default_rng([seed, 1])
    train = rng.permutation(np.arange(classes).repeat(counts))[:rows]
    test = np.arange(TEST_ROWS) % classes
    return tuple((draw(labels, columns, np.random.default_rng(seed), rng), labels) for labels in (train, test))


def catboost() -> object:
    from catboost import CatBoostClassifier

    return CatBoostClassifier(auto_class_weights="Balanced", verbose=0, allow_writing_files=False, thread_count=1)


MODELS: dict[str, Callable] = {
    "CatBoost": catboost,
    "bc": lambda: BiasCorrectedClassifier(method="bc"),
    "auto": lambda: BiasCorrectedClassifier(method="auto"),
}


def measure(name: str, train: Table, test: Table) -> tuple[float, float]:
    """The seconds of a fit, and its loss."""
    model = MODELS[name]()
    start = time.process_time()
    model.fit(*train)
    seconds = time.process_time() - start
    rows, labels = test
    return seconds, log_loss(labels, model.predict_proba(rows), sample_weight=balanced_shares(labels))


def peer(kind: str, seed: int, columns: int) -> None:
    data = tables(kind, 40_000, 7, seed, columns)
    peer_seconds, peer_loss = measure("CatBoost", *data)
    seconds, loss = measure("auto", *data)
    print(
        f"{kind}: CatBoost {peer_seconds:.1f} s, loss {peer_loss:.4f}; auto {seconds:.1f} s, loss {loss:.4f}; "
        f"{seconds / peer_seconds:.2f} times the time",
        flush=True,
    )


def growth(kind: str, seed: int, columns: int) -> None:
    for name in ("bc", "auto"):
        few_seconds, few_loss = measure(name, *tables(kind, 10_000, 3, seed, columns))
        seconds, loss = measure(name, *tables(kind, 10_000, 30, seed, columns))
        print(
            f"{kind}, {name}: 3 classes {few_seconds:.2f} s, loss {few_loss:.4f}; 30 classes {seconds:.2f} s, "
            f"loss {loss:.4f}; {seconds / few_seconds:.1f} times the time",
            flush=True,
        )


def main() -> None:
    works = {"peer": peer, "growth": growth}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", choices=works)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--columns", type=int, default=10)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    for kind in arguments.kinds:
        works[arguments.work](kind, arguments.seed, arguments.columns)


if __name__ == "__main__":
    main()
