"""From users' inputs to a head's features, and how that is stored in a model's folder."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from safetensors.torch import load_file
from torch import Tensor

from bclightning.data.pixels import read_pixels, with_channels
from bclightning.data.tables import TableEncoder
from bclightning.models.resnet import Encoder
from bclightning.models.weights import save_weights

_ENCODER_FILE = "encoder.safetensors"


@dataclass(frozen=True)
class Preprocessing:
    kind: str
    """"table", "images" or "videos"."""
    table: TableEncoder | None = None
    image_shape: Sequence[int] = ()
    """(channels, size, size)."""
    encoder: Encoder | None = None

    def image_features(self, pixels: Tensor) -> Tensor:
        return pixels.flatten(1) / 255 if self.encoder is None else self.encoder.features(pixels)

    def features(self, inputs: pd.DataFrame | Sequence[Path | bytes]) -> Tensor:
        """Of a table's rows, or of image or video files."""
        if self.table is not None:
            return torch.from_numpy(self.table.transform(inputs))
        channels, size, _ = self.image_shape
        images = [with_channels(read_pixels(source, self.kind, size), channels).float() for source in inputs]
        return self.image_features(torch.stack(images))

    def save(self, folder: Path, encoder_from: Path | None = None) -> dict[str, Any]:
        """Write the encoder, or link to that of the model in `encoder_from`. Returns the entries for model.json."""
        if self.encoder is not None and not (encoder_from and _link(encoder_from, folder)):
            save_weights(self.encoder, folder / _ENCODER_FILE)
        return {
            "input": self.kind,
            "table": None if self.table is None else self.table.to_json(),
            "image_shape": list(self.image_shape),
            "encoder": None if self.encoder is None else "resnet18",
        }

    @classmethod
    def load(cls, folder: Path, stored: Mapping[str, Any]) -> "Preprocessing":
        encoder = None
        if stored["encoder"] is not None:
            encoder = Encoder(stored["image_shape"][0])
            encoder.load_state_dict(load_file(folder / _ENCODER_FILE))
        table = None if stored["table"] is None else TableEncoder.from_json(stored["table"])
        return cls(stored["input"], table, stored["image_shape"], encoder)


def _link(source: Path, folder: Path) -> bool:
    (folder / _ENCODER_FILE).unlink(missing_ok=True)
    try:
        os.link(source / _ENCODER_FILE, folder / _ENCODER_FILE)
    except OSError:
        return False
    return True
