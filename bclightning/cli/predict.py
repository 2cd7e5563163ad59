"""Scoring a table, images or videos with a saved model, a part at a time."""

import re
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from omegaconf import DictConfig

from bclightning.cli.config import typed
from bclightning.cli.predict_files import Part, file_parts, list_files
from bclightning.cli.terminal import say
from bclightning.data.echonet import echonet_root
from bclightning.data.finding import is_of_kind
from bclightning.data.loaded import existing_path
from bclightning.data.tables import ReadOptions, find_column, has_column, iter_like, write_csv
from bclightning.data.tables.saving import open_csv
from bclightning.errors import InputError, warn_of_unused
from bclightning.models.preprocessing import Preprocessing
from bclightning.saved import load_model
from bclightning.settings.commands import PredictSettings

_OTHER_FORMAT = re.compile(r"(?i)\.(xlsx?|parquet|npz|arff|tar|tgz|zst|7z)(\.(gz|bz2|xz|zip))?$")


def predict_file(config: DictConfig) -> None:
    settings = typed(PredictSettings, config)
    model = load_model(existing_path(settings.model_dir, "model", "a saved model's folder, such as RUN/models/bc"))
    model = model.with_threshold(settings.threshold)
    source = existing_path(settings.input, "input", "a table, or a folder of images or videos")
    output = Path(str(settings.output)).expanduser()
    _check_output(output, source)
    options = settings.read
    steps = model.preprocessing
    warn_of_unused(*_unused_keys(settings, source, steps.kind))
    if steps.table is not None:
        parts = table_parts(steps, source, options, settings.id)
    else:
        names, files = list_files(source, steps.kind, options, settings.image_column, settings.id)
        parts = file_parts(steps, names, files, settings.skip_bad_files)
    prevalence = "train" if settings.prevalence is None else settings.prevalence
    count = 0
    with open_csv(output) as file:
        for identifiers, features, unread in parts:
            scores = model.predict(features, prevalence)
            if unread:
                scores.index = pd.RangeIndex(len(identifiers)).delete(list(unread))
                scores = scores.astype({"prediction": object}).reindex(range(len(identifiers)))
            identifiers = identifiers.rename(columns={name: f"input_{name}" for name in scores})
            write_csv(pd.concat([identifiers.reset_index(drop=True), scores], axis=1), file, header=count == 0)
            count += len(scores)
    say(f"Wrote {count:,} predictions to {output}")


def _unused_keys(settings: PredictSettings, source: Path, kind: str) -> tuple[list[str], str]:
    """The options that are set and that this input has no use for, and why."""
    column = ["image_column"] if settings.image_column != PredictSettings.image_column else []
    if kind == "table":
        return column + (["skip_bad_files"] if settings.skip_bad_files else []), "This model takes a table"
    if kind == "videos" and echonet_root(source):
        return column, f"{source} is in EchoNet's layout"
    if source.is_dir() or is_of_kind(source, kind):
        return column + settings.read.given_keys, f"{source} is no table"
    return [], ""


def _check_output(output: Path, source: Path) -> None:
    if output.is_dir() or output.resolve() == source.resolve() or _OTHER_FORMAT.search(output.name):
        raise InputError(
            f"output is {str(output)!r}. Set it to a CSV file (or .csv.gz, .bz2, .xz, .zip) other than the input."
        )


def table_parts(steps: Preprocessing, source: Path, options: ReadOptions, id_column: str | None) -> Iterator[Part]:
    """Rows are named by `id_column`, else by the identifier columns of the training table, else by their number."""
    assert steps.table is not None
    wanted = steps.table.identifiers if id_column is None else [str(id_column)]
    done = 0
    for frame in iter_like(steps.table, source, options, text_columns=wanted):
        found = [find_column(frame, name, "id") for name in wanted if id_column is not None or has_column(frame, name)]
        numbers = pd.DataFrame({"row": range(done + 1, done + len(frame) + 1)})
        yield Part(frame[found] if found else numbers, steps.features(frame))
        done += len(frame)
