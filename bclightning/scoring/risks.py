"""From a trained network's logits to calibrated risks and decisions, by the code that the estimator uses."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import expit, logit
from torch import Tensor

from bclightning.errors import DataWarning, InputError
from bclightning.scoring.calibration import Calibration, fit_calibration
from bclightning.scoring.decision import Decision, choose_threshold
from bclightning.scoring.priors import shift_logits


@dataclass(frozen=True)
class Calibrator:
    """What `calibrate` has learnt. Its methods give a tensor for a tensor, and an array for anything else.

    Attributes:
        calibration: The scale and offsets that make the logits right for balanced classes.
        prevalence: Each class's share of the rows that the risks are for.
        positive: Of two classes, the one that the threshold is for.
        threshold: With two classes, the risk of the positive class above which a row is flagged.
        note: How the threshold was chosen.
    """

    calibration: Calibration
    prevalence: tuple[float, ...]
    positive: int
    threshold: float | None
    note: str

    def risks(self, logits: Any) -> Any:
        """Probabilities at the `prevalence`, in the shape of `logits`. For one logit a row, those of class 1."""
        given = _tensor(logits, "logits")
        risks = self._risks(given)
        if given.ndim == 1 or given.shape[1] == 1:
            risks = risks[:, 1].view(given.shape)
        if isinstance(logits, Tensor):
            return risks.to(logits.device, torch.promote_types(logits.dtype, torch.float32))
        return risks.numpy()

    def predict(self, logits: Any) -> Any:
        """(rows,) classes: by the `threshold`, or of more than two, the likeliest one if all were equally common."""
        risks = self._risks(_tensor(logits, "logits"))
        if self.threshold is None:
            classes = (risks / risks.new_tensor(self.prevalence)).argmax(1)
        else:
            classes = torch.where(risks[:, self.positive] > self.threshold, self.positive, 1 - self.positive)
        return classes.to(logits.device) if isinstance(logits, Tensor) else classes.numpy()

    def _risks(self, logits: Tensor) -> Tensor:
        size = len(self.prevalence)
        columns = _columns(logits)
        if columns.shape[1] != size:
            raise InputError(f"logits has shape {tuple(logits.shape)}, but {size} classes were calibrated.")
        return shift_logits(self.calibration.apply(columns), [1.0] * size, self.prevalence).softmax(1)


def calibrate(
    logits: Any,
    y: Any,
    *,
    prevalence: float | Sequence[float] | None = None,
    decision: Decision | Mapping[str, float] | None = None,
    positive: int = 1,
    sample_weight: Any = None,
) -> Calibrator:
    """Learn to turn a network's logits into risks, and choose a threshold, on rows that it did not train on.

    A network that was trained for balanced classes overstates a rare class's risk many times. This fits one scale and
    an offset for each class, and then moves the logits to the real prevalence. Of two classes, the ranking stays.

    Args:
        logits: (rows, classes), or (rows,) or (rows, 1) for class 1 of two.
        y: (rows,) class indices.
        prevalence: The positive class's share of real rows, or each class's share or count. By default, as in `y`.
        decision: With two classes, one aim: {"recall": 0.9}, or "precision", "cost_ratio" or "share". Without one,
            both classes are treated alike.
        positive: Of two classes, the one that a single `prevalence` and the `decision` are of.
        sample_weight: (rows,) how much each row counts.

    Examples:
        >>> y = torch.arange(200) % 10 == 0
        >>> logits = torch.randn(200) + 2 * y - 1
        >>> calibrator = calibrate(logits, y, prevalence=0.02, decision={"recall": 0.9})
        >>> calibrator.risks(logits).shape, calibrator.predict(logits).shape
        (torch.Size([200]), torch.Size([200]))
    """
    columns = _columns(_tensor(logits, "logits"))
    rows, size = columns.shape
    if not columns.isfinite().all():
        raise InputError(f"{int((~columns.isfinite()).any(1).sum()):,} rows of logits are not finite. Check the fit.")
    labels = _labels(y, rows, size)
    weights = _weights(sample_weight, rows)
    counts = torch.bincount(labels, weights, size).double()
    if counts.count_nonzero() < 2:
        raise InputError(f"The {rows:,} rows are all of one class. Give held-out rows of at least two.")
    aim = Decision.of(decision)
    if size > 2 and (aim or positive != 1):
        raise InputError(f"decision and positive need two classes, and there are {size}. Leave them out.")
    if positive not in (0, 1):
        raise InputError(f"positive is {positive!r}. Use the class index 0 or 1.")
    shares = _shares(prevalence, counts, positive)
    calibration = fit_calibration(columns, labels, weights)
    if size > 2:
        return Calibrator(calibration, shares, positive, None, "")
    chosen = choose_threshold(
        aim,
        calibration.apply(columns).softmax(1)[:, positive].numpy(),
        labels.numpy() == positive,
        weights=None if weights is None else weights.numpy(),
        prevalence=shares[positive],
    )
    threshold = float(expit(logit(chosen.value) + logit(shares[positive])))
    note = f"{chosen.note} That is on the balanced score; as a risk it is {threshold:.3g}."
    if not chosen.met:
        warnings.warn(note, DataWarning, stacklevel=2)
    return Calibrator(calibration, shares, positive, threshold, note)


def _tensor(values: Any, name: str) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().cpu().double()
    try:
        return torch.tensor(np.array(values, dtype=np.float64))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be one tensor or array of numbers ({error}).") from error


def _columns(logits: Tensor) -> Tensor:
    """(rows, classes)."""
    if logits.ndim not in (1, 2):
        raise InputError(f"logits has shape {tuple(logits.shape)}. Give (rows, classes), or (rows,) for two classes.")
    columns = logits[:, None] if logits.ndim == 1 else logits
    return torch.cat([torch.zeros_like(columns), columns], 1) if columns.shape[1] == 1 else columns


def _labels(y: Any, rows: int, size: int) -> Tensor:
    labels = _tensor(y, "y")
    if labels.shape not in ((rows,), (rows, 1)):
        raise InputError(
            f"y has shape {tuple(labels.shape)}, but logits has {rows:,} rows. Give one class index for each row. "
            "With many labels, calibrate each column by itself."
        )
    if (wrong := ~torch.isin(labels, torch.arange(size).double())).any():
        raise InputError(f"y holds {labels[wrong][0].item():g}. Give class indices, from 0 to {size - 1}.")
    return labels.long().flatten()


def _weights(sample_weight: Any, rows: int) -> Tensor | None:
    if sample_weight is None:
        return None
    weights = _tensor(sample_weight, "sample_weight")
    if weights.shape != (rows,) or not (weights.isfinite() & (weights >= 0)).all():
        raise InputError(f"sample_weight must hold {rows:,} finite numbers of 0 or more. Give one for each row.")
    return weights


def _shares(prevalence: Any, counts: Tensor, positive: int) -> tuple[float, ...]:
    if prevalence is None and not counts.all():
        absent = (counts == 0).nonzero()[:, 0].tolist()
        raise InputError(f"y has no row of the classes {absent[:10]}. Pass the training counts as prevalence.")
    shares = counts if prevalence is None else _tensor(prevalence, "prevalence")
    if shares.ndim == 0:
        shares = torch.stack([1 - shares, shares] if positive else [shares, 1 - shares])
    if shares.shape != counts.shape or not (shares.isfinite() & (shares > 0)).all():
        raise InputError(
            f"prevalence is {prevalence!r}. Give {len(counts)} positive shares or counts, one for each class, or with "
            "two classes the positive one's share, between 0 and 1."
        )
    return tuple((shares / shares.sum()).tolist())
