"""Users' rows and labels, whatever holds them, read by position and without a copy."""

import copy
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset

from bclightning.errors import InputError, listing

CHUNK_VALUES = 1 << 21
MAX_CLASSES = 1000


class Labelled(NamedTuple):
    """Features, logits or losses of some rows, with those rows' labels and, if they differ, their weights."""

    values: Tensor
    labels: Tensor
    weights: Tensor | None = None

    def select(self, positions: Tensor) -> "Labelled":
        weights = None if self.weights is None else self.weights[positions]
        return Labelled(self.values.index_select(0, positions), self.labels[positions], weights)


class Rows:
    """A selection of rows from a tensor, an array (memory-mapped too), a DataFrame or a map-style Dataset.

    Rows keep their stored type until they are taken, so uint8 images stay small.
    """

    def __init__(self, source: Any, dtype: torch.dtype = torch.float32) -> None:
        self.source = _readable(source)
        self.dtype = dtype
        self.device = self.source.device if isinstance(self.source, Tensor) else torch.device("cpu")
        self.positions: Tensor | None = None

    def __len__(self) -> int:
        return len(self.source if self.positions is None else self.positions)

    @property
    def index_device(self) -> torch.device:
        """Where positions should be kept: beside the stored rows."""
        return self.source.device if isinstance(self.source, Tensor) else torch.device("cpu")

    @property
    def whole(self) -> bool:
        """Whether the rows are stored as integers that could be ids. Bytes are taken for pixels."""
        first = self.source[0]
        first = torch.tensor(first) if isinstance(first, np.ndarray | np.generic) else first
        stored = torch.as_tensor(first[0] if isinstance(first, tuple | list) else first).dtype
        return stored in (torch.int16, torch.int32, torch.int64)

    def select(self, positions: Any) -> Self:
        chosen = copy.copy(self)
        chosen.positions = self._in_source(torch.as_tensor(positions))
        return chosen

    def to(self, device: torch.device) -> Self:
        """Deliver rows on `device`. Rows held in memory move there; files and Datasets stay where they are."""
        moved = copy.copy(self)
        moved.device = device
        if isinstance(self.source, Tensor) and self.source.device != device:
            stored = self.source if self.positions is None else self.source[self.positions]
            moved.source = _narrowed(stored, self.dtype).to(device)
            moved.positions = None
        return moved

    def take(self, positions: Tensor) -> Tensor:
        positions = self._in_source(positions)
        if isinstance(self.source, Tensor):
            taken = torch.index_select(self.source, 0, positions, out=empty_rows(len(positions), self.source))
        elif isinstance(self.source, np.ndarray):
            taken = torch.from_numpy(np.asarray(self.source[positions.numpy()]))
        else:
            items = [self.source[position] for position in positions.tolist() or [0]]
            inputs = [torch.as_tensor(item[0] if isinstance(item, tuple | list) else item) for item in items]
            taken = torch.stack(inputs)[: len(positions)]
        return _narrowed(taken, self.dtype).to(self.device, self.dtype)

    def chunks(self, most_rows: int | None = None) -> Iterator[Tensor]:
        """All rows in order, a few megabytes at a time."""
        size = most_rows or max(1, CHUNK_VALUES // max(1, self.take(torch.arange(1)).numel()))
        for positions in torch.arange(len(self), device=self.index_device).split(size):
            yield self.take(positions)

    def check_finite(self) -> None:
        """Refuse NaN and infinity. A Dataset is not read for this."""
        if not isinstance(self.source, Tensor | np.ndarray):
            return
        bad = sum((~chunk.isfinite()).sum(0).flatten() for chunk in self.chunks() if not chunk.sum().isfinite())
        if isinstance(bad, Tensor) and bad.any():
            raise InputError(
                f"X has {int(bad.sum()):,} missing or infinite values, in the columns at positions "
                f"{listing(bad.nonzero().flatten().tolist())}. Impute them or drop their rows."
            )

    def _in_source(self, positions: Tensor) -> Tensor:
        positions = positions.to(self.index_device)
        return positions if self.positions is None else self.positions[positions]


def _narrowed(rows: Tensor, dtype: torch.dtype) -> Tensor:
    """Some devices have no float64, so that is cast before it moves."""
    return rows.to(dtype) if rows.dtype == torch.float64 else rows


def empty_rows(count: int, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Unset rows shaped like those of `like`. NumPy asks for huge pages, which fill several times faster."""
    shape = (count, *like.shape[1:])
    dtype = dtype or like.dtype
    if not like.is_cpu or math.prod(shape) < CHUNK_VALUES // 2:
        return like.new_empty(shape, dtype=dtype)
    return torch.from_numpy(np.empty(math.prod(shape) * dtype.itemsize, np.uint8)).view(dtype).view(shape)


def joined(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat(list(parts), out=empty_rows(sum(len(part) for part in parts), parts[0]))


def _readable(source: Any) -> Any:
    if sparse.issparse(source) or (isinstance(source, Tensor) and source.layout != torch.strided):
        raise InputError(f"X is sparse, with shape {tuple(source.shape)}, and synthetic rows are dense. Make it dense.")
    if isinstance(source, IterableDataset):
        raise InputError("An IterableDataset cannot be split by class. Pass a map-style Dataset or an array.")
    if isinstance(source, Dataset | np.memmap):
        return source
    if isinstance(source, pd.DataFrame):
        source = frame_values(source)
    rows = as_tensor(source)
    return rows[:, None] if rows.ndim == 1 else rows


def frame_values(frame: pd.DataFrame) -> np.ndarray:
    """As float32, or as integers if every column holds those."""
    if text := [name for name, kind in frame.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)]:
        raise InputError(f"The columns {listing(text)} are not numbers. One-hot encode them or drop them.")
    if all(isinstance(kind, np.dtype) and kind.kind == "i" for kind in frame.dtypes):
        return frame.to_numpy()
    return frame.to_numpy(np.float32, na_value=np.nan)


def as_tensor(values: Any) -> Tensor:
    """A tensor on the memory of `values` where that is possible. It is only ever read."""
    if isinstance(values, Tensor):
        return values.detach()
    array = np.ascontiguousarray(values)
    if array.dtype.kind not in "biuf":
        raise InputError(f"Rows must be numbers, but they have type {array.dtype}. Encode them first.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def encode_labels(
    y: Any, classes: np.ndarray | None = None, most_classes: int | None = MAX_CLASSES
) -> tuple[Tensor, np.ndarray]:
    """Each label's position among `classes`, which default to the sorted distinct labels, or a Categorical's own.

    Labels with more than `most_classes` distinct values are taken for a continuous target, and refused.
    """
    if classes is None and isinstance(y, pd.Categorical):
        y = y.remove_unused_categories()
        classes = y.categories.to_numpy() if len(y.categories) > 1 else None
    values = np.asarray(y.cpu() if isinstance(y, Tensor) else y)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise InputError(f"y has shape {values.shape}. Pass one label for each row.")
    if missing := int(pd.isna(values).sum()):
        raise InputError(f"{missing:,} of {len(values):,} labels are missing. Drop those rows or label them.")
    codes, found = pd.factorize(values, sort=True)
    if classes is not None:
        positions = pd.Index(classes).get_indexer(found)
        if (positions < 0).any():
            raise InputError(f"The labels {listing(found[positions < 0])} have no training rows. Drop or add rows.")
        return torch.from_numpy(positions[codes]), classes
    too_many = most_classes is not None and len(found) > most_classes
    if too_many or (values.dtype.kind == "f" and (found % 1).any()):
        raise InputError(f"y has {len(found):,} distinct values and looks continuous. Cut it into classes first.")
    if len(found) < 2:
        raise InputError(f"y has one class at most ({listing(found)}, {len(values):,} rows). Give two or more.")
    return torch.from_numpy(codes), found
