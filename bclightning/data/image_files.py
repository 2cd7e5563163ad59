"""Many image or video files: decoded into one cached tensor, or checked and left on disk."""

import hashlib
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from bclightning.data.loaded import Context, ImageFiles
from bclightning.data.pixels import FAULTS, BadFile, decode, read_pixels, with_channels
from bclightning.errors import InputError, listing
from bclightning.generators.base import Tensors

T = TypeVar("T")
R = TypeVar("R")

_READ_AHEAD = 64
_READER = {"images": [2], "videos": []}
"""Part of a cache key. Raise a kind's number when its files are read differently."""


class Read(NamedTuple):
    rows: Tensor | ImageFiles
    kept: np.ndarray
    """The positions of the good files."""


def read_all(context: Context, files: Sequence[Path], kind: str, size: int, skip_option: str | None) -> Read:
    """The good files, or their pixels. Bad files are an error that names `skip_option`, if given.

    The cache key holds each file's size and times of change, which no rewrite leaves as they were.
    """
    if not (isinstance(size, int) and 8 <= size <= 2048):
        raise InputError(f"data.size is {size!r}. Set it to a number of pixels from 8 to 2048.")
    key = [kind, None if context.stream else size, [_stamp(file) for file in files], *_READER[kind]]
    entry = context.remember(
        key, lambda: _survey(context, files, kind) if context.stream else _stack(context, files, kind, size)
    )
    _report(context, files, kind, entry["faults"].tolist(), skip_option)
    kept = np.flatnonzero(entry["faults"] < 0)
    if context.stream:
        return Read(ImageFiles([files[at] for at in kept.tolist()], entry["digests"], int(entry["bits"])), kept)
    return Read(entry["pixels"], kept)


def in_threads(read: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`read` of each item, in order. Threads keep a bounded number ahead, so that a device need not wait for files."""
    pool = ThreadPoolExecutor(min(8, os.cpu_count() or 1))
    ahead: deque[Future[R]] = deque()
    try:
        for item in items:
            ahead.append(pool.submit(read, item))
            if len(ahead) > _READ_AHEAD:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def each_or_fault(read: Callable[[Path], R], files: Iterable[Path]) -> Iterator[R | BadFile]:
    def attempt(file: Path) -> R | BadFile:
        try:
            return read(file)
        except BadFile as fault:
            return BadFile(*fault.args)  # without the traceback, which holds the file's content

    return in_threads(attempt, files)


def _stack(context: Context, files: Sequence[Path], kind: str, size: int) -> Tensors:
    images, faults = _sift(context, f"Reading {kind}", files, lambda file: read_pixels(file, kind, size))
    channels = max(map(len, images), default=1)
    pixels = torch.stack([with_channels(image, channels) for image in images]) if images else torch.zeros(0)
    return {"pixels": pixels, "faults": faults}


def _survey(context: Context, files: Sequence[Path], kind: str) -> Tensors:
    """Decode each file and keep only its digest, so that a bad one is found before the encoder's long run."""

    def look(file: Path) -> tuple[int, int]:
        values = decode(file, kind)
        digest = hashlib.sha256(f"{values.shape}{values.dtype}".encode())
        digest.update(np.ascontiguousarray(values).data)
        brightest = int(values.max()) if values.dtype == np.uint16 else 0
        return int.from_bytes(digest.digest()[:8], signed=True), brightest

    found, faults = _sift(context, f"Checking {kind}", files, look)
    brightest = max((value for _, value in found), default=0)
    bits = max(8, brightest.bit_length()) if brightest else 16
    digests = torch.tensor([digest for digest, _ in found], dtype=torch.int64)
    return {"digests": digests, "bits": torch.tensor(bits), "faults": faults}


def _sift(context: Context, task: str, files: Sequence[Path], read: Callable[[Path], R]) -> tuple[list[R], Tensor]:
    """What the good files give, and for each file its position in `FAULTS`, or -1."""
    good, faults = [], torch.full((len(files),), -1)
    with context.progress(task, len(files)) as report:
        for number, result in enumerate(each_or_fault(read, files)):
            if isinstance(result, BadFile):
                faults[number] = FAULTS.index(result.args[0])
            else:
                good.append(result)
            report(number + 1)
    return good, faults


def _report(context: Context, files: Sequence[Path], kind: str, faults: list[int], skip_option: str | None) -> None:
    if not (bad := sum(fault >= 0 for fault in faults)):
        return
    lines = [f"{bad:,} of {len(files):,} {kind} cannot be used."]
    for number, name in enumerate(FAULTS):
        names = [f"{f.parent.name}/{f.name}" for f, fault in zip(files, faults, strict=True) if fault == number]
        lines += [f"  {name} ({len(names):,}): {listing(names, 50)}"] if names else []
    if skip_option or bad == len(files):
        remedy = f", or set {skip_option}=true to train without them" if bad < len(files) else ""
        raise InputError("\n".join([*lines, f"Restore them{remedy}."]))
    context.say("\n".join([*lines, "They are skipped."]))


def _stamp(file: Path) -> list[str | int]:
    try:
        status = file.stat()
    except (OSError, ValueError):
        return [str(file)]
    return [str(file.absolute()), status.st_size, status.st_mtime_ns, status.st_ctime_ns]
