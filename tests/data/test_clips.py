"""Videos give the frames that were asked for, whatever their format, and no others are decoded."""

import io
import json
import pickle
from dataclasses import asdict

import av
import numpy as np
import pandas as pd
import pydicom
import pytest
import torch
from sklearn.metrics import roc_auc_score
from tiny_encoders import write_dicom

from bclightning.data import videos
from bclightning.data.echonet import load_echonet
from bclightning.data.images import load_images
from bclightning.data.loaded import Context
from bclightning.data.pixels import BadFile, decode, open_video
from bclightning.data.reader import PixelReader
from bclightning.errors import DataWarning, InputError

B_FRAMES = {"g": "10", "bf": "2"}
OPEN_GROUPS = {"x264-params": "keyint=10:bframes=3:b-adapt=0:open-gop=1:scenecut=0"}
FORMATS = {
    "mjpeg.avi": ("mjpeg", "yuvj420p", {}),
    "mpeg4.avi": ("mpeg4", "yuv420p", B_FRAMES),
    "h264.avi": ("libx264", "yuv420p", OPEN_GROUPS),
    "h264.mp4": ("libx264", "yuv420p", OPEN_GROUPS),
    "h264.mkv": ("libx264", "yuv420p", B_FRAMES),
    "mpeg2.mpg": ("mpeg2video", "yuv420p", B_FRAMES),
    "vp8.webm": ("libvpx", "yuv420p", {"g": "10"}),
    "wmv2.wmv": ("wmv2", "yuv420p", {"g": "10"}),
    "gif.gif": ("gif", "gray", {}),
}


def numbered(length):
    """Grey frames whose shade is six times their number."""
    return np.broadcast_to(6 * np.arange(length, dtype=np.uint8)[:, None, None, None], (length, 16, 32, 3)).copy()


def numbers(clips):
    return (clips.float().mean((-3, -2, -1)) / 6).round().int().tolist()


def write(path, frames, like="mjpeg.avi", first=0, turn=None, **container_options):
    codec, pixel_format, options = FORMATS[like]
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(str(path), "w", container_options=container_options) as container:
        stream = container.add_stream(codec, rate=25, options=options)
        stream.height, stream.width = frames.shape[1:3]
        stream.pix_fmt = pixel_format
        if turn:
            stream.set_display_rotation(turn[0], hflip=turn[1])
        for number, values in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(values, "rgb24")
            frame.pts = first + number
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def clip_reader(frames=4, stride=3, clips=4, channels=1):
    return PixelReader("videos", channels, 8, frames=frames, stride=stride, clips=clips)


@pytest.mark.parametrize(("name", "first"), [*((name, 0) for name in FORMATS), ("h264.mp4", -3)])
def test_any_frames_are_those_of_decoding_the_whole_video(tmp_path, name, first):
    """With a negative first time, the file has an edit that hides its first frames."""
    moving = np.stack([np.roll(np.tri(16, 32, dtype=np.uint8), step, 1) * 20 for step in range(36)])[..., None]
    file = write(tmp_path / name, numbered(36) + moving, name, first)
    with av.open(str(file)) as container:
        whole = np.stack([frame.to_ndarray(format="rgb24").transpose(2, 0, 1) for frame in container.decode(video=0)])
    with open_video(file.read_bytes()) as video:
        assert len(video) == len(whole) == 36 + first
        for wanted in ([0], [9], [8, 10, 19, 20], [1, 29, len(whole) - 1], list(range(5, 30, 2))):
            np.testing.assert_array_equal(list(video.read(wanted)), whole[wanted])


@pytest.mark.parametrize(("name", "most"), [("mjpeg.avi", 3), ("h264.mp4", 10)])
def test_only_the_needed_frames_are_decoded(tmp_path, monkeypatch, name, most):
    decoded, real = [], videos._decoded
    monkeypatch.setattr(videos, "_decoded", lambda *args: (decoded.append(1) or frame for frame in real(*args)))
    with open_video(write(tmp_path / name, numbered(40), name)) as video:
        assert len(list(video.read([31, 33, 35]))) == 3
    assert len(decoded) <= most


@pytest.mark.parametrize("kind", ["avi", "dicom", "tensor"])
def test_training_draws_any_clip_by_the_seed_and_scoring_spreads_them(tmp_path, kind):
    source = {
        "avi": write(tmp_path / "a.avi", numbered(30)),
        "dicom": write_dicom(tmp_path / "a", numbered(30)[..., 0].copy()),
        "tensor": torch.from_numpy(numbered(30)).movedim(-1, 1),
    }[kind]
    reader = PixelReader(**json.loads(json.dumps(asdict(clip_reader()))))
    assert numbers(reader.views(source)) == [[0, 3, 6, 9], [10, 13, 16, 19], [20, 23, 26, 29]]
    assert numbers(reader.draw(source, random=False)) == [10, 13, 16, 19]
    assert numbers(clip_reader(2, 1, clips=2).views(source)) == [[6, 7], [21, 22]]
    assert numbers(clip_reader(4, 12).views(source)) == [[0, 12, 24, 29]]

    def starts():
        torch.manual_seed(0)
        return [numbers(clip_reader(2, 27).draw(source))[0] for _ in range(30)]

    assert (drawn := starts()) == starts()
    assert set(drawn) == {0, 1, 2}


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("quarters", [0, 1, 2, 3])
def test_a_phones_video_is_upright(tmp_path, quarters, mirrored):
    frames = np.zeros((2, 16, 32, 3), np.uint8)
    frames[:, :8, :8] = 250
    file = write(tmp_path / "a.mp4", frames, "h264.mp4", turn=(90 * quarters, mirrored))
    expected = np.rot90(frames[0, ..., 0], quarters)[:, :: -1 if mirrored else 1]
    np.testing.assert_array_equal(decode(file, "videos")[0] > 125, expected > 125)


def test_metadata_need_not_be_utf_8(tmp_path):
    with av.open(file := io.BytesIO(), "w", format="avi") as container:
        container.metadata["title"] = "H_pital"
        stream = container.add_stream("mjpeg", rate=25, width=32, height=16, pix_fmt="yuvj420p")
        stream.metadata["title"] = "H_pital"
        container.mux([*stream.encode(av.VideoFrame.from_ndarray(numbered(1)[0], "rgb24")), *stream.encode()])
    assert decode(file.getvalue().replace(b"H_pital", b"H\xf4pital"), "videos").shape == (1, 16, 32)


def test_frames_of_dicom_without_a_window_share_one_range(tmp_path):
    file = write_dicom(tmp_path / "a", np.uint16([100, 300, 500]).repeat(64).reshape(3, 8, 8))
    assert clip_reader(3, 1).draw(file)[:, 0, 0, 0].tolist() == [0, 127.5, 255]


def test_dicom_may_hold_an_mp4_video(tmp_path):
    content = write(tmp_path / "a.mp4", numbered(10), "h264.mp4").read_bytes()
    dataset = pydicom.dcmread(write_dicom(tmp_path / "a", numbered(10), "RGB"))
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.MPEG4HP41
    dataset.PixelData = pydicom.encaps.encapsulate([content])
    dataset.save_as(tmp_path / "a")
    assert torch.equal(clip_reader().views(tmp_path / "a"), clip_reader().views(content))


def test_a_playlist_is_no_video_and_a_cut_file_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    content = write(tmp_path / "a.mp4", numbered(30), "h264.mp4", movflags="faststart").read_bytes()
    with pytest.raises(BadFile, match="unreadable"):
        clip_reader().views(b"ffconcat version 1.0\nfile a.mp4\n")
    with av.open("a.mp4") as container:
        between_packets = [packet.pos for packet in container.demux()][20]
    for end in (between_packets, between_packets + 3):
        with pytest.raises(BadFile, match="cut short"):
            clip_reader().views(content[:end])


def test_folders_and_tables_of_videos_stay_on_disk(tmp_path):
    red = numbered(20) * np.uint8([1, 0, 0])
    write(tmp_path / "set/a/1.avi", numbered(20))
    write(tmp_path / "set/a/2.MP4", red, "h264.mp4")
    write_dicom(tmp_path / "set/b/IM3", red, "RGB")
    context = Context(tmp_path, stream=True)
    folders = pickle.loads(pickle.dumps(load_images(context, tmp_path / "set", frames=4, stride=2)))
    assert (folders.kind, folders.labels.tolist(), folders.reader.channels) == ("videos", [0, 0, 1], 3)
    clips = [folders.reader_for(size=8).draw(source, random=False).float() for source in folders.rows]
    assert clips[1].shape == (4, 3, 8, 8)
    torch.testing.assert_close(clips[1], clips[2], atol=6, rtol=0)

    table = tmp_path / "set/list.csv"
    pd.DataFrame({"path": ["a/1.avi", "a/2.MP4", "b/IM3"], "y": [0, 0, 1]}).to_csv(table, index=False)
    assert torch.equal(load_images(context, table, "y", frames=4).rows.digests, folders.rows.digests)
    with pytest.warns(DataWarning, match="3 of 3 videos are shorter than a clip, which spans 31 frames"):
        load_images(context, table, "y", frames=16, stride=2)
    for options, message in [({}, "Set data.frames"), ({"stride": 2}, "are for clips"), ({"frames": 0}, "1 or more")]:
        with pytest.raises(InputError, match=message):
            load_images(context, table, "y", **options)
    with pytest.raises(InputError, match="takes single images"):
        load_images(Context(tmp_path), table, "y", frames=4)


@pytest.mark.slow
def test_the_beating_phantom_shows_ef_in_its_motion_and_takes_groups(tmp_path):
    loaded = load_echonet(Context(tmp_path, stream=True), None, phantom_videos=40, frames=12, stride=2, group="EDV")
    assert (loaded.name, len(set(loaded.groups))) == ("echonet-phantom", 40)
    clips = torch.stack([loaded.reader.draw(file, random=False) for file in loaded.rows])
    cavity = (clips[:, :, 0, 30:70, 52:85] < 25).float().mean((2, 3))
    assert roc_auc_score(loaded.labels, cavity.amin(1) / cavity.amax(1)) > 0.9


def lossless(values, codec, pixel_format):
    with av.open(file := io.BytesIO(), "w", format="avi") as container:
        stream = container.add_stream(codec, rate=25, width=8, height=8, pix_fmt=pixel_format)
        container.mux([*stream.encode(av.VideoFrame.from_ndarray(values, pixel_format)), *stream.encode()])
    return file.getvalue()


@pytest.mark.parametrize("ink", [0, 255])
def test_ink_on_a_clear_ground_is_seen_against_the_opposite(ink):
    stroke = np.tri(8, dtype=np.uint8)
    file = lossless(np.dstack([np.full_like(stroke, ink)] * 3 + [255 * stroke]), "png", "rgba")
    for frame in (decode(file, "videos")[0], clip_reader(1).draw(file)[0, 0]):
        np.testing.assert_allclose(frame, np.where(stroke, ink, 255 - ink), atol=0.01)


def test_frames_of_16_bits_keep_their_levels():
    values = np.arange(0, 4096, 64, dtype=np.uint16).reshape(8, 8)
    file = lossless(values, "ffv1", "gray16le")
    for frame in (decode(file, "videos")[0], clip_reader(1).draw(file)[0, 0]):
        np.testing.assert_allclose(frame, values / 257, atol=0.05)
