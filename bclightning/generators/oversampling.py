"""`Generator.fit_resample`: the user's rows and labels, with the smaller classes filled up."""

import copy
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from bclightning.errors import InputError, listing
from bclightning.generators.base import Generator, most_lenders, warn_if_identical
from bclightning.generators.containers import Drawn, container
from bclightning.generators.searchable import check_resampling
from bclightning.rows import as_tensor, encode_labels
from bclightning.seeding import derive_seed, make_rng


def oversample(prototype: Generator, X: Any, y: Any) -> tuple[Any, Any, np.ndarray]:
    """X and y with synthetic rows at their end, and those rows' parents."""
    encoded, classes = encode_labels(y)
    labels = encoded.numpy()
    names = classes.tolist()
    data = container(X, labels)
    counts = np.bincount(labels)
    seed = _seed(prototype.random_state)
    strategy = prototype.sampling_strategy(y) if callable(prototype.sampling_strategy) else prototype.sampling_strategy
    rng = np.random.default_rng(seed)
    parts = []
    parents = [np.empty((0, 2), np.int64)]
    for label, count in _shortfalls(strategy, names, counts.tolist()).items():
        members = np.flatnonzero(labels == label)
        subject = f"Class {str(names[label])!r}"
        generator = copy.deepcopy(prototype)
        rows = as_tensor(data.take(members))
        generator.check_size(len(members), subject)
        warn_if_identical([rows], subject)
        generator.warns = False
        others = np.flatnonzero(labels != label) if generator.needs_others else members[:0]
        if generator.borrows:
            others = rng.permutation(np.flatnonzero(labels == counts.argmax()))[: most_lenders(rows[0].numel())]
        other_rows = data.take(others, lent=generator.borrows) if len(others) else None
        generator.fit(rows, others=other_rows, seed=derive_seed(seed, "fit", label))
        draws = derive_seed(seed, "draws", label)
        known = generator._parents(count, make_rng(rows.device, draws))
        pairs = np.full((count, 2), -1)
        for place, parent in enumerate(known):
            pairs[:, place] = np.concatenate([members, others])[parent.cpu().numpy()]
        templates = pairs[:, 0] if known else rng.choice(members, count)
        parts.append(Drawn(generator.sample(count, draws).cpu().numpy(), members, templates))
        parents.append(pairs)
    positions = np.concatenate([np.arange(len(labels)), *(part.templates for part in parts)])
    return data.extended(parts, rng), _labels_at(y, positions), np.concatenate(parents)


def _shortfalls(strategy: Any, names: list[Any], counts: list[int]) -> dict[int, int]:
    """How many rows to add to each class that gets any."""
    check_resampling({"sampling_strategy": strategy})
    most = max(counts)
    rarest = counts.index(min(counts))
    if isinstance(strategy, Mapping):
        if unknown := [name for name in strategy if name not in names]:
            raise InputError(f"sampling_strategy names {listing(unknown)}, but y has only {listing(names)}.")
        asked = {names.index(name): value for name, value in strategy.items()}
        totals = {c: int(value if isinstance(value, Integral) else value * most) for c, value in asked.items()}
        for c, value in asked.items():
            if isinstance(value, Integral) and totals[c] < counts[c]:
                raise InputError(
                    f"sampling_strategy asks for {totals[c]:,} rows of class {str(names[c])!r}, which has "
                    f"{counts[c]:,}. Give the number of rows that it should have in all, real ones included."
                )
    elif isinstance(strategy, str):
        chosen = {"minority": {rarest}, "not minority": set(range(len(counts))) - {rarest}}
        totals = dict.fromkeys(chosen.get(strategy, range(len(counts))), most)
    else:
        totals = dict.fromkeys(range(len(counts)), int(strategy * most))
    return {c: totals[c] - counts[c] for c in sorted(totals) if totals[c] > counts[c]}


def _seed(state: Any) -> int:
    """As in scikit-learn, `None` draws from NumPy's global stream."""
    check_resampling({"random_state": state})
    if isinstance(state, Integral):
        return derive_seed(int(state))
    return int((np.random if state is None else state).random() * 2**32)


def _labels_at(y: Any, positions: np.ndarray) -> Any:
    if isinstance(y, pd.Series | pd.DataFrame):
        return y.iloc[positions].reset_index(drop=True)
    if isinstance(y, Tensor):
        return y[torch.from_numpy(positions)]
    return y[positions] if isinstance(y, pd.api.extensions.ExtensionArray) else np.asarray(y)[positions]
