"""Recognise a file's format, and open it as blocks of columns that are still as the file stores them."""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bclightning.data.tables.charset import detect_encoding
from bclightning.data.tables.delimited import delimited_rows, detect_delimiter
from bclightning.data.tables.layout import column_names, text_blocks
from bclightning.data.tables.limits import check_bytes, check_shape
from bclightning.data.tables.options import ReadOptions
from bclightning.data.tables.workbook import worksheet_rows
from bclightning.errors import InputError, listing

_SAVE_AS = "Save the table as CSV, TSV, Parquet, xlsx or npz."
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel file",
    b"\x1f\x8b": "compressed with gzip",
    b"\x93NUMPY": "a single NumPy array",
    b"%PDF": "a PDF document",
    b"<!DOCTYPE": "a web page",
    b"<!doctype": "a web page",
    b"<html": "a web page",
    b"<?xml": "an XML document",
    b'{"': "JSON",
    b"[{": "JSON",
    b"version https://git-lfs": "a Git LFS pointer, whose data was not fetched",
}


class Source(NamedTuple):
    """`blocks` starts a pass over the file. Each column is text, Boolean, integer or floating point."""

    blocks: Callable[[], Iterator[pa.Table]]
    delimiter: str | None = None


def open_source(path: Path, options: ReadOptions, *, streamed: bool) -> Source:
    if path.is_dir():
        raise InputError("It is a folder. Give the path of a CSV, TSV, Parquet, xlsx or npz file.")
    if not path.is_file():
        raise InputError(f"There is no such file (looked for {path.absolute()}). Check the path.")
    if not streamed:
        check_bytes(path.stat().st_size)
    with path.open("rb") as file:
        head = file.read(32)
    if not head:
        raise InputError("It is empty (0 bytes). Export or copy it again.")
    if head.startswith(b"PAR1\x15"):
        return Source(lambda: _parquet_blocks(path, streamed))
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _open_archive(path, options)
    for start, description in _OTHER_FORMATS.items():
        if head.startswith(start):
            raise InputError(f"It is {description}. {_SAVE_AS}")
    if path.suffix.lower() in (".parquet", ".xlsx", ".npz", ".json", ".jsonl"):
        raise InputError(f"It is damaged, or not a {path.suffix} file that holds a table. {_SAVE_AS}")
    encoding = detect_encoding(path, options.encoding)
    delimiter = options.delimiter or detect_delimiter(path, encoding, options.header_row)
    return Source(lambda: text_blocks(delimited_rows(path, encoding, delimiter), options.header_row), delimiter)


@contextmanager
def _damage(kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # the zip, XML, Thrift and NumPy parsers share no narrower type
        raise InputError(f"It is a damaged or incomplete {kind} file ({error}). Export or copy it again.") from error


def _open_archive(path: Path, options: ReadOptions) -> Source:
    with _damage("xlsx or npz"), zipfile.ZipFile(path) as archive:
        members = archive.namelist()
        check_bytes(sum(member.file_size for member in archive.infolist()))
    if "xl/workbook.xml" in members:
        with _damage("xlsx"):
            blocks = list(text_blocks(worksheet_rows(path, options.sheet), options.header_row, pad=True))
    elif members and all(member.endswith(".npy") for member in members):
        with _damage("npz"):
            blocks = [_npz_table(path)]
    else:
        raise InputError(f"It is a zip archive of {listing(members, 3) or 'nothing'}, not a table. {_SAVE_AS}")
    return Source(lambda: iter(blocks))


def _parquet_blocks(path: Path, streamed: bool) -> Iterator[pa.Table]:
    with _damage("Parquet"), pq.ParquetFile(path, pre_buffer=False, buffer_size=2**16) as file:
        names = column_names(file.schema_arrow.names)
        check_shape(0 if streamed else file.metadata.num_rows, len(names))
        for batch in file.iter_batches(batch_size=max(2_000_000 // len(names), 1000)):
            yield pa.table([_simple(column) for column in batch.columns], names=names)


def _npz_table(path: Path) -> pa.Table:
    with np.load(path, allow_pickle=False) as archive:
        try:
            arrays = {name: archive[name] for name in archive.files}
        except ValueError as error:
            if "pickle" not in str(error):
                raise
            raise InputError(
                "It holds Python objects, and loading those could run code. "
                "Save the arrays as numbers or text, for example with y.astype(str)."
            ) from None
    if "indptr" in arrays or {"row", "col", "format"} <= arrays.keys():
        raise InputError("It holds a sparse matrix. Save a dense one: numpy.savez(FILE, X=matrix.toarray(), y=labels).")
    shapes = listing(f"{name} {array.shape}" for name, array in arrays.items())
    if any(a.ndim not in (1, 2) or a.dtype.names for a in arrays.values()) or len(set(map(len, arrays.values()))) > 1:
        raise InputError(
            f"Its arrays do not form a table: {shapes}. Save only plain vectors and matrices with one row for each "
            "sample, as in numpy.savez(FILE, X=features, y=labels)."
        )
    check_shape(len(next(iter(arrays.values()))), sum(a.shape[1] if a.ndim == 2 else 1 for a in arrays.values()))
    names, columns = [], []
    for name, array in arrays.items():
        if array.ndim == 1 or (array.shape[1] == 1 and name.lower() != "x"):
            names.append(name)
            columns.append(array.ravel())
        else:
            names.extend(f"{name.lower()}{position}" for position in range(array.shape[1]))
            columns.extend(array.T)
    native = (column.astype(column.dtype.newbyteorder("="), copy=False) for column in columns)
    return pa.table([_simple(pa.array(column)) for column in native], names=column_names(names))


def _simple(column: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_floating(column.type):
        return column.cast(pa.float64())
    if pa.types.is_decimal(column.type) and column.type.scale > 0:
        return column.cast(pa.string()).cast(pa.float64())
    if pa.types.is_integer(column.type) or pa.types.is_boolean(column.type):
        return column
    try:
        return column.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # lists, records and raw bytes
        return pa.array([None if value is None else str(value) for value in column.to_pylist()], pa.string())
