"""A trained model as a folder of JSON and safetensors. Loading one runs no code from it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save
from torch import Tensor, nn

from bclightning.data.pixels import read_pixels, with_channels
from bclightning.data.tables import TableEncoder
from bclightning.errors import InputError
from bclightning.files import read_json, write_bytes, write_json
from bclightning.losses import class_logits
from bclightning.models.heads import RadialFeatures, make_head, radial_head
from bclightning.models.resnet import Encoder
from bclightning.scoring.priors import Prior, class_ratio, shift_logits

FORMAT_VERSION = 1
_ENCODER_FILE = "encoder.safetensors"


@dataclass(frozen=True)
class Preprocessing:
    """From users' inputs to a head's features."""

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


@dataclass(frozen=True)
class SavedModel:
    method: str
    classes: Sequence[Any]
    """The user's labels, largest class first."""
    prevalence: Sequence[float]
    """Each class's share of the training rows."""
    class_weights: Sequence[float]
    """The class ratio that the head's logits are for."""
    preprocessing: Preprocessing
    head: nn.Sequential
    threshold: float | None = None
    """With two classes, the rarer one is predicted where `score_balanced` is above this."""

    @torch.no_grad()
    def logits(self, features: Tensor) -> Tensor:
        """(rows, classes), as trained."""
        return class_logits(self.head(features.cpu())).double()

    def predict(self, features: Tensor, prevalence: Prior = "train") -> pd.DataFrame:
        """`score_balanced`, `probability` and `prediction`; with more classes, `probability_CLASS` for each."""
        logits = self.logits(features)
        if isinstance(prevalence, float) and len(self.classes) == 2:
            prevalence = [1 - prevalence, prevalence]  # a user's split may leave the rare class the larger in training
        ratio = class_ratio(prevalence, self.prevalence)
        balanced = shift_logits(logits, self.class_weights).softmax(1).numpy()
        real = shift_logits(logits, self.class_weights, ratio).softmax(1).numpy()
        if self.threshold is not None:
            chosen = (balanced[:, 1] > self.threshold).astype(int)
            columns = {"score_balanced": balanced[:, 1], "probability": real[:, 1]}
        else:
            chosen = (real if self.method == "raw" else balanced).argmax(1)
            rows = np.arange(len(chosen))
            columns = {"score_balanced": balanced[rows, chosen], "probability": real[rows, chosen]}
            columns |= {f"probability_{label}": real[:, c] for c, label in enumerate(self.classes)}
        return pd.DataFrame(columns | {"prediction": pd.Series(list(self.classes)).to_numpy()[chosen]})

    def save(self, folder: Path, encoder_from: Path | None = None) -> None:
        """`encoder_from` is a saved model with the same encoder, whose file is then shared by a hard link."""
        steps = self.preprocessing
        write_bytes(folder / "head.safetensors", _weights_bytes(self.head))
        if steps.encoder is not None and not (encoder_from and _link(encoder_from, folder)):
            write_bytes(folder / _ENCODER_FILE, _weights_bytes(steps.encoder))
        description = {
            "format_version": FORMAT_VERSION,
            "method": self.method,
            "classes": list(self.classes),
            "prevalence": list(self.prevalence),
            "class_weights": list(self.class_weights),
            "threshold": self.threshold,
            "head": _describe(self.head),
            "input": steps.kind,
            "table": None if steps.table is None else steps.table.to_json(),
            "image_shape": list(steps.image_shape),
            "encoder": None if steps.encoder is None else "resnet18",
        }
        write_json(folder / "model.json", description)


def load_model(folder: str | Path) -> SavedModel:
    folder = Path(folder)
    if not (folder / "model.json").is_file():
        raise InputError(f"{folder} holds no model.json. Name a model's own folder, such as RUN/models/bc.")
    try:
        stored = read_json(folder / "model.json")
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{folder} has format version {stored['format_version']}, and this bclightning reads up to "
                f"{FORMAT_VERSION}. Upgrade bclightning."
            )
        head = _empty_head(stored["class_weights"], **stored["head"])
        head.load_state_dict(load_file(folder / "head.safetensors"))
        encoder = None
        if stored["encoder"] is not None:
            encoder = Encoder(stored["image_shape"][0])
            encoder.load_state_dict(load_file(folder / _ENCODER_FILE))
        table = None if stored["table"] is None else TableEncoder.from_json(stored["table"])
        steps = Preprocessing(stored["input"], table, stored["image_shape"], encoder)
        fields = {name: stored[name] for name in ("method", "classes", "prevalence", "class_weights", "threshold")}
        return SavedModel(preprocessing=steps, head=head, **fields)
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, RuntimeError, SafetensorError) as error:
        cause = f"{type(error).__name__}: {str(error).splitlines()[0]}"
        raise InputError(f"The model in {folder} is damaged ({cause}). Copy the whole folder again.") from error


def _describe(head: nn.Sequential) -> dict[str, Any]:
    linear = [layer for layer in head if isinstance(layer, nn.Linear)]
    centres = len(head[0].centres) if isinstance(head[0], RadialFeatures) else 0
    hidden = [layer.out_features for layer in linear[:-1]]
    return {"features": linear[0].in_features - centres, "hidden": hidden, "centres": centres}


def _empty_head(class_weights: list[float], features: int, hidden: list[int], centres: int) -> nn.Sequential:
    if centres:
        return radial_head(RadialFeatures(torch.zeros(centres, features)), class_weights)
    return make_head(features, hidden, class_weights)


def _weights_bytes(network: nn.Module) -> bytes:
    return save({name: tensor.cpu().contiguous() for name, tensor in network.state_dict().items()})


def _link(source: Path, folder: Path) -> bool:
    (folder / _ENCODER_FILE).unlink(missing_ok=True)
    try:
        os.link(source / _ENCODER_FILE, folder / _ENCODER_FILE)
    except OSError:
        return False
    return True
