"""A backbone that the user's code builds, named by `_target_`."""

import json
import os
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import torch
from torch import Tensor, nn

from bclightning.errors import InputError
from bclightning.files import checksum
from bclightning.models.backbone import Backbone
from bclightning.models.folder import FolderWriter, load_matching, read_weights
from bclightning.models.pixels import IMAGENET, ChannelsBeforeFrames, Normalise, OverTime

TRUST_VARIABLE = "BCLIGHTNING_TRUST"


class OwnEncoder(Backbone):
    """The user's own network for images or clips.

    It gets pixels that are normalised as for ImageNet, in the first of these forms that it accepts: whole clips as
    (rows, channels, frames, size, size), then single images or frames as (rows, channels, size, size); each with
    three channels, then with one. It returns (rows, width) features, or maps or tokens, which are averaged.

    Args:
        call: The function or class that builds it, as `_target_`, and its arguments.
        size: The side of an image.
        frames: The frames of a clip; None for images.
        file: Weights to load into it.
        seed: The seed of its random weights.
    """

    kind = "own"

    def __init__(
        self, call: Mapping[str, Any], size: int, frames: int | None = None, file: Path | None = None, seed: int = 0
    ) -> None:
        self.call = dict(call)
        self.label = call["_target_"]
        self.size = size
        self.frames = frames
        self.file = file
        self.pretrained = file is not None  # as far as can be known
        self.seed = seed
        self.whole_clips, self.channels = self._accepted_form()

    def source(self) -> list[Any]:
        return [self.call, self.size, self.frames, self.file and checksum(self.file)]

    def describe(self, folder: FolderWriter) -> dict[str, Any]:
        return {"network": self.call}

    def build(self) -> nn.Module:
        return self._around(self._model(), self.whole_clips, self.channels, self.file)

    def _model(self) -> nn.Module:
        model = _called(self.call, "encoder.network")
        if not isinstance(model, nn.Module):
            raise InputError(f"{self.label} returned a {type(model).__name__}. encoder.network must give an nn.Module.")
        return model

    def _around(self, model: nn.Module, whole_clips: bool, channels: int, file: Path | None = None) -> nn.Module:
        normalise = Normalise.standard(IMAGENET["mean"][:channels], IMAGENET["std"][:channels])
        network: nn.Module = nn.Sequential(
            normalise, ChannelsBeforeFrames() if whole_clips else nn.Identity(), _Pooled(model)
        )
        if self.frames and not whole_clips:
            network = OverTime(network)
        frames = [self.frames] if self.frames else []
        with torch.no_grad():  # lazy layers take their shape here
            network.eval()(torch.zeros(2, *frames, channels, self.size, self.size))
        if file is not None:
            load_matching(model, read_weights(file), file, self.label)
        return network

    def _accepted_form(self) -> tuple[bool, int]:
        forms = [(False, 3), (False, 1)]
        if self.frames:
            forms = [(True, 3), (True, 1), *forms]
        faults = []
        for whole_clips, channels in forms:
            with torch.random.fork_rng(devices=[]):
                model = self._model()
                try:
                    self._around(model, whole_clips, channels)
                except (RuntimeError, ValueError, AssertionError) as error:
                    faults.append(error)
                else:
                    return whole_clips, channels
        raise InputError(
            f"{self.label} fails on (rows, channels, {self.size}, {self.size}) pixels, with 3 channels or 1 "
            f"({faults[-2]}). Change encoder.size, or the network."
        ) from faults[-2]


class _Pooled(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, pixels: Tensor) -> Tensor:
        output = self.model(pixels.contiguous())  # a user's `view` fails on other layouts
        if not (isinstance(output, Tensor) and output.ndim > 1 and len(output) == len(pixels)):
            found = f"the shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
            raise ValueError(f"it returns {found}, and not a tensor of (rows, features)")
        if output.ndim == 3:
            return output.mean(1)
        return output.flatten(2).mean(2) if output.ndim > 3 else output


def _called(value: Any, key: str) -> Any:
    """`value`, with each mapping that has a `_target_` replaced by the result of that call.

    Not by Hydra, whose interpolations could make a `_target_` that `check_trusted` has not seen. `key` names the
    setting in errors.
    """
    if isinstance(value, list | tuple):
        return [_called(item, key) for item in value]
    if not isinstance(value, Mapping):
        return value
    arguments = {name: _called(item, key) for name, item in value.items() if name != "_target_"}
    if "_target_" not in value:
        return arguments
    target = value["_target_"]
    try:
        function = resolve_name(target)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{key} names {target}, which cannot be imported ({error}). Install it, or put its folder on PYTHONPATH."
        ) from error
    try:
        return function(*arguments.pop("_args_", ()), **arguments)
    except (TypeError, ValueError) as error:
        raise InputError(f"{target} refuses its arguments ({error}). Correct {key}.") from error


def check_trusted(call: Mapping[str, Any], trust: Collection[str], folder: Path) -> None:
    """A model.json may come from anyone, so what it names is imported only if the user has named it too."""
    trusted = {*trust, *(name.strip() for name in os.environ.get(TRUST_VARIABLE, "").split(","))}
    targets = list(dict.fromkeys(_targets(call)))
    if not trusted.issuperset(targets):
        raise InputError(
            f"The backbone of the model in {folder} is built by a call of Python code: {json.dumps(call)}. Nothing "
            f"was imported. If you trust that call, set the environment variable {TRUST_VARIABLE}={','.join(targets)}, "
            f"or pass trust={targets} to load_model."
        )


def _targets(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping):
        if "_target_" in value:
            yield str(value["_target_"])
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from _targets(item)
