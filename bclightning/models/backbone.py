"""`Backbone`: what all networks that turn images, clips or texts into features have in common."""

import copy
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from importlib import metadata
from typing import Any, Self

import torch
from torch import Tensor, nn

from bclightning.models.folder import FolderWriter, weights_of
from bclightning.seeding import seeded

WEIGHTS_FILE = "encoder.safetensors"


class Backbone(ABC):
    """A network that makes features, with what is needed to cache its output and to build it again.

    The network takes a list of texts, (rows, channels, size, size) images, or (rows, frames, channels, size, size)
    clips, with pixels from 0 to 255. It returns (rows, width) features. It is built on first use, so a job whose
    features are cached never imports its library.

    A backbone never changes. To train one, train a `fresh_network` and keep the result with `with_network`.

    Attributes:
        kind: What model.json calls this class.
        library: The package that builds the network.
        label: What messages call it.
        channels: The colour channels that it takes, if it takes pixels.
        size: The side of an image, in pixels.
        pretrained: Whether it starts from learnt weights, and not from random ones.
        seed: The seed of its random weights.
        trained: Whether its weights are its own, and no longer those of its source.
    """

    kind: str
    library: str | None = None
    label: str
    channels = 0
    size = 0
    pretrained = True
    seed = 0
    trained = False
    device = torch.device("cpu")

    @abstractmethod
    def build(self) -> nn.Module:
        """The network, with the weights that it starts from."""

    @abstractmethod
    def source(self) -> list[Any]:
        """JSON values that tell this network and its starting weights from all others."""

    @abstractmethod
    def describe(self, folder: FolderWriter) -> dict[str, Any]:
        """The entries of model.json that build the network again. Writes any files that they refer to."""

    @cached_property
    def network(self) -> nn.Module:
        return self.fresh_network().eval().requires_grad_(False)

    def fresh_network(self) -> nn.Module:
        """A new network, the same at each call. Building it does not move a job's random numbers."""
        with seeded(self.seed):
            return self.build()

    def with_network(self, network: nn.Module) -> Self:
        """This backbone with a trained network, which is frozen from now on."""
        trained = copy.copy(self)
        trained.trained = True
        trained.network = network.cpu().float().eval().requires_grad_(False)
        return trained

    @property
    def version(self) -> list[Any]:
        """What a stored job remembers of its backbone, so that a rerun with other weights is another job."""
        return self.source()

    @property
    def key(self) -> list[Any]:
        """All that the features depend on, besides the inputs."""
        if self.trained:
            return [self.kind, self.source(), _digest(self.network)]
        return [self.kind, self.source(), None if self.pretrained else self.seed]

    @torch.no_grad()
    def features(self, inputs: Tensor | Sequence[str]) -> Tensor:
        """The (rows, width) features of one batch, in float32 on the CPU."""
        if isinstance(inputs, Tensor):
            inputs = inputs.to(self.device)
        return self.network(inputs).cpu()

    @contextmanager
    def on(self, device: torch.device) -> Iterator[None]:
        """Compute on `device` for a while, and then leave its memory to others."""
        self.network.to(device)
        self.device = device
        try:
            yield
        finally:
            self.device = torch.device("cpu")
            self.network.to(self.device)

    @property
    def source_holds_weights(self) -> bool:
        """Whether the files that `describe` writes hold the weights already."""
        return False

    def save(self, folder: FolderWriter) -> dict[str, Any]:
        """Write all that the network needs to work offline. Returns the entries for model.json."""
        if not self.source_holds_weights:
            folder.write_tensors(WEIGHTS_FILE, weights_of(self.network))
        entries = {"encoder": self.kind, "library": self.library, "own_weights": not self.source_holds_weights}
        if self.library is not None and not self.source_holds_weights:  # a later release may rename the weights
            entries["library_version"] = metadata.version(self.library).partition("+")[0]
        return entries | self.describe(folder)


def _digest(network: nn.Module) -> str:
    digest = hashlib.sha256()
    for name, tensor in weights_of(network).items():
        digest.update(name.encode())
        digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()
