"""What `effect` and `transfer` share: a user's table in, and CSV files and MLflow runs out."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from bclightning.cli.column_table import show_columns
from bclightning.cli.config import plain_config
from bclightning.cli.terminal import say
from bclightning.data.tables import TableEncoder, find_column, read_table
from bclightning.data.tables.saving import save_csv
from bclightning.errors import InputError
from bclightning.settings.commands import AnalysisSettings
from bclightning.settings.stored import effective, flatten
from bclightning.tracking.addresses import tracking_uri
from bclightning.tracking.tracker import log_result


class Table(NamedTuple):
    roles: pd.DataFrame
    """The columns that the command asked for, in that order."""
    features: np.ndarray
    feature_names: list[str]
    one_hot_groups: list[list[int]]


class Analysis:
    """One run of a command that tries several methods on a table."""

    def __init__(self, settings: AnalysisSettings, config: DictConfig, command: str) -> None:
        self.settings = settings
        self.command = command
        self.folder = Path(HydraConfig.get().runtime.output_dir)
        self.given = flatten(effective(plain_config(config)))
        if settings.tracking.enabled:
            tracking_uri(settings.tracking.uri)  # a mistake in it should come before the work

    def read(self, *roles: str) -> Table:
        """Set aside the column that each `data.ROLE` names, and encode the others as features."""
        data = self.settings.data
        if missing := [key for key in ("path", *roles) if getattr(data, key) is None]:
            usage = " ".join(f"data.{key}={'FILE' if key == 'path' else 'COLUMN'}" for key in missing)
            raise InputError(f"The table is not fully described. Add {usage}.")
        frame = read_table(str(data.path), self.settings.read, level_columns=data.categorical)
        names = [find_column(frame, getattr(data, role), f"data.{role}") for role in roles]
        if len(set(names)) < len(names):
            raise InputError(f"data.{' and data.'.join(roles)} are both {names[0]!r}. Name different columns.")
        rest = frame.drop(columns=names)
        encoder = TableEncoder.fit(
            rest, np.arange(len(rest)), categorical=data.categorical, numeric=data.numeric, drop=data.drop
        )
        say(f"{data.path}: {len(frame):,} rows, {len(encoder.columns):,} feature columns")
        show_columns(encoder, briefly=True)
        return Table(frame[names], encoder.transform(rest), encoder.feature_names, encoder.one_hot_groups)

    def params(self, method: str) -> dict[str, Any]:
        generator = HydraConfig.get().runtime.choices["generator"]
        dataset = Path(str(self.settings.data.path)).stem
        return {
            "dataset": dataset,
            "generator": generator,
            "rho": self.settings.rho,
            "seed": self.settings.seed,
            "method": method,
        }

    def finish(self, files: Mapping[str, pd.DataFrame], metrics: Mapping[str, Mapping[str, float]]) -> None:
        """Write `files`, and log a run for each method in `metrics`."""
        for name, frame in files.items():
            save_csv(frame, self.folder / name)
        say(f"Results: {self.folder / 'results.csv'}")
        for method, values in metrics.items():
            params = self.given | self.params(method)
            log_result(self.settings.tracking, self.folder, f"{self.command} {method}", params, values, list(files))
