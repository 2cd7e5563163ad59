"""The user's own `torch.utils.data.Dataset`, as a loader would give it."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import IterableDataset, Subset

from bclightning.data.image_files import CLIPS, digest_of, wanted_reader
from bclightning.data.loaded import Context, ImageFiles, Loaded
from bclightning.data.pictures import picture_values
from bclightning.data.reader import SIZE
from bclightning.data.roles import take_roles
from bclightning.data.tables import Labels, read_labels
from bclightning.errors import DataWarning, InputError, listing, warn_of_unused
from bclightning.rows import MAX_CLASSES
from bclightning.seeding import seeded

_PIXEL_KEYS = ("image", "img", "video", "pixel_values", "x")
_ROLE_KEYS = {"target": ("label", "labels", "target", "y"), "group": ("groups", "group"), "split": ("split", "splits")}


@dataclass(frozen=True)
class DatasetPixels(Sequence[Tensor]):
    """The pixels of a `Dataset`'s items, from 0 to 255, each fetched when it is asked for.

    Args:
        dataset: A map-style data set.
        is_video: Whether items have frames.
        white: The value of white in items that are not uint8.
    """

    dataset: Any
    is_video: bool
    white: float = 255.0

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, row: Any) -> Any:
        pixels = _pixels(self.dataset[int(row)], self.is_video)
        return pixels if pixels.dtype == torch.uint8 else pixels * (255 / self.white)


def load_dataset(
    context: Context,
    dataset: Any,
    target: str | None = None,
    group: str | None = None,
    split: str | None = None,
    size: int = SIZE,
    frames: int | None = None,
    stride: int = 1,
    clips: int = CLIPS,
) -> Loaded:
    """Every item is fetched once, for its label and its digest.

    Args:
        context: The job's.
        dataset: A map-style data set whose items are (pixels, label) or dictionaries. The pixels are a PIL image, an
            array or a tensor. Its attribute `classes`, if any, names the labels 0, 1, ...
        target: The key of the label in a dictionary.
        group: The key of the group, or an attribute with one for each item. By default `group` or `groups`, if any.
        split: Likewise for the part of the split. By default `split` or `splits`.
        size: As for `data=images`, like `frames`, `stride` and `clips`.
    """
    name = type(dataset).__name__
    if isinstance(dataset, IterableDataset) or not (hasattr(dataset, "__getitem__") and hasattr(dataset, "__len__")):
        raise InputError(f"data._target_ gives a {name}. Give a Dataset with __len__ and __getitem__.")
    if not len(dataset):
        raise InputError(f"The {name} has no items. Check its arguments under data.")
    warn_of_unused(context.read.given_keys, f"The {name} reads its own data")
    reader = wanted_reader(context, "images", size, frames, stride, clips)
    is_video = frames is not None
    found = _survey(context, dataset, is_video, {"target": target, "group": group, "split": split})
    sources = DatasetPixels(dataset, is_video, _white(name, found["low"].min(), found["high"].max()))
    if not torch.equal(sources[0], sources[0]):
        message = (
            f"{name} transforms its items at random, held-out ones too. Leave that to augment= of +experiment=finetune."
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    reader = replace(reader, channels=int(found["channels"].max()))
    roles = take_roles(found, "target", **{role: role for role in ("split", "group") if role in found})
    labels = _labels(found["target"], dataset)
    rows: ImageFiles | Tensor = ImageFiles(sources, torch.tensor(found["digest"].to_numpy()))
    if not context.stream:
        rows = torch.stack([reader.draw(sources[row]) for row in range(len(sources))])
    identifiers = [str(row) for row in range(len(sources))]
    return Loaded(
        name, reader.kind, rows, labels.codes, labels.names, identifiers=identifiers, reader=reader, **roles.of_rows
    )


def _survey(context: Context, dataset: Any, is_video: bool, keys: Mapping[str, str | None]) -> pd.DataFrame:
    """A row for each item, with a column for each role that the data set has."""
    getters = {role: _getter(dataset, role, key) for role, key in keys.items()}
    rows = []
    # Seeded, so that a job with a random transform is known again.
    with context.progress("Checking the data set", len(dataset)) as report, seeded(0):
        for row in range(len(dataset)):
            item = dataset[row]
            pixels = _pixels(item, is_video)
            if not pixels.isfinite().all():
                raise InputError(f"Item {row} of the Dataset has values that are not finite. Fill them in.")
            low, high = (np.nan, np.nan) if pixels.dtype == torch.uint8 else map(float, pixels.aminmax())
            facts = {"digest": digest_of(pixels.numpy()), "channels": pixels.shape[-3], "low": low, "high": high}
            rows.append(facts | {role: _single(get(item, row), role) for role, get in getters.items() if get})
            report(row + 1)
    return pd.DataFrame(rows)


def _getter(dataset: Any, role: str, key: str | None) -> Any:
    """A function from an item and its position to its label, group or part; None if the data set has none."""
    first = dataset[0]
    names = _ROLE_KEYS[role] if key is None else [key]
    for name in names:
        if isinstance(first, Mapping) and name in first:
            return lambda item, row, name=name: item[name]
        if (role != "target" or key is not None) and (values := _per_item(dataset, name)) is not None:
            return lambda item, row, values=values: values[row]
    if key is not None:
        raise InputError(f"data.{role} is {key!r}. Name a key of the items, or an attribute with a value for each.")
    if role != "target":
        return None
    if isinstance(first, tuple | list) and len(first) > 1:
        return lambda item, row: item[1]
    raise InputError("The Dataset's items have no label. Return (pixels, label), or name its key by data.target.")


def _per_item(dataset: Any, name: str) -> list[Any] | None:
    values = getattr(dataset, name, None)
    if values is None and isinstance(dataset, Subset):
        whole = _per_item(dataset.dataset, name)
        return None if whole is None else [whole[row] for row in dataset.indices]
    if not isinstance(values, list | tuple | np.ndarray | Tensor | pd.Series):
        return None
    if len(values) != len(dataset):
        raise InputError(f"The Dataset has {len(dataset):,} items, but {len(values):,} in `{name}`. They must match.")
    return list(values)


def _single(value: Any, role: str) -> Any:
    if np.size(value := value.numpy() if isinstance(value, Tensor) else value) != 1:
        raise InputError(f"An item's {role} has the shape {np.shape(value)}. Give one value for each item.")
    return np.asarray(value).item()


def _pixels(item: Any, is_video: bool) -> Tensor:
    """(channels, height, width), after (frames,) for a video: uint8, or float32 on the data set's own scale."""
    if isinstance(item, Mapping):
        if not (keys := [key for key in _PIXEL_KEYS if key in item]):
            raise InputError(f"The Dataset's items have the keys {listing(item)}. Put the pixels under 'image'.")
        values = item[keys[0]]
    else:
        values = item[0] if isinstance(item, tuple | list) else item
    if isinstance(values, Image.Image):
        values = picture_values(values).transpose(2, 0, 1)
    if not isinstance(values, np.ndarray | Tensor):
        raise InputError(f"The Dataset gives a {type(values).__name__}. Give a PIL image, an array or a tensor.")
    pixels = torch.from_numpy(values.copy()) if isinstance(values, np.ndarray) else values.detach().as_subclass(Tensor)
    if pixels.ndim - is_video not in (2, 3):
        raise InputError(
            f"An item of the Dataset has the shape {tuple(pixels.shape)}. Give (channels, height, width), or with "
            "data.frames (frames, channels, height, width)."
        )
    if pixels.ndim - is_video == 2:
        pixels = pixels.unsqueeze(-3)
    elif pixels.shape[-3] not in (1, 3) and pixels.shape[-1] <= 4 < pixels.shape[-3]:
        pixels = pixels.movedim(-1, -3)
    elif is_video and pixels.shape[1] not in (1, 3) and pixels.shape[0] in (1, 3):
        pixels = pixels.transpose(0, 1)
    return pixels if pixels.dtype == torch.uint8 else pixels.float()


def _white(name: str, low: float, high: float) -> float:
    """1 for values as `ToTensor` gives them, and else the top of the bits in use."""
    if np.isnan(high):
        return 255.0
    if low < -0.01 or 1.01 < high < 16:
        message = (
            f"The values of {name} run from {low:.3g} to {high:.3g}, as if they were normalised. The backbone "
            "normalises them again, and `predict` reads files from 0 to 255. Give uint8, or values from 0 to 1."
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    return 1.0 if high < 16 else 2.0 ** max(8, int(high).bit_length()) - 1


def _labels(values: pd.Series, dataset: Any) -> Labels:
    labels = read_labels(values.rename("label"), exact=True, most=MAX_CLASSES)
    while isinstance(dataset, Subset):
        dataset = dataset.dataset
    names = getattr(dataset, "classes", None)
    if isinstance(names, list | tuple | np.ndarray) and all(code in range(len(names)) for code in labels.names):
        return Labels(labels.codes, [np.asarray(names[int(code)]).item() for code in labels.names])
    return labels
