"""Compressed files and archives, in and out."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from bclightning.data.tables.cells import fold
from bclightning.data.tables.limits import check_bytes
from bclightning.errors import InputError, listing

_CODECS: dict[str, tuple[str, bytes, Any]] = {
    ".gz": ("gzip", rb"\x1f\x8b", gzip),
    ".bz2": ("bzip2", rb"BZh\d(1AY&SY|\x17rE8P)", bz2),
    ".xz": ("xz", rb"\xfd7zXZ\x00", lzma),
}
PACKED_SUFFIXES = (*_CODECS, ".zip")
ZIP_STARTS = (b"PK\x03\x04", b"PK\x05\x06")
_TABLE_NAME = re.compile(
    r"(?i)\.(csv|tsv|tab|data?|test|train|trn|tst|arff|xlsx?|parquet|npz|zip|tar|tgz)(\.(gz|bz2|xz))?$"
)
_NOTES_NAME = re.compile(r"(?i)(^|/)(read_?me|licen[sc]e|index$)|\.(names|info|md|pdf)$")
_KEPT_BYTES = 2**27  # up to this size, a file is unpacked once and not for each pass
_MAX_DEPTH = 4


class File(NamedTuple):
    """`open` gives its bytes from the start, as a context manager."""

    name: str
    open: Callable[[], Any]

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def blocks(self) -> Iterator[bytes]:
        with self.open() as stream:
            while block := stream.read(2**20):
                yield block


@contextmanager
def damage(kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # the zip, XML, Thrift and NumPy parsers share no narrower type
        raise InputError(f"It is a damaged or incomplete {kind} file ({error}). Export or copy it again.") from error


def unpack(path: Path, member: str | None, *, limited: bool) -> File:
    """The table inside any layers of compression and archives. With `limited`, the size limit holds for each layer."""
    if limited:
        check_bytes(path.stat().st_size)
    file = File(path.name, partial(path.open, "rb"))
    within = ""
    for _ in range(_MAX_DEPTH + 1):
        head = file.head(512)
        if codec := next((codec for codec in _CODECS.values() if re.match(codec[1], head)), None):
            kind = codec[0]
            inner = File(Path(file.name).stem, partial(_decompressed, file, codec[2]))
        elif head.startswith(ZIP_STARTS) or head[257:263] in (b"ustar\0", b"ustar "):
            kind = "zip, xlsx or npz" if head.startswith(ZIP_STARTS) else "tar"
            with damage(kind):
                sizes = _sizes(file, tar=kind == "tar")
            if "xl/workbook.xml" in sizes or (sizes and all(name.endswith(".npy") for name in sizes)):
                check_bytes(sum(sizes.values()))
                return file
            name = _choose(list(sizes), member, within)
            check_bytes(sizes[name] if limited else 0)
            inner = File(name, partial(_extracted, file, name, kind == "tar"))
            within = f"{within}{name}/"
        else:
            return file
        with damage(kind):
            file = _checked(inner, limited)
    raise InputError(f"It is packed more than {_MAX_DEPTH} times over. Unpack it, and give the table itself.")


@contextmanager
def packed(stream: Any, name: str) -> Iterator[io.TextIOWrapper]:
    """UTF-8 text into the binary `stream`, compressed as the end of the file's `name` says."""
    suffix = Path(name).suffix.lower()
    inner = Path(name).stem
    with ExitStack() as stack:
        if suffix == ".zip":
            archive = stack.enter_context(zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED))
            stream = stack.enter_context(archive.open(inner if "." in inner else f"{inner}.csv", "w", force_zip64=True))
        elif suffix == ".gz":
            stream = stack.enter_context(gzip.GzipFile(inner, "wb", 6, stream, mtime=0))
        elif suffix in _CODECS:
            stream = stack.enter_context(_CODECS[suffix][2].open(stream, "wb"))
        text = io.TextIOWrapper(stream, encoding="utf-8", newline="")
        stack.callback(text.detach)  # flushes, and leaves the caller's stream open
        yield text


@contextmanager
def _decompressed(file: File, codec: Any) -> Iterator[Any]:
    with file.open() as stream, codec.open(stream) as inner:
        yield inner


@contextmanager
def _extracted(file: File, name: str, tar: bool) -> Iterator[Any]:
    with file.open() as stream:
        if tar:
            with tarfile.open(fileobj=stream) as bundle:
                yield bundle.extractfile(name)
        else:
            with zipfile.ZipFile(stream) as archive:
                if archive.getinfo(name).flag_bits & 1:
                    raise InputError("It is protected by a password. Unpack it, and give the table itself.")
                with archive.open(name) as inner:
                    yield inner


def _sizes(file: File, *, tar: bool) -> dict[str, int]:
    with file.open() as stream:
        if tar:
            with tarfile.open(fileobj=stream) as bundle:
                return {entry.name: entry.size for entry in bundle if entry.isfile()}
        with zipfile.ZipFile(stream) as archive:
            return {entry.filename: entry.file_size for entry in archive.infolist() if not entry.is_dir()}


def _choose(names: list[str], wanted: str | None, within: str) -> str:
    """`wanted` is a file's name or its path, which may lead through the archives `within`."""
    if "mimetype" in names or "[Content_Types].xml" in names:
        raise InputError("It is an office document other than xlsx or xls. Save the table as CSV or xlsx.")
    names = [name for name in names if not PurePosixPath(name).name.startswith(".") and "__MACOSX/" not in name]
    tables = [name for name in names if _TABLE_NAME.search(name) and not _NOTES_NAME.search(name)]
    tables = tables or [name for name in names if not _NOTES_NAME.search(name)] or names
    if not tables:
        raise InputError("It is an archive with no file in it. Export or copy it again.")
    if wanted is not None:
        by_path = [name for name in names if fold(f"{wanted}/").startswith(fold(f"{within}{name}/"))]
        if len(found := by_path or [name for name in names if fold(PurePosixPath(name).name) == fold(wanted)]) == 1:
            return found[0]
        if not within and not (len(tables) == 1 and tables[0].lower().endswith(".zip")):
            raise InputError(f"It holds no one file called {wanted!r}. Set read.member to one of {listing(names)}.")
    if len(tables) > 1:
        raise InputError(
            f"It is an archive of {len(tables):,} files that could be the table: "
            f"{listing(within + name for name in tables)}. Choose one with read.member=NAME."
        )
    return tables[0]


def _checked(file: File, limited: bool) -> File:
    """Read it through, which finds damage and counts the bytes that no header can be trusted to give."""
    kept = []
    size = 0
    for block in file.blocks():
        size += len(block)
        if limited:
            check_bytes(size, so_far=True)
        if size <= _KEPT_BYTES:
            kept.append(block)
    return File(file.name, partial(io.BytesIO, b"".join(kept))) if size <= _KEPT_BYTES else file
