"""Many image or video files: decoded into one cached tensor, or checked and left on disk."""

import hashlib
import os
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from bclightning.data.brightness import Brightness, Extent
from bclightning.data.faults import FAULTS, BadFile
from bclightning.data.loaded import Context, ImageFiles
from bclightning.data.pixels import as_pixels, decode, open_video, with_channels, without_false_colour
from bclightning.data.reader import PixelReader
from bclightning.errors import DataWarning, InputError, listing
from bclightning.files import checksum
from bclightning.generators.base import Tensors

T = TypeVar("T")
R = TypeVar("R")

CLIPS = 4
"""The default of `data.clips`."""
_READ_AHEAD = 64
_READING = 4
"""Part of a cache key. Raise it when files are read differently."""


class CheckedFiles(NamedTuple):
    rows: Tensor | ImageFiles
    reader: PixelReader
    kept: np.ndarray
    """The positions of the good files."""


def wanted_reader(context: Context, kind: str, size: int, frames: int | None, stride: int, clips: int) -> PixelReader:
    """A loader's settings as a reader, which has yet to learn the files' channels and brightness."""
    if not (isinstance(size, int) and 8 <= size <= 2048):
        raise InputError(f"data.size is {size!r}. Set it to a number of pixels from 8 to 2048.")
    if frames is None:
        if (stride, clips) != (1, CLIPS):
            raise InputError("data.stride and data.clips are for clips. Set data.frames too, or leave them out.")
        return PixelReader(kind, 1, size)
    for name, value in {"frames": frames, "stride": stride, "clips": clips}.items():
        if type(value) is not int or value < 1:
            raise InputError(f"data.{name} is {value!r}. Set it to a whole number, 1 or more.")
    if not context.stream:
        raise InputError(
            "data.frames is set, but this encoder takes single images. For clips, use +experiment=finetune."
        )
    return PixelReader("videos", 1, size, frames=frames, stride=stride, clips=clips)


def read_all(context: Context, files: Sequence[Path], reader: PixelReader, skip_option: str | None) -> CheckedFiles:
    """The good files, or their pixels. Bad files are an error that names `skip_option`, if given.

    The cache key holds each file's size and times of change, which no rewrite leaves as they were.
    """
    task = _survey if context.stream else _stack
    shape = reader.frames is not None if context.stream else reader.size
    key = [reader.kind, shape, [_stamp(file) for file in files], _READING]
    entry = context.remember(key, lambda: task(context, files, reader))
    _report(context, files, reader.kind, entry["faults"].tolist(), skip_option)
    kept = np.flatnonzero(entry["faults"] < 0)
    extents = [Extent(*row) for row in entry["extents"].tolist()]
    brightness = Brightness.of(extents, fit_bits=context.stream)
    if brightness.value_range is not None:
        _check_range(extents, [files[at] for at in kept.tolist()], *brightness.value_range)
    reader = replace(reader, channels=int(entry["channels"]), **asdict(brightness))
    if not context.stream:
        return CheckedFiles(entry["pixels"], reader, kept)
    if reader.frames is not None:
        _check_lengths(entry["lengths"].numpy(), reader)
    digests = entry["digests"]
    if brightness.value_range is not None:
        digests = digests ^ digest_of(np.array(brightness.value_range))
    return CheckedFiles(ImageFiles([files[at] for at in kept.tolist()], digests), reader, kept)


def digest_of(values: np.ndarray) -> int:
    digest = hashlib.sha256(f"{values.shape}{values.dtype}".encode())
    digest.update(np.ascontiguousarray(values).data)
    return int.from_bytes(digest.digest()[:8], signed=True)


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


class _Findings(NamedTuple):
    digest: int
    extent: Extent
    channels: int
    length: int = 1


def _stack(context: Context, files: Sequence[Path], reader: PixelReader) -> Tensors:
    def read(file: Path, brightness: Brightness) -> tuple[Tensor, Extent]:
        values = decode(file, reader.kind)
        return as_pixels(values, reader.size, brightness), Extent.of(values)

    task = f"Reading {reader.kind}"
    found, faults = _sift(context, task, files, partial(read, brightness=Brightness()))
    brightness = Brightness.of([extent for _, extent in found], fit_bits=False)
    if brightness.value_range is not None:  # known only now
        found, faults = _sift(context, task, files, partial(read, brightness=brightness))
    channels = max((len(image) for image, _ in found), default=1)
    return {
        "pixels": torch.stack([with_channels(image, channels) for image, _ in found]) if found else torch.zeros(0),
        "extents": torch.tensor([extent for _, extent in found], dtype=torch.float64),
        "channels": torch.tensor(channels),
        "faults": faults,
    }


def _survey(context: Context, files: Sequence[Path], reader: PixelReader) -> Tensors:
    """Read each file and keep only a few numbers, so that a bad one is found before the encoder's long run."""
    look = partial(_look_at_image, kind=reader.kind) if reader.frames is None else _look_at_video
    found, faults = _sift(context, f"Checking {reader.kind}", files, look)
    return {
        "digests": torch.tensor([one.digest for one in found], dtype=torch.int64),
        "extents": torch.tensor([one.extent for one in found], dtype=torch.float64),
        "channels": torch.tensor(max((one.channels for one in found), default=1)),
        "lengths": torch.tensor([one.length for one in found], dtype=torch.int64),
        "faults": faults,
    }


def _look_at_image(file: Path, kind: str) -> _Findings:
    values = decode(file, kind)
    return _Findings(digest_of(values), Extent.of(values), len(values))


def _look_at_video(file: Path) -> _Findings:
    """All of the file is parsed and hashed, but only its first, middle and last frame are decoded."""
    with open_video(file) as video:
        length = len(video)
        frames = list(video.read(sorted({0, length // 2, length - 1})))
        digest = int.from_bytes(bytes.fromhex(checksum(file))[:8], signed=True)
    channels = max(len(without_false_colour(frame)) for frame in frames)
    return _Findings(digest, Extent.of(frames[0]), channels, length)


def _check_range(extents: Sequence[Extent], files: Sequence[Path], black: float, white: float) -> None:
    """One scale serves all images, so a few with far-out values take the contrast from the rest."""
    spans = np.array([extent.high - extent.low if extent.is_deep else 0 for extent in extents])
    if (flat := int(((spans > 0) & (spans < (white - black) / 100)).sum())) >= len(spans) / 4:
        farthest = max(range(len(files)), key=lambda at: max(abs(extents[at].low), abs(extents[at].high)))
        message = (
            f"The images' values run from {black:.6g} to {white:.6g}, and {flat:,} of {len(files):,} images use under "
            f"1% of that, so they have little contrast. The farthest value is in {files[farthest]}. Export all in "
            "the same units, with NaN where there is no data."
        )
        warnings.warn(message, DataWarning, stacklevel=2)


def _check_lengths(lengths: np.ndarray, reader: PixelReader) -> None:
    if reader.span > 1 and lengths.max() == 1:
        raise InputError("data.frames is set, but every file holds a single frame. Leave data.frames out.")
    if (short := int((lengths < reader.span).sum())) > len(lengths) / 2:
        message = (
            f"{short:,} of {len(lengths):,} videos are shorter than a clip, which spans {reader.span} frames, so "
            f"their last frame is repeated. The median video has {np.median(lengths):.0f} frames. "
            "A lower data.frames or data.stride would fit."
        )
        warnings.warn(message, DataWarning, stacklevel=2)


def _sift(context: Context, task: str, files: Sequence[Path], read: Callable[[Path], R]) -> tuple[list[R], Tensor]:
    """What the good files give, and for each file its position in `FAULTS`, or -1."""
    good = []
    faults = torch.full((len(files),), -1)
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
        if names:
            lines.append(f"  {name} ({len(names):,}): {listing(names, 50)}")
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
