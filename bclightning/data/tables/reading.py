"""Read a table from a file, whole or in chunks."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from bclightning.data.tables.formats import Source, open_source
from bclightning.data.tables.options import ReadOptions
from bclightning.data.tables.schema import Schema
from bclightning.errors import DataWarning, InputError

DETECT = ReadOptions()
CHUNK_ROWS = 50_000


def read_table(
    path: str | Path,
    options: ReadOptions = DETECT,
    *,
    text_columns: Iterable[object] = (),
    level_columns: Iterable[object] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, ARFF, KEEL, Parquet, Excel or npz file, which may be compressed.

    A column that holds only numbers comes back as int64 or float64, unless that would damage identifiers such as 007.
    The rest is trimmed text. `text_columns` are trimmed and nothing more. `level_columns` are text if they have levels
    like 1.1 and 1.10. Names that the file lacks are ignored.

    Raises:
        InputError: The file is missing, damaged, ambiguous or too large.
    """
    with naming(path):
        source = open_source(Path(path).expanduser(), options, streamed=False)
        blocks = list(source.blocks())
        whole = [pa.concat_tables(blocks)] if blocks else []
        return Schema.infer(whole, source.origin, text_columns).with_levels(whole[0], level_columns).apply(whole[0], 0)


def iter_table(
    path: str | Path,
    options: ReadOptions = DETECT,
    *,
    text_columns: Iterable[object] = (),
    rows: int = CHUNK_ROWS,
    doubt_point: bool = False,
) -> Iterator[pd.DataFrame]:
    """Yield the frame of `read_table` in chunks of `rows` rows, with the same index and types.

    The file is read twice: the first pass settles the types, and finds any fault before a chunk is yielded.
    `doubt_point` makes 1.234 ambiguous unless the file shows its decimal mark, as in any file with semicolons.
    """
    with naming(path):
        source = open_source(Path(path).expanduser(), options, streamed=True)
        yield from iter_source(source, text_columns, rows, doubt_point=doubt_point)


def iter_source(
    source: Source,
    text_columns: Iterable[object],
    rows: int,
    *,
    doubt_point: bool,
    before: dict[str, Any] | None = None,
) -> Iterator[pd.DataFrame]:
    if rows < 1:
        raise InputError(f"A chunk needs at least 1 row, not {rows}.")
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the second pass gives them
        chunks = _chunks(source.blocks(), rows)
        schema = Schema.infer(chunks, source.origin, text_columns, doubt_point=doubt_point, before=before)
    for number, chunk in enumerate(_chunks(source.blocks(), rows)):
        yield schema.apply(chunk, number * rows)


def _chunks(blocks: Iterable[pa.Table], rows: int) -> Iterator[pa.Table]:
    held = None
    for block in blocks:
        held = block if held is None else pa.concat_tables([held, block])
        while held.num_rows >= rows:
            yield held.slice(0, rows)
            held = held.slice(rows)
    if held is not None and held.num_rows:
        yield held


@contextmanager
def naming(path: str | Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot read {path}. {error}") from error.__cause__
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path and its permissions.") from error
