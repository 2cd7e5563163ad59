"""A picture with transparent parts, laid on a ground against which it can be seen."""

import numpy as np

_NEAR = 1 / 8
"""A colour within this share of the range of black or white vanishes on that ground."""
_TOLERATED = 0.2
"""The share of the outline that may vanish."""


def on_ground(colours: np.ndarray, alpha: np.ndarray, premultiplied: bool = False) -> np.ndarray:
    """Blend (height, width, channels) `colours` with white, or with black or grey where white would hide them.

    An alpha that is the same everywhere shows no shape, and many programs leave it at zero, so it is ignored.
    """
    if alpha.min() == alpha.max():
        return colours
    whole = colours.dtype.kind != "f"
    opaque = np.iinfo(alpha.dtype).max if whole else max(1, alpha.max())
    cover = (alpha / opaque).clip(0, 1).astype(np.float32)[..., None]
    painted = colours.astype(np.float32) if premultiplied else colours * cover
    white = _white(colours[alpha > 0])
    blend = painted + (1 - cover) * white * _ground(painted / white, cover)
    return (np.rint(blend).clip(max=opaque) if whole else blend).astype(colours.dtype)


def _white(colours: np.ndarray) -> float:
    """Of the bits in use, so that the ground does not outshine a 12-bit picture."""
    if colours.dtype.kind == "f":
        return max(1.0, float(np.nanmax(colours)))
    brightest = int(colours.max())
    return 2 ** brightest.bit_length() - 1 if brightest > 255 else np.iinfo(colours.dtype).max


def _ground(painted: np.ndarray, cover: np.ndarray) -> float:
    from scipy import ndimage

    outline = (cover[..., 0] > 0) & (ndimage.minimum_filter(cover[..., 0], 3) < cover.max())
    weights = cover[outline][:, 0]
    colours = painted[outline] / cover[outline]
    if np.average(colours.min(1) > 1 - _NEAR, weights=weights) <= _TOLERATED:
        return 1.0
    if np.average(colours.max(1) < _NEAR, weights=weights) <= _TOLERATED:
        return 0.0
    return 0.5
