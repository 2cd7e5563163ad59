"""Scoring a table, an image folder or EchoNet videos with a saved model, a part at a time."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from bclightning.cli.terminal import complain, progress, say
from bclightning.data.echonet import read_file_list
from bclightning.data.images import listed_file
from bclightning.data.loaded import existing_path
from bclightning.data.pixels import SUFFIXES, BadFile, files_below, read_pixels
from bclightning.data.tables import ReadOptions, find_column, has_column, iter_table, read_table, write_csv
from bclightning.errors import InputError, listing
from bclightning.files import atomic
from bclightning.jobs.settings import check_values
from bclightning.saved import Preprocessing, load_model


class Part(NamedTuple):
    """Consecutive inputs. Those at the positions `unread` have no features."""

    identifiers: pd.DataFrame
    features: Tensor
    unread: Sequence[int] = ()


def predict_file(settings: dict[str, Any]) -> None:
    check_values(settings)
    model = load_model(existing_path(settings["model_dir"], "model", "a saved model's folder, such as RUN/models/bc"))
    source = existing_path(settings["input"], "input", "a table, or a folder of images or videos")
    output = Path(str(settings["output"])).expanduser()
    if (
        output.is_dir()
        or output.resolve() == source.resolve()
        or output.suffix.lower() in (".xlsx", ".parquet", ".npz")
    ):
        raise InputError(f"output is {str(output)!r}. Set it to a CSV file other than the input.")
    options, steps = ReadOptions(**settings["read"]), model.preprocessing
    if steps.table is not None:
        parts = _table_parts(steps, source, options, settings["id"])
    else:
        names, files = _list_files(source, steps.kind, options, settings["image_column"], settings["id"])
        parts = _file_parts(steps, names, files, settings["skip_bad_files"])
    prevalence, count = "train" if settings["prevalence"] is None else settings["prevalence"], 0
    with atomic(output) as file:
        for identifiers, features, unread in parts:
            scores = model.predict(features, prevalence)
            if unread:
                scores.index = pd.RangeIndex(len(identifiers)).delete(list(unread))
                scores = scores.astype({"prediction": object}).reindex(range(len(identifiers)))
            identifiers = identifiers.rename(columns={name: f"input_{name}" for name in scores})
            write_csv(pd.concat([identifiers.reset_index(drop=True), scores], axis=1), file, header=count == 0)
            count += len(scores)
    say(f"Wrote {count:,} predictions to {output}")


def _table_parts(steps: Preprocessing, source: Path, options: ReadOptions, id_column: str | None) -> Iterator[Part]:
    """Rows are named by `id_column`, else by the identifier columns of the training table, else by their number."""
    assert steps.table is not None
    wanted, done = steps.table.identifiers if id_column is None else [str(id_column)], 0
    for frame in iter_table(source, options, text_columns=wanted, doubt_point=steps.table.decimal_comma):
        found = [find_column(frame, name, "id") for name in wanted if id_column is not None or has_column(frame, name)]
        numbers = pd.DataFrame({"row": range(done + 1, done + len(frame) + 1)})
        yield Part(frame[found] if found else numbers, steps.features(frame))
        done += len(frame)


def _list_files(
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


def _file_parts(steps: Preprocessing, names: pd.Series, files: list[Path], skip_bad: bool) -> Iterator[Part]:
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
