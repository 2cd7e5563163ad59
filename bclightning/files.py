"""Writing files so that a crash or a full disk never leaves half of one."""

import hashlib
import io
import json
import math
import os
import re
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_PARTIAL = re.compile(r"\..+\.[0-9a-f]{8}\.partial")


@contextmanager
def atomic(path: Path, mode: str = "w") -> Iterator[Any]:
    """Open a file that replaces `path` once it is whole. Text is UTF-8."""
    path.parent.mkdir(parents=True, exist_ok=True)
    remove_abandoned(path.parent)
    text: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "newline": ""}
    try:
        with _partial_file(path) as partial:
            with partial.open(mode, **text) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
    except OSError as error:
        if error.filename is None or str(error.filename).endswith(".partial"):
            error.filename = str(path)
        raise


def remove_abandoned(folder: Path, depth: int = 0) -> None:
    """Remove what killed processes left of their `atomic` writes, in `folder` and `depth` levels below it."""
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if _PARTIAL.fullmatch(entry.name):
                with suppress(OSError), _held(Path(entry.path), new=False):  # a writer that lives holds it
                    Path(entry.path).unlink()
            elif depth and entry.is_dir():
                remove_abandoned(Path(entry.path), depth - 1)


@contextmanager
def _partial_file(path: Path) -> Iterator[Path]:
    """A new name beside `path`, which `remove_abandoned` spares for as long as this process uses it."""
    while True:
        partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
        try:
            with _held(partial, new=True):
                if partial.exists():  # or it was taken for abandoned in the instant before it was held
                    yield partial
                    return
        finally:
            with suppress(OSError):
                partial.unlink()


@contextmanager
def _held(file: Path, new: bool) -> Iterator[None]:
    """Hold a lock that ends with the process. Windows needs none, since it removes no file that is open."""
    if sys.platform == "win32":
        file.touch()
        yield
        return
    import fcntl

    descriptor = os.open(file, os.O_WRONLY | (os.O_CREAT if new else 0), 0o666)
    try:
        if new:
            with suppress(OSError):  # a file system without locks, where nothing counts as abandoned
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        else:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


def write_bytes(path: Path, content: bytes) -> None:
    with atomic(path, "wb") as file:
        file.write(content)


def write_json(path: Path, value: Any) -> None:
    """NaN and infinity, which JSON lacks, are written as null."""
    write_bytes(path, json.dumps(_finite(value), ensure_ascii=False, indent=1).encode())


def write_torch(path: Path, value: Any) -> None:
    """`torch.save`, by way of memory: writing to a file, torch would hide a full disk behind an error of its own."""
    import torch  # the commands write files before they load it

    buffer = io.BytesIO()
    torch.save(value, buffer)
    with atomic(path, "wb") as file:
        file.write(buffer.getbuffer())


def checksum(file: Path) -> str:
    """The SHA-256 of a file's content, in hexadecimal digits."""
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()


def read_json(path: Path) -> Any:
    return json.loads(path.read_bytes())


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
