"""The guards in Lightning, with the settings of the train command. Hydra overrides may follow the arguments.

python benchmarks/heads.py tables FOLDER --splits 3 model=mlp trainer.max_epochs=300   # bc against syn on CSV files
python benchmarks/heads.py verdicts --runs 40 generator=diagonal_gaussian              # how often "it helps"
"""

import argparse
import logging
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from hydra import compose, initialize_config_dir
from lightning import Callback, Trainer
from scoreboard import scaled_parts, tables

from bclightning import BiasCorrectedModule, ImbalancedDataModule
from bclightning.cli.running import CONFIG_DIR
from bclightning.jobs.contenders import head_module
from bclightning.jobs.inputs import head_data
from bclightning.jobs.settings import Settings, plain_settings
from bclightning.scoring.selection import balanced_mean
from bclightning.synthesis.diagnostics import findings
from bclightning.synthesis.splits import Split, stratified_split


class LowestLoss(Callback):
    """The least mean objective of any epoch and any strength; NaN once one was not finite."""

    value = np.inf

    def on_validation_start(self, trainer: Trainer, module: BiasCorrectedModule) -> None:
        means = module._loss_sum / module._steps
        self.value = np.minimum(self.value, means.min().item() if means.isfinite().all() else np.nan)


def quiet_trainer(**arguments: object) -> Trainer:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    off = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    return Trainer(num_sanity_val_steps=0, **off, **arguments)


def train_settings(overrides: list[str]) -> Settings:
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        return plain_settings(compose("train", overrides))


def fit(settings: Settings, data: ImbalancedDataModule, method: str, *callbacks: Callback) -> BiasCorrectedModule:
    module = head_module(settings, data, method)
    quiet_trainer(callbacks=list(callbacks), **settings["trainer"]).fit(module, data)
    return module


def losses(module: BiasCorrectedModule, X: np.ndarray, y: np.ndarray) -> torch.Tensor:
    with torch.no_grad():
        return torch.nn.functional.softplus(module(torch.tensor(X).float())[:, 0].double() * torch.tensor(1 - 2 * y))


def on_tables(settings: Settings, folder: Path, splits: int) -> None:
    rows = []
    for name, X, y in tables(folder, "label"):
        for seed in range(splits):
            parts = scaled_parts(X, y, seed)
            features, labels = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
            split = Split(*np.split(np.arange(len(y)), np.cumsum([len(part[1]) for part in parts[:2]])))
            own, lowest = settings | {"seed": seed}, LowestLoss()
            data, row = head_data(own, features, labels, split), {"table": name}
            for method in dict.fromkeys([*own["methods"], "syn", "bc"]):
                module = fit(own, data, method, *[lowest] * (method == "bc"))
                row[method] = balanced_mean(losses(module, *parts[2]), torch.tensor(parts[2][1])).value
                row |= {"bc_paper ran away": module.runaway} if method == "bc_paper" else {}
            rows.append(row | {"lowest bc objective": lowest.value})
            print(rows[-1], flush=True)
    scores = pd.DataFrame(rows)
    means = scores.groupby("table").mean()
    print(means.mean().round(4).to_string())
    print(f"Lowest objective of bc: {scores['lowest bc objective'].min(skipna=False):.4f}")
    print(f"bc minus syn on the worst table: {(means['bc'] - means['syn']).max():+.4f}")


def mirrored_classes(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """N(±μ, Σ) with 9,500 and 500 rows, Σ_jk = 0.8^|j − k| and μ = 0.5 e₁.

    The classes mirror each other, so any generator distorts both alike and its bias transfers.
    """
    y, index = np.repeat([0, 1], [9500, 500]), np.arange(10)
    noise = np.random.default_rng(seed).multivariate_normal(0 * index, 0.8 ** abs(index - index[:, None]), len(y))
    return noise + (y[:, None] - 0.5) * (index == 0), y


def verdicts(settings: Settings, runs: int) -> None:
    answers = Counter()
    for seed in range(runs):
        X, y = mirrored_classes(seed)
        own, split = settings | {"seed": seed}, stratified_split(y, seed)
        data = head_data(own, X, y, split)
        validated = {method: losses(fit(own, data, method), X[split.val], y[split.val]) for method in ("syn", "bc")}
        answers[findings(validated, torch.tensor(y[split.val]))[0].answer] += 1
    print(dict(answers))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(dest="command", required=True)
    first = commands.add_parser("tables")
    first.add_argument("folder", type=Path)
    first.add_argument("--splits", type=int, default=10)
    commands.add_parser("verdicts").add_argument("--runs", type=int, default=40)
    arguments, overrides = parser.parse_known_args()
    if arguments.command == "tables":
        on_tables(train_settings(overrides), arguments.folder, arguments.splits)
    else:
        verdicts(train_settings(overrides), arguments.runs)


if __name__ == "__main__":
    main()
