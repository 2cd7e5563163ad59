"""The ResNet-18 of the paper, up to its global average pooling."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from bclightning.errors import InputError
from bclightning.models.backbone import Backbone
from bclightning.models.folder import FolderWriter, load_matching, read_weights
from bclightning.seeding import seeded

FEATURES = 512


class ResNetEncoder(Backbone):
    """The `ResNet18` that a job trains once for all its methods. Its weights are always its own.

    Args:
        channels: 1 or 3.
    """

    kind = "resnet18"
    library = "torchvision"
    label = "ResNet-18"
    pretrained = False

    def __init__(self, channels: int) -> None:
        self.channels = channels

    def build(self) -> nn.Module:
        return ResNet18(self.channels)

    def source(self) -> list[Any]:
        return [self.channels]

    def describe(self, folder: FolderWriter) -> dict[str, Any]:
        return {}


class ResNet18(nn.Module):
    """(rows, channels, height, width) pixels from 0 to 255 in, (rows, 512) features out."""

    pixel_mean: Tensor
    pixel_sd: Tensor

    def __init__(self, channels: int, pixel_mean: float = 0.0, pixel_sd: float = 1.0, seed: int = 0) -> None:
        from torchvision.models import resnet18  # takes seconds, which a table's job should not pay

        super().__init__()
        self.register_buffer("pixel_mean", torch.tensor(pixel_mean))
        self.register_buffer("pixel_sd", torch.tensor(pixel_sd))
        with seeded(seed):
            self.resnet = resnet18()
            self.resnet.conv1 = nn.Conv2d(channels, 64, kernel_size=7, stride=2, padding=3, bias=False)
            nn.init.kaiming_normal_(self.resnet.conv1.weight, mode="fan_out")
        self.resnet.fc = nn.Identity()
        self.resnet.to(memory_format=torch.channels_last)

    def forward(self, images: Tensor) -> Tensor:
        scaled = (images.float() - self.pixel_mean) / self.pixel_sd
        return self.resnet(scaled.contiguous(memory_format=torch.channels_last))

    def load_weights(self, file: Path) -> None:
        """Take ResNet-18 weights named as in torchvision and timm, under any prefix. The classifier is ignored."""
        state = read_weights(file)
        first = min((name for name in state if name.endswith("conv1.weight")), key=len, default=None)
        channels = self.resnet.conv1.in_channels
        if first is not None and state[first].shape[1] != channels:
            # On a grey image the result is the same as with equal colour channels.
            state[first] = state[first].sum(1, keepdim=True).repeat(1, channels, 1, 1) / channels
        load_matching(self.resnet, state, file, "a ResNet-18")
        if "pixel_mean" in state:
            self.pixel_mean.copy_(state["pixel_mean"])
            self.pixel_sd.copy_(state["pixel_sd"])


def weights_file(name: str) -> Path:
    """A local file, or the weights of a Hugging Face model such as timm/resnet18.a1_in1k."""
    path = Path(name).expanduser()
    if path.is_file():
        return path
    if name.count("/") != 1 or path.is_absolute() or path.suffix in (".pt", ".pth", ".ckpt", ".safetensors", ".bin"):
        raise InputError(f"There is no file {name!r}. Set encoder.weights to a file or to timm/resnet18.a1_in1k.")
    from huggingface_hub import hf_hub_download

    try:
        return Path(hf_hub_download(name, "model.safetensors"))
    except Exception as error:
        raise InputError(
            f"{name!r} is no file, and Hugging Face did not deliver it ({type(error).__name__}). "
            "Check encoder.weights and the connection."
        ) from error
