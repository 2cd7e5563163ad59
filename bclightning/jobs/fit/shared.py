"""The one set of features that all heads of a job share, unless each method fine-tunes a backbone."""

import pandas as pd
import torch
from torch import Tensor

from bclightning.data.loaded import Loaded
from bclightning.data.tables import TableEncoder
from bclightning.jobs.backbones import announcement, named_backbone
from bclightning.jobs.context import JobContext
from bclightning.jobs.encoded import Encoded
from bclightning.jobs.features import pixel_features, text_features
from bclightning.jobs.fit.resnet import shared_resnet
from bclightning.jobs.partitions import Partition
from bclightning.models.preprocessing import Preprocessing
from bclightning.models.scaling import FeatureScaling
from bclightning.settings.job import JobSettings
from bclightning.synthesis.splits import Split


def encode(partition: Partition, settings: JobSettings, context: JobContext) -> Encoded:
    """The features that all heads share, learnt from the training rows. All ranks call this."""
    preprocessing, features = featurize(partition.loaded, partition.counted, settings, context)
    return Encoded.of(partition, preprocessing, features, settings, context)


def featurize(loaded: Loaded, split: Split, settings: JobSettings, context: JobContext) -> tuple[Preprocessing, Tensor]:
    """What all heads share: the preprocessing, learnt from the training rows, and every row's features.

    All ranks call this.
    """
    backbone = named_backbone(loaded, settings.encoder)
    if backbone is not None:
        context.say(announcement(backbone, loaded))
    if isinstance(loaded.rows, pd.DataFrame):
        table = TableEncoder.fit(loaded.rows, split.train, **loaded.column_kinds)
        columns = torch.from_numpy(table.transform(loaded.rows))
        if backbone is None:
            return Preprocessing("table", table), columns
        raw = text_features(backbone, table, loaded.rows, settings, context)
        scaling = FeatureScaling.of_texts(raw[split.train], len(table.text_columns))
        return Preprocessing("table", table, None, backbone, scaling), torch.cat([columns, scaling(raw)], 1)
    if backbone is not None:
        reader = loaded.reader_for(backbone.channels, backbone.size)
        raw = pixel_features(backbone, reader, loaded.rows, settings, context)
        scaling = FeatureScaling.of_images(raw[split.train])
        return Preprocessing(loaded.kind, None, reader, backbone, scaling), scaling(raw)
    assert isinstance(loaded.rows, Tensor)
    reader = loaded.reader_for()
    if not settings.encoder.enabled:
        return Preprocessing(loaded.kind, None, reader), (loaded.rows.flatten(1) / 255).float()
    backbone = shared_resnet(loaded.rows, loaded.labels, split, settings, context)
    features = pixel_features(backbone, reader, loaded.rows, settings, context)
    return Preprocessing(loaded.kind, None, reader, backbone), features
