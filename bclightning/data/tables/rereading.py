"""Read a file of rows to score as the model's training table was read."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bclightning.data.tables.cells import MISSING_NUMBER, fold
from bclightning.data.tables.drift import Survey
from bclightning.data.tables.encoder import TableEncoder
from bclightning.data.tables.features import CategoryFeature
from bclightning.data.tables.formats import Source, open_source
from bclightning.data.tables.layout import NUMBER
from bclightning.data.tables.options import ReadOptions
from bclightning.data.tables.origin import Origin
from bclightning.data.tables.reading import CHUNK_ROWS, DETECT, iter_source, naming
from bclightning.data.tables.values import level_keys
from bclightning.errors import DataWarning, InputError, listing


def iter_like(
    encoder: TableEncoder,
    path: str | Path,
    options: ReadOptions = DETECT,
    *,
    text_columns: Iterable[object] = (),
    rows: int = CHUNK_ROWS,
) -> Iterator[pd.DataFrame]:
    """Yield chunks as `iter_table` does, ready for `encoder.transform`.

    What `options` leave open is tried as it was for the training file, and detected if that does not give the model's
    columns. Columns that differ from the training rows are named once, after the last chunk.
    """
    remembered = (encoder.reading or {}).get("options", {})
    exact = [name for name, f in encoder.features.items() if isinstance(f, CategoryFeature) and f.exact]
    surveys: dict[str, Survey] = {}
    with naming(path):
        source = _open_like(encoder, Path(path).expanduser(), options, remembered)
        alike = source.origin.options.get("delimiter") == remembered.get("delimiter")
        verbatim = [*text_columns, *encoder.text_columns, *exact]
        before = remembered if alike else None
        for frame in iter_source(source, verbatim, rows, doubt_point=encoder.decimal_comma, before=before):
            Origin.of(frame).attach(frame, surveyed=True)
            encoder.survey(frame, surveys)
            yield frame
    encoder.warn_of_drift(surveys)


def _open_like(encoder: TableEncoder, path: Path, options: ReadOptions, remembered: dict[str, Any]) -> Source:
    start = partial(open_source, path, streamed=True, likely_encoding=remembered.get("encoding"))
    given = {name: value for name, value in asdict(options).items() if value is not None}
    places = {name: remembered[name] for name in ("member", "sheet", "delimiter", "header_row") if name in remembered}
    unplaced = {name: value for name, value in places.items() if name != "header_row"}
    needed = {fold(name) for name in [*encoder.features, *encoder.text_columns]}
    attempts: list[dict[str, Any]] = []
    if options.header is not False:
        attempts += [{"header": True} | hints | given for hints in (places, unplaced, {})]
    if options.header is False or (options.header is None and remembered.get("header") is False):
        attempts += [hints | given | {"header": False} for hints in (unplaced, {})]

    misfit = None
    for attempt in dict.fromkeys(ReadOptions(**attempt) for attempt in attempts):
        with suppress(InputError), warnings.catch_warnings(record=True, action="always") as caught:
            source = start(attempt)
            if attempt.header is False and not source.origin.declared:
                try:
                    source = _by_position(source, encoder)
                except InputError as error:
                    misfit = error
                    continue
            if needed <= set(map(fold, source.origin.columns)) and (attempt.header is False or _named(source, encoder)):
                break
    else:
        if misfit is not None:
            raise misfit
        return start(options)  # which gives the plainest account of what is wrong
    for warning in caught:
        warnings.warn(warning.message, stacklevel=3)
    return source


def _named(source: Source, encoder: TableEncoder) -> bool:
    """For a model whose columns are called 1, 2, ...: whether the first line has those names, and not such data."""
    if encoder.reading is None or encoder.reading["options"].get("header") is not False:
        return True
    names = source.origin.columns
    numbers = [name for name in names if NUMBER.fullmatch(name)]
    return set(numbers) <= set(encoder.reading["columns"]) and len(names) - len(numbers) < max(len(numbers) / 2, 1)


def _by_position(source: Source, encoder: TableEncoder) -> Source:
    """Name the columns as in the training file, with or without its target and the other columns set aside."""
    reading = encoder.reading or {"columns": list(encoder.kinds), "target": None}
    whole = reading["columns"]
    used = [name for name in encoder.kinds if name in encoder.features or name in encoder.text_columns]
    choices = [whole, [name for name in whole if name != reading["target"]], list(encoder.kinds), used]
    width = len(source.origin.columns)
    names = next((choice for choice in choices if len(choice) == width), None)
    if names is None:
        raise InputError(
            f"It has {width:,} columns and not the model's names for them. Give the {len(whole):,} columns of the "
            f"training file in their order, with or without the target, or a header with {listing(used)}."
        )
    first = next(source.blocks(), None)
    skip = int(first is not None and _is_header(first.rename_columns(names).slice(0, 1).to_pylist()[0], encoder))
    if skip:
        message = "The first line holds names that the model does not know. The columns are taken in their order."
        warnings.warn(message, DataWarning, stacklevel=2)
    return Source(
        lambda: (b.rename_columns(names).slice(0 if i else skip) for i, b in enumerate(source.blocks())),
        replace(source.origin, columns=names),
    )


def _is_header(row: dict[str, object], encoder: TableEncoder) -> bool:
    """Whether every feature's cell is a word that no training row had."""
    for name, feature in encoder.features.items():
        cell = fold(row[name])
        levels = feature.levels if isinstance(feature, CategoryFeature) else []
        if cell in MISSING_NUMBER or cell in level_keys(levels) or not cell[0].isalpha() or cell in ("true", "false"):
            return False
    return any(not isinstance(f, CategoryFeature) or not f.pooled for f in encoder.features.values())
