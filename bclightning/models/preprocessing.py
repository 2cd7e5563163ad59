"""From users' inputs to a head's features, and how that is stored in a model's folder."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
import torch
from safetensors.torch import load_file, save
from torch import Tensor

from bclightning.data.image_files import in_threads
from bclightning.data.pixels import read_pixels, resized, with_channels
from bclightning.data.tables import TableEncoder
from bclightning.files import read_json, write_bytes
from bclightning.models.hub import link, restore
from bclightning.models.pretrained import Pretrained, Scaling
from bclightning.models.resnet import FEATURES, Encoder
from bclightning.models.sentences import TextEncoder, by_length
from bclightning.models.vision import ImageEncoder
from bclightning.models.weights import save_weights

T = TypeVar("T")

BATCH_SIZE = 32
_ENCODER_FILE, _ENCODER_FOLDER, _SCALING_FILE = "encoder.safetensors", "encoder", "scaling.safetensors"


@dataclass(frozen=True)
class Preprocessing:
    kind: str
    """"table", "images" or "videos"."""
    table: TableEncoder | None = None
    image_shape: Sequence[int] = ()
    """(channels, size, size)."""
    encoder: Encoder | None = None
    """A ResNet-18, which may have been trained on the job's rows."""
    pretrained: Pretrained | None = None
    """A frozen encoder of the images, or of the table's texts, whose features follow those of its other columns."""
    scaling: Scaling | None = None
    """Of the features of `pretrained`."""
    bits: int = 16
    """How many of a 16-bit image's are in use."""

    @property
    def prescaled(self) -> range:
        """The features that must not be standardised again: those of texts that stand beside other columns."""
        start = 0 if self.table is None else len(self.table.feature_names)
        return range(start, start + len(self.scaling.mean)) if start and self.scaling is not None else range(0)

    def features(self, inputs: pd.DataFrame | Sequence[Path | bytes]) -> Tensor:
        """Of a table's rows, or of image or video files."""
        if self.table is None:
            parts = [self.image_features(torch.stack(batch)) for batch in batches(in_threads(self.pixels, inputs))]
            return torch.cat(parts) if parts else torch.zeros(0, self._image_width())
        columns = torch.from_numpy(self.table.transform(inputs))
        if self.pretrained is None or self.scaling is None:
            return columns
        embedded = [self._embedded(texts) for texts in self.table.texts(inputs).values() if texts]
        raw = torch.cat(embedded, 1) if embedded else torch.zeros(0, len(self.scaling.mean))
        return torch.cat([columns, self.scaling(raw)], 1)

    def pixels(self, source: Path | bytes | Tensor) -> Tensor:
        """A file, or an image of any size, in `image_shape`."""
        channels, size, _ = self.image_shape
        image = resized(source, size) if isinstance(source, Tensor) else read_pixels(source, self.kind, size, self.bits)
        return with_channels(image, channels).float()

    def image_features(self, pixels: Tensor) -> Tensor:
        if self.pretrained is not None and self.scaling is not None:
            return self.scaling(self.pretrained.features(pixels))
        return pixels.flatten(1) / 255 if self.encoder is None else self.encoder.features(pixels)

    def save(self, folder: Path, encoder_from: Path | None = None) -> dict[str, Any]:
        """Write the encoder, or link to that of the model in `encoder_from`. Returns the entries for model.json."""
        entries: dict[str, Any] = {
            "input": self.kind,
            "table": None if self.table is None else self.table.to_json(),
            "image_shape": list(self.image_shape),
            "encoder": None if self.encoder is None else "resnet18",
        }
        if self.encoder is not None and not (
            encoder_from and link(encoder_from / _ENCODER_FILE, folder / _ENCODER_FILE)
        ):
            save_weights(self.encoder, folder / _ENCODER_FILE)
        if self.pretrained is None or self.scaling is None:
            return entries
        snapshot = self.pretrained.snapshot
        shared = encoder_from is not None and _revision_in(encoder_from) == snapshot.revision
        snapshot.copy_to(folder / _ENCODER_FOLDER, encoder_from / _ENCODER_FOLDER if encoder_from and shared else None)
        write_bytes(folder / _SCALING_FILE, save({"mean": self.scaling.mean, "scale": self.scaling.scale}))
        pinned = {"name": snapshot.name, "revision": snapshot.revision, "files": snapshot.files()}
        entries["encoder"] = "pretrained"
        return entries | {"library": self.pretrained.library, "pretrained": pinned, "bits": self.bits}

    @classmethod
    def load(cls, folder: Path, stored: Mapping[str, Any]) -> "Preprocessing":
        kind, shape = stored["input"], stored["image_shape"]
        table = None if stored["table"] is None else TableEncoder.from_json(stored["table"])
        if stored["encoder"] == "pretrained":
            snapshot = restore(folder / _ENCODER_FOLDER, **stored["pretrained"])
            pretrained = ImageEncoder(snapshot, shape[1]) if table is None else TextEncoder(snapshot)
            pretrained.network.eval()  # built now, so that a server with a damaged model does not start
            scaling = Scaling(**load_file(folder / _SCALING_FILE))
            return cls(kind, table, shape, None, pretrained, scaling, stored["bits"])
        encoder = None
        if stored["encoder"] is not None:
            encoder = Encoder(shape[0])
            encoder.load_state_dict(load_file(folder / _ENCODER_FILE))
        return cls(kind, table, shape, encoder)

    def _embedded(self, texts: Sequence[str]) -> Tensor:
        assert self.pretrained is not None
        distinct, positions = by_length(texts)
        return torch.cat([self.pretrained.features(batch) for batch in batches(distinct)])[positions]

    def _image_width(self) -> int:
        if self.scaling is not None:
            return len(self.scaling.mean)
        return torch.Size(self.image_shape).numel() if self.encoder is None else FEATURES


def batches(items: Iterable[T], size: int = BATCH_SIZE) -> Iterator[list[T]]:
    remaining = iter(items)
    while batch := list(islice(remaining, size)):
        yield batch


def _revision_in(model: Path) -> str | None:
    try:
        return read_json(model / "model.json")["pretrained"]["revision"]
    except (OSError, ValueError, KeyError):
        return None
