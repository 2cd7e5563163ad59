"""The image backbones of transformers and timm. They see the whole image, never a crop."""

import inspect
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors.torch import load_file
from torch import Tensor, nn

from bclightning.errors import InputError
from bclightning.extras import require
from bclightning.models.hub import Snapshot, fetch
from bclightning.models.pixels import IMAGENET, Normalise, OverTime
from bclightning.models.transformer import LOCAL_ONLY, HubBackbone, encoder_of, load_transformer, quiet_transformers

DEFAULT = "facebook/dinov2-small"
_PROCESSOR_FILES = ("preprocessor_config.json", "processor_config.json")


class ImageEncoder(HubBackbone):
    """An image model of transformers or timm, with its own normalisation and without its classifier.

    Args:
        snapshot: The model's files.
        size: The side of an image, which is rounded up to whole patches; by default the model's own.
        clips: Whether it takes clips, whose frames' features `OverTime` pools.
        pretrained: Whether to start from the model's weights.
        seed: The seed of random weights.
    """

    clips = False

    def __init__(
        self, snapshot: Snapshot, size: int | None = None, clips: bool = False, pretrained: bool = True, seed: int = 0
    ) -> None:
        super().__init__(snapshot, pretrained, seed)
        config = snapshot.json("config.json")
        self.clips = clips
        self.is_timm = "architecture" in config
        self.library = "timm" if self.is_timm else "transformers"
        with snapshot.loading():
            self.channels, own_size, patch = _timm_shape(config) if self.is_timm else _shape(snapshot)
        # What is left over beside the last whole patch would be cut off.
        self.size = math.ceil((size or own_size) / patch) * patch

    @classmethod
    def named(
        cls, name: str | None = None, size: int | None = None, revision: str | None = None, **options: Any
    ) -> "ImageEncoder":
        """By a local folder, a name at Hugging Face or a name of timm."""
        return cls(fetch(_hub_name(name or DEFAULT), revision), size, **options)

    def source(self) -> list[Any]:
        return [*super().source(), self.size, self.clips]

    @property
    def version(self) -> list[Any]:
        return [self.snapshot.revision, self.size]

    @property
    def has_own_normalisation(self) -> bool:
        return self.is_timm or any(map(self.snapshot.json, _PROCESSOR_FILES))

    def build(self) -> nn.Module:
        model = (_Timm if self.is_timm else _Transformer)(self.snapshot, self.size, self.pretrained)
        if self.is_timm or not self.has_own_normalisation:
            stated = IMAGENET | (self.snapshot.json("config.json").get("pretrained_cfg") or {})
            normalise = Normalise.standard(stated["mean"][: self.channels], stated["std"][: self.channels])
        else:
            normalise = _measured_normalisation(self.snapshot, self.channels)
        for weight in model.parameters():
            if weight.ndim == 4:  # in the layout that `Normalise` leaves the pixels in, which convolves fastest
                weight.data = weight.data.contiguous(memory_format=torch.channels_last)
        network = nn.Sequential(normalise, model).eval()
        with torch.no_grad():  # a size that the model cannot take shows here, and is reported in one line
            network(torch.zeros(1, self.channels, self.size, self.size))
        return OverTime(network) if self.clips else network


class _Transformer(nn.Module):
    """A class token beside the mean patch; for a model with no class token, the mean over the image."""

    def __init__(self, snapshot: Snapshot, size: int, pretrained: bool) -> None:
        super().__init__()
        self.is_tower = False

        def image_part(whole: Any) -> Any:
            self.is_tower = hasattr(whole, "vision_model")  # of CLIP and its kin
            if self.is_tower:
                return whole.vision_model
            return encoder_of(whole) if "encoder" in snapshot.json("config.json") else whole

        self.model = load_transformer(snapshot, pretrained, image_part)
        config = self.model.config
        arguments = inspect.signature(self.model.forward).parameters
        if hasattr(config, "mask_ratio"):
            config.mask_ratio = 0.0  # a masked autoencoder would hide most patches, at random
        resized = "interpolate_pos_encoding" in arguments and size != getattr(config, "image_size", size)
        self.options = {"interpolate_pos_encoding": True} if resized else {}
        names = " ".join(name for name, _ in self.model.named_parameters())
        tokens = sum(name in names for name in ("cls_token", "class_embedding", "distillation_token"))
        self.prefix = tokens + getattr(config, "num_register_tokens", 0)

    def forward(self, images: Tensor) -> Tensor:
        output = self.model(pixel_values=images, return_dict=True, **self.options)
        hidden = output.last_hidden_state
        pooled = output.get("pooler_output")
        if hidden.ndim == 4:
            return hidden.mean((2, 3)) if pooled is None else pooled.flatten(1)
        patches = hidden[:, self.prefix :].mean(1)
        if self.is_tower and pooled is not None:  # other models' poolers are often untrained
            return torch.cat([pooled, patches], 1)
        return torch.cat([hidden[:, 0], patches], 1) if self.prefix else patches


class _Timm(nn.Module):
    """What the model's classifier sees, and beside a class token the mean patch."""

    def __init__(self, snapshot: Snapshot, size: int, pretrained: bool) -> None:
        super().__init__()
        timm = require("timm", "This encoder")
        config = snapshot.json("config.json")
        stated = config.get("pretrained_cfg") or config
        if not timm.is_model(architecture := config["architecture"].split(".")[0]):
            raise InputError(f"timm {timm.__version__} has no model {architecture!r}. Run: pip install -U timm")
        classes = config.get("num_classes", stated.get("num_classes", 1000))
        weights = _timm_weights(snapshot) if pretrained else {}
        classifier = stated.get("classifier")
        headless = pretrained and isinstance(classifier, str) and not any(classifier in name for name in weights)
        kept = {name: stated[name] for name in ("input_size", "fixed_input_size", "first_conv") if name in stated}
        kept |= {"num_classes": 0 if headless else classes, "state_dict": weights}
        arguments = dict(config.get("model_args") or {})
        if stated.get("fixed_input_size") or "img_size" in arguments:
            arguments["img_size"] = size
        arguments |= {"in_chans": _timm_shape(config)[0], "num_classes": kept["num_classes"]}
        # Not by `create_model`, where a stored argument could name a checkpoint to unpickle.
        arguments |= {"pretrained": pretrained, "pretrained_cfg": kept, "pretrained_cfg_overlay": None}
        self.model = timm.models.model_entrypoint(architecture)(**arguments)
        if headless and classes:  # so that the weights have the same names however the network was built
            self.model.reset_classifier(classes)

    def forward(self, images: Tensor) -> Tensor:
        hidden = self.model.forward_features(images)
        pooled = self.model.forward_head(hidden, pre_logits=True)
        if getattr(self.model, "global_pool", None) == "token" and getattr(hidden, "ndim", 0) == 3:
            return torch.cat([pooled, hidden[:, getattr(self.model, "num_prefix_tokens", 1) :].mean(1)], 1)
        return pooled.flatten(1)


def _timm_weights(snapshot: Snapshot) -> dict[str, Tensor]:
    """transformers may save them in shards, and under a prefix."""
    shards = [name for name in snapshot.files() if name.endswith(".safetensors") and "/" not in name]
    weights = {name: tensor for shard in shards for name, tensor in load_file(snapshot.folder / shard).items()}
    return {name.removeprefix("timm_model."): tensor for name, tensor in weights.items()}


def _hub_name(name: str) -> str:
    """timm's names may lack `timm/`, and the tag of their weights."""
    name = re.sub(r"^hf[-_]hub:", "", name)
    short = name.removeprefix("timm/")
    if Path(name).expanduser().exists() or "/" in short or (short != name and "." in short):
        return name
    timm = require("timm", f"The name {name!r}")
    try:
        return (timm.is_model(short) and timm.models.get_pretrained_cfg(short).hf_hub_id) or name
    except RuntimeError:
        return f"timm/{short}"  # a tag that is newer than this timm


def _timm_shape(config: dict[str, Any]) -> tuple[int, int, int]:
    arguments = config.get("model_args") or {}
    channels, *sides = (config.get("pretrained_cfg") or config).get("input_size", (3, 224, 224))
    patch = re.search(r"patch(\d+)", config["architecture"])
    size = arguments.get("img_size", sides)
    patch_size = arguments.get("patch_size", int(patch[1]) if patch else 1)
    return arguments.get("in_chans", channels), _side(size), _side(patch_size)


def _shape(snapshot: Snapshot) -> tuple[int, int, int]:
    """Channels, and the sides of an image and of a patch."""
    whole = snapshot.json("config.json")
    config = whole.get("vision_config") or whole.get("encoder") or whole
    if "vocab_size" in config and "num_channels" not in config:
        raise InputError(f"{snapshot.name} reads text, not images. Try encoder.name={DEFAULT}.")
    processor = snapshot.json(_PROCESSOR_FILES[0]) or snapshot.json(_PROCESSOR_FILES[1]).get("image_processor", {})
    crop = processor.get("crop_size") if processor.get("do_center_crop", True) else None
    size = crop or processor.get("size") or config.get("image_size") or 224
    return config.get("num_channels", 3), _side(size), _side(config.get("patch_size") or 1)


def _side(size: Any) -> int:
    if isinstance(size, dict):
        return size.get("height") or size.get("shortest_edge") or size["longest_edge"]
    return size if isinstance(size, int) else max(size)


def _measured_normalisation(snapshot: Snapshot, channels: int) -> Normalise:
    """What the model's own processor makes of black and of each pure colour: scale, mean, spread and channel order."""
    with quiet_transformers() as transformers:
        processor = transformers.AutoImageProcessor.from_pretrained(snapshot.folder, **LOCAL_ONLY)
        colours = 255 * np.eye(channels + 1, channels, -1, np.uint8)
        images = [np.full((64, 64, channels), colour) for colour in colours]
        made = processor(images, input_data_format="channels_last", return_tensors="pt")["pixel_values"]
    values = made[..., made.shape[-2] // 2, made.shape[-1] // 2].double()
    return Normalise((values[1:] - values[0]) / 255, values[0])
