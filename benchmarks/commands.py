"""The default table job from start to exit, as a ratio to a peer script's time. Below 1, the job is faster.

python benchmarks/commands.py small | large [--rounds 3] [OVERRIDES...]

Each run is a new process in an empty folder, so the job also creates its MLflow database. The sides take turns, and
each time is the best of the rounds.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from sklearn.datasets import make_classification

IMPORTS = "import torch, lightning, mlflow, hydra, pandas, sklearn, matplotlib"
CATBOOST = """
import sys, pandas, catboost
rows = pandas.read_csv(sys.argv[1])
catboost.CatBoostClassifier(verbose=False).fit(rows.drop(columns="label"), rows["label"])
"""
WORK = {"small": (768, 8, 0.35, IMPORTS), "large": (300_000, 30, 0.01, CATBOOST)}
"""Rows, columns, the rare share, and the peer."""


def seconds(*arguments: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", choices=WORK)
    parser.add_argument("--rounds", type=int, default=3)
    arguments, overrides = parser.parse_known_args()
    rows, columns, rare, peer = WORK[arguments.work]
    X, y = make_classification(rows, columns, n_informative=columns // 2, weights=[1 - rare], flip_y=0, random_state=0)
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch) / "table.csv"
        pd.DataFrame(X.round(5)).add_prefix("x").assign(label=y).to_csv(file, index=False)
        job = ["-m", "bclightning.train", "+experiment=table", f"data.path={file}", "data.target=label", *overrides]
        times = [(seconds("-c", peer, str(file)), seconds(*job)) for _ in range(arguments.rounds)]
    theirs, ours = map(min, zip(*times, strict=True))
    print(f"{rows:,} x {columns}: peer {theirs:.1f} s, job {ours:.1f} s, {ours / theirs:.2f} times the peer's time")


if __name__ == "__main__":
    main()
