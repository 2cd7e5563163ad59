"""From loaded rows to a head's features: a table's columns, plain pixels, or an encoder's output."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from bclightning.data.loaded import Loaded
from bclightning.data.tables import TableEncoder
from bclightning.errors import InputError
from bclightning.jobs.cache import fingerprint
from bclightning.jobs.host import Host
from bclightning.models.preprocessing import Preprocessing
from bclightning.settings.encoder import EncoderSettings
from bclightning.settings.job import JobSettings
from bclightning.synthesis.splits import Split


def featurize(loaded: Loaded, split: Split, settings: JobSettings, host: Host) -> tuple[Preprocessing, Tensor]:
    """What was learnt from the training rows, and every row's features. All ranks call this."""
    if not isinstance(loaded.rows, Tensor):
        if settings.encoder.enabled:
            raise InputError("An encoder is for images and videos, and this data is a table. Set encoder=none.")
        preprocessing = Preprocessing("table", TableEncoder.fit(loaded.rows, split.train, **loaded.column_kinds))
        return preprocessing, preprocessing.features(loaded.rows)
    shape = tuple(loaded.rows.shape[1:])
    if not settings.encoder.enabled:
        preprocessing = Preprocessing(loaded.kind, image_shape=shape)
        return preprocessing, preprocessing.image_features(loaded.rows).float()
    from bclightning.jobs.resnet_stage import encode

    encoder, features = encode(loaded.rows, loaded.labels, split, settings, host, starting_weights(settings.encoder))
    return Preprocessing(loaded.kind, image_shape=shape, encoder=encoder), features


def data_fingerprint(loaded: Loaded, encoder: EncoderSettings) -> str:
    """Of the data's content, and of any weights that the encoder starts from."""
    roles = (loaded.split, loaded.groups, loaded.times, loaded.weights)
    extras = [row_hashes(pd.Series(part).astype(str)) for part in roles if part is not None]
    if weights := starting_weights(encoder):
        extras.append(torch.from_numpy(np.fromfile(weights, np.uint8)))
    rows = loaded.rows if isinstance(loaded.rows, Tensor) else [list(map(str, loaded.rows)), row_hashes(loaded.rows)]
    return fingerprint(rows, torch.tensor(loaded.labels), list(loaded.classes), extras)


def starting_weights(encoder: EncoderSettings) -> Path | None:
    if encoder.weights is None:
        return None
    from bclightning.models.resnet import weights_file

    return weights_file(str(encoder.weights))


def row_hashes(rows: pd.DataFrame | pd.Series) -> Tensor:
    return torch.tensor(pd.util.hash_pandas_object(rows, index=False).to_numpy().view(np.int64))
