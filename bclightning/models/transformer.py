"""What the image and text backbones from a model's repository share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from bclightning.errors import InputError, listing
from bclightning.extras import require
from bclightning.models.backbone import Backbone
from bclightning.models.folder import FolderWriter
from bclightning.models.hub import Snapshot

LOCAL_ONLY = {"local_files_only": True, "trust_remote_code": False}
SNAPSHOT_FOLDER = "encoder"
_UNUSED = ("pooler.", "mask_token", "mask_emb", "num_batches_tracked")


class HubBackbone(Backbone):
    """A backbone that the files of a Hugging Face repository or of a local folder describe.

    Args:
        snapshot: Those files.
        pretrained: Whether to start from their weights.
        seed: The seed of random weights.
    """

    kind = "pretrained"
    library = "transformers"

    def __init__(self, snapshot: Snapshot, pretrained: bool = True, seed: int = 0) -> None:
        self.snapshot = snapshot
        self.pretrained = pretrained
        self.seed = seed

    @property
    def label(self) -> str:  # type: ignore[override]
        return self.snapshot.label

    def fresh_network(self) -> nn.Module:
        with self.snapshot.loading():
            return super().fresh_network()

    def source(self) -> list[Any]:
        # A cache that holds only a part of a commit's files gives other features than the whole.
        return [self.snapshot.revision, self.snapshot.files()]

    @property
    def source_holds_weights(self) -> bool:
        return self.pretrained and not self.trained

    def describe(self, folder: FolderWriter) -> dict[str, Any]:
        snapshot = self.snapshot
        snapshot.check(self.source_holds_weights)  # its folder may have gone since the job began
        files = snapshot.files(weights=self.source_holds_weights)
        for name in files:
            folder.copy(f"{SNAPSHOT_FOLDER}/{name}", snapshot.folder / name)
        return {"pretrained": {"name": snapshot.name, "revision": snapshot.revision, "files": files}}


@contextmanager
def quiet_transformers() -> Iterator[Any]:
    """The library, without its bars and its list of the weights that an encoder does not use."""
    transformers = require("transformers", "This encoder")
    logging = transformers.utils.logging
    verbosity = logging.get_verbosity()
    bars = logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield transformers
    finally:
        logging.set_verbosity(verbosity)
        if bars:
            logging.enable_progress_bar()


def load_transformer(snapshot: Snapshot, pretrained: bool, part_of: Callable[[Any], Any]) -> Any:
    """The part of a model that encodes, such as one tower of two, without its task's head.

    Weights which that part lacks are an error, since they would be random. The other parts need none.
    """
    with quiet_transformers() as transformers:
        config = transformers.AutoConfig.from_pretrained(snapshot.folder, **LOCAL_ONLY)
        is_captioner = config.model_type == "vision-encoder-decoder"
        loader = transformers.AutoModelForImageTextToText if is_captioner else transformers.AutoModel
        if not pretrained:
            return part_of(loader.from_config(config, dtype=torch.float32, trust_remote_code=False))
        model, found = loader.from_pretrained(
            snapshot.folder, use_safetensors=True, dtype=torch.float32, output_loading_info=True, **LOCAL_ONLY
        )
    part = part_of(model)
    used = {id(tensor) for tensor in part.state_dict(keep_vars=True).values()}
    tensors = model.state_dict(keep_vars=True)
    missing = [name for name in sorted(found["missing_keys"]) if id(tensors.get(name)) in used]
    if missing := [name for name in missing if not any(word in name for word in _UNUSED)]:
        if "auto_map" in snapshot.json("config.json"):
            raise snapshot.needs_code()
        raise InputError(f"The weights of {snapshot.name} lack {listing(missing, 3)}. Choose another encoder.name.")
    return part


def encoder_of(model: Any) -> Any:
    """Of a model that also has a decoder, the encoder. A checkpoint of T5's encoder alone does not say that it is."""
    if not (hasattr(model, "encoder") and hasattr(model, "decoder")):
        return model
    encoder = model.get_encoder()
    return encoder if hasattr(encoder, "main_input_name") else model  # Funnel's is only a stack of layers
