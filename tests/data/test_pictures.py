"""Pictures give what their makers saw: on a ground, upright, and at their full depth."""

import io
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageOps, PngImagePlugin

from bclightning.data.images import load_images
from bclightning.data.loaded import Context
from bclightning.data.pixels import BadFile, decode, read_pixels
from bclightning.errors import DataWarning

RAMP = np.arange(0, 256, 4, dtype=np.uint8).reshape(8, 8)
STROKE = np.zeros((8, 8), np.uint8)
STROKE[2:6, 1:3] = 1
DEEP = np.random.default_rng(0).integers(4096, size=(8, 6, 3), dtype=np.uint16)


def saved(values, kind="PNG", mode=None, **options):
    image = values if isinstance(values, Image.Image) else Image.fromarray(values)
    image.convert(mode or image.mode).save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def tiff(values, photometric="minisblack", **options):
    tifffile.imwrite(file := io.BytesIO(), values, photometric=photometric, **options)
    return file.getvalue()


def keyed_png(rows, bits, colour_type, key):
    """8 x 8 pixels, of which those of the colour `key` are clear."""

    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", 8, 8, bits, colour_type, 0, 0, 0),
        b"tRNS": np.array(key, ">u2").tobytes(),
        b"IDAT": zlib.compress(b"".join(b"\0" + row.tobytes() for row in rows)),
        b"IEND": b"",
    }
    return b"\x89PNG\r\n\x1a\n" + b"".join(chunk(*pair) for pair in chunks.items())


def drawings(ink):
    """A stroke of the shade `ink` (0 or 255) on a clear ground, in every form."""
    pair = np.dstack([np.full_like(STROKE, ink), 255 * STROKE])
    four = pair[..., [0, 0, 0, 1]]
    multiplied = four * STROKE[..., None]
    palette = Image.fromarray(STROKE)
    palette.putpalette([ink] * 6)
    keyed = np.where(STROKE, ink, 17).astype(np.uint8)
    return {
        "RGBA": saved(four),
        "LA": saved(pair),
        "palette": saved(palette, transparency=0),
        "palette with alphas": saved(palette, transparency=b"\0\xff"),
        "grey key": saved(keyed, transparency=17),
        "colour key": saved(keyed, mode="RGB", transparency=(17, 17, 17)),
        "4-bit key": keyed_png(keyed[:, ::2] // 17 * 16 + keyed[:, 1::2] // 17, 4, 0, 1),
        "16-bit grey key": keyed_png((keyed * np.uint16(257)).astype(">u2"), 16, 0, 17 * 257),
        "16-bit colour key": keyed_png((keyed.repeat(3, 1) * np.uint16(257)).astype(">u2"), 16, 2, [17 * 257] * 3),
        "16-bit RGBA": imagecodecs.png_encode(np.ascontiguousarray(four * np.uint16(257))),
        "16-bit LA": imagecodecs.png_encode(pair * np.uint16(257)),
        "GIF": saved(palette, "GIF", transparency=0, optimize=False),
        "WebP": saved(four, "WEBP", lossless=True),
        "TIFF": saved(four, "TIFF"),
        "grey TIFF": saved(pair, "TIFF"),
        "premultiplied": tiff(multiplied, "rgb", extrasamples=["assocalpha"]),
        "premultiplied grey": tiff(multiplied[..., 2:], extrasamples=["assocalpha"]),
        "premultiplied 16-bit": tiff(multiplied * np.uint16(257), "rgb", extrasamples=["assocalpha"]),
    }


@pytest.mark.parametrize("ink", [0, 255])
def test_ink_on_a_clear_ground_is_seen_against_the_opposite(ink):
    expected = np.where(STROKE, ink, 255 - ink).tolist()
    wrong = [name for name, file in drawings(ink).items() if read_pixels(file, "images", 8).tolist() != [expected]]
    assert not wrong


def test_partial_cover_blends_as_in_pillow_and_even_cover_is_ignored():
    values = np.random.default_rng(0).integers(256, size=(8, 8, 4), dtype=np.uint8)
    expected = Image.alpha_composite(Image.new("RGBA", (8, 8), "white"), Image.fromarray(values)).convert("RGB")
    np.testing.assert_allclose(decode(saved(values), "images").transpose(1, 2, 0), np.float32(expected), atol=1)
    for alpha in (0, 255):
        values[..., 3] = alpha
        np.testing.assert_array_equal(decode(saved(values), "images").transpose(1, 2, 0), values[..., :3])


def test_black_and_white_ink_together_lie_on_grey():
    white = STROKE[:, ::-1]
    assert np.unique(decode(saved(np.dstack([255 * white, 255 * (white | STROKE)])), "images")).tolist() == [
        0,
        128,
        255,
    ]


def test_colour_of_16_bits_keeps_them_all():
    files = [
        imagecodecs.png_encode(DEEP),
        tiff(DEEP, "rgb", byteorder=">"),
        tiff(DEEP, "rgb", compression="lzw", predictor=True),
        tiff(DEEP.transpose(2, 0, 1), "rgb", planarconfig="separate"),
        b"P6 6 8 65535\n" + DEEP.astype(">u2").tobytes(),
    ]
    for file in files:
        np.testing.assert_array_equal(decode(file, "images"), DEEP.transpose(2, 0, 1))


@pytest.mark.parametrize("dtype", ["u1", "<u2", ">u2"])
def test_white_is_zero_is_the_negative(dtype):
    values = (RAMP * np.uint16(1 if dtype == "u1" else 257)).astype(dtype)
    np.testing.assert_array_equal(read_pixels(tiff(values, "miniswhite"), "images", 8)[0], 255 - RAMP)


def write_classes(root, *files):
    for number, file in enumerate(files):
        (root / f"class {number}").mkdir(parents=True)
        (root / f"class {number}/scan.tif").write_bytes(file)
    return root


@pytest.mark.parametrize(
    ("dtype", "low", "step"),
    [("i1", -128, 1), (">i2", -1000, 8), ("i4", -(10**6), 10**4), ("u4", 2**31, 99), ("f2", 0, 1), ("f4", 0, 1e-4)],
)
def test_signed_wide_and_floating_images_share_one_scale(tmp_path, dtype, low, step):
    """The second image differs from the first only in its level, which a range for each image would hide."""
    shades = np.stack([RAMP // 2, RAMP // 2 + 129]).astype(float)
    root = write_classes(tmp_path / "set", *(tiff((low + step * one).astype(dtype)) for one in shades))
    held = load_images(Context(tmp_path), root, size=8)
    streamed = load_images(Context(tmp_path, stream=True), root, size=8)
    np.testing.assert_allclose(held.rows[:, 0], shades, atol=0.1)
    for loaded in (held, streamed):
        assert torch.equal(torch.stack([loaded.reader.draw(file) for file in streamed.rows]), held.rows.float())


def test_a_file_that_takes_the_contrast_from_the_others_is_named(tmp_path):
    root = write_classes(tmp_path / "set", tiff(RAMP / 255), tiff(RAMP * -99.0))
    with pytest.warns(DataWarning, match=r"1 of 2 images use under 1%.*class 1"):
        load_images(Context(tmp_path), root, size=8)


def test_values_that_mark_no_data_are_black_and_set_no_scale():
    values = RAMP.astype(np.float32)
    values[0, 1:3] = np.nan, -9999
    file = tiff(values, extratags=[(42113, "s", 0, "-9999")])
    assert read_pixels(file, "images", 8)[0, 0, :4].tolist() == pytest.approx([0, 0, 0, 12 * 255 / 252], abs=0.01)


def test_a_tiff_that_is_no_picture_or_is_cut_names_the_cause():
    with pytest.raises(BadFile, match="neither grey nor colour"):
        decode(tiff(np.dstack([RAMP] * 5), planarconfig="contig"), "images")
    with pytest.raises(BadFile, match="cut short"):
        decode(tiff(DEEP, "rgb")[:-20], "images")


@pytest.mark.parametrize("stream", [False, True])
def test_an_image_on_another_scale_than_the_training_images_is_never_silent(tmp_path, stream):
    def reader(bits):
        files = [tiff(RAMP * np.uint16(2 ** (bits - 8) - less)) for less in (0, 2)]
        return load_images(Context(tmp_path, stream=stream), write_classes(tmp_path / str(bits), *files), size=8).reader

    twelve, sixteen = (tiff(RAMP * np.uint16(factor)) for factor in (16, 256))
    shallow, deep = reader(12), reader(16)
    with pytest.raises(BadFile, match="far beyond the bit depth"):
        shallow.draw(sixteen)
    with pytest.warns(DataWarning, match="far darker than any training image"):
        deep.draw(twelve)
    with pytest.warns(DataWarning, match="unlike the training images"):
        deep.draw(tiff(RAMP.astype(np.float32)))
    with pytest.warns(DataWarning, match="go beyond the bit depth"):
        shallow.draw(tiff(np.where(RAMP > 240, 60000, RAMP * np.uint16(16))))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_each_orientation_is_pillows_at_any_depth(orientation):
    exif = Image.Exif()
    exif[274] = orientation
    values = RAMP[:6]
    expected = np.asarray(ImageOps.exif_transpose(Image.open(io.BytesIO(saved(values, exif=exif)))))
    for kind in ("PNG", "TIFF"):
        for depth in (values, values.astype(np.uint16)):
            np.testing.assert_array_equal(decode(saved(depth, kind, exif=exif), "images")[0], expected)


@pytest.mark.filterwarnings("ignore:Truncated File Read", "ignore:Metadata Warning")
@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP"])
def test_no_mistyped_exif_tag_keeps_a_photo_from_being_turned(kind):
    wrong = []
    for tag in (256, 271, 282, 296, 306, 700, 34665, 34853):
        for tag_type, count in ((1, 1), (2, 2), (3, 2), (4, 1), (5, 1), (7, 4), (9, 1), (11, 1), (99, 1)):
            entries = struct.pack("<HHII", 274, 3, 1, 6) + struct.pack("<HHII", 296, 3, 1, 2)
            entries += struct.pack("<HHI4s", tag, tag_type, count, b"2")
            exif = b"Exif\0\0II*\0" + struct.pack("<IH", 8, 3) + entries + bytes(4)
            try:
                assert decode(saved(RAMP[:6], kind, exif=exif), "images").shape[1:] == (8, 6)
            except (AssertionError, BadFile):
                wrong.append((tag, tag_type))
    assert not wrong


def test_deep_colour_keeps_its_levels_as_text_and_in_jpeg_2000():
    text = b"P3 6 8 65535\n" + " ".join(map(str, DEEP.ravel())).encode()
    for file in (text, *(imagecodecs.jpeg2k_encode(DEEP, level=0, bitspersample=bits) for bits in (12, 16))):
        np.testing.assert_array_equal(decode(bytes(file), "images"), DEEP.transpose(2, 0, 1))


def test_a_tiff_palette_of_8_bits_is_not_black():
    file = tiff(RAMP, "palette", colormap=np.tile(np.arange(256, dtype=np.uint16), (3, 1)))
    np.testing.assert_allclose(read_pixels(file, "images", 8)[0], RAMP)


def test_a_tiffs_preview_is_passed_over():
    with tifffile.TiffWriter(file := io.BytesIO()) as writer:
        writer.write(RAMP[::2, ::2], photometric="minisblack", subfiletype=1)
        writer.write(RAMP)
    np.testing.assert_array_equal(decode(file.getvalue(), "images")[0], RAMP)


@pytest.mark.parametrize("values", [RAMP, DEEP[..., 0]], ids=["8 bits", "16 bits"])
def test_a_pngs_long_or_damaged_text_does_not_matter(values):
    texts = PngImagePlugin.PngInfo()
    texts.add_text("history", "x" * 2 * PngImagePlugin.MAX_TEXT_CHUNK, zip=True)
    long = saved(values, pnginfo=texts)
    for file in (long, long.replace(b"history", b"History")):
        np.testing.assert_array_equal(decode(file, "images")[0], values)
