"""DICOM files give the picture that a viewer shows."""

import sys

import imagecodecs
import numpy as np
import pydicom
import pytest
from PIL import Image
from tiny_encoders import write_dicom

from bclightning.data.images import load_images
from bclightning.data.loaded import Context
from bclightning.data.pixels import BadFile, decode
from bclightning.errors import DataWarning, InputError

STORED = np.arange(0, 1280, 20, dtype=np.uint16).reshape(8, 8)
CT = {"RescaleSlope": 2, "RescaleIntercept": -1024}
WINDOW = {"WindowCenter": [40, 900], "WindowWidth": [400, 50]}


def item(**tags):
    dataset = pydicom.Dataset()
    dataset.update(tags)
    return dataset


def shown(path, values=STORED, photometric="MONOCHROME2", **tags):
    return decode(write_dicom(path / "scan", values, photometric, **tags), "images")


@pytest.mark.parametrize("function", ["LINEAR", "LINEAR_EXACT", "SIGMOID"])
def test_the_first_window_applies_to_rescaled_values_as_in_pydicom(tmp_path, function):
    found = shown(tmp_path, VOILUTFunction=function, **CT, **WINDOW)[0]
    dataset = pydicom.dcmread(tmp_path / "scan")
    windowed = pydicom.pixels.apply_windowing(pydicom.pixels.apply_modality_lut(STORED, dataset), dataset)
    np.testing.assert_allclose(found, 255 * (windowed + 1024) / (2 * 65535), atol=1e-3)
    assert len(np.unique(found)) > 8


@pytest.mark.parametrize("tags", [{}, CT | WINDOW])
def test_monochrome1_is_the_negative(tmp_path, tags):
    negative = shown(tmp_path, STORED, "MONOCHROME1", PresentationLUTShape="INVERSE", **tags)
    np.testing.assert_allclose(negative, 255 - shown(tmp_path, **tags), atol=1e-3)


def test_without_a_window_the_range_is_the_images_own_but_for_padding(tmp_path):
    signed = STORED.astype(np.int16) - 500
    signed[0, 1] = -30000
    expected = np.where(signed == -30000, 0, 255 * (STORED / 1260))
    np.testing.assert_allclose(shown(tmp_path, signed, PixelPaddingValue=-30000)[0], expected, atol=1e-3)
    np.testing.assert_allclose(shown(tmp_path, (STORED // 10).astype(np.uint8))[0], STORED // 10, atol=1e-3)


def test_an_enhanced_file_gives_its_first_frame_in_that_frames_window(tmp_path):
    groups = {
        "SharedFunctionalGroupsSequence": [item(PixelValueTransformationSequence=[item(**CT)])],
        "PerFrameFunctionalGroupsSequence": [item(FrameVOILUTSequence=[item(**WINDOW)]), item()],
    }
    found = shown(tmp_path, np.stack([STORED, STORED.T]), **groups)
    np.testing.assert_array_equal(found, shown(tmp_path, **CT, **WINDOW))


def lookup(first, bits, entries, stored_as="<u2"):
    table = item()
    table.add_new("LUTDescriptor", "SS" if first < 0 else "US", [len(entries) % 2**16, first, bits])
    if stored_as == "US":
        table.add_new("LUTData", "US", list(entries))
    else:
        table.add_new("LUTData", "OW", np.asarray(entries, stored_as).tobytes())
    return [table]


def in_either_vr(path, values, **tags):
    """What a file shows, which must not depend on whether it states the types of its values."""
    explicit = shown(path, values, **tags)
    dataset = pydicom.dcmread(path / "scan")
    list(dataset.iterall())
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    dataset.save_as(path / "implicit")
    np.testing.assert_array_equal(decode(path / "implicit", "images"), explicit)
    return explicit[0]


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (lookup(0, 12, [0, 819, 1638, 4095], "US"), [0, 51, 255, 255]),
        (lookup(0, 8, np.arange(4096) // 16), [0, 0, 62, 255]),
        (lookup(0, 8, np.arange(4096) // 16, "u1"), [0, 0, 62, 255]),
        (lookup(0, 16, np.arange(4096)), [0, 255 / 4095, 255_000 / 4095, 255]),
        (lookup(0, 16, np.arange(2**16)), np.array([0, 1, 1000, 40000]) / 257),
        (lookup(1000, 8, [51, 255]), [51, 51, 51, 255]),
        (lookup(39999, 8, [0, 51, 255]), [0, 0, 0, 51]),
    ],
)
def test_a_voi_lookup_table_fills_the_range_and_never_wraps(tmp_path, table, expected):
    found = in_either_vr(tmp_path, np.uint16([[0, 1, 1000, 40000]]), VOILUTSequence=table)
    np.testing.assert_allclose(found[0], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("values", "tags"),
    [
        (np.int16([[-1024, -1000, -949, 3000]]), {"VOILUTSequence": lookup(-1000, 8, range(256))}),
        (np.uint16([[0, 12, 38, 3000]]), CT | {"VOILUTSequence": lookup(-999, 8, range(256))}),
        (np.int16([[-32768, -1000, -949, 32767]]), {"ModalityLUTSequence": lookup(-1000, 16, range(0, 65536, 257))}),
        (
            np.int16([[-1, 0, 1, 2]]),
            {"ModalityLUTSequence": lookup(0, 16, [9, 40051, 50000]), "VOILUTSequence": lookup(40000, 8, range(256))},
        ),
    ],
)
def test_a_tables_first_value_has_the_sign_of_what_it_looks_up(tmp_path, values, tags):
    np.testing.assert_allclose(in_either_vr(tmp_path, values, **tags)[0], [0, 0, 51, 255], atol=1e-3)


@pytest.mark.parametrize("slope", [1, None])
def test_a_rescale_that_changes_nothing_changes_nothing(tmp_path, slope):
    values = (STORED // 20).astype(np.uint8)
    np.testing.assert_allclose(shown(tmp_path, values, RescaleSlope=slope, RescaleIntercept=0)[0], values, atol=1e-3)


def test_colour_frames_keep_their_colours_also_as_bytes(tmp_path):
    frames = np.random.default_rng(0).integers(256, size=(2, 6, 8, 3), dtype=np.uint8)
    content = write_dicom(tmp_path / "clip.dcm", frames, "RGB").read_bytes()
    np.testing.assert_allclose(decode(content, "images"), frames[0].transpose(2, 0, 1), atol=1e-3)
    with pytest.raises(BadFile, match="unreadable"):
        decode(content[:-200], "images")


@pytest.mark.parametrize("syntax", [pydicom.uid.JPEGLosslessSV1, pydicom.uid.JPEGLSLossless])
@pytest.mark.parametrize("kind", ["unsigned", "signed", "RGB"])
def test_lossless_compression_changes_no_pixel(tmp_path, syntax, kind):
    colour = np.random.default_rng(0).integers(256, size=(8, 8, 3), dtype=np.uint8)
    values = {"unsigned": STORED, "signed": STORED.astype(np.int16) - 500}.get(kind, colour)
    expected = shown(tmp_path, values, kind if values is colour else "MONOCHROME2")
    samples = values.view(f"u{values.itemsize}")
    if syntax == pydicom.uid.JPEGLSLossless:
        content = imagecodecs.jpegls_encode(samples, out=4096)
    else:
        content = imagecodecs.jpeg8_encode(samples, lossless=True, bitspersample=8 * values.itemsize)
    dataset = pydicom.dcmread(tmp_path / "scan")
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.PixelData = pydicom.encaps.encapsulate([bytes(content)])
    dataset.save_as(tmp_path / "packed")
    np.testing.assert_array_equal(decode(tmp_path / "packed", "images"), expected)


def test_an_old_file_without_its_preamble_is_read(tmp_path):
    expected, dataset = shown(tmp_path), pydicom.dcmread(tmp_path / "scan")
    dataset.preamble, dataset.file_meta = None, pydicom.dataset.FileMetaDataset()
    dataset.save_as(tmp_path / "old", implicit_vr=True)
    np.testing.assert_array_equal(decode(tmp_path / "old", "images"), expected)


def test_scans_are_found_by_content_and_never_beside_their_own_export(tmp_path):
    for name in ("a/IM0001", "a/1.2.840.7", "a/both.dcm", "b/scan.DCM", "b/DICOMDIR"):
        write_dicom(tmp_path / "scans" / name, STORED)
    Image.new("L", (8, 8)).save(tmp_path / "scans/a/both.png")
    (tmp_path / "scans/b/README").write_text("no scan")
    with pytest.warns(DataWarning, match=r"no suffix \(2\).*\.dcm \(1\)"):
        loaded = load_images(Context(tmp_path), tmp_path / "scans", size=8)
    assert loaded.identifiers == ["a/1.2.840.7", "a/IM0001", "a/both.png", "b/scan.DCM"]
    (tmp_path / "scans/b/damaged.dcm").write_text("no scan")
    with pytest.raises(InputError, match=r"unreadable \(1\): 'b/damaged.dcm'"), pytest.warns(DataWarning):
        load_images(Context(tmp_path), tmp_path / "scans", size=8)


def test_a_missing_library_is_named_and_is_no_fault_of_the_file(tmp_path, monkeypatch):
    file = write_dicom(tmp_path / "scan", STORED)
    monkeypatch.setitem(sys.modules, "pydicom", None)
    with pytest.raises(InputError, match=r'^[^\n]*pip install "pydicom>=3"$'):
        decode(file, "images")


@pytest.mark.parametrize("bits", [8, 12, 16])
def test_a_palette_fills_the_range_whatever_bits_it_uses(tmp_path, bits):
    stored = np.arange(256, dtype=np.uint8).reshape(16, 16)
    palette = item()
    for colour in ("Red", "Green", "Blue"):
        palette.add_new(f"{colour}PaletteColorLookupTableDescriptor", "US", [256, 0, 16])
        palette.add_new(
            f"{colour}PaletteColorLookupTableData", "OW", np.linspace(0, 2**bits - 1, 256, dtype="<u2").tobytes()
        )
    dataset = pydicom.dcmread(write_dicom(tmp_path / "scan", stored, "PALETTE COLOR"))
    dataset.update(palette)
    dataset.save_as(tmp_path / "scan")
    np.testing.assert_allclose(decode(tmp_path / "scan", "images")[0], stored, atol=0.1)


@pytest.mark.filterwarnings("ignore:Invalid value for VR DS")
def test_numbers_may_have_a_decimal_comma(tmp_path):
    file = write_dicom(
        tmp_path / "scan", STORED, RescaleSlope="1.25", WindowCenter=["600.5", "7"], WindowWidth=[900, 5]
    )
    commas = file.read_bytes().replace(b"1.25", b"1,25").replace(b"600.5", b"600,5")
    np.testing.assert_array_equal(decode(commas, "images"), decode(file, "images"))
