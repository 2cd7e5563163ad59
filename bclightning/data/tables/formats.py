"""Recognise a file's format, and open it as blocks of columns that are still as the file stores them."""

import zipfile
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bclightning.data.tables.arff import arff_header, arff_rows, is_arff
from bclightning.data.tables.blocks import text_blocks
from bclightning.data.tables.charset import detect_encoding
from bclightning.data.tables.delimited import delimited_rows, detect_dialect
from bclightning.data.tables.layout import Layout, Row, column_names, find_layout
from bclightning.data.tables.limits import check_shape
from bclightning.data.tables.options import ReadOptions
from bclightning.data.tables.origin import Origin
from bclightning.data.tables.packing import ZIP_STARTS, File, damage, unpack
from bclightning.data.tables.workbook import xls_rows, xlsx_rows
from bclightning.errors import InputError, listing

_SAVE_AS = "Save the table as CSV, TSV, ARFF, Parquet, Excel or npz."
_OTHER_FORMATS = {
    (b"\x1f\x9d", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!\x1a"): "packed by other means than gzip, bzip2, xz or zip",
    (b"RDX2\n", b"RDX3\n", b"X\n\0\0\0"): "an R data file",
    (b"<stata_dta>",): "a Stata file",
    (b"$FL2", b"$FL3"): "an SPSS file",
    (b"MATLAB 5", b"MATLAB 7"): "a MATLAB file",
    (b"\x93NUMPY",): "a single NumPy array",
    (b"%PDF",): "a PDF document",
    (b"<!DOCTYPE", b"<!doctype", b"<html"): "a web page",
    (b"<?xml",): "an XML document",
    (b'{"', b"[{"): "JSON",
    (b"version https://git-lfs",): "a Git LFS pointer, whose data was not fetched",
}


class Source(NamedTuple):
    """`blocks` starts a pass over the file. Each column is text, Boolean, integer, floating point or durations."""

    blocks: Callable[[], Iterator[pa.Table]]
    origin: Origin


def open_source(path: Path, options: ReadOptions, *, streamed: bool, likely_encoding: str | None = None) -> Source:
    if path.is_dir():
        raise InputError("It is a folder. Give the path of a table's file, such as a CSV.")
    if not path.is_file():
        raise InputError(f"There is no such file (looked for {path.absolute()}). Check the path.")
    file = unpack(path, options.member, limited=not streamed)
    head = file.head(32)
    suffix = Path(file.name).suffix.lower()
    if not head:
        raise InputError("It is empty (0 bytes). Export or copy it again.")
    if head.startswith(b"PAR1\x15"):
        with damage("Parquet"), file.open() as stream:
            names = column_names(pq.read_schema(stream).names)
        return Source(lambda: _parquet_blocks(file, names, streamed), _origin(options, names))
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        with damage("xls"):
            return _worksheet(xls_rows(file, options.sheet), options)
    if head.startswith(ZIP_STARTS):
        return _open_document(file, options)
    for starts, description in _OTHER_FORMATS.items():
        if head.startswith(starts):
            raise InputError(f"It is {description}. {_SAVE_AS}")
    if suffix in (".parquet", ".xlsx", ".npz", ".json", ".jsonl"):
        raise InputError(f"It is damaged, or not a {suffix} file that holds a table. {_SAVE_AS}")
    encoding = detect_encoding(file, options.encoding, likely_encoding)
    return (_open_arff if is_arff(file, encoding) else _open_delimited)(file, encoding, options)


def _origin(options: ReadOptions, names: list[str], declared: dict[str, str] | None = None, **found: object) -> Origin:
    settings = {name: value for name, value in (asdict(options) | found).items() if value is not None}
    return Origin(settings, names, declared=declared or {})


def _header_line(layout: Layout, options: ReadOptions) -> int | None:
    """The line to remember. The first goes without saying, unless naming it settled something."""
    return layout.header.line if layout.header and layout.header.line > 1 else options.header_row


def _open_delimited(file: File, encoding: str, options: ReadOptions) -> Source:
    dialect = detect_dialect(file, encoding, options.delimiter, options.header_row)
    layout = find_layout(delimited_rows(file, encoding, dialect), options)
    line = _header_line(layout, options)
    origin = _origin(options, layout.names, encoding=encoding, delimiter=dialect.delimiter, header_row=line)
    return Source(lambda: text_blocks(delimited_rows(file, encoding, dialect, layout), layout), origin)


def _open_arff(file: File, encoding: str, options: ReadOptions) -> Source:
    attributes, first_line = arff_header(file, encoding)
    names = column_names((attribute.name for attribute in attributes), remedy=None)
    declared = {name: attribute.kind for name, attribute in zip(names, attributes, strict=True)}
    layout = Layout(names, None, first_line, len(names))
    origin = _origin(options, names, declared, encoding=encoding, decimal=".", header=None)
    return Source(lambda: text_blocks(arff_rows(file, encoding, attributes, first_line), layout), origin)


def _worksheet(rows: list[Row], options: ReadOptions) -> Source:
    layout = find_layout(rows, options, pad=True)
    blocks = list(text_blocks(rows, layout))
    return Source(lambda: iter(blocks), _origin(options, layout.names, header_row=_header_line(layout, options)))


def _open_document(file: File, options: ReadOptions) -> Source:
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        is_workbook = "xl/workbook.xml" in archive.namelist()
    if is_workbook:
        with damage("xlsx"):
            return _worksheet(xlsx_rows(file, options.sheet), options)
    with damage("npz"):
        table = _npz_table(file)
    return Source(lambda: iter([table]), _origin(options, table.column_names))


def _parquet_blocks(file: File, names: list[str], streamed: bool) -> Iterator[pa.Table]:
    with damage("Parquet"), file.open() as stream:
        parquet = pq.ParquetFile(stream, pre_buffer=False, buffer_size=2**16)
        check_shape(0 if streamed else parquet.metadata.num_rows, len(names))
        for batch in parquet.iter_batches(batch_size=max(2_000_000 // len(names), 1000), use_threads=False):
            yield pa.table([_simple(column) for column in batch.columns], names=names)


def _npz_table(file: File) -> pa.Table:
    with file.open() as stream, np.load(stream, allow_pickle=False) as archive:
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
    names = []
    columns = []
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
    if pa.types.is_integer(column.type) or pa.types.is_boolean(column.type) or pa.types.is_duration(column.type):
        return column
    try:
        return column.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # lists, records and raw bytes
        return pa.array([None if value is None else str(value) for value in column.to_pylist()], pa.string())
