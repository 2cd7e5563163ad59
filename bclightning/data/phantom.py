"""A drawn stand-in for EchoNet, in its real layout, so that the pipeline runs without the agreement."""

import shutil
from collections.abc import Iterable
from pathlib import Path

import av
import numpy as np
import pandas as pd
from filelock import FileLock
from scipy import ndimage, stats

from bclightning.data.loaded import Context
from bclightning.errors import InputError

SIZE, FRAMES, FPS = 112, 2, 50
MINORITY_SHARE = 0.126


def phantom_root(context: Context, videos: int) -> Path:
    """The phantom in the cache, drawn first if it is not whole."""
    if not (isinstance(videos, int) and videos >= 40):
        raise InputError(f"data.phantom_videos is {videos!r}. Set it to 40 or more.")
    root = context.cache_dir / f"phantom-{videos}"
    root.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{root}.lock"):
        seal = root / "PHANTOM"
        if not seal.exists() or seal.read_bytes() != _seal(root):
            shutil.rmtree(root, ignore_errors=True)
            draw_phantom(context, root, videos)
            seal.write_bytes(_seal(root))
    return root


def draw_phantom(context: Context, root: Path, videos: int) -> None:
    rng = np.random.default_rng(0)
    low = round(MINORITY_SHARE * videos)
    reduced = stats.truncnorm.rvs(-2.5, 1.2, loc=30, scale=8, size=low, random_state=rng)
    other = stats.truncnorm.rvs(-2.6, 3, loc=59, scale=7, size=videos - low, random_state=rng)
    ef = rng.permutation(np.concatenate([reduced, other]))
    # A weak ventricle is a large one, but only on average.
    edv = 90 * np.exp((57 - ef) / 55 + rng.normal(0, 0.17, videos))
    names = [f"0X{number:016X}" for number in rng.integers(2**63, size=videos)]
    (root / "Videos").mkdir(parents=True)
    with context.progress("Drawing the phantom", videos) as report:
        for number, name in enumerate(names):
            write_video(root / "Videos" / f"{name}.avi", _beat(edv[number], ef[number], rng))
            report(number + 1)
    columns = {"FileName": names, "EF": ef, "ESV": edv * (1 - ef / 100), "EDV": edv}
    video = {"FrameHeight": SIZE, "FrameWidth": SIZE, "FPS": FPS, "NumberOfFrames": FRAMES}
    split = rng.choice(["TRAIN", "VAL", "TEST"], videos, p=[0.74, 0.13, 0.13])
    pd.DataFrame(columns | video | {"Split": split}).to_csv(root / "FileList.csv", index=False)


def write_video(path: Path, frames: Iterable[np.ndarray]) -> None:
    """Grey uint8 frames as an MJPG AVI file, like EchoNet's."""
    with av.open(str(path), "w", format="avi") as container:
        stream = container.add_stream("mjpeg", rate=FPS, options={"qmin": "2", "qmax": "2"})
        stream.pix_fmt = "yuvj420p"
        for number, frame in enumerate(frames):
            if number == 0:
                stream.height, stream.width = frame.shape
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.dstack([frame] * 3), format="rgb24")))
        container.mux(stream.encode())


def _beat(edv: float, ef: float, rng: np.random.Generator) -> list[np.ndarray]:
    """Four chambers in a speckled sector, from full to emptied."""
    down, across = np.mgrid[:SIZE, :SIZE] - np.array([4, SIZE / 2])[:, None, None]
    depth = np.hypot(down, across)
    gain = (np.abs(np.arctan2(across, down)) < 0.72) * (depth < 104) * np.exp(-depth / 260) * rng.uniform(0.8, 1.2)
    tilt, (top, side) = rng.normal(0, 0.1), rng.normal(0, 2.5, 2)
    y = (down - top) * np.cos(tilt) + (across - side) * np.sin(tilt)
    x = (across - side) * np.cos(tilt) - (down - top) * np.sin(tilt)
    speckle = np.hypot(*ndimage.gaussian_filter(rng.normal(0, 2, (2, SIZE, SIZE)), (0, 0.5, 0.9)))
    frames = []
    for volume in np.linspace(edv, edv * (1 - ef / 100), FRAMES):
        scale = np.sqrt(volume / 90)
        chambers = [(46, 8, 21 * scale**0.5, 11 * scale), (52, -20, 15, 7), (85, 9, 10, 10), (83, -16, 10, 8)]
        radius = np.min([np.hypot((y - cy) / high, (x - cx) / wide) for cy, cx, high, wide in chambers], axis=0)
        tissue = np.where(radius < 1, 10, 50 + 110 * np.exp(-(((radius - 1.2) / 0.25) ** 2)))
        frames.append((ndimage.gaussian_filter(tissue, 1) * speckle * gain).clip(0, 255).astype(np.uint8))
    return frames


def _seal(root: Path) -> bytes:
    files = [*root.glob("FileList.csv"), *root.glob("Videos/*")]
    return f"Drawn by bclightning: {len(files)} files, {sum(f.stat().st_size for f in files)} bytes\n".encode()
