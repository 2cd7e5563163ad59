"""A backbone's features of a job's rows, and the fingerprint of its data.

The features are computed once, a share on each rank, and cached in parts under its `key`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, distributed

from bclightning.data.image_files import in_threads
from bclightning.data.loaded import ImageFiles, Loaded
from bclightning.data.pixels import BadFile
from bclightning.data.reader import PixelReader
from bclightning.data.tables import TableEncoder
from bclightning.distributed import decided_by_first, gathered, is_first, world_size
from bclightning.errors import InputError
from bclightning.jobs.backbones import named_backbone
from bclightning.jobs.cache import Entry, fingerprint
from bclightning.jobs.context import JobContext
from bclightning.jobs.devices import device_of
from bclightning.models.backbone import Backbone
from bclightning.models.preprocessing import batches, mean_features
from bclightning.models.resnet import weights_file
from bclightning.models.sentences import by_length
from bclightning.settings.encoder import EncoderSettings
from bclightning.settings.job import JobSettings

PART = 4096
"""Rows in a cache entry. An interrupted job loses at most this many."""


def data_digest(loaded: Loaded) -> str:
    """Of the data's content alone."""
    return _digest(loaded, [], [])


def data_fingerprint(loaded: Loaded, encoder: EncoderSettings) -> str:
    """Of the data's content, and of the backbone that a job starts from. A stored job is known by it."""
    file = starting_weights(encoder)
    backbone = named_backbone(loaded, encoder)
    weights = [] if file is None else [torch.from_numpy(np.fromfile(file, np.uint8))]
    return _digest(loaded, weights, [] if backbone is None else [backbone.version])


def _digest(loaded: Loaded, weights: list[Tensor], versions: list[Any]) -> str:
    roles = (loaded.split, loaded.groups, loaded.times, loaded.weights)
    extras = [row_hashes(pd.Series(part).astype(str)) for part in roles if part is not None]
    rows: Any = loaded.rows.digests if isinstance(loaded.rows, ImageFiles) else loaded.rows
    if isinstance(rows, pd.DataFrame):
        rows = [list(map(str, rows)), row_hashes(rows)]
    return fingerprint(rows, torch.tensor(loaded.labels), list(loaded.classes), extras + weights, *versions)


def starting_weights(encoder: EncoderSettings) -> Path | None:
    """The file that the ResNet-18 starts from, if the job has one and the user has named any."""
    return None if encoder.weights is None or encoder.finetune else weights_file(str(encoder.weights))


def row_hashes(rows: pd.DataFrame | pd.Series) -> Tensor:
    return torch.tensor(pd.util.hash_pandas_object(rows, index=False).to_numpy().view(np.int64))


def pixel_features(
    backbone: Backbone,
    reader: PixelReader,
    rows: ImageFiles | Tensor,
    settings: JobSettings,
    context: JobContext,
) -> Tensor:
    """The unscaled features of every image or video, on every rank."""
    batch_size = settings.encoder.batch_size

    def read(position: int) -> Tensor:
        try:
            return reader.views(rows[position])
        except BadFile as fault:
            raise changed_file(rows[position], fault) from None

    rows_at_once = math.ceil(batch_size / (reader.frames or 1))

    def compute(positions: Sequence[int]) -> Iterator[Tensor]:
        for views in batches(in_threads(read, positions), rows_at_once):
            yield mean_features(backbone, views, batch_size)

    contents = rows if isinstance(rows, Tensor) else rows.digests
    reading = asdict(reader)
    return _cached(backbone, f"Encoding {reader.kind}", contents, reading, compute, rows_at_once, settings, context)


def text_features(
    backbone: Backbone, table: TableEncoder, frame: pd.DataFrame, settings: JobSettings, context: JobContext
) -> Tensor:
    """The unscaled features of every row's text columns, side by side, on every rank."""
    batch_size = settings.encoder.batch_size

    def of_column(texts: Sequence[str]) -> Tensor:
        distinct, places = by_length(texts)

        def compute(positions: Sequence[int]) -> Iterator[Tensor]:
            return map(backbone.features, batches((distinct[position] for position in positions), batch_size))

        return _cached(backbone, "Encoding texts", distinct, None, compute, batch_size, settings, context)[places]

    return torch.cat([of_column(texts) for texts in table.texts(frame).values()], 1)


def changed_file(source: object, fault: BadFile) -> InputError:
    """Every file was read once before the job began."""
    return InputError(f"{source} has changed during the job, and is {fault}. Run it again.")


def _cached(
    backbone: Backbone,
    task: str,
    contents: Tensor | list[str],
    reading: Any,
    compute: Callable[[Sequence[int]], Iterator[Tensor]],
    batch_size: int,
    settings: JobSettings,
    context: JobContext,
) -> Tensor:
    """Every input's features, from the cache where it has them.

    Args:
        contents, reading: What tells inputs apart in the cache: something of each, and how all are read.
        compute: Gives the features of the inputs at some positions, `batch_size` at a time.
    """
    key = backbone.key
    if decided_by_first(backbone.source) != backbone.source():
        raise InputError(f"The job's machines have different copies of {backbone.label}. Set encoder.revision.")
    parts = []
    placed = False
    with context.progress(task, len(contents)) as report, ExitStack() as on_device:
        for start in range(0, len(contents), PART):
            stop = min(start + PART, len(contents))
            entry = None
            if context.cache_dir and is_first():
                entry = Entry(context.cache_dir, "embeddings", [key, reading, contents[start:stop]])
            with entry.lock if entry else nullcontext():
                stored = decided_by_first(entry.read if entry else lambda: None)
                if stored is None:
                    if not placed:
                        on_device.enter_context(backbone.on(device_of(settings.trainer)))
                        placed = True
                    done = []
                    for features in compute(_own_share(range(start, stop), batch_size)):
                        done.append(features)
                        report(min(start + len(done) * batch_size * world_size(), stop))
                    stored = {"features": _checked(_in_order(done), backbone)}
                    if entry:
                        entry.write(stored)
            parts.append(stored["features"])
            report(stop)
    return torch.cat(parts)


def _own_share(positions: range, batch_size: int) -> list[int]:
    """Whole batches are dealt out in turn, so the features do not depend on the number of ranks."""
    rank = distributed.get_rank() if world_size() > 1 else 0
    return [position for n, position in enumerate(positions) if n // batch_size % world_size() == rank]


def _in_order(own: list[Tensor]) -> Tensor:
    shares = gathered(own, world_size())
    return torch.cat([share[turn] for turn in range(len(shares[0])) for share in shares if turn < len(share)])


def _checked(features: Tensor, backbone: Backbone) -> Tensor:
    if features.isfinite().all():
        return features
    remedy = "Lower encoder.lr, or check encoder.weights" if backbone.trained else "Choose another"
    raise InputError(f"The features of {backbone.label} are not finite. {remedy}.")
