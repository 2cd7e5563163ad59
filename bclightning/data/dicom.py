"""A DICOM file's frames, as a viewer would show them. Sections are those of the standard's part PS3.3."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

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


class DicomFrames:
    """The frames of one DICOM file, each decoded when it is asked for."""

    def __init__(self, file: BinaryIO) -> None:
        pydicom = require("pydicom", "Reading DICOM files")
        self.dataset = pydicom.dcmread(file, force=True)
        meta = self.dataset.file_meta
        uid = pydicom.uid
        if "TransferSyntaxUID" not in meta:
            implicit = self.dataset.original_encoding[0]
            meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian

    def __len__(self) -> int:
        return int(self.dataset.get("NumberOfFrames") or 1)

    def video(self) -> bytes | None:
        """The MPEG, H.264 or HEVC stream that some files hold in place of frames."""
        from pydicom import encaps, uid

        if self.dataset.file_meta.TransferSyntaxUID not in uid.MPEGTransferSyntaxes:
            return None
        _offsets, *fragments = encaps.generate_fragments(self.dataset.PixelData)
        return b"".join(fragments)

    def read(self, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        """(1 or 3, height, width) float32 values from 0 to 255, for each frame."""
        from bclightning.data.dicom_decoders import stored_values  # it imports pydicom, which is optional

        stored = {number: stored_values(self.dataset, number) for number in numbers}
        if self.dataset.PhotometricInterpretation == "PALETTE COLOR":
            shown = (_through_palette(frame, self.dataset) for frame in stored.values())
        elif self.dataset.get("SamplesPerPixel", 1) > 1:
            shown = (frame / (2**self.dataset.BitsStored - 1) for frame in stored.values())
        else:
            shown = (frame[..., None] for frame in _grey(stored, self.dataset))
        for frame in shown:
            yield np.ascontiguousarray(255 * np.nan_to_num(frame).clip(0, 1).transpose(2, 0, 1), np.float32)


class _Measured(NamedTuple):
    """A frame in the modality's units, and the least and most that its header allows."""

    values: np.ndarray
    low: float
    high: float


def _through_palette(stored: np.ndarray, dataset: Any) -> np.ndarray:
    from pydicom import pixels

    every = np.arange(2**dataset.BitsStored).astype(stored.dtype)
    bits = max(8, _bits_in_use(pixels.apply_color_lut(every, dataset)[..., :3], stated=16))
    return pixels.apply_color_lut(stored, dataset)[..., :3] / (2**bits - 1)


def _grey(stored: dict[int, np.ndarray], dataset: Any) -> Iterator[np.ndarray]:
    """Brightness from 0 to 1: the modality's units, then the file's window, then its polarity.

    Frames without a window share one range, so that a clip does not flicker.
    """
    frames = {number: _in_modality_units(frame, dataset, number) for number, frame in stored.items()}
    inverse = dataset.PhotometricInterpretation == "MONOCHROME1" or dataset.get("PresentationLUTShape") == "INVERSE"
    own_range = None
    for number, frame in frames.items():
        view = _of_frame(dataset, "FrameVOILUTSequence", number)
        centre = _first(view.get("WindowCenter"))
        width = _first(view.get("WindowWidth"))
        if centre is not None and width is not None and width > 0:
            shown = _window(frame.values.astype(np.float32), centre, width, str(view.get("VOILUTFunction") or "LINEAR"))
        elif view.get("VOILUTSequence"):
            looked_up = _look_up(view.VOILUTSequence[0], frame, dataset)
            shown = looked_up.values / looked_up.high
        elif frame.values.dtype == np.uint8 and dataset.BitsStored == 8:
            shown = frame.values / 255
        else:
            own_range = own_range or _range([frames[n].values[~_is_padding(stored[n], dataset)] for n in frames])
            low, high = own_range
            shown = (frame.values.astype(np.float32) - low) / (high - low or 1)
        yield 1 - shown if inverse else shown


def _in_modality_units(stored: np.ndarray, dataset: Any, number: int) -> _Measured:
    """C.11.1."""
    if stored.dtype.kind == "f":
        frame = _Measured(stored, -np.inf, np.inf)
    else:
        low = -(2 ** (dataset.BitsStored - 1)) if stored.dtype.kind == "i" else 0
        frame = _Measured(stored, low, low + 2**dataset.BitsStored - 1)
    settings = _of_frame(dataset, "PixelValueTransformationSequence", number)
    if settings.get("ModalityLUTSequence"):
        return _look_up(settings.ModalityLUTSequence[0], frame, dataset)
    slope = _first(settings.get("RescaleSlope")) or 1
    intercept = _first(settings.get("RescaleIntercept")) or 0
    if (slope, intercept) == (1, 0):
        return frame
    ends = sorted(end * slope + intercept for end in (frame.low, frame.high))
    return _Measured(stored.astype(np.float64) * slope + intercept, *ends)


def _look_up(item: Any, frame: _Measured, dataset: Any) -> _Measured:
    """A modality or VOI lookup table (C.11.1.1.1, C.11.2.1.1). Values beyond its ends take those of its ends."""
    count, first, bits = (int(value) % 2**16 for value in item.LUTDescriptor)
    count = count or 2**16
    table = _entries(item.LUTData, count, little_endian=dataset.original_encoding[1] is not False)

    def overlap(start: int) -> float:
        return min(start + count, frame.high) - max(start, frame.low)

    # Implicit VR does not say whether the first value is signed, and explicit VR often says it wrongly.
    if first >= 2**15 and overlap(first - 2**16) >= overlap(first):
        first -= 2**16
    bits = _bits_in_use(table, bits)
    positions = (np.rint(np.nan_to_num(frame.values.astype(np.float64))) - first).clip(0, len(table) - 1)
    return _Measured(table[positions.astype(np.intp)].astype(np.uint8 if bits == 8 else np.uint16), 0, 2**bits - 1)


def _bits_in_use(table: np.ndarray, stated: int) -> int:
    """Many lookup tables state the 16 bits of their storage, and hold 8 or 12."""
    held = int(table.max()).bit_length()
    return held if held > stated or 0 < held < stated - 1 else stated


def _entries(data: Any, count: int, little_endian: bool) -> np.ndarray:
    """Entries of 8 bits come one to a word, or two."""
    if isinstance(data, bytes):
        words = np.frombuffer(data, "<u2" if little_endian else ">u2")
    else:
        words = np.ravel(data) % 2**16
    packed = count > 1 and len(words) == (count + 1) // 2
    return (words.astype("<u2").view(np.uint8) if packed else words)[:count]


def _window(values: np.ndarray, centre: float, width: float, function: str) -> np.ndarray:
    """C.11.2.1.2 and C.11.2.1.3, before clipping to the range 0 to 1."""
    if function == "SIGMOID":
        return (1 + np.tanh(2 * (values - centre) / width)) / 2
    if function == "LINEAR_EXACT" or width <= 1:
        return (values - centre) / width + 0.5
    return (values - (centre - 0.5)) / (width - 1) + 0.5


def _is_padding(stored: np.ndarray, dataset: Any) -> np.ndarray:
    """C.7.5.1.1.2. The limits have the sign of the pixels, whichever VR they were written with."""
    ends = [dataset.get(name) for name in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
    words = np.array([end % 2**16 for end in ends if isinstance(end, int)], np.uint16)
    if not len(words):
        return np.zeros(stored.shape, bool)
    limits = words.view(np.int16) if stored.dtype.kind == "i" else words
    return (stored >= limits.min()) & (stored <= limits.max())


def _range(parts: Sequence[np.ndarray]) -> tuple[float, float]:
    values = np.concatenate(parts)
    values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)


def _of_frame(dataset: Any, sequence: str, number: int) -> Any:
    """Where a setting stands: enhanced files keep theirs in functional groups."""
    own = list(dataset.get("PerFrameFunctionalGroupsSequence") or [])[number : number + 1]
    for group in (*own, *(dataset.get("SharedFunctionalGroupsSequence") or [])):
        if items := group.get(sequence):
            return items[0]
    return dataset


def _first(value: Any) -> float | None:
    """Some scanners write numbers with their country's decimal comma."""
    return None if value is None or value == "" else float(str(np.ravel(value)[0]).replace(",", "."))
