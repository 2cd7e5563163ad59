"""Outside generators: any object with `fit_resample`, or with `fit` and `sample`."""

import copy
import random
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from bclightning.errors import InputError
from bclightning.generators.base import FitContext, Generator, whole_number
from bclightning.generators.resampling import Bootstrap
from bclightning.generators.searchable import Resampling
from bclightning.seeding import derive_seed, same_random_state

POOL_ROWS = 10_000
POOL_VALUES = 1 << 25
MOST_CALLS = 20


class External(Bootstrap):
    """Fits a copy of `model`, stores a pool of its rows, and draws from that pool.

    Args:
        model: Has `fit_resample(X, y)`, or `fit(X)` and `sample(count)`. It is given flat NumPy rows.
        pool_rows: By default 10,000, or as many as hold 2²⁵ values if that is fewer.
        costly: False fits it on several generation sets, which steadies Δ̂₀ and suits a quick model.
    """

    model: Any

    def __init__(
        self, model: Any, pool_rows: int | None = None, costly: bool = True, **resampling: Unpack[Resampling]
    ) -> None:
        super().__init__(**resampling)
        if isinstance(model, type):
            raise InputError(f"The generator is the class {model.__name__}. Pass an instance: {model.__name__}().")
        # Every `Generator` has this method, which only wraps `fit` and `sample`.
        resample = getattr(type(model), "fit_resample", None)
        self.needs_others = hasattr(model, "fit_resample") and resample is not Generator.fit_resample
        if not (self.needs_others or (hasattr(model, "fit") and hasattr(model, "sample"))):
            raise InputError(
                f"A {type(model).__name__} cannot generate rows. Pass a generator's name, or an object with "
                "fit_resample(X, y), or one with fit(X) and sample(count)."
            )
        object.__setattr__(self, "model", model)  # not a submodule, so that `.to()` leaves a user's network alone
        self.pool_rows = None if pool_rows is None else whole_number("pool_rows", pool_rows)
        self.costly = costly

    def _fit(self, rows: Tensor, context: FitContext) -> None:
        size = self.pool_rows or min(POOL_ROWS, max(1, POOL_VALUES // rows.shape[1]))
        seed = derive_seed(context.seed, "external")
        own = rows.cpu().numpy()
        with _global_seed(seed):
            if self.needs_others:
                assert context.others is not None
                pool = self._resample(own, context.others.cpu().numpy(), size, seed)
            else:
                model = _seeded_copy(self.model, seed)
                model.fit(own.copy())
                drawn = model.sample(size)
                pool = self._read(drawn[0] if isinstance(drawn, tuple) else drawn, own)
        if not len(pool):
            raise InputError(
                f"{type(self.model).__name__} returned no new rows for a class of {len(rows):,}. It may only remove "
                "rows, or have found none that it can use. Change its settings or use another generator."
            )
        # Always `size` rows, so that every process holds a buffer of the same shape.
        order = np.resize(np.random.default_rng(seed).permutation(len(pool)), size)
        self.register_buffer("rows", torch.from_numpy(pool[order]).to(rows.device))

    def _resample(self, rows: np.ndarray, others: np.ndarray, size: int, seed: int) -> np.ndarray:
        """What `fit_resample` adds to `rows`, which it sees as class 1."""
        if not _oversamplers(self.model) and len(others) < 2 * len(rows):
            # It cannot be told which class to fill up, and will take the smaller one.
            others = np.resize(others, (2 * len(rows), rows.shape[1]))
        X = np.concatenate([others, rows])
        y = np.repeat([0, 1], [len(others), len(rows)])
        parts: list[np.ndarray] = []
        for call in range(MOST_CALLS):
            model = _seeded_copy(self.model, derive_seed(seed, call))
            for sampler in _oversamplers(model):
                sampler.sampling_strategy = {1: len(rows) + size}
            try:
                X_out, y_out = model.fit_resample(X.copy(), y.copy())
            except (ValueError, RuntimeError) as error:
                raise InputError(
                    f"{type(model).__name__} failed on a class of {len(rows):,} rows, with {len(others):,} others: "
                    f"{str(error).rstrip('.')}. Change its settings or use another generator."
                ) from error
            parts.append(_added(self._read(X_out, rows)[np.ravel(y_out) == 1], rows))
            if not len(parts[-1]) or 2 * sum(map(len, parts)) >= size:
                break
        return np.concatenate(parts)

    def _read(self, returned: Any, rows: np.ndarray) -> np.ndarray:
        name = type(self.model).__name__
        values = np.asarray(returned.detach().cpu().double() if isinstance(returned, Tensor) else returned, rows.dtype)
        if not values.ndim or values.size != len(values) * rows.shape[1]:
            raise InputError(f"{name} returned shape {values.shape}. It must return (count, {rows.shape[1]}).")
        if bad := int((~np.isfinite(values)).sum()):
            raise InputError(f"{name} returned {bad:,} missing or infinite values. Check that its training converges.")
        return values.reshape(-1, rows.shape[1])


def _added(returned: np.ndarray, given: np.ndarray) -> np.ndarray:
    """`returned` without one copy of each given row. A sampler may reorder, drop or repeat those."""
    left = Counter(row.tobytes() for row in given)
    keep = np.ones(len(returned), bool)
    for position, row in enumerate(returned):
        if left[key := row.tobytes()]:
            left[key] -= 1
            keep[position] = False
    return returned[keep]


def _parts(model: Any) -> list[Any]:
    """A model, and the scikit-learn style models inside it."""
    settings = model.get_params().values() if hasattr(model, "get_params") else ()
    return [model, *(value for value in settings if hasattr(value, "get_params") and not isinstance(value, type))]


def _oversamplers(model: Any) -> list[Any]:
    """The parts that follow imbalanced-learn, and so can be asked for a number of rows of one class."""
    return [part for part in _parts(model) if getattr(part, "_sampling_type", None) == "over-sampling"]


def _seeded_copy(model: Any, seed: int) -> Any:
    model = copy.deepcopy(model)
    for part in _parts(model):
        if hasattr(part, "set_random_state"):
            part.set_random_state(seed)
            continue
        for name in ("random_state", "seed", "rng"):
            value = getattr(part, name, "absent")
            if isinstance(value, np.random.RandomState):
                setattr(part, name, np.random.RandomState(seed))
            elif isinstance(value, np.random.Generator):
                setattr(part, name, np.random.default_rng(seed))
            elif name != "rng" and isinstance(value, int | None):
                setattr(part, name, seed)
    return model


@contextmanager
def _global_seed(seed: int) -> Iterator[None]:
    """Seed the global streams of Python, NumPy and torch, and put them back afterwards."""
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with same_random_state(), torch.random.fork_rng(gpus, device_type="cuda"):
        random.seed(seed)
        np.random.seed(seed)
        for stream in (torch.default_generator, *(torch.cuda.default_generators[gpu] for gpu in gpus)):
            stream.manual_seed(seed)
        yield
