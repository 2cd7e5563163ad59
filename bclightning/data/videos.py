"""A video file's frames, upright, of which only those that are needed are decoded."""

import io
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from bclightning.data.faults import BadFile
from bclightning.data.transparency import on_ground

_FORMATS = "asf,avi,flv,gif,h264,hevc,matroska,mov,mpeg,mpegts,mpegvideo,ogg"
"""FFmpeg's names. It also knows playlists, which would make it open other files and addresses."""


class _Packet(NamedTuple):
    time: int | None
    is_key: bool
    is_shown: bool
    """False for those that an edit has cut away, but that later frames may depend on."""


class VideoFrames:
    """The frames of one video.

    They are counted in the file, since headers often lack their number or misstate it.
    """

    def __init__(self, file: BinaryIO, grey: bool = False) -> None:
        from av.video.reformatter import VideoReformatter

        self.file = file
        self.grey = grey
        self.converter = VideoReformatter()  # a frame's own would be set up anew each time
        if _stated_length(file) > file.seek(0, io.SEEK_END):
            raise BadFile("cut short")

    def __len__(self) -> int:
        return sum(packet.is_shown for packet in self._packets)

    def read(self, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        """(1 or 3, height, width) values from 0 to 255 for each of the frames `numbers`, which rise strictly.

        They are uint8, or float32 if the file has more than 8 bits.
        """
        done = 0
        if numbers[-1] > 0:
            for frame in self._by_time(numbers):
                yield self._pixels(frame)
                done += 1
        if done < len(numbers):
            yield from map(self._pixels, self._by_counting(numbers[done:]))

    @contextmanager
    def _stream(self) -> Iterator[Any]:
        import av

        self.file.seek(0)
        options = {"format_whitelist": _FORMATS}
        with av.open(_Nameless(self.file), "r", container_options=options, metadata_errors="replace") as container:
            films = [s for s in container.streams.video if not s.disposition & av.stream.Disposition.attached_pic]
            films[0].codec_context.thread_count = 1  # files are read side by side already
            yield films[0]

    @cached_property
    def _packets(self) -> list[_Packet]:
        with self._stream() as stream:
            packets = [_Packet(p.pts, p.is_keyframe, not p.is_discard) for p in _demuxed(stream)]
            if any(packet.is_shown for packet in packets):
                return packets
        raise BadFile("empty")

    def _by_time(self, numbers: Sequence[int]) -> Iterator[Any]:
        """Decode from the key frame before each. This stops short where the file's times cannot be trusted."""
        packets = self._packets
        times: list[Any] = [packet.time for packet in packets]
        if None in times or len(set(times)) < len(times):
            return
        shown = sorted((at for at, packet in enumerate(packets) if packet.is_shown), key=times.__getitem__)
        keys = [0, *(at for at, packet in enumerate(packets) if packet.is_key)]
        needed: set[int] = set()
        for at in (shown[number] for number in numbers):
            key = bisect_right(keys, at) - 1
            if times[keys[key]] > times[at]:  # shown before its key frame, so it may depend on the one before
                key = max(0, key - 1)
            needed.update(range(keys[key], at + 1))
        wanted = [times[shown[number]] for number in reversed(numbers)]
        with self._stream() as stream:
            if stream.container.format.name in ("avi", "asf") and stream.codec_context.has_b_frames:
                return  # these hold only the order of decoding
            for frame in _decoded(stream, needed):
                if frame.pts == wanted[-1]:
                    yield frame
                    wanted.pop()
                if not wanted:
                    return

    def _by_counting(self, numbers: Sequence[int]) -> Iterator[Any]:
        """Decode from the start. The last frame stands in for packets that turn out to hold none."""
        wanted = list(reversed(numbers))
        frame = None
        with self._stream() as stream:
            for number, frame in enumerate(_decoded(stream)):
                if number == wanted[-1]:
                    yield frame
                    wanted.pop()
                if not wanted:
                    return
            if frame is None:
                raise BadFile("empty")
            yield from [frame] * len(wanted)

    def _pixels(self, frame: Any) -> np.ndarray:
        components = frame.format.components
        if any(component.is_alpha for component in components):
            values = self._converted(_opaque(frame), "gray", "rgb24")
        elif components[0].bits > 8:
            values = self._converted(frame, "gray16le", "rgb48le") / np.float32(257)
        else:
            values = self._converted(frame, "gray", "rgb24")
        return np.array(_upright(values, frame).transpose(2, 0, 1), order="C")

    def _converted(self, frame: Any, grey: str, colour: str) -> np.ndarray:
        """(height, width, channels), in one of these two pixel formats."""
        return np.atleast_3d(self.converter.reformat(frame, format=grey if self.grey else colour).to_ndarray())


class _Nameless:
    """A file without its name, so that FFmpeg goes by the content alone, as it must when a file is served."""

    def __init__(self, file: BinaryIO) -> None:
        self.read = file.read
        self.seek = file.seek
        self.tell = file.tell


def _stated_length(file: BinaryIO) -> int:
    """Where an AVI or MP4 file says that its frames end. Streamed AVI files state -1."""
    file.seek(0)
    header = file.read(16)
    if header[:4] == b"RIFF":
        return int.from_bytes(header[4:8], "little", signed=True) + 8
    end = 0
    while header[4:8] in (b"ftyp", b"moov", b"free", b"skip", b"wide", b"uuid", b"mdat"):
        size = int.from_bytes(header[:4])
        if size == 1:
            size = int.from_bytes(header[8:])
        end += size
        if header[4:8] == b"mdat" or size < 8:
            break
        file.seek(end)
        header = file.read(16)
    return end


def _demuxed(stream: Any) -> Iterator[Any]:
    for packet in stream.container.demux(stream):
        if packet.is_corrupt:
            raise BadFile("cut short")
        if packet.size:
            yield packet


def _decoded(stream: Any, needed: set[int] | None = None) -> Iterator[Any]:
    """The frames of the packets at the positions `needed`, or of all, in the order of showing."""
    codec = stream.codec_context
    last = None if needed is None else max(needed)
    for at, packet in enumerate(_demuxed(stream)):
        if needed is None or at in needed:
            yield from codec.decode(packet)
        elif at - 1 in needed:
            yield from codec.decode(None)
            codec.flush_buffers()
        if at == last:
            break
    yield from codec.decode(None)


def _opaque(frame: Any) -> Any:
    values = frame.to_ndarray(format="rgba")
    return frame.from_ndarray(np.ascontiguousarray(on_ground(values[..., :3], values[..., 3])), "rgb24")


def _upright(values: np.ndarray, frame: Any) -> np.ndarray:
    """Turned and mirrored by the display matrix, with which phones record how they were held."""
    stated = frame.side_data.get("DISPLAYMATRIX")
    if stated is None:
        return values
    (across, across_to_down), (down_to_across, down) = np.frombuffer(bytes(stated), np.int32).reshape(3, 3)[:2, :2]
    if abs(across_to_down) > abs(across):
        values = values.swapaxes(0, 1)
        across = down_to_across
        down = across_to_down
    return values[:: -1 if down < 0 else 1, :: -1 if across < 0 else 1]
