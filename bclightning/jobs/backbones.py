"""Which backbone a job's settings and data ask for."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from torch import Tensor

from bclightning.data.loaded import Loaded
from bclightning.data.reader import SIZE
from bclightning.errors import DataWarning, InputError
from bclightning.models import video
from bclightning.models.backbone import Backbone
from bclightning.models.own import OwnEncoder
from bclightning.models.sentences import TextEncoder
from bclightning.models.video import VideoEncoder
from bclightning.models.vision import ImageEncoder
from bclightning.settings.encoder import EncoderSettings

FINETUNE_DEFAULT = "timm/resnet18.a1_in1k"


def named_backbone(loaded: Loaded, settings: EncoderSettings, seed: int = 0) -> Backbone | None:
    """The backbone to freeze or to fine-tune, with its files at hand. None if the job needs none, or the ResNet-18."""
    if isinstance(loaded.rows, pd.DataFrame):
        return _for_texts(loaded, settings, seed)
    if not settings.streams:
        return None
    if settings.prompt is not None:
        raise InputError(f"encoder.prompt is for texts, and this data is {loaded.kind}. Leave it out.")
    frames = loaded.reader_for().frames
    size = _size(loaded, settings)
    name = _name(settings) or (FINETUNE_DEFAULT if settings.finetune else None)
    if settings.network is not None:
        return OwnEncoder(settings.network, size or SIZE, frames, _weights_file(settings), seed)
    if name is not None and name.startswith(video.PREFIX) and not Path(name).is_dir():
        if frames is None:
            raise InputError(f"{name} takes clips. Set data.frames=16, or name an image network of timm.")
        if settings.revision is not None:
            raise InputError(f"encoder.revision is for Hugging Face, and {name} is torchvision's. Leave it out.")
        architecture = name.removeprefix(video.PREFIX)
        return VideoEncoder(architecture, frames, size, settings.weights != "random", _weights_file(settings), seed)
    if frames is not None:
        size = size or SIZE
    backbone = ImageEncoder.named(
        name, size, _revision(settings), clips=frames is not None, pretrained=_from_hub(settings), seed=seed
    )
    if not backbone.has_own_normalisation:
        message = f"{backbone.snapshot.name} has no preprocessor_config.json, so pixels are normalised as for ImageNet."
        warnings.warn(message, DataWarning, stacklevel=2)
    return backbone


def announcement(backbone: Backbone, loaded: Loaded) -> str:
    """What a job says of its backbone."""
    if isinstance(loaded.rows, pd.DataFrame):
        return f"Text encoder: {backbone.label}"
    frames = loaded.reader_for().frames
    inputs = f"whole {loaded.kind}" if frames is None else f"clips of {frames} frames"
    return f"Encoder: {backbone.label}, on {inputs} at {backbone.size} x {backbone.size} pixels"


def _for_texts(loaded: Loaded, settings: EncoderSettings, seed: int) -> TextEncoder | None:
    if settings.enabled and not settings.streams:
        raise InputError("An encoder is for images and videos, and this data is a table. Set encoder=none.")
    if not len(np.ravel(loaded.column_kinds.get("text", ()))):
        if settings.streams:
            asked = "+experiment=finetune" if settings.finetune else "encoder=pretrained"
            raise InputError(
                f"{asked} has nothing to encode in this table. Name its text columns by data.text=[COLUMN]. "
                "For a table of image paths, use data=images."
            )
        return None
    for_images: dict[str, object] = {"size": settings.size, "network": settings.network}
    for_images["augment"] = None if settings.augment == "auto" else settings.augment
    if given := [key for key, value in for_images.items() if value]:
        raise InputError(f"encoder.{given[0]} is for images, and this encoder reads text. Leave it out.")
    return TextEncoder.named(
        _name(settings), _revision(settings), prompt=settings.prompt, pretrained=_from_hub(settings), seed=seed
    )


def _name(settings: EncoderSettings) -> str | None:
    return None if settings.name in (None, "auto") else str(settings.name)


def _revision(settings: EncoderSettings) -> str | None:
    return None if settings.revision is None else str(settings.revision)


def _size(loaded: Loaded, settings: EncoderSettings) -> int | None:
    """`data.size` counts too, if it was changed."""
    of_data = loaded.reader_for().size
    if of_data == SIZE or isinstance(loaded.rows, Tensor):
        return settings.size
    if settings.size not in (None, of_data):
        raise InputError(f"data.size is {of_data} and encoder.size is {settings.size}. Set only encoder.size.")
    return of_data


def _from_hub(settings: EncoderSettings) -> bool:
    """Whether a model of Hugging Face or timm starts from its own weights."""
    if settings.weights not in (None, "random"):
        raise InputError(
            f"encoder.weights is {settings.weights!r}, but a model of Hugging Face or timm brings its own. Save your "
            "model into a folder, and set encoder.name to that."
        )
    return settings.weights is None


def _weights_file(settings: EncoderSettings) -> Path | None:
    if settings.weights in (None, "random"):
        return None
    file = Path(str(settings.weights)).expanduser()
    if not file.is_file():
        raise InputError(f"There is no file {settings.weights!r}. Set encoder.weights to a file, to random or to null.")
    return file
