"""Balanced test BCE and CPU time of the estimator and its peers, over every CSV or NPZ file in a folder.

python benchmarks/scoreboard.py FOLDER [--suite tables|tuned|bagged|features|generators] [--splits 3] [--out scores.csv]

A CSV file holds numbers and a column `--target`; an NPZ file holds X, and y with 1 for the rare class. All models get
the same stratified 60/20/20 splits, train on the training rows only, and run in turn on one thread.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import peers
import torch
from peers import Part, Scorer
from sklearn.metrics import average_precision_score, roc_auc_score
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from bclightning import BiasCorrectedClassifier
from bclightning.data.tables import read_labels, read_table
from bclightning.errors import RunawayWarning
from bclightning.synthesis.splits import stratified_split

Model = Callable[[Part, Part, int], Scorer]

GENERATORS = {
    "smote": ("smote", 1.0),
    "smote, rho 0.4": ("smote", 0.4),
    "diagonal_gaussian": ("diagonal_gaussian", 1.0),
    "perturbed": ("perturbed", 1.0),
}
MANY_ROWS, FEW_RARE = 2000, (30, 10)
"""In the features suite, a set with more rows keeps only so many rare training and validation rows."""


def ours(method: str, generator: str = "smote", rho: float = 1.0, validated: bool = True, **options: Any) -> Model:
    def fit(train: Part, val: Part, seed: int) -> Scorer:
        model = BiasCorrectedClassifier(generator, rho, method, random_state=seed, **options)
        return model.fit(*train, eval_set=val if validated else None).decision_function

    return fit


SUITES: dict[str, list[dict[str, Model]]] = {
    "tables": [
        {
            "CatBoost": peers.catboost,
            "LightGBM": peers.lightgbm,
            "weighted": ours("weighted"),
            "bc": ours("bc"),
            "auto": ours("auto"),
        }
    ],
    "tuned": [{"CatBoost, tuned": peers.tuned_catboost, "auto": ours("auto")}],
    "bagged": [{"CatBoost, five folds": peers.bagged_catboost, "auto": ours("auto")}],
    "features": [
        {
            "scikit-learn": peers.logistic,
            "syn, borrowed": ours("syn", "borrowed"),
            "bc, borrowed": ours("bc", "borrowed"),
            "auto": ours("auto"),
        },
        {
            "scikit-learn, no eval_set": lambda train, _, seed: peers.logistic(train, None, seed),
            "bc, borrowed, no eval_set": ours("bc", "borrowed", validated=False),
            "auto, no eval_set": ours("auto", validated=False),
        },
    ],
    "generators": [
        {f"{method}, {name}": ours(method, *pair) for method in ("syn", "bc_paper", "bc")}
        for name, pair in GENERATORS.items()
    ],
}
"""In each group of a suite, the first model is the one that the others are compared with."""


def tables(folder: Path, target: str) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Every file in alphabetical order, with 1 for its rarer label."""
    for file in sorted([*folder.glob("*.csv"), *folder.glob("*.npz")]):
        if file.suffix == ".npz":
            arrays = np.load(file)
            yield file.stem, arrays["X"].astype(float), arrays["y"].astype(np.int64)
        else:
            frame = read_table(file)
            labels = read_labels(frame.pop(target)).codes
            yield file.stem, frame.to_numpy(float), labels


def scaled_parts(X: np.ndarray, y: np.ndarray, seed: int, few_rare: bool = False) -> list[Part]:
    """With `few_rare`, the rare rows beyond `FEW_RARE` go to the test part."""
    split = list(stratified_split(y, seed))
    for part, count in enumerate(FEW_RARE if few_rare else ()):
        spare = np.random.default_rng(seed).permutation(split[part][y[split[part]] == 1])[count:]
        split[part], split[2] = np.setdiff1d(split[part], spare), np.r_[split[2], spare]
    scaler = StandardScaler().fit(X[split[0]])
    return [(scaler.transform(X[rows]), y[rows]) for rows in split]


def measure(model: Model, parts: list[Part], seed: int) -> dict[str, float]:
    train, val, (rows, labels) = parts
    start = time.process_time()
    score = model(train, val, seed)
    seconds, logits = time.process_time() - start, score(rows)
    ranking = {"ap": average_precision_score(labels, logits), "auc": roc_auc_score(labels, logits)}
    return {"bce": peers.balanced_bce(logits, labels), **ranking, "seconds": seconds}


def summary(scores: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Means over the tables, and each model's gain in loss and ratio of total time beside the first."""
    means = scores.groupby(["model", "table"])[["bce", "ap", "auc", "seconds"]].mean()
    gains = pd.DataFrame({name: means.bce[names[0]] - means.bce[name] for name in names})
    shown = means.groupby("model").mean().loc[names]
    shown["time ratio"] = shown.seconds / shown.seconds.iloc[0]
    return shown.assign(gain=gains.mean(), SE=gains.sem(), behind=(gains < -0.0005).sum(), worst=gains.min()).round(4)


def show(scores: pd.DataFrame, suite: str) -> None:
    names = list(scores.table.unique())
    for title, some in {"All": names, "The 2nd, 4th, ...": names[1::2]}.items():
        for group in SUITES[suite] if some else ():
            print(f"\n{title}: {len(some)} files\n{summary(scores[scores.table.isin(some)], list(group)).to_string()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--suite", choices=SUITES, default="tables")
    parser.add_argument("--target", default="label")
    parser.add_argument("--splits", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--noise", type=int, default=0, help="add this many Gaussian columns that say nothing")
    parser.add_argument("--out", type=Path, help="write every score to this CSV file")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", RunawayWarning)
    torch.set_num_threads(1)
    threadpool_limits(1)
    models, rows = {name: model for group in SUITES[arguments.suite] for name, model in group.items()}, []
    for table, own_columns, y in tables(arguments.folder, arguments.target):
        X = np.column_stack([own_columns, np.random.default_rng(0).normal(size=(len(y), arguments.noise))])
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.splits):
            parts = scaled_parts(X, y, seed, arguments.suite == "features" and len(y) > MANY_ROWS)
            rows += [{"table": table, "seed": seed, "model": k, **measure(v, parts, seed)} for k, v in models.items()]
        scores = pd.DataFrame(rows)
        own = scores[scores.table == table].groupby("model", sort=False)[["bce", "ap", "seconds"]].mean()
        shown = (f"{name} {one.bce:.3f}, AP {one.ap:.3f}, {one.seconds:.1f} s" for name, one in own.iterrows())
        print(f"{table}: {'; '.join(shown)}", flush=True)
        if arguments.out:
            scores.to_csv(arguments.out, index=False)
    show(pd.DataFrame(rows), arguments.suite)


if __name__ == "__main__":
    main()
