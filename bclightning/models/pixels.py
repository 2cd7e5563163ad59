"""Layers around an image network: normalising its pixels, and pooling its features over a clip's frames."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

IMAGENET = {"mean": (0.485, 0.456, 0.406), "std": (0.229, 0.224, 0.225)}


class Normalise(nn.Module):
    """An affine map of each pixel's colour, for (..., channels, height, width) values from 0 to 255.

    Args:
        mixing: (channels, channels), from input to output channels.
        offset: (channels,).
    """

    mixing: Tensor
    offset: Tensor

    def __init__(self, mixing: Tensor, offset: Tensor) -> None:
        super().__init__()
        self.register_buffer("mixing", mixing.float())
        self.register_buffer("offset", offset.float())

    @classmethod
    def standard(cls, mean: Sequence[float], std: Sequence[float]) -> "Normalise":
        """For each channel's mean and standard deviation, on a scale from 0 to 1."""
        spread = torch.tensor(std)
        return cls(torch.diag(1 / (255 * spread)), -torch.tensor(mean) / spread)

    def forward(self, pixels: Tensor) -> Tensor:
        return (pixels.to(self.offset.dtype).movedim(-3, -1) @ self.mixing + self.offset).movedim(-1, -3)


class OverTime(nn.Module):
    """Runs an image network on each frame: (rows, frames, channels, size, size) in, (rows, 4 · width) out.

    The mean over the frames is the same whether anything moves or not. So beside it stand each feature's standard
    deviation, and its mean rise and mean fall from one frame to the next, which also tell forwards from backwards.
    """

    STATISTICS = 4

    def __init__(self, frame_network: nn.Module) -> None:
        super().__init__()
        self.frame_network = frame_network

    def forward(self, clips: Tensor) -> Tensor:
        features = self.frame_network(clips.flatten(0, 1)).unflatten(0, clips.shape[:2])
        features = features.to(torch.promote_types(features.dtype, torch.float32))
        spread = (features.var(1, correction=0) + 1e-6).sqrt()  # the root has no slope at 0
        changes = features.diff(dim=1) / max(1, clips.shape[1] - 1)
        return torch.cat([features.mean(1), spread, changes.relu().sum(1), (-changes).relu().sum(1)], 1)


class ChannelsBeforeFrames(nn.Module):
    """Puts clips into the order of 3-D convolutions: (rows, channels, frames, size, size)."""

    def forward(self, clips: Tensor) -> Tensor:
        return clips.transpose(1, 2)
