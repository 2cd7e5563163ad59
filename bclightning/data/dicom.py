"""A DICOM file's first frame, as a viewer would show it."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bclightning.errors import InputError
from bclightning.extras import require

HEAD_BYTES = 132


def starts_as_dicom(head: bytes) -> bool:
    """By the standard's mark or, in old files without it, by a first tag of the groups 0002 or 0008."""
    return head[128:132] == b"DICM" or (head[:2] in (b"\x02\x00", b"\x08\x00") and head[3:4] == b"\x00")


def is_dicom_image(file: Path) -> bool:
    try:
        with file.open("rb") as opened:
            return starts_as_dicom(opened.read(HEAD_BYTES)) and file.name.upper() != "DICOMDIR"
    except OSError:
        return False


def read_dicom(file: BinaryIO) -> np.ndarray:
    """(1 or 3, height, width) float32 values from 0 to 255. A file that holds no whole image is a ValueError."""
    pydicom = require("pydicom", "Reading DICOM files")
    try:
        dataset = pydicom.dcmread(file, force=True)
        values = _first_frame(dataset)
        if dataset.PhotometricInterpretation == "PALETTE COLOR":
            values = pydicom.pixels.apply_color_lut(values, dataset)[..., :3]
            shown = values / (255 if values.max() < 256 else 65535)  # 16-bit palettes often hold 8-bit entries
        else:
            shown = values / (2**dataset.BitsStored - 1) if values.ndim == 3 else _grey(values, dataset)[..., None]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # pydicom has no one error type for a damaged file
        raise ValueError(str(error)) from error
    return np.ascontiguousarray(255 * np.nan_to_num(shown).clip(0, 1).transpose(2, 0, 1), np.float32)


def _first_frame(dataset: Any) -> np.ndarray:
    from pydicom import pixels, uid

    if "TransferSyntaxUID" not in dataset.file_meta:
        implicit = dataset.original_encoding[0]
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian
    syntax = dataset.file_meta.TransferSyntaxUID
    decoder = pixels.get_decoder(syntax)
    beyond_pillow = syntax == uid.JPEGExtended12Bit and dataset.BitsStored > 8
    if not decoder.is_available or (beyond_pillow and decoder.available_plugins == ("pillow",)):
        raise InputError(f'DICOM files in {syntax.name} need a decoder. Run: pip install "pylibjpeg[all]"')
    return pixels.pixel_array(dataset, index=0)


def _grey(stored: np.ndarray, dataset: Any) -> np.ndarray:
    """Brightness from 0 to 1: the modality's units, then the file's window, then its polarity."""
    from pydicom import pixels

    values = pixels.apply_modality_lut(stored, _of_first_frame(dataset, "PixelValueTransformationSequence"))
    view = _of_first_frame(dataset, "FrameVOILUTSequence")
    centre, width = (_first(view.get(name)) for name in ("WindowCenter", "WindowWidth"))
    if centre is not None and width is not None and width > 0:
        shown = _window(values.astype(np.float32), centre, width, str(view.get("VOILUTFunction") or "LINEAR"))
    elif view.get("VOILUTSequence"):
        table = pixels.apply_voi(np.rint(values).astype(np.int64), view)
        shown = table / (2 ** view.VOILUTSequence[0].LUTDescriptor[2] - 1)
    elif values.dtype == np.uint8 and dataset.BitsStored == 8:
        shown = values / 255
    else:
        real = np.isfinite(values) & (stored != dataset.get("PixelPaddingValue", np.nan))
        low, high = (float(values[real].min()), float(values[real].max())) if real.any() else (0.0, 0.0)
        shown = (values.astype(np.float32) - low) / (high - low or 1)
    inverse = dataset.PhotometricInterpretation == "MONOCHROME1" or dataset.get("PresentationLUTShape") == "INVERSE"
    return 1 - shown if inverse else shown


def _window(values: np.ndarray, centre: float, width: float, function: str) -> np.ndarray:
    """DICOM PS3.3 C.11.2.1.2 and C.11.2.1.3, before clipping to the range 0 to 1."""
    if function == "SIGMOID":
        return (1 + np.tanh(2 * (values - centre) / width)) / 2
    if function == "LINEAR_EXACT" or width <= 1:
        return (values - centre) / width + 0.5
    return (values - (centre - 0.5)) / (width - 1) + 0.5


def _of_first_frame(dataset: Any, sequence: str) -> Any:
    """Where a setting stands: enhanced files keep theirs in functional groups."""
    for name in ("PerFrameFunctionalGroupsSequence", "SharedFunctionalGroupsSequence"):
        if (groups := dataset.get(name)) and (items := groups[0].get(sequence)):
            return items[0]
    return dataset


def _first(value: Any) -> float | None:
    return None if value is None or value == "" else float(np.ravel(value)[0])
