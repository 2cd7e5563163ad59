"""Balanced test BCE of the linear estimator and its peers, over every CSV file in a folder.

python benchmarks/scoreboard.py FOLDER [--target label] [--splits 10] [--first-seed 0] [--out scores.csv]

All models get the same stratified 60/20/20 splits, train on the training rows only, and choose their penalty from
the same grid on the same validation rows. Each peer is shown three ways: at the default penalty, tuned by the
estimator's rule (leave the default for a gain above half a standard error), and at the best validation loss.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from imblearn.over_sampling import SMOTE
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from bclightning import BiasCorrectedClassifier
from bclightning.data.tables import read_labels, read_table
from bclightning.errors import RunawayWarning
from bclightning.estimator.auto import CENTRES, radial_features
from bclightning.estimator.linear import Labelled, default_l2
from bclightning.estimator.tuning import L2_FACTORS
from bclightning.scoring.selection import balanced_mean, choose
from bclightning.synthesis.splits import stratified_split

Part = tuple[np.ndarray, np.ndarray]

GENERATORS = {
    "smote": ("smote", 1.0),
    "smote, rho 0.4": ("smote", 0.4),
    "diagonal_gaussian": ("diagonal_gaussian", 1.0),
    "perturbed": ("perturbed", 1.0),
}


def losses(model: LogisticRegression | BiasCorrectedClassifier, part: Part) -> torch.Tensor:
    return torch.from_numpy(np.logaddexp(0, (1 - 2 * part[1]) * model.decision_function(part[0])))


def score(model: LogisticRegression | BiasCorrectedClassifier, part: Part) -> float:
    return balanced_mean(losses(model, part), torch.from_numpy(part[1])).value


def peers(train: Part, val: Part, test: Part, seed: int) -> Iterator[tuple[str, str, float]]:
    counts = np.bincount(train[1]).tolist()
    oversampled = SMOTE(k_neighbors=min(5, min(counts) - 1), random_state=seed).fit_resample(*train)
    radial = radial_features(Labelled(*map(torch.from_numpy, train)), CENTRES, seed)
    with_bumps = [(radial(torch.from_numpy(X)).numpy(), y) for X, y in (train, val, test)]
    for name, ((X, y), own_val, own_test) in {
        "scikit-learn weights": (train, val, test),
        "imbalanced-learn SMOTE": (oversampled, val, test),
        "scikit-learn weights, radial basis": with_bumps,
    }.items():
        inverses = [1 / (factor * default_l2(counts) * len(y)) for factor in L2_FACTORS]
        models = [
            LogisticRegression(C=C, class_weight="balanced", solver="newton-cholesky").fit(X, y) for C in inverses
        ]
        validated, labels = [losses(model, own_val) for model in models], torch.from_numpy(val[1])
        choices = {
            "fixed": 0,
            "tuned": choose(validated, labels),
            "best": choose(validated, labels, 0.0),
        }
        for way, position in choices.items():
            yield "peers", f"{name}, {way}", score(models[position], own_test)


def ours(train: Part, val: Part, test: Part, seed: int) -> Iterator[tuple[str, str, float]]:
    runs = [("peers", method, "smote", 1.0) for method in ("weighted", "auto")]
    runs += [(name, method, *pair) for name, pair in GENERATORS.items() for method in ("syn", "bc_paper", "bc")]
    for name, method, generator, rho in runs:
        model = BiasCorrectedClassifier(generator, rho, method, random_state=seed).fit(*train, eval_set=val)
        yield name, method, score(model, test)
    linear = BiasCorrectedClassifier(method="auto", random_state=seed, auto_centres=0).fit(*train, eval_set=val)
    yield "peers", "auto, linear", score(linear, test)


def tables(folder: Path, target: str) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Every CSV file of numbers, with 1 for its rarer label."""
    for file in sorted(folder.glob("*.csv")):
        frame = read_table(file)
        labels = read_labels(frame.pop(target)).codes
        yield file.stem, frame.to_numpy(float), labels


def scaled_parts(X: np.ndarray, y: np.ndarray, seed: int) -> list[Part]:
    split = stratified_split(y, seed)
    scaler = StandardScaler().fit(X[split.train])
    return [(scaler.transform(X[rows]), y[rows]) for rows in split]


def show(scores: pd.DataFrame) -> None:
    means = scores.pivot_table("bce", "table", ["group", "model"], sort=False)
    print(f"\nMean over {len(means)} tables\n{means.mean().round(4).to_string()}\n")
    pairs = [((name, "bc"), (name, "syn")) for name in GENERATORS]
    rivals = [column for column in means if column[1].startswith(("scikit-learn", "imbalanced-learn"))]
    best_of = {
        ("auto, linear", "auto"): [rival for rival in rivals if "radial" not in rival[1]],
        ("auto",): [rival for rival in rivals if "radial" in rival[1]],
    }
    pairs += [(("peers", model), means[some].mean().idxmin()) for models, some in best_of.items() for model in models]
    for model, baseline in pairs:
        gain = means[baseline] - means[model]
        print(
            f"{model[1]} over {' '.join(baseline)}: {gain.mean():+.4f} (SE {gain.sem():.4f}), "
            f"behind on {(gain < 0).sum()} tables, worst {gain.min():+.4f} ({gain.idxmin()})"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--target", default="label")
    parser.add_argument("--splits", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="write every score to this CSV file")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", RunawayWarning)
    rows = []
    for name, X, y in tables(arguments.folder, arguments.target):
        print(name, flush=True)
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.splits):
            parts = scaled_parts(X, y, seed)
            rows += [(name, seed, *row) for run in (peers, ours) for row in run(*parts, seed)]
    scores = pd.DataFrame(rows, columns=["table", "seed", "group", "model", "bce"])
    if arguments.out:
        scores.to_csv(arguments.out, index=False)
    show(scores)


if __name__ == "__main__":
    main()
