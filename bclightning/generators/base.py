"""What every generator does: check its input, fit once, sample often."""

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from numbers import Integral
from typing import Any, NamedTuple, Self, Unpack

import torch
from torch import Tensor, nn

from bclightning.errors import DataWarning, InputError
from bclightning.generators.devices import has_values
from bclightning.generators.searchable import Resampling, Searchable, check_resampling
from bclightning.generators.weights import centre, covariance_shares, relative_weights, resampled
from bclightning.rows import as_tensor
from bclightning.seeding import make_rng

Tensors = dict[str, Tensor]
Remember = Callable[[Any, Callable[[], Tensors]], Tensors]
"""`remember(key, build)` returns `build()`, or its stored result for an equal key (JSON values and tensors)."""


def forget(key: Any, build: Callable[[], Tensors]) -> Tensors:
    """The `Remember` that stores nothing."""
    return build()


class FitContext(NamedTuple):
    """What a fit may use beside its own rows."""

    others: Tensor | None
    seed: int
    remember: Remember


class Generator(Searchable, nn.Module, ABC):
    """A model of one class's rows. Subclasses see them as a floating-point (rows, features) matrix.

    Fitted state is kept in buffers, so `.to(device)` moves it. Columns that were constant stay constant.
    """

    needs_others = False
    """Whether `fit` needs the rows of the other classes."""

    borrows = False
    """Whether `others` should instead be rows of the largest class. A generation set gets some outside itself."""

    costly = False
    """Whether fitting and sampling are slow. If so, one generation set is used, and batches draw from a pool."""

    reads_shares = False
    """Whether `_fit` and `_sample` follow `row_shares`. If not, weighted rows are resampled before `_fit` sees them."""

    warns = True
    """Whether `fit` warns of identical rows. Whoever fits copies on parts of a class warns once, for the class."""

    _sampling_type = "over-sampling"  # imbalanced-learn's mark
    constant: Tensor | None
    first_row: Tensor
    row_shares: Tensor | None
    """Each row's share of the total weight; `None` if they are equal."""

    def __init_subclass__(cls, **options: Any) -> None:
        """A new way to fit or sample inherits neither the promise to follow weights nor the account of parents."""
        super().__init_subclass__(**options)
        if "reads_shares" not in vars(cls) and vars(cls).keys() & {"_fit", "_sample", "_anchors"}:
            cls.reads_shares = False
        if "_parents" not in vars(cls) and vars(cls).keys() & {"_fit", "_sample"}:
            cls._parents = Generator._parents  # type: ignore[method-assign]

    def __init__(self, **resampling: Unpack[Resampling]) -> None:
        super().__init__()
        check_resampling(resampling)
        vars(self).update(resampling)
        self.row_shape: torch.Size | None = None

    def __sklearn_clone__(self) -> Self:
        """An unfitted copy. A new instance would lose what a subclass was given later, such as trained weights."""
        clone = copy.deepcopy(self)
        clone.row_shape = None
        return clone

    def __sklearn_is_fitted__(self) -> bool:
        return self.row_shape is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags

        return Tags("sampler", TargetTags(required=True), input_tags=InputTags(sparse=True, allow_nan=True))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._buffers.setdefault("row_shares", None)  # the first release had none

    def check_size(self, count: int, subject: str) -> None:
        """Raise if `count` rows are too few. `subject` starts the message, as in "Class 'fraud'"."""
        if count < 1:
            raise InputError(f"{subject} has no training rows. A generator needs at least one.")

    def fit(
        self, rows: Any, *, others: Any = None, seed: int = 0, remember: Remember = forget, weights: Any = None
    ) -> Self:
        """Learn from `rows`, of any shape and numeric type. `seed` drives fits that are random.

        A row counts in proportion to its entry in `weights`, and a row of weight 0 not at all.
        """
        rows = _checked(rows, "The generator's rows")
        if weights is not None:
            kept, weights = relative_weights(weights, len(rows))
            rows = rows[kept.to(rows.device)]
            weights = None if weights is None else weights[kept]
        if self.warns and has_values(rows):
            warn_if_identical([rows], "The input")
        if weights is not None and not self.reads_shares:
            rows = rows[resampled(weights, int(seed)).to(rows.device)]
            weights = None
        self.check_size(len(rows), "The input")
        flat = rows.reshape(len(rows), -1)
        if others is not None:
            others = _checked(others, "The other classes' rows")
            if others.shape[1:] != rows.shape[1:]:
                raise InputError(
                    f"others has shape {tuple(others.shape)} and rows {tuple(rows.shape)}. Make them alike."
                )
            others = others.to(flat).reshape(-1, flat.shape[1])
        if self.needs_others and (others is None or not len(others)):
            raise InputError(f"{type(self).__name__} needs the other class too. Call fit(rows, others=other_rows).")
        self.row_shape = None
        # A fit may start inside a validation loop or a mixed-precision step, and may train a network.
        with torch.inference_mode(False), torch.enable_grad(), _full_precision(flat):
            constant = flat.amin(0) == flat.amax(0)
            self.register_buffer("constant", constant if not has_values(flat) or constant.any() else None)
            self.register_buffer("first_row", flat[0].clone())
            self.register_buffer("row_shares", None if weights is None else _shares(weights, flat))
            self._fit(flat, FitContext(others, int(seed), remember))
        self.row_shape = rows.shape[1:]
        return self

    @torch.no_grad()
    def sample(self, count: int, seed: int | torch.Generator | None = None) -> Tensor:
        """Draw `count` rows, shaped like the input's and on its device. Without a seed, torch's global one is used."""
        if self.row_shape is None:
            raise InputError(f"{type(self).__name__} is not fitted. Call fit(rows) before sample.")
        if count < 0:
            raise InputError(f"Cannot draw {count} rows. Ask for 0 or more.")
        if count == 0:
            return self.first_row.new_empty(0, *self.row_shape)
        rng = seed if seed is None or isinstance(seed, torch.Generator) else make_rng(self.first_row.device, int(seed))
        with _full_precision(self.first_row):
            rows = self._sample(count, rng)
        if self.constant is not None:
            rows = torch.where(self.constant, self.first_row, rows)
        return rows.reshape(count, *self.row_shape)

    def fit_resample(self, X: Any, y: Any, *, return_parents: bool = False) -> tuple[Any, ...]:
        """X and y as they came, followed by synthetic rows of the same types. Copies are fitted, not this generator.

        `sampling_strategy` is "auto" (every class as large as the largest), a ratio to the largest class, or a dict
        with a ratio or a total number of rows for each class to fill up. `random_state` seeds the result.

        With `return_parents`, a third result holds for each synthetic row the positions in X of the two rows that
        it was made from, and -1 where there is none.
        """
        from bclightning.generators.oversampling import oversample

        return oversample(self, X, y)[: 3 if return_parents else 2]

    @abstractmethod
    def _fit(self, rows: Tensor, context: FitContext) -> None: ...

    @abstractmethod
    def _sample(self, count: int, rng: torch.Generator | None) -> Tensor: ...

    def _parents(self, count: int, rng: torch.Generator | None) -> tuple[Tensor, ...]:
        """Positions, among the rows and then `others`, of up to two parents of what `_sample` draws from `rng`."""
        return ()

    def _integers(self, high: int, count: int, rng: torch.Generator | None) -> Tensor:
        return torch.randint(high, (count,), generator=rng, device=self.first_row.device)

    def _pick_rows(self, rows: int, count: int, rng: torch.Generator | None) -> Tensor:
        """`count` positions among the fitted `rows`, drawn by their weights."""
        if self.row_shares is None:
            return self._integers(rows, count, rng)
        return torch.multinomial(self.row_shares, count, replacement=True, generator=rng)

    def _normal(self, count: int, width: int, rng: torch.Generator | None) -> Tensor:
        return self.first_row.new_empty(count, width).normal_(generator=rng)


def spread(rows: Tensor, shares: Tensor | None = None) -> Tensor:
    """Each column's sample standard deviation; 0 for a single row."""
    if shares is None:
        return rows.std(0, correction=int(len(rows) > 1))
    return (covariance_shares(shares) @ (rows - centre(rows, shares)).square()).sqrt()


def warn_if_identical(chunks: Iterable[Tensor], subject: str) -> None:
    """Warn if the rows in `chunks` are several and all the same. It stops at the first chunk that differs."""
    first = None
    count = 0
    for chunk in chunks:
        first = chunk[:1] if first is None else first
        count += len(chunk)
        if (chunk[-1:] != first).any() or (chunk != first).any():
            return
    if count > 1:
        message = (
            f"{subject} has {count:,} training rows, and they are all identical, so synthetic rows can show no more "
            "of the class than that one row does. Check for repeated records, or for columns that were left out."
        )
        warnings.warn(message, DataWarning, stacklevel=3)


def most_lenders(features: int) -> int:
    """How many rows are worth keeping to show a class's spread: 8,192, or fewer if they are very wide."""
    return min(8192, max(256, (1 << 24) // features))


def whole_number(name: str, value: Any) -> int:
    """A generator's setting that counts something."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"generator.{name} is {value!r}. Set it to a whole number, 1 or more.")
    return int(value)


def _checked(rows: Any, subject: str) -> Tensor:
    rows = as_tensor(rows)
    rows = rows if rows.dtype == torch.float64 else rows.float()
    if 0 in rows.shape[1:] or not rows.ndim:
        raise InputError(f"{subject} have shape {tuple(rows.shape)}. Pass at least one feature for each row.")
    if has_values(rows) and not rows.sum().isfinite() and (bad := int((~rows.isfinite()).sum())):
        raise InputError(f"{subject} hold {bad:,} missing or infinite values. Impute or drop them.")
    return rows


def _shares(weights: Tensor, like: Tensor) -> Tensor:
    """None is so small that it rounds to 0, so a row can always be drawn from any set of them."""
    return (weights / weights.sum()).clamp(min=1e-30).to(like.dtype).to(like.device)


def _full_precision(rows: Tensor) -> AbstractContextManager:
    kind = rows.device.type
    active = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if active else nullcontext()
