"""The inputs of the predict command that are images or videos."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from bclightning.cli.terminal import complain, progress
from bclightning.data.echonet import read_file_list
from bclightning.data.images import listed_file
from bclightning.data.pixels import SUFFIXES, BadFile, files_below, read_pixels
from bclightning.data.tables import ReadOptions, find_column, read_table
from bclightning.errors import InputError, listing
from bclightning.models.preprocessing import Preprocessing


class Part(NamedTuple):
    """Consecutive inputs. Those at the positions `unread` have no features."""

    identifiers: pd.DataFrame
    features: Tensor
    unread: Sequence[int] = ()


def list_files(
    source: Path, kind: str, options: ReadOptions, column: str, id_column: str | None
) -> tuple[pd.Series, list[Path]]:
    root = source if source.is_dir() else source.parent if source.name.lower() == "filelist.csv" else None
    if kind == "videos" and root and any(entry.name.lower() == "filelist.csv" for entry in root.iterdir()):
        frame, names, files = read_file_list(root, options)
        return _identifiers(frame, id_column, pd.Series(names, name="FileName")), files
    if id_column is not None and (source.is_dir() or source.suffix.lower() in SUFFIXES[kind]):
        raise InputError(f"id is {id_column!r}, but {source} is no table. Leave id out: rows are named by their files.")
    if source.is_dir():
        if not (files := files_below(source, kind)):
            raise InputError(f"This model takes {kind} ({', '.join(SUFFIXES[kind])}), and {source} holds none.")
        return pd.Series([file.relative_to(source).as_posix() for file in files], name="path"), files
    if source.suffix.lower() in SUFFIXES[kind]:
        return pd.Series([source.name], name="path"), [source]
    frame = read_table(source, options, text_columns=[column, id_column or column])
    listed = frame[find_column(frame, column, "image_column")].fillna("").astype(str)
    return _identifiers(frame, id_column, listed), [listed_file(source.parent, name) for name in listed]


def _identifiers(frame: pd.DataFrame, id_column: str | None, default: pd.Series) -> pd.Series:
    return default if id_column is None else frame[find_column(frame, id_column, "id")]


def file_parts(steps: Preprocessing, names: pd.Series, files: list[Path], skip_bad: bool) -> Iterator[Part]:
    with progress(f"Scoring {steps.kind}", len(files)) as report:
        for start in range(0, len(files), 64):
            identifiers, some = names.iloc[start : start + 64].to_frame(), files[start : start + 64]
            try:
                yield Part(identifiers, steps.features(some))
            except BadFile:
                checked = some if skip_bad else files
                faults = {n: fault for n, file in enumerate(checked) if (fault := _fault(steps, file))}
                bad = listing((f"{names.iloc[start * skip_bad + n]} ({fault})" for n, fault in faults.items()), 64)
                if not skip_bad:
                    remedy = "Restore them, or set skip_bad_files=true to leave their scores empty."
                    raise InputError(f"These {steps.kind} cannot be read: {bad}. {remedy}") from None
                complain(f"Warning: these {steps.kind} cannot be read, and their scores are empty: {bad}", "yellow")
                good = [file for number, file in enumerate(some) if number not in faults]
                features = (
                    steps.features(good) if good else steps.image_features(torch.zeros(1, *steps.image_shape))[:0]
                )
                yield Part(identifiers, features, list(faults))
            report(min(start + 64, len(files)))


def _fault(steps: Preprocessing, file: Path) -> str | None:
    try:
        read_pixels(file, steps.kind, steps.image_shape[1])
    except BadFile as fault:
        return str(fault)
    return None
