"""The inputs of the predict command that are images or videos."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from torch import Tensor

from bclightning.cli.terminal import complain, progress
from bclightning.data.echonet import echonet_root, read_file_list
from bclightning.data.faults import BadFile
from bclightning.data.finding import SUFFIXES, files_below, is_of_kind, listed_files
from bclightning.data.image_files import each_or_fault
from bclightning.data.tables import ReadOptions, find_column, read_table
from bclightning.errors import InputError, listing
from bclightning.models.preprocessing import Preprocessing, batches


class Part(NamedTuple):
    """Consecutive inputs. Those at the positions `unread` have no features."""

    identifiers: pd.DataFrame
    features: Tensor
    unread: Sequence[int] = ()


def list_files(
    source: Path, kind: str, options: ReadOptions, column: str, id_column: str | None
) -> tuple[pd.Series, list[Path]]:
    if kind == "videos" and (root := echonet_root(source)):
        frame, names, files = read_file_list(root, options)
        return _identifiers(frame, id_column, pd.Series(names, name="FileName")), files
    if id_column is not None and (source.is_dir() or is_of_kind(source, kind)):
        raise InputError(f"id is {id_column!r}, but {source} is no table. Leave id out: rows are named by their files.")
    if source.is_dir():
        if not (files := files_below(source, kind)):
            raise InputError(f"This model takes {kind} ({', '.join(SUFFIXES[kind])}), and {source} holds none.")
        return pd.Series([file.relative_to(source).as_posix() for file in files], name="path"), files
    if is_of_kind(source, kind):
        return pd.Series([source.name], name="path"), [source]
    if any(source.suffix.lower() in suffixes for suffixes in SUFFIXES.values()):
        raise InputError(f"This model takes {kind} ({', '.join(SUFFIXES[kind])}), and {source} is none of them.")
    frame = read_table(source, options, text_columns=[column, id_column or column])
    listed = frame[find_column(frame, column, "image_column")].fillna("").astype(str)
    return _identifiers(frame, id_column, listed), listed_files(source.parent, listed.tolist(), kind)


def _identifiers(frame: pd.DataFrame, id_column: str | None, default: pd.Series) -> pd.Series:
    return default if id_column is None else frame[find_column(frame, id_column, "id")]


def file_parts(steps: Preprocessing, names: pd.Series, files: list[Path], skip_bad: bool) -> Iterator[Part]:
    done = 0
    with progress(f"Scoring {steps.kind}", len(files)) as report:
        for batch in batches(each_or_fault(steps.pixels, files)):
            identifiers = names.iloc[done : done + len(batch)]
            unread = [number for number, image in enumerate(batch) if isinstance(image, BadFile)]
            if unread and not skip_bad:
                rest = each_or_fault(lambda file: steps.pixels(file).shape, files[done:])
                remedy = "Restore them, or set skip_bad_files=true to leave their scores empty."
                raise InputError(f"These {steps.kind} cannot be read: {_faults(names.iloc[done:], rest)}. {remedy}")
            if unread:
                bad = _faults(identifiers, batch)
                complain(f"Warning: these {steps.kind} cannot be read, and their scores are empty: {bad}", "yellow")
            images = [image for image in batch if isinstance(image, Tensor)]
            features = steps.image_features(images) if images else steps.features([])
            yield Part(identifiers.to_frame(), features, unread)
            done += len(batch)
            report(done)


def _faults(names: Iterable[object], results: Iterable[object]) -> str:
    pairs = zip(names, results, strict=True)
    return listing((f"{name} ({result})" for name, result in pairs if isinstance(result, BadFile)), 64)
