"""Scoring a table, an image folder or EchoNet videos with a saved model, a part at a time."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from torch import Tensor

from bclightning.datasets.echonet import read_file_list
from bclightning.datasets.images import listed_file
from bclightning.datasets.loaded import existing_path
from bclightning.datasets.pixels import SUFFIXES, BadFile, files_below, read_pixels
from bclightning.errors import InputError, listing
from bclightning.experiment.terminal import progress, say
from bclightning.files import atomic
from bclightning.saved import Preprocessing, load_model
from bclightning.tables import ReadOptions, find_column, has_column, iter_table, read_table, write_csv

Parts = Iterator[tuple[pd.DataFrame, Tensor]]
"""The identifiers and the features of consecutive inputs."""


def predict_file(settings: dict[str, Any]) -> None:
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
        parts = _file_parts(steps, *_list_files(source, steps.kind, options, settings["image_column"]))
    prevalence, count = "train" if settings["prevalence"] is None else settings["prevalence"], 0
    with atomic(output) as file:
        for identifiers, features in parts:
            scores = model.predict(features, prevalence)
            identifiers = identifiers.rename(columns={name: f"input_{name}" for name in scores})
            write_csv(pd.concat([identifiers.reset_index(drop=True), scores], axis=1), file, header=count == 0)
            count += len(scores)
    say(f"Wrote {count:,} predictions to {output}")


def _table_parts(steps: Preprocessing, source: Path, options: ReadOptions, id_column: str | None) -> Parts:
    """Rows are named by `id_column`, else by the identifier columns of the training table, else by their number."""
    assert steps.table is not None
    wanted, done = steps.table.identifiers if id_column is None else [str(id_column)], 0
    for frame in iter_table(source, options, text_columns=wanted):
        found = [find_column(frame, name, "id") for name in wanted if id_column is not None or has_column(frame, name)]
        numbers = pd.DataFrame({"row": range(done + 1, done + len(frame) + 1)})
        yield frame[found] if found else numbers, steps.features(frame)
        done += len(frame)


def _list_files(source: Path, kind: str, options: ReadOptions, column: str) -> tuple[pd.Series, list[Path]]:
    root = source if source.is_dir() else source.parent if source.name.lower() == "filelist.csv" else None
    if kind == "videos" and root and any(entry.name.lower() == "filelist.csv" for entry in root.iterdir()):
        _, names, files = read_file_list(root, options)
        return pd.Series(names, name="FileName"), files
    if source.is_dir():
        if not (files := files_below(source, kind)):
            raise InputError(f"This model takes {kind} ({', '.join(SUFFIXES[kind])}), and {source} holds none.")
        return pd.Series([file.relative_to(source).as_posix() for file in files], name="path"), files
    if source.suffix.lower() in SUFFIXES[kind]:
        return pd.Series([source.name], name="path"), [source]
    frame = read_table(source, options, text_columns=[column])
    listed = frame[find_column(frame, column, "image_column")].fillna("").astype(str)
    return listed, [listed_file(source.parent, name) for name in listed]


def _file_parts(steps: Preprocessing, names: pd.Series, files: list[Path]) -> Parts:
    with progress(f"Scoring {steps.kind}", len(files)) as report:
        for start in range(0, len(files), 64):
            try:
                yield names.iloc[start : start + 64].to_frame(), steps.features(files[start : start + 64])
            except BadFile:
                bad = [
                    f"{name} ({fault})"
                    for name, file in zip(names, files, strict=True)
                    if (fault := _fault(steps, file))
                ]
                raise InputError(
                    f"These {steps.kind} cannot be read: {listing(bad, 50)}. Restore or remove them."
                ) from None
            report(min(start + 64, len(files)))


def _fault(steps: Preprocessing, file: Path) -> str | None:
    try:
        read_pixels(file, steps.kind, steps.image_shape[1])
    except BadFile as fault:
        return str(fault)
    return None
