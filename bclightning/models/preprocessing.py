"""From users' inputs to a head's features, and how that is stored in a model's folder."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
import torch
from torch import Tensor

from bclightning.data.image_files import in_threads
from bclightning.data.reader import PixelReader, PixelSource
from bclightning.data.tables import TableEncoder
from bclightning.models.backbone import Backbone
from bclightning.models.folder import FolderWriter, read_tensors
from bclightning.models.loading import load_backbone
from bclightning.models.resnet import FEATURES, ResNetEncoder
from bclightning.models.scaling import FeatureScaling
from bclightning.models.sentences import by_length

T = TypeVar("T")

BATCH_SIZE = 32
_SCALING_FILE = "scaling.safetensors"


@dataclass(frozen=True)
class Preprocessing:
    """All that comes before a model's head.

    Args:
        kind: "table", "images" or "videos".
        table: For a table, what turns its columns into numbers.
        reader: For images and videos, what turns a file into pixels.
        backbone: Makes features of the pixels, or of a table's texts, where they follow those of the other columns.
            Without one, the pixels are the features.
        scaling: Of the backbone's features.
    """

    kind: str
    table: TableEncoder | None = None
    reader: PixelReader | None = None
    backbone: Backbone | None = None
    scaling: FeatureScaling | None = None

    @property
    def prescaled(self) -> range:
        """The features that must not be standardised again: those of texts that stand beside other columns."""
        start = 0 if self.table is None else len(self.table.feature_names)
        return range(start, start + self._width()) if start and self.backbone is not None else range(0)

    def features(self, inputs: pd.DataFrame | Sequence[PixelSource]) -> Tensor:
        """The (rows, features) of a table's rows, or of image or video files."""
        if self.table is None:
            parts = [self.image_features(batch) for batch in batches(in_threads(self.pixels, inputs))]
            return torch.cat(parts) if parts else torch.zeros(0, self._width())
        columns = torch.from_numpy(self.table.transform(inputs))
        if self.backbone is None:
            return columns
        embedded = [self._embedded(texts) for texts in self.table.texts(inputs).values() if texts]
        raw = torch.cat(embedded, 1) if embedded else torch.zeros(0, self._width())
        return torch.cat([columns, self.scaled(raw)], 1)

    def pixels(self, source: PixelSource) -> Tensor:
        """The views of a file that scoring averages, along a first dimension: one image, or a video's clips."""
        assert self.reader is not None
        return self.reader.views(source)

    def image_features(self, views: Sequence[Tensor]) -> Tensor:
        """The (rows, features) of what `pixels` gave for some files."""
        if self.backbone is None:
            return torch.stack([one.flatten().float() for one in views]) / 255
        return self.scaled(mean_features(self.backbone, views))

    def scaled(self, features: Tensor) -> Tensor:
        return features if self.scaling is None else self.scaling(features)

    def save(self, folder: FolderWriter) -> dict[str, Any]:
        """Write the backbone and its scaling. Returns the entries for model.json."""
        entries: dict[str, Any] = {
            "input": self.kind,
            "table": None if self.table is None else self.table.to_json(),
            "reader": None if self.reader is None else asdict(self.reader),
            "encoder": None,
            "scaled": self.scaling is not None,
        }
        if self.scaling is not None:
            folder.write_tensors(_SCALING_FILE, vars(self.scaling))
        return entries if self.backbone is None else entries | self.backbone.save(folder)

    @classmethod
    def load(cls, folder: Path, stored: Mapping[str, Any], trust: Collection[str] = ()) -> "Preprocessing":
        """What `save` wrote, in any version. `trust` is that of `load_model`."""
        if stored["format_version"] < 3:
            stored = _as_version_3(stored)
        table = None if stored["table"] is None else TableEncoder.from_json(stored["table"])
        reader = None if stored["reader"] is None else PixelReader(**stored["reader"])
        backbone = None if stored["encoder"] is None else load_backbone(folder, stored, reader, trust)
        scaling = FeatureScaling(**read_tensors(folder, _SCALING_FILE)) if stored["scaled"] else None
        return cls(stored["input"], table, reader, backbone, scaling)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of earlier releases have a field for each of two types of encoder."""
        if "backbone" not in state:
            backbone = state.get("pretrained")
            reader = _first_reader(state["kind"], state)
            if reader is not None and state["encoder"] is not None:
                backbone = ResNetEncoder(reader["channels"]).with_network(state["encoder"])
            kept = {name: state.get(name) for name in ("kind", "table", "scaling")}
            state = kept | {"reader": reader and PixelReader(**reader), "backbone": backbone}
        vars(self).update(state)

    def _embedded(self, texts: Sequence[str]) -> Tensor:
        assert self.backbone is not None
        distinct, positions = by_length(texts)
        return torch.cat([self.backbone.features(batch) for batch in batches(distinct)])[positions]

    def _width(self) -> int:
        """Of the features that do not come from a table's columns."""
        if self.scaling is not None:
            return len(self.scaling.mean)
        assert self.reader is not None
        return self.reader.channels * self.reader.size**2 if self.backbone is None else FEATURES


def mean_features(backbone: Backbone, views: Sequence[Tensor], batch_size: int = BATCH_SIZE) -> Tensor:
    """Each row's features, averaged over its views. Under a linear head, that averages their logits.

    Args:
        views: For each row, (views, channels, size, size) or (views, frames, channels, size, size) pixels.
        batch_size: The images or frames that the network gets at once. It always gets at least one whole clip.
    """
    frames = views[0].shape[1] if views[0].ndim == 5 else 1
    chunks = batches((view for own in views for view in own), max(1, batch_size // frames))
    features = torch.cat([backbone.features(torch.stack(chunk)) for chunk in chunks])
    return torch.stack([own.mean(0) for own in features.split([len(own) for own in views])])


def batches(items: Iterable[T], size: int = BATCH_SIZE) -> Iterator[list[T]]:
    remaining = iter(items)
    while batch := list(islice(remaining, size)):
        yield batch


def _as_version_3(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Earlier versions knew no prompt, and cut texts at 512 tokens. Their heads were trained on those features."""
    frozen = stored["encoder"] == "pretrained"
    added = {"scaled": frozen, "own_weights": not frozen, "prompt": "", "token_cap": 512}
    return {**stored, **added, "reader": _first_reader(stored["input"], stored)}


def _first_reader(kind: str, stored: Mapping[str, Any]) -> dict[str, Any] | None:
    """The arguments of the reader that an `image_shape` and `bits` stood for."""
    if not stored["image_shape"]:
        return None
    channels, size, _ = stored["image_shape"]
    return {"kind": kind, "channels": channels, "size": size, "bits": stored.get("bits", 16)}
