"""A network's weights as a safetensors file."""

from pathlib import Path

from safetensors.torch import save
from torch import nn

from bclightning.files import write_bytes


def save_weights(network: nn.Module, path: Path) -> None:
    write_bytes(path, save({name: tensor.cpu().contiguous() for name, tensor in network.state_dict().items()}))
