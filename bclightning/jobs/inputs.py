"""From a job's settings to its DataModule: files, arrays, split, optional encoder."""

import inspect
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from hydra.utils import get_method, instantiate
from torch import Tensor

from bclightning.cli.column_table import show_columns
from bclightning.cli.terminal import progress, say
from bclightning.data.loaded import Context, Loaded
from bclightning.data.tables import ReadOptions, TableEncoder
from bclightning.errors import DataWarning, InputError
from bclightning.jobs.cache import fingerprint, remember_in
from bclightning.jobs.embedding import encode, starting_weights
from bclightning.jobs.folder import Job
from bclightning.jobs.settings import Settings
from bclightning.plugin.datamodule import ImbalancedDataModule
from bclightning.saved import Preprocessing
from bclightning.synthesis.splits import Split, check_split, named_split, stratified_split


@dataclass(frozen=True)
class Inputs:
    loaded: Loaded
    preprocessing: Preprocessing
    features: Tensor
    data: ImbalancedDataModule


def load(job: Job) -> tuple[Loaded, str]:
    """The data, and a fingerprint of its content and of any weights that the encoder starts from."""
    arguments = dict(job.settings["data"])
    loader = get_method(arguments.pop("_target_"))
    read = ReadOptions(**job.settings["read"])
    context = Context(job.cache_dir, read, remember_in(job.cache_dir, "frames"), progress, say)
    try:
        inspect.signature(loader).bind(context, **arguments)
    except TypeError as error:
        raise InputError(f"The data settings do not fit {loader.__name__}: {error}. Correct them.") from error
    loaded: Loaded = loader(context, **arguments)
    extras = [_hashes(pd.Series(part).astype(str)) for part in (loaded.split, loaded.groups) if part is not None]
    if weights := starting_weights(job):
        extras.append(torch.from_numpy(np.fromfile(weights, np.uint8)))
    rows = loaded.rows if isinstance(loaded.rows, Tensor) else [list(map(str, loaded.rows)), _hashes(loaded.rows)]
    return loaded, fingerprint(rows, torch.tensor(loaded.labels), list(loaded.classes), extras)


def prepare(job: Job, loaded: Loaded, data_key: str) -> Inputs:
    settings = job.settings
    instantiate(settings["generator"], _convert_="all")  # a wrong setting should not wait for the encoder
    sizes = [f"{name} ({count:,})" for name, count in zip(loaded.classes, np.bincount(loaded.labels), strict=True)]
    say(f"Classes: {', '.join(sizes)}")
    split = _split(loaded, settings["seed"], settings["fractions"])
    groups: Any = ()
    if isinstance(loaded.rows, Tensor):
        if settings["export_synthetic"]:
            raise InputError("export_synthetic is for tables: for images, synthetic rows are features. Set it to 0.")
        encoder, features = None, None
        if settings["encoder"]["enabled"]:
            encoder, features = encode(job, loaded.rows, loaded.labels, split, data_key)
        preprocessing = Preprocessing(loaded.kind, image_shape=tuple(loaded.rows.shape[1:]), encoder=encoder)
        features = preprocessing.image_features(loaded.rows).float() if features is None else features
    elif settings["encoder"]["enabled"]:
        raise InputError("An encoder is for images and videos, and this data is a table. Set encoder=none.")
    else:
        table = TableEncoder.fit(loaded.rows, split.train, **loaded.column_kinds)
        show_columns(table, briefly=job.sweep_folder is not None)
        preprocessing, groups = Preprocessing("table", table), table.one_hot_groups
        features = preprocessing.features(loaded.rows)
    _warn_of_duplicates(features, split)
    labels = pd.Categorical.from_codes(loaded.labels, list(map(str, loaded.classes)))
    extras = {"one_hot_groups": groups, "remember": remember_in(job.cache_dir, "generators")}
    return Inputs(loaded, preprocessing, features, head_data(settings, features, labels, split, **extras))


def head_data(settings: Settings, features: Any, labels: Any, split: Split, **extras: Any) -> ImbalancedDataModule:
    names = ("rho", "seed", "batch_size", "generation_size", "synthetic_minority", "synthetic_majority")
    arguments = {name: settings[name] for name in names}
    if arguments["batch_size"] == "auto":  # a small table still gets enough steps
        arguments["batch_size"] = min(max(math.ceil(len(split.train) / 10), 16), 4096)
    generator = instantiate(settings["generator"], _convert_="all")
    return ImbalancedDataModule(features, labels, generator, split=split, **arguments, **extras)


def _split(loaded: Loaded, seed: int, fractions: list[float]) -> Split:
    if loaded.split is None:
        split = stratified_split(loaded.labels, seed, fractions, loaded.groups)
    else:
        split = named_split(loaded.split, loaded.labels, seed, loaded.groups)
    check_split(split, loaded.labels, loaded.classes)
    if not (len(split.val) and len(split.test)):
        sizes = "{:,} training, {:,} validation and {:,} test rows".format(*map(len, split))
        raise InputError(f"The split has {sizes}. Each part needs some: add rows or groups, or change data.split.")
    return split


def _warn_of_duplicates(features: Tensor, split: Split) -> None:
    hashes = _hashes(pd.DataFrame(features.numpy())).numpy()
    held_out = np.concatenate([split.val, split.test])
    if repeated := int(np.isin(hashes[held_out], hashes[split.train]).sum()):
        warnings.warn(
            f"{repeated:,} of {len(held_out):,} validation and test rows are duplicates of training rows, which can "
            "flatter the results. If they are the same cases, remove them or set data.group.",
            DataWarning,
            stacklevel=2,
        )


def _hashes(rows: pd.DataFrame | pd.Series) -> Tensor:
    return torch.tensor(pd.util.hash_pandas_object(rows, index=False).to_numpy().view(np.int64))
