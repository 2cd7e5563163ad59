"""One image or video file to pixels. Each format's library is imported when a file needs it."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bclightning.data.brightness import Brightness
from bclightning.data.dicom import HEAD_BYTES, DicomFrames, starts_as_dicom
from bclightning.data.faults import BadFile, as_bad_file
from bclightning.data.videos import VideoFrames
from bclightning.errors import InputError


def read_pixels(source: Path | bytes, kind: str, size: int, bits: int = 16) -> Tensor:
    """An image, or a video's first frame in grey, as (1 or 3, size, size) values from 0 to 255.

    `bits` is how many of a 16-bit image's are in use.
    """
    return as_pixels(decode(source, kind), size, Brightness(bits))


def as_pixels(values: np.ndarray, size: int, brightness: Brightness) -> Tensor:
    """What `decode` gave, from 0 to 255 and as a square: uint8, or float16 if it has more than 8 bits."""
    pixels = resized(torch.from_numpy(brightness.shown(values)), size)
    return pixels.half() if pixels.is_floating_point() else pixels


def decode(source: Path | bytes, kind: str) -> np.ndarray:
    """An image or a first frame, as (1 or 3, height, width) values.

    Those of type uint8 and float32 (DICOM and deep videos) run from 0 to 255. Those of type uint16 and float64 (signed,
    32-bit and floating-point images) are as stored, and `Brightness` says which of them is white.
    """
    with _opened(source) as file:
        if kind == "videos" or _is_dicom(file):
            (values,) = _frames(file, grey=kind == "videos").read([0])
        else:
            from bclightning.data.pictures import read_picture

            values = read_picture(file)
    return without_false_colour(values)


@contextmanager
def open_video(source: Path | bytes) -> Iterator[VideoFrames | DicomFrames]:
    """A video or a DICOM file. Any fault in reading it, inside the block too, is a `BadFile`."""
    with _opened(source) as file:
        yield _frames(file, grey=False)


def without_false_colour(values: np.ndarray) -> np.ndarray:
    """One channel in place of three equal ones."""
    return values[:1].copy() if len(values) > 1 and (values == values[0]).all() else values


def is_file(path: Path) -> bool:
    """False also for a name that is too long to be a file's."""
    try:
        return path.is_file()
    except OSError:
        return False


def resized(pixels: Tensor, size: int) -> Tensor:
    """The whole image, stretched to a square."""
    if pixels.shape[1:] == (size, size):
        return pixels
    scaled = functional.interpolate(pixels[None].float(), (size, size), mode="bilinear", antialias=True)[0]
    return (scaled if pixels.is_floating_point() else scaled.round()).to(pixels.dtype)


def with_channels(pixels: Tensor, channels: int) -> Tensor:
    if len(pixels) in (1, channels):
        return pixels.expand(channels, -1, -1)
    if (len(pixels), channels) != (3, 1):
        raise InputError(f"An image has {len(pixels)} channels, and the model takes {channels}. They must match.")
    return (pixels * torch.tensor([0.299, 0.587, 0.114])[:, None, None]).sum(0, keepdim=True)


@contextmanager
def _opened(source: Path | bytes) -> Iterator[BinaryIO]:
    if isinstance(source, Path) and not is_file(source):
        raise BadFile("missing")
    if not (source.stat().st_size if isinstance(source, Path) else len(source)):
        raise BadFile("empty")
    with as_bad_file(), source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file:
        yield file


def _is_dicom(file: BinaryIO) -> bool:
    head = file.read(HEAD_BYTES)
    file.seek(0)
    return starts_as_dicom(head)


def _frames(file: BinaryIO, grey: bool) -> VideoFrames | DicomFrames:
    if not _is_dicom(file):
        return VideoFrames(file, grey)
    frames = DicomFrames(file)
    video = frames.video()
    return frames if video is None else VideoFrames(io.BytesIO(video), grey)
