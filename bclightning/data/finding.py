"""Finding image and video files: below a folder, or by the names in a table."""

import os
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

from bclightning.data.dicom import is_dicom_image
from bclightning.data.pixels import is_file
from bclightning.errors import DataWarning, InputError, listing

_PICTURES = (".bmp", ".gif", ".jfif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp")
_DICOM = (".dcm", ".dicom", ".ima")
_VIDEOS = (".avi", ".gif", ".m4v", ".mkv", ".mov", ".mp4", ".mpeg", ".mpg", ".ogv", ".webm", ".wmv")
SUFFIXES = {"images": _PICTURES + _DICOM, "videos": _VIDEOS + _DICOM}


def is_of_kind(file: Path, kind: str) -> bool:
    return file.suffix.lower() in SUFFIXES[kind] or is_dicom_image(file)


def files_below(folder: Path, kind: str) -> list[Path]:
    """Files of a kind at any depth, in linked folders too, in sorted order and without hidden ones."""
    files = []
    for place, folders, names in os.walk(folder, onerror=_raise, followlinks=True):
        above = {path.resolve() for path in (Path(place), *Path(place).parents)}  # a link to these would loop
        folders[:] = [name for name in folders if name[0] != "." and Path(place, name).resolve() not in above]
        files += [Path(place, name) for name in names if name[0] != "."]
    taken = _cases_among(files, kind)
    if others := Counter(file.suffix.lower() for file in files if file not in taken):
        counts = listing(f"{suffix or 'no suffix'} ({count:,})" for suffix, count in others.most_common())
        warnings.warn(f"Files in {folder} that are not read as {kind}: {counts}.", DataWarning, stacklevel=2)
    return sorted(taken)


def listed_files(folder: Path, names: Sequence[str], kind: str = "images") -> list[Path]:
    """The files that a table in `folder` names. Names may lack their suffix, or have been written on Windows.

    If none lies in `folder`, the names start in a folder inside it, or above it, or in one that has been moved.
    """
    finder = _Finder(kind)
    files = [finder.find(folder, name) for name in names]
    if any(map(is_file, files)):
        return files
    some = names[:: len(names) // 20 + 1]

    def holds(place: Path, wanted: Iterable[str]) -> bool:
        return any(is_file(finder.find(place, name)) for name in wanted)

    inner = sorted(entry for entry in folder.iterdir() if not entry.name.startswith(".") and entry.is_dir())
    homes = [place for place in inner if holds(place, some)]
    if len(homes) > 1:
        raise InputError(
            f"The table's names fit files in several folders: {listing(home.name for home in homes)}. "
            "Start each name with its folder, or move the table into the right one."
        )
    above = dict.fromkeys([*Path(os.path.normpath(folder.absolute())).parents, *folder.resolve().parents])
    for place in homes or above:
        if holds(place, some):
            return [finder.find(place, name) for name in names]
    parts = [name.replace("\\", "/").split("/") for name in names]
    levels = zip(*(one[:-1] for one in parts if one != [""]), strict=False)
    shared = [level[0] for level in takewhile(lambda level: len(set(level)) == 1, levels)]
    for cut in range(1, len(shared) + 1):
        rests = ["/".join(one[cut:]) for one in parts]
        if holds(folder, rests[:: len(names) // 20 + 1]):
            message = f"The table's paths start with {'/'.join(shared[:cut])!r}, for which {folder} is taken."
            warnings.warn(message, DataWarning, stacklevel=2)
            return [finder.find(folder, rest) for rest in rests]
    return files


class _Finder:
    """Lists each folder once, however many names are not quite those of their files."""

    def __init__(self, kind: str) -> None:
        self.suffixes = SUFFIXES[kind]
        self.listings: dict[Path, dict[str, list[Path]]] = {}

    def find(self, folder: Path, name: str) -> Path:
        if is_file(folder / name):
            return folder / name
        written = folder / (name.replace("\\", "/") or "(empty cell)")
        found = [written] if is_file(written) else list(filter(is_file, self._like(written)))
        found = [one for one in found if one.suffix.lower() not in _DICOM] or found or [written]
        if len(found) > 1:
            raise InputError(f"{name!r} fits {listing(one.name for one in found)}. Give the names their suffix.")
        return found[0]

    def _like(self, path: Path) -> list[Path]:
        """Paths that differ in a suffix, or in how accents and spaces are encoded, as those from macOS do."""
        folders = [path.parent] if os.path.isdir(path.parent) or not path.name else self._like(path.parent)  # noqa: PTH112
        return [entry for folder in folders for entry in self._listing(folder).get(_normal(path.name), [])]

    def _listing(self, folder: Path) -> dict[str, list[Path]]:
        if folder not in self.listings:
            self.listings[folder] = {}
            with suppress(OSError, ValueError):
                for entry in sorted(folder.iterdir()):
                    for name in {entry.name, entry.stem if entry.suffix.lower() in self.suffixes else entry.name}:
                        self.listings[folder].setdefault(_normal(name), []).append(entry)
        return self.listings[folder]


def _normal(name: str) -> str:
    return unicodedata.normalize("NFKC", name)


def _cases_among(files: Sequence[Path], kind: str) -> set[Path]:
    """Pictures or videos, and DICOM files. One with an export of the same name beside it would be a second row."""
    pictures = {file for file in files if file.suffix.lower() in (_PICTURES if kind == "images" else _VIDEOS)}
    exported = {file.with_suffix("") for file in pictures}
    others = [file for file in files if file not in pictures and exported.isdisjoint((file, file.with_suffix("")))]
    scans = {file for file in others if is_dicom_image(file)}
    # Among scans, a .dcm file that does not start as one is a damaged scan, which must be reported.
    return pictures | scans | {file for file in others if scans and file.suffix.lower() in _DICOM}


def _raise(error: OSError) -> None:
    raise error
