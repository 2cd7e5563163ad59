"""MNIST (LeCun, Cortes and Burges) with one rare digit, or with a long tail."""

import gzip
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from filelock import FileLock
from torch import Tensor
from torchvision.datasets import MNIST
from torchvision.datasets.mnist import read_image_file, read_label_file

from bclightning.data.loaded import Context, Loaded, existing_path
from bclightning.data.tables import read_labels
from bclightning.errors import InputError, warn_of_unused

_FILES = ("train-images-idx3-ubyte", "train-labels-idx1-ubyte")


def read_mnist(root: str | Path | None, download_dir: Path) -> tuple[Tensor, Tensor]:
    """The 60,000 training images (uint8, 28x28) and digits, from IDX files below `root`, or else downloaded."""
    if root is None:
        download_dir.mkdir(parents=True, exist_ok=True)
        try:
            with FileLock(download_dir / "MNIST.lock"):  # torchvision takes another job's half-written files for whole
                data = MNIST(download_dir, download=True)
        except RuntimeError as error:
            raise InputError("MNIST could not be downloaded. Set data.root to a folder with its IDX files.") from error
        return data.data, data.targets
    folder = existing_path(root, "data.root", "the folder with MNIST's IDX files")
    with tempfile.TemporaryDirectory() as scratch:
        try:
            images, labels = (_unzipped(folder, name, Path(scratch)) for name in _FILES)
            return read_image_file(images), read_label_file(labels)
        except (AssertionError, EOFError, RuntimeError, TypeError, gzip.BadGzipFile) as error:
            raise InputError(f"The IDX files in {folder} are damaged. Download them again.") from error


def _unzipped(folder: Path, name: str, scratch: Path) -> str:
    for place in (folder, folder / "raw", folder / "MNIST" / "raw"):
        if (place / name).is_file():
            return str(place / name)
        if (place / f"{name}.gz").is_file():
            (scratch / name).write_bytes(gzip.decompress((place / f"{name}.gz").read_bytes()))
            return str(scratch / name)
    raise InputError(f"{folder} holds no {name}(.gz), nor does MNIST/raw in it. Correct data.root.")


def load_mnist(
    context: Context, root: str | None, digits: Sequence[int], minority: int | None, tail: float = 1.0
) -> Loaded:
    """`minority` against the other `digits`; with none, each digit is a class.

    With `tail` below 1, the digits keep a share of their images that falls geometrically from 1 to `tail`.
    """
    if len(set(digits)) < 2 or not set(digits) <= set(range(10)) or minority not in (None, *digits):
        raise InputError(f"data.digits is {digits} and data.minority {minority}. Give two digits or more, with it.")
    if not 0 < tail <= 1:
        raise InputError(f"data.tail is {tail}. Set it above 0 and at most 1.")
    warn_of_unused(context.read.given_keys, "MNIST is no table")
    images, targets = read_mnist(root, context.cache_dir)
    members = [np.flatnonzero(targets.numpy() == digit) for digit in digits]
    shares = np.geomspace(1, tail, len(digits))
    kept = np.sort(np.concatenate([rows[: round(len(rows) * s)] for rows, s in zip(members, shares, strict=True)]))
    values = targets.numpy()[kept]
    names = values if minority is None else np.where(values == minority, f"digit {minority}", "other")
    labels = read_labels(pd.Series(names, name="digit"))
    return Loaded("mnist", "images", images[kept, None], labels.codes, labels.names, identifiers=list(map(str, kept)))
