"""A drawn stand-in for EchoNet, in its real layout, so that the pipeline runs without the agreement.

In the still phantom, the first frame shows the ejection fraction by the ventricle's size. In the beating one, only the
motion does.
"""

import shutil
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np
import pandas as pd
from filelock import FileLock
from scipy import ndimage, stats

from bclightning.data.loaded import Context
from bclightning.errors import InputError

SIZE = 112
FPS = 50
FRAMES = {"still": 2, "beating": 80}
MINORITY_SHARE = 0.126
_OTHER_CHAMBERS = ((52, -20, 15, 7), (85, 9, 10, 10), (83, -16, 10, 8))
"""Each one's centre and half axes, down and across."""


def phantom_root(context: Context, videos: int, kind: str = "still") -> Path:
    """The phantom in the cache, drawn first if it is not whole."""
    if not (isinstance(videos, int) and videos >= 40):
        raise InputError(f"data.phantom_videos is {videos!r}. Set it to 40 or more.")
    if kind not in FRAMES:
        raise InputError(f"data.phantom is {kind!r}. Set it to still or beating.")
    root = context.cache_dir / (f"phantom-{videos}" if kind == "still" else f"phantom-{kind}-{videos}")
    root.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{root}.lock"):
        seal = root / "PHANTOM"
        if not seal.exists() or seal.read_bytes() != _seal(root):
            shutil.rmtree(root, ignore_errors=True)
            draw_phantom(context, root, videos, kind)
            seal.write_bytes(_seal(root))
    return root


def draw_phantom(context: Context, root: Path, videos: int, kind: str = "still") -> None:
    rng = np.random.default_rng(0)
    low = round(MINORITY_SHARE * videos)
    reduced = stats.truncnorm.rvs(-2.5, 1.2, loc=30, scale=8, size=low, random_state=rng)
    other = stats.truncnorm.rvs(-2.6, 3, loc=59, scale=7, size=videos - low, random_state=rng)
    ef = rng.permutation(np.concatenate([reduced, other]))
    if kind == "still":
        # A weak ventricle is a large one, but only on average.
        edv = 90 * np.exp((57 - ef) / 55 + rng.normal(0, 0.17, videos))
    else:
        # The size in the middle of a beat says nothing about the ejection fraction.
        edv = 85 * np.exp(rng.uniform(-0.45, 0.45, videos)) / np.sqrt(1 - ef / 100)
    names = [f"0X{number:016X}" for number in rng.integers(2**63, size=videos)]
    (root / "Videos").mkdir(parents=True)
    with context.progress("Drawing the phantom", videos) as report:
        for number, name in enumerate(names):
            path = root / "Videos" / f"{name}.avi"
            if kind == "still":
                write_video(path, _full_and_emptied(edv[number], ef[number], rng))
            else:
                write_video(path, _one_beat(edv[number], ef[number], rng), FRAMES[kind], quantiser=8)
            report(number + 1)
    columns = {"FileName": names, "EF": ef, "ESV": edv * (1 - ef / 100), "EDV": edv}
    video = {"FrameHeight": SIZE, "FrameWidth": SIZE, "FPS": FPS, "NumberOfFrames": FRAMES[kind]}
    split = rng.choice(["TRAIN", "VAL", "TEST"], videos, p=[0.74, 0.13, 0.13])
    pd.DataFrame(columns | video | {"Split": split}).to_csv(root / "FileList.csv", index=False)


def write_video(path: Path, frames: Sequence[np.ndarray], length: int | None = None, quantiser: int = 2) -> None:
    """Grey uint8 frames as an MJPG AVI file, like EchoNet's. They are encoded once, and looped up to `length`."""
    with av.open(str(path), "w", format="avi") as container:
        stream = container.add_stream("mjpeg", rate=FPS, options={"qmin": str(quantiser), "qmax": str(quantiser)})
        stream.pix_fmt = "yuvj420p"
        stream.height, stream.width = frames[0].shape
        pictures = [av.VideoFrame.from_ndarray(np.dstack([frame] * 3), format="rgb24") for frame in frames]
        encoded = [bytes(packet) for picture in (*pictures, None) for packet in stream.encode(picture)]
        for number in range(length or len(encoded)):
            packet = av.Packet(encoded[number % len(encoded)])
            packet.stream = stream
            packet.time_base = Fraction(1, FPS)
            packet.pts = packet.dts = number
            packet.is_keyframe = True
            container.mux(packet)


class _Probe(NamedTuple):
    """One examination's view, as maps over the image: the heart's own coordinates, and what multiplies its echo."""

    y: np.ndarray
    x: np.ndarray
    speckle: np.ndarray
    gain: np.ndarray

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> "_Probe":
        down, across = np.mgrid[:SIZE, :SIZE] - np.array([4, SIZE / 2])[:, None, None]
        depth = np.hypot(down, across)
        sector = (np.abs(np.arctan2(across, down)) < 0.72) * (depth < 104)
        gain = sector * np.exp(-depth / 260) * rng.uniform(0.8, 1.2)
        tilt = rng.normal(0, 0.1)
        top, side = rng.normal(0, 2.5, 2)
        y = (down - top) * np.cos(tilt) + (across - side) * np.sin(tilt)
        x = (across - side) * np.cos(tilt) - (down - top) * np.sin(tilt)
        speckle = np.hypot(*ndimage.gaussian_filter(rng.normal(0, 2, (2, SIZE, SIZE)), (0, 0.5, 0.9)))
        return cls(y, x, speckle, gain)

    def frames(self, volumes: np.ndarray) -> list[np.ndarray]:
        """Four chambers in a speckled sector, for each volume of the left ventricle."""
        others = np.min([self._radius(*chamber) for chamber in _OTHER_CHAMBERS], axis=0)
        frames = []
        for scale in np.sqrt(volumes / 90):
            radius = np.minimum(others, self._radius(46, 8, 21 * scale**0.5, 11 * scale))
            tissue = np.where(radius < 1, 10, 50 + 110 * np.exp(-(((radius - 1.2) / 0.25) ** 2)))
            echo = ndimage.gaussian_filter(tissue, 1) * self.speckle * self.gain
            frames.append(echo.clip(0, 255).astype(np.uint8))
        return frames

    def _radius(self, y: float, x: float, high: float, wide: float) -> np.ndarray:
        return np.hypot((self.y - y) / high, (self.x - x) / wide)


def _full_and_emptied(edv: float, ef: float, rng: np.random.Generator) -> list[np.ndarray]:
    return _Probe.drawn(rng).frames(np.linspace(edv, edv * (1 - ef / 100), FRAMES["still"]))


def _one_beat(edv: float, ef: float, rng: np.random.Generator) -> list[np.ndarray]:
    """16 to 24 frames, from a random phase. The ventricle fills as it emptied, so half of them are drawn."""
    half = int(rng.integers(8, 13))
    emptied = (1 - np.cos(np.linspace(0, np.pi, half + 1))) / 2
    frames = _Probe.drawn(rng).frames(edv * (1 - ef / 100) ** emptied)
    beat = frames + frames[-2:0:-1]
    phase = rng.integers(len(beat))
    return beat[phase:] + beat[:phase]


def _seal(root: Path) -> bytes:
    files = [*root.glob("FileList.csv"), *root.glob("Videos/*")]
    return f"Drawn by bclightning: {len(files)} files, {sum(f.stat().st_size for f in files)} bytes\n".encode()
