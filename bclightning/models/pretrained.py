"""What frozen image and text encoders have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from bclightning.errors import InputError, listing
from bclightning.extras import require
from bclightning.models.hub import Snapshot

LOCAL_ONLY = {"local_files_only": True, "trust_remote_code": False}
_UNUSED = ("pooler.", "mask_token", "decoder.", "num_batches_tracked")


class Pretrained(ABC):
    """Its network is built on first use, so a job whose features are cached never imports the library."""

    library = "transformers"

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.device = torch.device("cpu")

    @cached_property
    def network(self) -> nn.Module:
        # Building draws initial weights, which must not move a job's random numbers.
        with self.snapshot.loading(), torch.random.fork_rng(devices=[]):
            return self.build().eval().requires_grad_(False)

    @abstractmethod
    def build(self) -> nn.Module: ...

    @abstractmethod
    def features(self, inputs: Any) -> Tensor:
        """Of one batch, in float32 on the CPU."""

    @property
    @abstractmethod
    def key(self) -> list[Any]:
        """All that the features depend on, besides the inputs."""

    @contextmanager
    def on(self, device: torch.device) -> Iterator[None]:
        """Compute on `device` for a while, and then leave its memory to the heads."""
        self.network.to(device)
        self.device = device
        try:
            yield
        finally:
            self.device = torch.device("cpu")
            self.network.to(self.device)


@dataclass(frozen=True)
class Scaling:
    """Brings an encoder's features to the scale of standardised columns, which penalties and generators expect."""

    mean: Tensor
    scale: Tensor

    @classmethod
    def of_images(cls, train: Tensor) -> "Scaling":
        """Each feature is standardised, but one that hardly varies is not blown up."""
        sd = train.std(0, correction=0)
        return cls(train.mean(0), sd.clamp(min=0.1 * float(sd.square().mean().sqrt()) or 1.0))

    @classmethod
    def of_texts(cls, train: Tensor, columns: int, variance: float = 16.0) -> "Scaling":
        """One factor for each text column, which then varies as much as `variance` standardised columns together.

        Standardised one by one, the hundreds of features of a text that says nothing would drown a table's columns.
        """
        totals = train.var(0, correction=0).view(columns, -1).sum(1)
        factors = torch.where(totals > 1e-6 * train.square().mean(), totals / variance, 1.0).sqrt()
        return cls(train.mean(0), factors.repeat_interleave(train.shape[1] // columns))

    def __call__(self, features: Tensor) -> Tensor:
        return (features - self.mean).div_(self.scale)


@contextmanager
def quiet_transformers() -> Iterator[Any]:
    """The library, without its bars and its list of the weights that an encoder does not use."""
    transformers = require("transformers", "This encoder")
    logging = transformers.utils.logging
    verbosity, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield transformers
    finally:
        logging.set_verbosity(verbosity)
        if bars:
            logging.enable_progress_bar()


def load_transformer(snapshot: Snapshot) -> Any:
    """The model without its task's head. Weights that it lacks would be random, and differ at each loading."""
    with quiet_transformers() as transformers:
        model, found = transformers.AutoModel.from_pretrained(
            snapshot.folder, use_safetensors=True, dtype=torch.float32, output_loading_info=True, **LOCAL_ONLY
        )
    if missing := sorted(name for name in found["missing_keys"] if not any(part in name for part in _UNUSED)):
        if "auto_map" in snapshot.json("config.json"):
            raise snapshot.needs_code()
        raise InputError(f"The weights of {snapshot.name} lack {listing(missing, 3)}. Choose another encoder.name.")
    return model
