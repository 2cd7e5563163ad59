"""One image or video file to pixels. Each format's library is imported when a file needs it."""

import io
from pathlib import Path
from typing import BinaryIO

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bclightning.data.dicom import HEAD_BYTES, read_dicom, starts_as_dicom
from bclightning.errors import InputError

FAULTS = ("missing", "empty", "cut short", "unreadable")


class BadFile(Exception):
    """Its argument is one of `FAULTS`."""


def read_pixels(source: Path | bytes, kind: str, size: int, bits: int = 16) -> Tensor:
    """An image, or a video's first frame in grey, as (1 or 3, size, size) values from 0 to 255.

    `bits` is how many of a 16-bit image's are in use.
    """
    values = decode(source, kind)
    if values.dtype == np.uint16:
        # Not rounded to 8 bits: many scanners use only the lowest 12 of 16.
        values = (values / ((2**bits - 1) / 255)).clip(max=255).astype(np.float16)
    pixels = resized(torch.from_numpy(values), size)
    return pixels.half() if pixels.is_floating_point() else pixels


def decode(source: Path | bytes, kind: str) -> np.ndarray:
    """(1 or 3, height, width) values: uint8, uint16 for 16-bit images, or float32 from 0 to 255 for DICOM."""
    if isinstance(source, Path) and not is_file(source):
        raise BadFile("missing")
    length = source.stat().st_size if isinstance(source, Path) else len(source)
    if not length:
        raise BadFile("empty")
    try:
        with source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file:
            values = _first_frame(file, length) if kind == "videos" else _image(file)
    except InputError:
        raise
    except (OSError, ValueError, SyntaxError, IndexError) as error:
        raise BadFile("unreadable") from error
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
    if len(pixels) <= channels:
        return pixels.expand(channels, -1, -1)
    return (pixels * torch.tensor([0.299, 0.587, 0.114])[:, None, None]).sum(0, keepdim=True)


def _first_frame(file: BinaryIO, length: int) -> np.ndarray:
    import av

    header = file.read(8)
    # An AVI file states its own length, which shows a cut after the first frame too. Streamed ones state -1.
    if header[:4] == b"RIFF" and int.from_bytes(header[4:], "little", signed=True) + 8 > length:
        raise BadFile("cut short")
    file.seek(0)
    try:
        with av.open(file, "r", format="avi") as container:
            for packet in container.demux(video=0):
                if packet.is_corrupt:
                    raise BadFile("cut short")
                for frame in packet.decode():
                    return np.array(frame.to_ndarray(format="gray")[None])
    except av.FFmpegError as error:
        raise BadFile("unreadable") from error
    raise BadFile("empty")


def _image(file: BinaryIO) -> np.ndarray:
    from PIL import Image, ImageOps

    head = file.read(HEAD_BYTES)
    file.seek(0)
    if starts_as_dicom(head):
        return read_dicom(file)
    try:
        with Image.open(file) as opened:
            image = ImageOps.exif_transpose(opened)
    except Image.DecompressionBombError as error:
        raise BadFile("unreadable") from error
    if image.mode.startswith("I"):
        return np.asarray(image).clip(0, 65535).astype(np.uint16)[None]
    if image.mode == "F":
        raise BadFile("unreadable")  # floating-point pixels have no known range
    return np.array(image)[None] if image.mode == "L" else np.array(image.convert("RGB")).transpose(2, 0, 1)
