"""The guards in Lightning, with the settings of the train command. Hydra overrides may follow the arguments.

python benchmarks/heads.py tables FOLDER --splits 3 model=mlp trainer.max_epochs=300   # bc against syn on CSV files
python benchmarks/heads.py verdicts --runs 40 generator=diagonal_gaussian              # how often "it helps"
"""

import argparse
import logging
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from hydra import compose, initialize_config_dir
from lightning import Callback, Trainer

from bclightning import BiasCorrectedModule
from bclightning.cli.config import built, typed
from bclightning.cli.running import CONFIG_DIR
from bclightning.data.memory import load_arrays
from bclightning.jobs.context import JobContext
from bclightning.jobs.encoded import Encoded
from bclightning.jobs.fit.heads import head_data, head_module
from bclightning.jobs.fit.shared import encode
from bclightning.jobs.partitions import partitions
from bclightning.jobs.verdict import Evidence, judge
from bclightning.objective import class_logits, sample_losses
from bclightning.rows import Labelled
from bclightning.scoring.selection import balanced_mean
from bclightning.settings.commands import TrainSettings


class LowestLoss(Callback):
    """The least mean objective of any epoch and any strength; NaN once one was not finite."""

    value = np.inf

    def on_validation_start(self, trainer: Trainer, module: BiasCorrectedModule) -> None:
        means = module._session.loss_monitor.sums / module._session.loss_monitor.steps
        self.value = np.minimum(self.value, means.min().item() if means.isfinite().all() else np.nan)


def quiet_trainer(**arguments: object) -> Trainer:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    off = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    return Trainer(num_sanity_val_steps=0, **off, **arguments)


def train_settings(overrides: list[str]) -> TrainSettings:
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        return built(typed(TrainSettings, compose("train", overrides)), "generator")


def fit(inputs: Encoded, settings: TrainSettings, method: str, *callbacks: Callback) -> BiasCorrectedModule:
    module = head_module(inputs, settings, method, None)
    trainer = quiet_trainer(callbacks=list(callbacks), **settings.trainer.arguments())
    trainer.fit(module, head_data(inputs, settings))
    return module


@torch.no_grad()
def losses(module: BiasCorrectedModule, part: Labelled) -> torch.Tensor:
    return sample_losses(class_logits(module(part.values)).double(), part.labels)


def split_inputs(X: np.ndarray, y: np.ndarray, settings: TrainSettings) -> Encoded:
    numbers = {"numeric": [str(column + 1) for column in range(X.shape[1])]}
    (partition,) = partitions(load_arrays(X, y, "data", numbers), settings)
    return encode(partition, settings, JobContext())


def on_tables(settings: TrainSettings, folder: Path, splits: int) -> None:
    rows = []
    for file in sorted(folder.glob("*.csv")):
        frame = pd.read_csv(file)
        y = frame.pop("label").to_numpy()
        for seed in range(splits):
            own, lowest = replace(settings, seed=seed), LowestLoss()
            inputs, row = split_inputs(frame.to_numpy(float), y, own), {"table": file.stem}
            tested = inputs.partition.split.test
            test = inputs.partition.labelled(inputs.features[tested], tested)
            for method in dict.fromkeys([*own.methods, "syn", "bc"]):
                module = fit(inputs, own, method, *[lowest] * (method == "bc"))
                row[method] = balanced_mean(losses(module, test), test.labels).value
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


def verdicts(settings: TrainSettings, runs: int) -> None:
    answers = Counter()
    for seed in range(runs):
        own = replace(settings, seed=seed)
        inputs = split_inputs(*mirrored_classes(seed), own)
        validated = {method: losses(fit(inputs, own, method), inputs.validation) for method in ("syn", "bc")}
        answers[judge(Evidence.of(validated, inputs.validation.labels)).findings[0].answer] += 1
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
