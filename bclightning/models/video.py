"""torchvision's video networks, which convolve or attend over time as well as space."""

import pickle
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from bclightning.errors import InputError, listing
from bclightning.files import checksum
from bclightning.models.backbone import Backbone
from bclightning.models.folder import FolderWriter, load_matching, read_weights
from bclightning.models.pixels import ChannelsBeforeFrames, Normalise

PREFIX = "torchvision/"


class VideoEncoder(Backbone):
    """A video network of torchvision without its classifier.

    Args:
        architecture: Its name in `torchvision.models.video`, such as "r2plus1d_18".
        frames: The frames of a clip.
        size: The side of a frame; by default the size that it was pretrained at.
        pretrained: Whether to start from torchvision's weights, learnt on Kinetics-400, or from those in `file`.
        file: Weights to take in place of torchvision's.
        seed: The seed of random weights.
    """

    kind = "torchvision"
    library = "torchvision"
    channels = 3

    def __init__(
        self,
        architecture: str,
        frames: int,
        size: int | None = None,
        pretrained: bool = True,
        file: Path | None = None,
        seed: int = 0,
    ) -> None:
        from torchvision import models  # takes seconds, which a table's job should not pay

        known = models.list_models(models.video)
        if architecture not in known:
            raise InputError(
                f"torchvision has no video network {architecture!r}. Set encoder.name to {PREFIX} and one of "
                f"{listing(known, len(known))}. For an image network, use its name in timm."
            )
        self.architecture = architecture
        self.label = PREFIX + architecture
        self.frames = frames
        self.published = models.get_model_weights(architecture)["DEFAULT"]
        self.size = size or self.published.transforms().crop_size[0]
        self.pretrained = pretrained
        self.file = file
        self.seed = seed

    def source(self) -> list[Any]:
        return [self.architecture, self.size, self.published.url if self.file is None else checksum(self.file)]

    def describe(self, folder: FolderWriter) -> dict[str, Any]:
        return {"architecture": self.architecture}

    def build(self) -> nn.Module:
        from torchvision import models

        model = models.get_model(self.architecture)
        for name in {"fc", "head", "classifier"} & dict(model.named_children()).keys():
            setattr(model, name, nn.Identity())
        if isinstance(getattr(model, "avgpool", None), nn.AvgPool3d):  # S3D's fits frames of 224 pixels alone
            model.avgpool = nn.AdaptiveAvgPool3d(1)
        if self.pretrained:
            state = self._download() if self.file is None else read_weights(self.file)
            load_matching(model, state, self.file or self.published.url, self.label)
        stated = self.published.transforms()
        network = nn.Sequential(Normalise.standard(stated.mean, stated.std), ChannelsBeforeFrames(), model).eval()
        try:
            with torch.no_grad():
                network(torch.zeros(1, self.frames, self.channels, self.size, self.size))
        except RuntimeError as error:
            raise InputError(
                f"{self.label} cannot take {self.frames} frames of {self.size} pixels ({str(error).splitlines()[0]}). "
                f"It was made for data.frames=16 and encoder.size={stated.crop_size[0]}."
            ) from error
        return network

    def _download(self) -> dict[str, Tensor]:
        try:
            return dict(self.published.get_state_dict(check_hash=True, weights_only=True))
        except (OSError, RuntimeError, pickle.UnpicklingError) as error:
            raise InputError(
                f"The weights of {self.label} could not be fetched ({type(error).__name__}). Download "
                f"{self.published.url} elsewhere and set encoder.weights=FILE, or train from scratch with "
                "encoder.weights=random."
            ) from error
