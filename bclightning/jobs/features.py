"""From loaded rows to a head's features: a table's columns, plain pixels, or an encoder's output."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from bclightning.data.loaded import ImageFiles, Loaded
from bclightning.data.tables import TableEncoder
from bclightning.errors import InputError
from bclightning.jobs.context import JobContext
from bclightning.jobs.pretrained_stage import embed_images, embed_texts
from bclightning.jobs.resnet_stage import encode
from bclightning.jobs.store.cache import fingerprint
from bclightning.models.preprocessing import Preprocessing
from bclightning.models.resnet import weights_file
from bclightning.models.sentences import TextEncoder
from bclightning.models.vision import ImageEncoder
from bclightning.settings.encoder import EncoderSettings
from bclightning.settings.job import JobSettings
from bclightning.synthesis.splits import Split


def featurize(loaded: Loaded, split: Split, settings: JobSettings, context: JobContext) -> tuple[Preprocessing, Tensor]:
    """What was learnt from the training rows, and every row's features. All ranks call this."""
    pretrained = _pretrained(loaded, settings.encoder)
    if isinstance(loaded.rows, pd.DataFrame):
        table = TableEncoder.fit(loaded.rows, split.train, **loaded.column_kinds)
        if isinstance(pretrained, TextEncoder):
            return embed_texts(pretrained, table, loaded.rows, split.train, settings, context)
        preprocessing = Preprocessing("table", table)
        return preprocessing, preprocessing.features(loaded.rows)
    if isinstance(pretrained, ImageEncoder):
        return embed_images(pretrained, loaded.kind, loaded.rows, split.train, settings, context)
    assert isinstance(loaded.rows, Tensor)
    shape = tuple(loaded.rows.shape[1:])
    if not settings.encoder.enabled:
        preprocessing = Preprocessing(loaded.kind, image_shape=shape)
        return preprocessing, preprocessing.image_features(loaded.rows).float()
    encoder, features = encode(loaded.rows, loaded.labels, split, settings, context, starting_weights(settings.encoder))
    return Preprocessing(loaded.kind, image_shape=shape, encoder=encoder), features


def data_fingerprint(loaded: Loaded, encoder: EncoderSettings) -> str:
    """Of the data's content, and of any weights that the encoder starts from."""
    roles = (loaded.split, loaded.groups, loaded.times, loaded.weights)
    extras = [row_hashes(pd.Series(part).astype(str)) for part in roles if part is not None]
    if weights := starting_weights(encoder):
        extras.append(torch.from_numpy(np.fromfile(weights, np.uint8)))
    rows: Any = loaded.rows.digests if isinstance(loaded.rows, ImageFiles) else loaded.rows
    if isinstance(rows, pd.DataFrame):
        rows = [list(map(str, rows)), row_hashes(rows)]
    pinned = [pretrained.key] if (pretrained := _pretrained(loaded, encoder)) else []
    return fingerprint(rows, torch.tensor(loaded.labels), list(loaded.classes), extras, *pinned)


def starting_weights(encoder: EncoderSettings) -> Path | None:
    return None if encoder.weights is None else weights_file(str(encoder.weights))


def _pretrained(loaded: Loaded, settings: EncoderSettings) -> ImageEncoder | TextEncoder | None:
    """The frozen encoder that this data needs, with its files at hand."""
    name = str(settings.name) if settings.pretrained and settings.name != "auto" else None
    revision = None if settings.revision is None else str(settings.revision)
    if not isinstance(loaded.rows, pd.DataFrame):
        return ImageEncoder.named(name, settings.size, revision) if settings.pretrained else None
    if settings.enabled and not settings.pretrained:
        raise InputError("An encoder is for images and videos, and this data is a table. Set encoder=none.")
    if not len(np.ravel(loaded.column_kinds.get("text", ()))):
        if settings.pretrained:
            raise InputError(
                "encoder=pretrained has nothing to encode in this table. Name its text columns by data.text=[COLUMN]. "
                "For a table of image paths, use +experiment=images."
            )
        return None
    if settings.size is not None:
        raise InputError("encoder.size is for images, and this encoder reads text. Leave it out.")
    return TextEncoder.named(name, revision)


def row_hashes(rows: pd.DataFrame | pd.Series) -> Tensor:
    return torch.tensor(pd.util.hash_pandas_object(rows, index=False).to_numpy().view(np.int64))
