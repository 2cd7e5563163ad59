"""PNG, JPEG, TIFF and the like, upright and at their full depth.

Pillow reads what it can hold. It has no mode for colour of 16 bits, and misreads TIFF samples other than plain bytes,
so these go to imagecodecs and tifffile.
"""

import io
import re
from typing import Any, BinaryIO

import numpy as np
from PIL import ExifTags, Image, TiffImagePlugin

from bclightning.data.faults import BadFile
from bclightning.data.transparency import on_ground

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_picture(file: BinaryIO) -> np.ndarray:
    """(1 or 3, height, width) values: uint8, uint16, or float64 for those that fit neither."""
    head = file.read(32)
    file.seek(0)
    try:
        values = _tiff(file) if head.startswith(_TIFF_MARKS) else _other(file, head)
    except Image.DecompressionBombError as error:
        raise BadFile("too large") from error
    if values.dtype not in (np.uint8, np.uint16):
        fits = values.dtype.kind != "f" and values.min() >= 0 and values.max() < 2**16
        values = values.astype(np.uint16 if fits else np.float64)
    return np.array(values.transpose(2, 0, 1), order="C")


def _other(file: BinaryIO, head: bytes) -> np.ndarray:
    with _open(file, head) as image:
        keyed_grey = image.mode in ("1", "L") and "transparency" in image.info
        if image.format == "PNG" and (head[24] == 16 or keyed_grey):
            values = _by_codec(file, "png")
        elif image.format == "JPEG2000" and image.mode in ("RGB", "RGBA"):
            values = _by_codec(file, "jpeg2k")
        elif image.format == "PPM" and image.mode == "RGB" and image.tile[0].codec_name != "raw":
            values = _ppm(file, image)
        else:
            values = picture_values(image)
        return _upright(values, _orientation(image))


def _open(file: BinaryIO, head: bytes) -> Any:
    """Pillow gives up on some files for their metadata, so it gets those again without."""
    try:
        return Image.open(file)
    except (Image.UnidentifiedImageError, ValueError):
        file.seek(0)
        if head.startswith(b"\x89PNG"):
            return Image.open(io.BytesIO(_bare_png(file)))
        if head.startswith(b"\xff\xd8"):
            return _jpeg_with_hidden_exif(file)
        raise


def _bare_png(file: BinaryIO) -> bytes:
    """Without texts and colour profiles, which may be damaged or too long for Pillow."""
    kept = [file.read(8)]
    while start := file.read(8):
        rest = file.read(int.from_bytes(start[:4]) + 4)
        if start[4:] in (b"IHDR", b"PLTE", b"tRNS", b"eXIf", b"IDAT", b"IEND"):
            kept += [start, rest]
    return b"".join(kept)


def _jpeg_with_hidden_exif(file: BinaryIO) -> Any:
    """The EXIF is put back once the file is open. Only opening reads its resolution, which may be mistyped."""
    image: Any = Image.open(io.BytesIO(file.read().replace(b"Exif\0\0", b"Else\0\0", 1)))
    for _, segment in image.applist:
        if segment.startswith(b"Else"):
            image.info["exif"] = b"Exif" + segment[4:]
    return image


def picture_values(image: Image.Image) -> np.ndarray:
    """An open picture as (height, width, channels), without transparency."""
    if image.has_transparency_data:
        values = np.asarray(image.convert("RGBA"))
        return on_ground(values[..., :3], values[..., 3])
    if image.mode.startswith(("I", "F")) or image.mode == "L":
        return np.asarray(image)[..., None]
    return np.asarray(image.convert("RGB"))


def _by_codec(file: BinaryIO, codec: str) -> np.ndarray:
    import imagecodecs

    file.seek(0)
    values = np.atleast_3d(getattr(imagecodecs, f"{codec}_decode")(file.read()))
    return on_ground(values[..., :-1], values[..., -1]) if values.shape[2] in (2, 4) else values


def _ppm(file: BinaryIO, image: Any) -> np.ndarray:
    """Colour that is written as text, or whose header states a white other than 255."""
    tile = image.tile[0]
    white = tile.args[-1]
    if white < 256:
        return picture_values(image)
    file.seek(tile.offset)
    if tile.codec_name == "ppm_plain":
        samples = np.array(re.sub(rb"#.*", b"", file.read()).split(), np.uint16)
    else:
        samples = np.frombuffer(file.read(), ">u2", 3 * image.width * image.height)
    values = samples.reshape(image.height, image.width, 3)
    return np.rint(values.clip(max=white) * (65535 / white)).astype(np.uint16)


def _tiff(file: BinaryIO) -> np.ndarray:
    try:
        with Image.open(file) as image:
            tags = image.tag_v2  # type: ignore[attr-defined]
            plain = set(tags.get(TiffImagePlugin.SAMPLEFORMAT, (1,))) == {1}
            one_band = tags.get(TiffImagePlugin.SAMPLESPERPIXEL, 1) == 1
            shallow = max(tags.get(TiffImagePlugin.BITSPERSAMPLE, (1,))) <= 8
            is_preview = tags.get(ExifTags.Base.NewSubfileType, 0) & 1
            byte_palette = max(tags.get(TiffImagePlugin.COLORMAP, (256,))) < 256
            if plain and shallow and (one_band or image.mode not in ("L", "LA")) and not (is_preview or byte_palette):
                return picture_values(image)  # Pillow turns a TIFF itself
    except (Image.DecompressionBombError, MemoryError):
        raise
    except Exception:  # a layout that Pillow lacks, or a mistyped tag; tifffile fails too if the file is damaged
        pass
    file.seek(0)
    return _tiff_samples(file)


def _tiff_samples(file: BinaryIO) -> np.ndarray:
    import tifffile

    with tifffile.TiffFile(file, name="image") as tiff:
        pages = (one.aspage() for one in tiff.pages)
        page = next((one for one in pages if not one.is_reduced), tiff.pages.first)
        if Image.MAX_IMAGE_PIXELS and page.size > 8 * Image.MAX_IMAGE_PIXELS:
            raise BadFile("too large")
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > tiff.filehandle.size:
            raise BadFile("cut short")
        planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]
        samples = np.concatenate(list(planes), axis=-1)
        if samples.dtype.kind == "c":
            raise BadFile("neither grey nor colour")
        return _upright(_tiff_colours(samples, page), page.tags.valueof("Orientation"))


def _tiff_colours(samples: np.ndarray, page: Any) -> np.ndarray:
    """What the samples mean, by TIFF 6.0's PhotometricInterpretation and ExtraSamples."""
    from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

    meaning = page.tags.valueof("PhotometricInterpretation", PHOTOMETRIC.MINISBLACK)
    if meaning == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG:
        meaning = PHOTOMETRIC.RGB  # as decoded
    white = 2**page.bitspersample - 1
    if page.bitspersample < 8 and meaning != PHOTOMETRIC.PALETTE:
        samples = np.rint(samples * (255 / white)).astype(np.uint8)
        white = 255
    colours = samples[..., :1]
    extra = samples[..., 1:]
    if meaning == PHOTOMETRIC.RGB:
        colours = samples[..., :3]
        extra = samples[..., 3:]
    elif meaning == PHOTOMETRIC.SEPARATED and samples.shape[2] >= 4 and samples.dtype.kind == "u":
        colours = np.rint((white - samples[..., :3]) * (1 - samples[..., 3:4] / white)).astype(samples.dtype)
        extra = samples[..., 4:]
    elif meaning == PHOTOMETRIC.PALETTE:
        palette = page.colormap.T * (257 if page.colormap.max() < 256 else 1)  # some programs write 8 bits of 16
        colours = palette[samples[..., 0]]
    elif meaning == PHOTOMETRIC.MINISWHITE:
        colours = white - colours if colours.dtype.kind == "u" else -colours.astype(np.float64)
    elif meaning != PHOTOMETRIC.MINISBLACK:
        raise BadFile("neither grey nor colour")
    kinds = list(page.extrasamples)
    if alphas := [at for at, kind in enumerate(kinds) if kind != EXTRASAMPLE.UNSPECIFIED]:
        alpha = extra[..., alphas[0]]
        if alpha.dtype != colours.dtype:
            alpha = (alpha * (65535 / white)).astype(np.uint16)
        return on_ground(colours, alpha, kinds[alphas[0]] == EXTRASAMPLE.ASSOCALPHA)
    if extra.size and colours.shape[2] == 1:
        raise BadFile("neither grey nor colour")  # several bands, of which the first is not the picture
    if colours.dtype.kind != "u" and "GDAL_NODATA" in page.tags and page.nodata:
        return np.where(colours == page.nodata, np.nan, colours)
    return colours


def _orientation(image: Image.Image) -> object:
    try:
        return image.getexif().get(ExifTags.Base.Orientation)
    except Exception:  # damaged metadata does not make a damaged picture
        return None


def _upright(values: np.ndarray, orientation: object) -> np.ndarray:
    """By the orientation of EXIF and TIFF, 1 to 8. Any other value leaves the picture as it is."""
    if orientation in (5, 6, 7, 8):
        values = values.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        values = values[:, ::-1]
    if orientation in (3, 4, 7, 8):
        values = values[::-1]
    return values
