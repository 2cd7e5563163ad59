"""Which stored values are black and white, in images that do not say so themselves."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bclightning.data.faults import OUT_OF_RANGE, BadFile
from bclightning.errors import DataWarning

_FAR = 4
"""Brightness that differs by this factor, which is two bits, comes from another scale."""


class Extent(NamedTuple):
    """One image's least and greatest value."""

    low: float
    high: float
    is_deep: bool
    """Whether these are stored values, and not on the scale of 0 to 255."""
    is_wide: bool
    """Whether they are no unsigned integers of 16 bits."""

    @classmethod
    def of(cls, values: np.ndarray) -> "Extent":
        wide = values.dtype == np.float64
        real = values[np.isfinite(values)] if wide else values
        if not real.size:
            raise BadFile("empty")
        return cls(float(real.min()), float(real.max()), wide or values.dtype == np.uint16, wide)


@dataclass(frozen=True)
class Brightness:
    """One scale for all images of a data set, so that equal values look equal. A model keeps that of its training.

    Args:
        bits: How many of a 16-bit image's are in use.
        value_range: Black and white, where some images are signed, 32-bit or floating-point. It overrides `bits`.
        peaks: The brightest pixel of the darkest and of the brightest training image, from 0 to 255.
    """

    bits: int = 16
    value_range: Sequence[float] | None = None
    peaks: Sequence[float] | None = None

    @classmethod
    def of(cls, extents: Sequence[Extent], fit_bits: bool) -> "Brightness":
        """Without `fit_bits`, 16-bit images keep their whole scale, for an encoder that standardises its input."""
        deep = [extent for extent in extents if extent.is_deep]
        brightest = max((extent.high for extent in deep), default=0)
        scale = cls()
        if any(extent.is_wide for extent in deep):
            scale = cls(value_range=(min(extent.low for extent in deep), brightest))
        elif fit_bits and brightest:
            scale = cls(max(8, int(brightest).bit_length()))
        black, white = scale._ends()
        peaks = [255 * (one.high - black) / (white - black) if one.is_deep else one.high for one in extents]
        lit = [peak for peak in peaks if peak > 0]
        return replace(scale, peaks=(min(lit), max(lit))) if lit else scale

    def shown(self, values: np.ndarray) -> np.ndarray:
        """From 0 to 255. An image on another scale than the training images is a warning or a `BadFile`."""
        if values.dtype not in (np.uint16, np.float64):
            if self.peaks is not None and self.peaks[1] < 255 / _FAR:
                self._check(values, is_deep=False)
            return values
        if values.dtype == np.float64 and self.value_range is None:
            if self.peaks is not None:
                _warn("are signed, 32-bit or floating-point, unlike the training images, so each gets its own range")
            return Brightness(value_range=Extent.of(values)[:2]).shown(values)
        black, white = self._ends()
        scaled = np.nan_to_num((values - black) / ((white - black) / 255), posinf=255, neginf=0)
        self._check(scaled, is_deep=True)
        # Not rounded to 8 bits: many scanners use only the lowest 12 of 16.
        return scaled.clip(0, 255).astype(np.float16)

    def _ends(self) -> tuple[float, float]:
        black, white = self.value_range or (0, 2**self.bits - 1)
        return float(black), float(white if white > black else black + 1)

    def _check(self, scaled: np.ndarray, is_deep: bool) -> None:
        dimmest, brightest = self.peaks or (0, 255)
        peak = scaled.max()
        if 0 < peak < dimmest / _FAR and is_deep:
            _warn(f"are far darker than any training image, as if they had fewer bits ({self._stated()})")
        if peak <= min(256, _FAR * brightest) and scaled.min() >= -1:
            return
        if is_deep and (np.abs(scaled) > _FAR * brightest).mean() > 0.1:
            raise BadFile(OUT_OF_RANGE)
        if ((scaled > min(256, _FAR * brightest)) | (scaled < -1)).mean() > 0.01:
            _warn(f"go beyond the bit depth or range of the training images ({self._stated()})")

    def _stated(self) -> str:
        black, white = self._ends()
        reach = black + (white - black) * (self.peaks[1] / 255 if self.peaks else 1)
        return f"those ran from {black:.6g} to {reach:.6g}"


def _warn(cause: str) -> None:
    message = f"Some images {cause}. Their scores are in doubt: export them as the training images were."
    warnings.warn(message, DataWarning, stacklevel=1)
