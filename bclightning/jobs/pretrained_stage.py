"""A pretrained encoder's features: computed once, a share on each rank, and cached in parts."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, distributed

from bclightning.data.image_files import in_threads
from bclightning.data.loaded import ImageFiles
from bclightning.data.pixels import BadFile
from bclightning.data.tables import TableEncoder
from bclightning.distributed import decided_by_first, is_first, world_size
from bclightning.errors import DataWarning, InputError
from bclightning.jobs.context import JobContext
from bclightning.jobs.devices import device_of
from bclightning.jobs.store.cache import Entry
from bclightning.models.preprocessing import Preprocessing, batches
from bclightning.models.pretrained import Pretrained, Scaling
from bclightning.models.sentences import TextEncoder, by_length
from bclightning.models.vision import ImageEncoder
from bclightning.settings.job import JobSettings

PART = 4096
"""Rows in a cache entry. An interrupted job loses at most this many."""


def embed_images(
    encoder: ImageEncoder,
    kind: str,
    rows: ImageFiles | Tensor,
    train: np.ndarray,
    job: JobSettings,
    context: JobContext,
) -> tuple[Preprocessing, Tensor]:
    snapshot, size = encoder.snapshot, encoder.size
    context.say(f"Encoder: {snapshot.label}, on whole {kind} at {size} x {size} pixels")
    if not encoder.has_own_normalisation:
        message = f"{snapshot.name} has no preprocessor_config.json, so pixels are normalised as for ImageNet."
        warnings.warn(message, DataWarning, stacklevel=2)
    sources, contents, bits = (rows, rows, 16) if isinstance(rows, Tensor) else (rows.files, rows.digests, rows.bits)
    steps = Preprocessing(kind, image_shape=(encoder.channels, size, size), pretrained=encoder, bits=bits)

    def read(position: int) -> Tensor:
        try:
            return steps.pixels(sources[position])
        except BadFile as fault:
            raise InputError(f"{sources[position]} has changed during the job, and is {fault}. Run it again.") from None

    def load(positions: Sequence[int]) -> Iterator[Tensor]:
        return map(torch.stack, batches(in_threads(read, positions), job.encoder.batch_size))

    raw = _features(encoder, f"Encoding {kind}", contents, bits, load, job, context)
    scaling = Scaling.of_images(raw[train])
    return replace(steps, scaling=scaling), scaling(raw)


def embed_texts(
    encoder: TextEncoder,
    table: TableEncoder,
    frame: pd.DataFrame,
    train: np.ndarray,
    job: JobSettings,
    context: JobContext,
) -> tuple[Preprocessing, Tensor]:
    context.say(f"Text encoder: {encoder.snapshot.label}")

    def embed(texts: Sequence[str]) -> Tensor:
        distinct, places = by_length(texts)

        def load(positions: Sequence[int]) -> Iterator[list[str]]:
            return batches((distinct[position] for position in positions), job.encoder.batch_size)

        return _features(encoder, "Encoding texts", distinct, None, load, job, context)[places]

    raw = torch.cat([embed(texts) for texts in table.texts(frame).values()], 1)
    scaling = Scaling.of_texts(raw[train], len(table.text_columns))
    features = torch.cat([torch.from_numpy(table.transform(frame)), scaling(raw)], 1)
    return Preprocessing("table", table, pretrained=encoder, scaling=scaling), features


def _features(
    encoder: Pretrained,
    task: str,
    contents: Tensor | list[str],
    reading: int | None,
    load: Callable[[Sequence[int]], Iterable[Any]],
    job: JobSettings,
    context: JobContext,
) -> Tensor:
    """Every input's features, on every rank.

    `contents` and `reading` tell inputs apart in the cache, and `load` gives those at some positions, in batches.
    """
    if decided_by_first(lambda: encoder.key) != encoder.key:
        raise InputError(f"The job's machines have different copies of {encoder.snapshot.name}. Set encoder.revision.")
    parts, size, placed = [], job.encoder.batch_size, False
    with context.progress(task, len(contents)) as report, ExitStack() as on_device:
        for start in range(0, len(contents), PART):
            stop = min(start + PART, len(contents))
            key = [encoder.key, reading, contents[start:stop]]
            entry = Entry(context.cache_dir, "embeddings", key) if context.cache_dir and is_first() else None
            with entry.lock if entry else nullcontext():
                stored = decided_by_first(entry.read if entry else lambda: None)
                if stored is None:
                    if not placed:
                        on_device.enter_context(encoder.on(device_of(job.trainer)))
                        placed = True
                    own, done = _own_share(range(start, stop), size), []
                    for batch in load(own):
                        done.append(encoder.features(batch))
                        report(min(start + len(done) * size * world_size(), stop))
                    stored = {"features": _gathered(done)}
                    if not stored["features"].isfinite().all():
                        raise InputError(f"{encoder.snapshot.name} gives features that are not finite. Choose another.")
                    if entry:
                        entry.write(stored)
            parts.append(stored["features"])
            report(stop)
    return torch.cat(parts)


def _own_share(positions: range, size: int) -> list[int]:
    """Whole batches are dealt out in turn, so the features do not depend on the number of ranks."""
    rank = distributed.get_rank() if world_size() > 1 else 0
    return [position for n, position in enumerate(positions) if n // size % world_size() == rank]


def _gathered(own: list[Tensor]) -> Tensor:
    shares: list[Any] = [own] * world_size()
    if world_size() > 1:
        distributed.all_gather_object(shares, own)
    return torch.cat([share[turn] for turn in range(len(shares[0])) for share in shares if turn < len(share)])
