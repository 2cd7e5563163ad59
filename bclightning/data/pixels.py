"""One image or video file to pixels, and many of them to one cached tensor."""

import io
import os
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bclightning.data.loaded import Context
from bclightning.errors import DataWarning, InputError, listing
from bclightning.generators.base import Tensors

IMAGE_SUFFIXES = (".bmp", ".gif", ".jfif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp")
SUFFIXES = {"images": IMAGE_SUFFIXES, "videos": (".avi",)}
FAULTS = ("missing", "empty", "cut short", "unreadable")


class BadFile(Exception):
    """Its argument is one of `FAULTS`."""


def read_pixels(source: Path | bytes, kind: str, size: int) -> Tensor:
    """An image, or a video's first frame in grey, as (1 or 3, size, size) values from 0 to 255."""
    if isinstance(source, Path) and not source.is_file():
        raise BadFile("missing")
    length = source.stat().st_size if isinstance(source, Path) else len(source)
    if not length:
        raise BadFile("empty")
    try:
        with source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file:
            pixels = torch.from_numpy(_first_frame(file, length) if kind == "videos" else _image(file))
    except (OSError, ValueError, SyntaxError, IndexError) as error:
        raise BadFile("unreadable") from error
    if pixels.shape[1:] != (size, size):
        scaled = functional.interpolate(pixels[None].float(), (size, size), mode="bilinear", antialias=True)[0]
        pixels = (scaled if pixels.is_floating_point() else scaled.round()).to(pixels.dtype)
    return pixels


def with_channels(pixels: Tensor, channels: int) -> Tensor:
    if len(pixels) <= channels:
        return pixels.expand(channels, -1, -1)
    return (pixels * torch.tensor([0.299, 0.587, 0.114])[:, None, None]).sum(0, keepdim=True)


def read_all(context: Context, files: Sequence[Path], kind: str, size: int, skip_option: str | None) -> Tensors:
    """`pixels` of the good files and their positions `kept`. Bad files are an error that names `skip_option`, if given.

    The cache key holds each file's size and times of change, which no rewrite leaves as they were.
    """
    if not (isinstance(size, int) and 8 <= size <= 2048):
        raise InputError(f"data.size is {size!r}. Set it to a number of pixels from 8 to 2048.")

    def build() -> Tensors:
        with context.progress(f"Reading {kind}", len(files)) as report:
            return _decode(files, kind, size, report)

    entry = context.remember([kind, size, [_stamp(file) for file in files]], build)
    faults = entry["faults"].tolist()
    if bad := sum(fault >= 0 for fault in faults):
        lines = [f"{bad:,} of {len(files):,} {kind} cannot be used."]
        for number, name in enumerate(FAULTS):
            names = [_short(file) for file, fault in zip(files, faults, strict=True) if fault == number]
            lines += [f"  {name} ({len(names):,}): {listing(names, 50)}"] if names else []
        if skip_option or bad == len(files):
            remedy = f", or set {skip_option}=true to train without them" if bad < len(files) else ""
            raise InputError("\n".join([*lines, f"Restore them{remedy}."]))
        context.say("\n".join([*lines, "They are skipped."]))
    return {"pixels": entry["pixels"], "kept": (entry["faults"] < 0).nonzero()[:, 0]}


def files_below(folder: Path, kind: str) -> list[Path]:
    """Files of a kind at any depth, in linked folders too, in sorted order and without hidden ones."""
    files = []
    for place, folders, names in os.walk(folder, onerror=_raise, followlinks=True):
        above = {path.resolve() for path in (Path(place), *Path(place).parents)}  # a link to these would loop
        folders[:] = [name for name in folders if name[0] != "." and Path(place, name).resolve() not in above]
        files += [Path(place, name) for name in names if name[0] != "."]
    if others := Counter(file.suffix.lower() for file in files if file.suffix.lower() not in SUFFIXES[kind]):
        counts = listing(f"{suffix or 'no suffix'} ({count:,})" for suffix, count in others.most_common())
        warnings.warn(f"Files in {folder} that are not read as {kind}: {counts}.", DataWarning, stacklevel=2)
    return sorted(file for file in files if file.suffix.lower() in SUFFIXES[kind])


def _raise(error: OSError) -> None:
    raise error


def _decode(files: Sequence[Path], kind: str, size: int, report: Callable[[int], None]) -> Tensors:
    images, faults = [], torch.full((len(files),), -1)
    for number, file in enumerate(files):
        try:
            images.append(read_pixels(file, kind, size))
        except BadFile as fault:
            faults[number] = FAULTS.index(fault.args[0])
        report(number + 1)
    channels = max(map(len, images), default=1)
    pixels = torch.stack([with_channels(image, channels) for image in images]) if images else torch.zeros(0)
    return {"pixels": pixels, "faults": faults}


def _stamp(file: Path) -> list[str | int]:
    try:
        status = file.stat()
    except (OSError, ValueError):
        return [str(file)]
    return [str(file.absolute()), status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def _short(file: Path) -> str:
    return f"{file.parent.name}/{file.name}"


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

    try:
        with Image.open(file) as opened:
            image = ImageOps.exif_transpose(opened)
    except Image.DecompressionBombError as error:
        raise BadFile("unreadable") from error
    if image.mode.startswith("I"):
        # Not rounded to 8 bits: many scanners use only the lowest 12 of 16.
        return (np.asarray(image).clip(0, 65535) / 257).astype(np.float16)[None]
    if image.mode == "F":
        raise BadFile("unreadable")  # floating-point pixels have no known range
    pixels = np.array(image.convert("RGB")).transpose(2, 0, 1)
    return pixels[:1].copy() if (pixels == pixels[0]).all() else pixels
