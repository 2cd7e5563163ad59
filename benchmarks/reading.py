"""CPU time to read and encode a CSV of 300,000 rows by 30 columns, as a ratio to pandas and scikit-learn.

Run `python benchmarks/reading.py`. The table is drawn at random: 18 columns of decimals, 6 of integers, 6 of words.
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from bclightning.data.tables import TableEncoder, read_table

ROWS = 300_000


def ours(path: Path) -> np.ndarray:
    frame = read_table(path)
    return TableEncoder.fit(frame, np.arange(ROWS * 6 // 10)).transform(frame)


def peer(path: Path) -> np.ndarray:
    frame = pd.read_csv(path)
    numbers = make_pipeline(SimpleImputer(strategy="median"), StandardScaler())
    steps = make_column_transformer(
        (numbers, make_column_selector(dtype_include="number")), remainder=OneHotEncoder(sparse_output=False)
    )
    return steps.fit(frame[: ROWS * 6 // 10]).transform(frame)


def seconds(work: Callable[[Path], object], path: Path) -> float:
    start = time.process_time()
    work(path)
    return time.process_time() - start


def main() -> None:
    rng = np.random.default_rng(0)
    columns: dict[str, np.ndarray] = {f"decimal {n}": rng.normal(size=ROWS).round(6) for n in range(18)}
    columns |= {f"integer {n}": rng.integers(0, 10 ** (n + 1), ROWS) for n in range(6)}
    columns |= {f"word {n}": rng.choice(["north", "south", "east side"], ROWS) for n in range(6)}
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(columns).to_csv(path := Path(folder) / "table.csv", index=False)
        for task, pair in {"read": (read_table, pd.read_csv), "read and encode": (ours, peer)}.items():
            mine, theirs = np.min([[seconds(work, path) for work in pair] for _ in range(2)], axis=0)
            print(f"{task}: {mine:.1f} s, {mine / theirs:.1f} times the peer's {theirs:.1f} s")


if __name__ == "__main__":
    main()
