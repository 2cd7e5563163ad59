"""A partition's rows as the Datasets that a backbone is fine-tuned on. An item's last member is its label."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from bclightning.data.loaded import ImageFiles
from bclightning.data.pixels import BadFile
from bclightning.data.reader import PixelReader
from bclightning.errors import InputError
from bclightning.jobs.features import changed_file


@dataclass(frozen=True)
class PixelExamples(Dataset):
    """(pixels, label), decoded when an item is asked for, so in the DataLoader's workers.

    Args:
        sources, labels: Of all the data's rows.
        positions: The rows that this Dataset holds.
        training: Whether a video's clip is drawn at random, and is not the middle one.
        transform: Takes uint8 pixels, or floats from 0 to 1, as torchvision's transforms do.
    """

    sources: ImageFiles | Tensor
    labels: np.ndarray
    positions: np.ndarray
    reader: PixelReader
    training: bool = False
    transform: Callable[[Tensor], Tensor] | None = None

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        position = int(self.positions[index])
        source = self.sources[position]
        try:
            pixels = self.reader.draw(source, random=self.training)
        except BadFile as fault:
            raise changed_file(source, fault) from None
        return self._transformed(pixels), int(self.labels[position])

    def _transformed(self, pixels: Tensor) -> Tensor:
        if self.transform is None:
            return pixels
        changed = self.transform(pixels / 255 if pixels.is_floating_point() else pixels.clone())
        if not isinstance(changed, Tensor) or changed.shape != pixels.shape:
            made = tuple(changed.shape) if isinstance(changed, Tensor) else f"a {type(changed).__name__}"
            raise InputError(
                f"encoder.augment turns pixels of the shape {tuple(pixels.shape)} into {made}, but held-out rows are "
                "scored whole and in that shape. Give each crop the size ${encoder.size}."
            )
        return changed * 255 if changed.is_floating_point() else changed

    @staticmethod
    def collate(items: Sequence[tuple[Tensor, int]]) -> tuple[Tensor, Tensor]:
        """Unlike torch's default, this takes files of 8 bits and of more in one batch."""
        return torch.stack([pixels for pixels, _ in items]), torch.tensor([label for _, label in items])


@dataclass(frozen=True)
class TextExamples(Dataset):
    """(a table's other columns, a text for each text column, label).

    Args:
        columns, texts, labels: Of all the data's rows.
        positions: The rows that this Dataset holds.
    """

    columns: Tensor
    texts: Sequence[Sequence[str]]
    labels: np.ndarray
    positions: np.ndarray

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, index: int) -> tuple[Any, ...]:
        position = int(self.positions[index])
        return self.columns[position], *(column[position] for column in self.texts), int(self.labels[position])

    @staticmethod
    def collate(items: Sequence[tuple[Any, ...]]) -> tuple[Any, ...]:
        columns, *texts, labels = zip(*items, strict=True)
        return torch.stack(columns), *map(list, texts), torch.tensor(labels)
