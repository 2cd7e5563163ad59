"""How a file becomes a model's input. Training, `predict` and serving all read through this."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from bclightning.data.brightness import Brightness
from bclightning.data.pixels import as_pixels, decode, open_video, resized, with_channels

PixelSource = Path | bytes | Tensor
"""A file, its content, or values from 0 to 255: (channels, height, width), after (frames,) for a video."""
SIZE = 112
"""The default of `data.size`, and the side of a clip's frames, as video networks are pretrained at."""


@dataclass(frozen=True)
class PixelReader:
    """Reads images or clips in one shape, with values from 0 to 255: uint8 where the file has 8 bits, else float32.

    All fields are plain values, which a saved model stores. A file that cannot be read raises `BadFile`.

    Args:
        kind: "images" or "videos".
        channels: 1 for grey, 3 for colour.
        size: The side of the square to which each image or frame is stretched.
        bits: See `Brightness`.
        frames: The frames in a clip. With None, a video gives its first frame, in grey, as an image.
        stride: A clip takes every `stride`-th frame.
        clips: The most clips of one video that are scored.
        value_range: See `Brightness`.
        peaks: See `Brightness`.
    """

    kind: str
    channels: int
    size: int
    bits: int = 16
    frames: int | None = None
    stride: int = 1
    clips: int = 1
    value_range: Sequence[float] | None = None
    peaks: Sequence[float] | None = None

    def draw(self, source: PixelSource, random: bool = True) -> Tensor:
        """An image as (channels, size, size), or one clip as (frames, channels, size, size).

        The clip's start is drawn with torch's global generator. Without `random`, the middle clip is taken.
        """
        if self.frames is None:
            return self._image(source)
        return self._clips(source, lambda spare: [int(torch.randint(spare + 1, ())) if random else spare // 2])[0]

    def views(self, source: PixelSource) -> Tensor:
        """What scoring averages, along a first dimension: the image alone, or clips spread evenly over the video."""
        if self.frames is None:
            return self._image(source)[None]
        return self._clips(source, self._even_starts)

    @property
    def span(self) -> int:
        """The frames from a clip's first to its last."""
        return ((self.frames or 1) - 1) * self.stride + 1

    def _even_starts(self, spare: int) -> list[int]:
        """About as many clips as fit in the video, each in the middle of its share."""
        length = spare + self.span
        count = min(self.clips, round(length / self.span))
        middles = (np.arange(count) + 0.5) * length / count
        return np.floor(middles - self.span / 2).clip(0, spare).astype(int).tolist()

    def _image(self, source: PixelSource) -> Tensor:
        if isinstance(source, Tensor):
            return self._shaped(source)
        brightness = Brightness(self.bits, self.value_range, self.peaks)
        return self._shaped(as_pixels(decode(source, self.kind), self.size, brightness))

    def _clips(self, source: PixelSource, starts: Callable[[int], list[int]]) -> Tensor:
        """`starts` is given the last start that leaves room for a clip. A short video's last frame is repeated."""

        def cut(length: int, read: Callable[[list[int]], Iterable[Tensor]]) -> Tensor:
            clips = []
            for start in starts(max(0, length - self.span)):
                numbers = np.arange(start, start + self.span, self.stride).clip(max=length - 1)
                distinct, places = np.unique(numbers, return_inverse=True)
                frames = [self._shaped(frame) for frame in read(distinct.tolist())]
                clips.append(torch.stack([frames[place] for place in places]))
            return torch.stack(clips)

        if isinstance(source, Tensor):
            return cut(len(source), lambda numbers: source[numbers])
        with open_video(source) as video:
            return cut(len(video), lambda numbers: map(torch.from_numpy, video.read(numbers)))

    def _shaped(self, image: Tensor) -> Tensor:
        pixels = with_channels(resized(image, self.size), self.channels)
        return pixels.float() if pixels.is_floating_point() else pixels
