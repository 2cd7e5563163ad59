"""The evaluate command's input: its labels, groups and subgroups, and its rows as the predict command reads them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bclightning.cli.predict import table_parts
from bclightning.cli.predict_files import Part, file_parts, list_files
from bclightning.data import echonet
from bclightning.data.folders import list_class_folders
from bclightning.data.repeats import repeated_ids
from bclightning.data.roles import as_groups
from bclightning.data.tables import find_column, read_table
from bclightning.data.tables.cells import fold
from bclightning.data.tables.columns import as_weights, column_list
from bclightning.data.tables.values import as_levels, level_keys, name_cells, written_levels
from bclightning.errors import InputError, listing
from bclightning.evaluation import Cohort
from bclightning.models.preprocessing import Preprocessing
from bclightning.saved import SavedModel
from bclightning.settings.commands import EvaluateSettings


@dataclass(frozen=True)
class LabelledInput:
    """A labelled file or folder.

    Attributes:
        parts: Gives the features of all its rows for a model, a part at a time.
        description: What the report calls it.
        notices: What a reader of the figures must be warned of.
    """

    cohort: Cohort
    parts: Callable[[Preprocessing], Iterator[Part]]
    description: str
    notices: Sequence[str] = ()


def read_labelled(source: Path, model: SavedModel, settings: EvaluateSettings) -> LabelledInput:
    """The labels are checked against the model's classes before any row is scored."""
    kind = model.preprocessing.kind
    if kind == "videos" and (root := echonet.echonet_root(source)):
        return _echonet(root, model, settings)
    if source.is_dir():
        return _class_folders(source, model, settings)
    frame = read_table(source, settings.read, level_columns=[settings.target])
    target = _target(frame, source, settings)
    described = f"{source.name}, with the labels in {target.name!r}"
    cohort = _cohort(frame, _label_positions(target, model.classes), model.classes, settings)
    notices = [
        f"Column {name!r} looks like an id, and {rows:,} of {len(frame):,} rows share theirs with another row. If such "
        f"rows belong together, the intervals are too narrow: set group={name}."
        for name, rows in repeated_ids(frame.drop(columns=target.name), cohort.group_numbers()).items()
    ]
    if model.preprocessing.table is not None:
        _refuse_unused(settings, "a model of tables", "image_column", "skip_bad_files", "ef_threshold")
        return LabelledInput(cohort, lambda steps: table_parts(steps, source, settings.read, None), described, notices)
    _refuse_unused(settings, "a table of paths", "ef_threshold")
    names, files = list_files(source, kind, settings.read, settings.image_column, None)
    return LabelledInput(
        cohort, lambda steps: file_parts(steps, names, files, settings.skip_bad_files), described, notices
    )


def labels_are_ef(source: Path, model: SavedModel, settings: EvaluateSettings) -> bool:
    """Whether the classes come from EchoNet's ejection fractions, which needs `ef_threshold`."""
    suits = model.preprocessing.kind == "videos" and set(model.classes) == set(echonet.CLASSES)
    return suits and echonet.echonet_root(source) is not None and fold(settings.target or "EF") == "ef"


def _echonet(root: Path, model: SavedModel, settings: EvaluateSettings) -> LabelledInput:
    _refuse_unused(settings, "a folder in EchoNet's layout", "image_column")
    frame, names, files = echonet.read_file_list(root, settings.read)
    if labels_are_ef(root, model, settings):
        assert settings.ef_threshold is not None
        target = echonet.ef_classes(echonet.ejection_fractions(frame), settings.ef_threshold)
    else:
        _refuse_unused(settings, "labels other than EF", "ef_threshold")
        target = _target(frame, root / "FileList.csv", settings)
    return LabelledInput(
        _cohort(frame, _label_positions(target, model.classes), model.classes, settings),
        lambda steps: file_parts(steps, pd.Series(names), files, settings.skip_bad_files),
        f"FileList.csv of {root.resolve().name}, with the labels {target.name!r}",
    )


def _target(frame: pd.DataFrame, source: Path, settings: EvaluateSettings) -> pd.Series:
    if settings.target is None:
        raise InputError(f"target is not set. Set it to the column of {source.name} that holds the labels.")
    return frame[find_column(frame, settings.target, "target")]


def _refuse_unused(settings: EvaluateSettings, beside: str, *names: str) -> None:
    defaults = EvaluateSettings()
    if given := [name for name in names if getattr(settings, name) != getattr(defaults, name)]:
        raise InputError(f"{given[0]} is set, and has no use with {beside}. Leave it out.")


def _class_folders(root: Path, model: SavedModel, settings: EvaluateSettings) -> LabelledInput:
    kind = model.preprocessing.kind
    if model.preprocessing.table is not None:
        raise InputError(f"This model takes a table, and {root} is a folder. Set input to a table's file.")
    if settings.target not in (None, "class") or settings.group is not None or settings.weight is not None:
        raise InputError(
            f"{root} is a folder, so its class folders are the labels, and it has no columns. Leave out target, group "
            "and weight, or list the files in a table that has those columns."
        )
    _refuse_unused(settings, "a folder of class folders", "image_column", "read", "ef_threshold")
    frame = list_class_folders(root, kind)
    if "split" in frame and "split" not in map(str, column_list(settings.by)):
        raise InputError(
            f"{root} holds the parts {listing(frame['split'].unique())} of a split. Set input to the folder of one "
            "part, or add 'by=[split]' to score each."
        )
    codes, names = pd.factorize(frame["class"])
    labels = _positions(codes, list(names), list(names), model.classes, f"The class folders of {root}")
    files = [root / path for path in frame["path"]]
    return LabelledInput(
        _cohort(frame, labels, model.classes, settings),
        lambda steps: file_parts(steps, frame["path"], files, settings.skip_bad_files),
        f"The class folders of {root.resolve().name}",
    )


def _cohort(frame: pd.DataFrame, labels: np.ndarray, classes: Sequence[Any], settings: EvaluateSettings) -> Cohort:
    by = {name: _levels(frame[name]) for name in (find_column(frame, one, "by") for one in column_list(settings.by))}
    groups = None if settings.group is None else as_groups(frame[find_column(frame, settings.group, "group")])
    weights = None if settings.weight is None else as_weights(frame[find_column(frame, settings.weight, "weight")])
    return Cohort(classes, labels, groups, pd.DataFrame(by), weights)


def _levels(column: pd.Series) -> pd.Series:
    """Spellings that differ in case or spacing are one subgroup, as they are one level in training."""
    codes, _, spellings = as_levels(column)
    return pd.Series(np.array([*spellings, None], object)[codes]).infer_objects()


def _label_positions(column: pd.Series, classes: Sequence[Any]) -> np.ndarray:
    codes, values, words = written_levels(column)
    target = f"The target column {column.name!r}"
    if (missing := codes < 0).any():
        raise InputError(
            f"{target} has no label in {missing.sum():,} of {len(codes):,} rows: {name_cells(column, missing)}. "
            "Fill them in or remove those rows."
        )
    return _positions(codes, words, values, classes, target)


def _positions(
    codes: np.ndarray, words: Sequence[Any], values: Sequence[Any], classes: Sequence[Any], where: str
) -> np.ndarray:
    """A label is a class if it is written alike, or else if training would have read the two as one."""
    exact = {str(label): place for place, label in enumerate(classes)}
    own_codes, own_values, _ = written_levels(pd.Series(list(exact), dtype=object))
    keys = [_key(own_values[code] if code >= 0 else name) for code, name in zip(own_codes, exact, strict=True)]
    alike = {key: place for place, key in enumerate(keys) if keys.count(key) == 1}
    places = [exact.get(word, alike.get(_key(value), -1)) for word, value in zip(words, values, strict=True)]
    labels = np.array(places)[codes]
    if (labels < 0).any():
        unknown = [word for word, place in zip(words, places, strict=True) if place < 0]
        raise InputError(
            f"{where}: {(labels < 0).sum():,} of {len(labels):,} rows have an unknown label, {listing(unknown)}. The "
            f"model's classes are {listing(classes, 20)}. Rename those labels, or remove their rows."
        )
    return labels


def _key(value: Any) -> str:
    return level_keys([value])[0].removesuffix(".")
