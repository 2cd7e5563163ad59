"""Decompressing a DICOM frame.

This module is also a decoder plugin for pydicom, by way of imagecodecs. Of pydicom's own plugins, only one under the
GPL reads both lossless and 12-bit JPEG.
"""

from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from pydicom import pixels, uid
from pydicom.pixels.decoders.base import Decoder

from bclightning.errors import InputError

DECODER_DEPENDENCIES = dict.fromkeys(
    [uid.JPEGExtended12Bit, uid.JPEGLossless, uid.JPEGLosslessSV1, *uid.JPEGLSTransferSyntaxes], ("imagecodecs",)
)


def stored_values(dataset: Any, frame: int) -> np.ndarray:
    """(height, width) or (height, width, 3) in RGB.

    Decoders of lossy formats round differently, so those that every install has go first.
    """
    syntax = dataset.file_meta.TransferSyntaxUID
    decoder = pixels.get_decoder(syntax)
    if "pillow" in decoder.available_plugins:
        with suppress(RuntimeError):
            return pixels.pixel_array(dataset, index=frame, decoding_plugin="pillow")
    if is_available(syntax):
        with suppress(RuntimeError):
            return _own_decoder(syntax).as_array(dataset, index=frame)[0]
    elif not decoder.is_available:
        raise InputError(f'DICOM files in {syntax.name} need a decoder. Run: pip install "pylibjpeg[openjpeg]"')
    return pixels.pixel_array(dataset, index=frame)


def is_available(syntax: str) -> bool:
    return syntax in DECODER_DEPENDENCIES


def decode_frame(content: bytes, runner: Any) -> bytearray:
    """The samples as they were stored. pydicom then sees to their sign and their colour space."""
    import imagecodecs

    if runner.transfer_syntax in uid.JPEGLSTransferSyntaxes:
        values = imagecodecs.jpegls_decode(content)
    else:
        unchanged = "RGB" if runner.samples_per_pixel == 3 else None
        values = imagecodecs.jpeg8_decode(content, colorspace=unchanged, outcolorspace=unchanged)
    runner.set_option("bits_allocated", 8 * values.itemsize)
    runner.set_option("planar_configuration", int(values.shape[:2] != (runner.rows, runner.columns)))
    return bytearray(values.tobytes())


@cache
def _own_decoder(syntax: uid.UID) -> Decoder:
    """Apart from pydicom's shared ones, which the user's code may rely on."""
    decoder = Decoder(syntax)
    decoder.add_plugin("imagecodecs", (__name__, "decode_frame"))
    return decoder
