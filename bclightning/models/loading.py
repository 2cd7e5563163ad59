"""Building a saved model's backbone again."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from bclightning.data.reader import PixelReader
from bclightning.errors import InputError
from bclightning.models.backbone import WEIGHTS_FILE, Backbone
from bclightning.models.folder import check_finite, read_tensors
from bclightning.models.hub import restore
from bclightning.models.own import OwnEncoder, check_trusted
from bclightning.models.resnet import ResNetEncoder
from bclightning.models.sentences import TextEncoder
from bclightning.models.transformer import SNAPSHOT_FOLDER, HubBackbone
from bclightning.models.video import VideoEncoder
from bclightning.models.vision import ImageEncoder


def load_backbone(
    folder: Path, stored: Mapping[str, Any], reader: PixelReader | None, trust: Collection[str]
) -> Backbone:
    """What `Backbone.save` wrote. The network is built now, so that a server with a damaged model does not start."""
    backbone = _described(folder, stored, reader, trust)
    if not stored["own_weights"]:
        check_finite(folder, dict(backbone.network.named_parameters()))
        return backbone
    network = backbone.fresh_network()
    try:
        network.load_state_dict(read_tensors(folder, WEIGHTS_FILE))
    except RuntimeError as error:
        release = stored.get("library_version")
        remedy = f"Install {stored['library']}=={release}" if release else "Restore the code that it was trained with"
        raise InputError(
            f"The weights in {folder} do not fit {backbone.label} as it is built here. {remedy}, or, if the folder "
            "is damaged, copy it again."
        ) from error
    return backbone.with_network(network)


def _described(folder: Path, stored: Mapping[str, Any], reader: PixelReader | None, trust: Collection[str]) -> Backbone:
    kind = stored["encoder"]
    if kind == HubBackbone.kind:
        pretrained = not stored["own_weights"]
        snapshot = restore(folder / SNAPSHOT_FOLDER, **stored["pretrained"], weights=pretrained)
        if reader is None:
            return TextEncoder(snapshot, stored["prompt"], stored["token_cap"], pretrained)
        return ImageEncoder(snapshot, reader.size, reader.frames is not None, pretrained)
    if reader is not None and kind == ResNetEncoder.kind:
        return ResNetEncoder(reader.channels)
    if reader is not None and reader.frames and kind == VideoEncoder.kind:
        return VideoEncoder(stored["architecture"], reader.frames, reader.size, pretrained=False)
    if reader is not None and kind == OwnEncoder.kind:
        check_trusted(stored["network"], trust, folder)
        return OwnEncoder(stored["network"], reader.size, reader.frames)
    raise ValueError(f"no backbone {kind!r} takes {stored['input']}")
