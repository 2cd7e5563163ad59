"""A tree of folders as a table of paths, classes and parts of a split."""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bclightning.data.finding import SUFFIXES, files_below
from bclightning.data.masks import masks_among, names_images, words_of
from bclightning.data.tables import Labels
from bclightning.data.tables.cells import fold
from bclightning.errors import DataWarning, InputError, listing
from bclightning.rows import MAX_CLASSES
from bclightning.synthesis.splits import PARTS

_PART_WORDS = {
    "train": re.compile(r"(train|training|trn|trainval)(set|data|dataset|images?|imgs?)?s?"),
    "test": re.compile(r"(test|testing|tst|holdout|heldout|external)(set|data|dataset|images?|imgs?)?s?"),
    "val": re.compile(
        r"(val|valid|validate|validating|validation|dev|eval|evaluation)(set|data|dataset|images?|imgs?)?s?"
    ),
}
_UNLABELLED = re.compile(r"(?i)pred|unlabel|unknown|infer|submi")


class _FoundFile(NamedTuple):
    file: Path
    folders: tuple[str, ...]
    """Those above the file that have yet to be explained."""
    split: str | None = None


def list_class_folders(root: Path, kind: str) -> pd.DataFrame:
    """The columns `path`, `class` and, if the folders give one, `split`.

    Files lie at any depth in CLASS/, SPLIT/CLASS/ or CLASS/SPLIT/. Folders that only wrap others are passed through,
    and masks and unlabelled test files are left out with a warning.
    """
    files = [file.relative_to(root) for file in files_below(root, kind)]
    if not files:
        remedy = "For videos, set data.frames." if kind == "images" else "For images, leave data.frames out."
        raise InputError(f"{root} holds no {kind} ({', '.join(SUFFIXES[kind])}). Correct data.path. {remedy}")
    masks = masks_among(root, files)
    if masks:
        _warn(f"{len(masks):,} files in {root} are taken for masks, and left out: {listing(sorted(masks), 3)}.")
    entries = _unwrapped([_FoundFile(file, file.parent.parts) for file in files if file not in masks])
    if _are_parts(root, entries):
        entries = _in_parts(root, entries)
    if loose := [entry.file for entry in entries if not entry.folders]:
        raise InputError(f"{listing(loose)} in {root} lie in no class folder. Move them to a folder for each class.")
    if entries[0].split is None:
        entries = _with_inner_parts(root, entries)
    _doubt_classes(root, entries)
    frame = pd.DataFrame({"path": [entry.file.as_posix() for entry in entries], "class": _class_names(entries)})
    if len({entry.split for entry in entries}) > 1:
        frame["split"] = _split_names([str(entry.split) for entry in entries])
    return frame


def folder_labels(names: Sequence[str]) -> Labels:
    """Each name is a class, whatever it would mean in a table's cell. A plainly written number becomes that number."""
    counts = Counter(names)
    if not 2 <= len(counts) <= MAX_CLASSES:
        raise InputError(
            f"The files lie in {len(counts):,} class folder{'s' * (len(counts) != 1)}: {listing(counts)}. Set "
            f"data.path to the folder that holds one folder for each class, from 2 to {MAX_CLASSES:,}."
        )

    def rank(name: str) -> tuple[int, float, str, str]:
        value = _as_number(name)
        return -counts[name], np.inf if isinstance(value, str) else value, fold(name), name

    order = sorted(counts, key=rank)
    codes = {name: code for code, name in enumerate(order)}
    return Labels(np.array([codes[name] for name in names], np.int64), [_as_number(name) for name in order])


def _as_number(name: str) -> str | int | float:
    if re.fullmatch(r"0|-?[1-9][0-9]{0,14}", name):
        return int(name)
    if re.fullmatch(r"-?[0-9]+\.[0-9]*[1-9]", name) and str(float(name)) == name:
        return float(name)
    return name


@lru_cache(1024)
def _part(name: str) -> str | None:
    """Folders have more names than a table's cells: `training_set`, `seg_train`, `val2017`, `TestData`, `hold-out`."""
    words = words_of(name)
    found = [part for part, mark in _PART_WORDS.items() if any(map(mark.fullmatch, [*words, "".join(words)]))]
    if found[:2] == ["train", "test"]:
        return None  # `train_test` holds the parts
    return next(iter(found), None)


def _split_names(folders: Sequence[str]) -> list[str]:
    """In the words that a job knows. Several test folders stay apart, so that each is scored."""
    tests = {folder for folder in set(folders) if _part(folder) == "test"}
    names = {}
    for folder in set(folders):
        if folder.lower() in PARTS:
            names[folder] = folder
        elif folder in tests and len(tests) > 1:
            names[folder] = folder if {"test", "external"} & set(words_of(folder)) else f"test_{folder}"
        else:
            names[folder] = str(_part(folder))
    return [names[folder] for folder in folders]


def _tops(entries: Sequence[_FoundFile]) -> dict[str, list[_FoundFile]]:
    """The entries by their first folder, which they lose. Those without one are left out."""
    tops = defaultdict(list)
    for entry in entries:
        if entry.folders:
            tops[entry.folders[0]].append(entry._replace(folders=entry.folders[1:]))
    return tops


def _unwrapped(entries: list[_FoundFile]) -> list[_FoundFile]:
    """Without the folders that hold nothing but one other, as an unpacked archive's does."""
    while len(tops := _tops(entries)) == 1 and all(len(entry.folders) > 1 for entry in entries):
        (entries,) = tops.values()
    return entries


def _are_parts(root: Path, entries: Sequence[_FoundFile]) -> bool:
    """Whether the first folders are a split's. Classes may be called `freight_train` or `test_positive`."""
    tops = _tops(entries)
    parts = {name: _part(name) for name in tops}
    plain = [name for name in tops if name.lower() in PARTS]
    trains = [name for name, part in parts.items() if part == "train"]
    if not trains:
        return len(plain) == len(tops) > 0
    others = [name for name, part in parts.items() if part is None and not _UNLABELLED.search(name)]
    if set(trains).isdisjoint(plain) and set(parts.values()) <= {"train", None} and (others or len(trains) > 1):
        return False
    if others:
        raise InputError(
            f"{root} has a training folder, and beside it {listing(others)}, which is no part of a split. Move that "
            "away, or name it val or test. If these folders are the classes, rename the training folder."
        )
    return True


def _in_parts(root: Path, entries: Sequence[_FoundFile]) -> list[_FoundFile]:
    """SPLIT/CLASS/, without the held-out parts that have no labels."""
    parts = {name: _without_wrappers(name, held) for name, held in _tops(entries).items()}
    trained = {fold(top) for name, held in parts.items() if _part(name) == "train" for top in _tops(held)}
    kept = [entry for entry in entries if not entry.folders]
    for name, held in parts.items():
        classes = set(map(fold, _tops(held)))
        unlabelled = len(classes) < 2 and classes.isdisjoint(trained)
        if _part(name) is None or (trained and _part(name) != "train" and unlabelled):
            _warn(f"The {len(held):,} files in {name!r}, in {root}, are taken to have no labels, and left out.")
        else:
            kept += [entry._replace(split=name) for entry in held]
    return sorted(kept)


def _without_wrappers(part: str, entries: list[_FoundFile]) -> list[_FoundFile]:
    """Of `train/train/CLASS` or `train/images/CLASS`. A part's only class may have folders too, and must stay."""
    while len(tops := _tops(entries)) == 1 and all(len(entry.folders) > 1 for entry in entries):
        ((name, inner),) = tops.items()
        if not (_part(part) == "train" or _part(name) or names_images(name) or len(_tops(inner)) > 1):
            break
        entries = inner
    return entries


def _with_inner_parts(root: Path, entries: list[_FoundFile]) -> list[_FoundFile]:
    """CLASS/SPLIT/, if the folders inside the classes are that."""
    inner = [entry.folders[1] if len(entry.folders) > 1 else "" for entry in entries]
    parts = {name: _part(name) for name in set(inner)}
    if "train" not in parts.values() or set(parts.values()) <= {"train", None}:
        return entries
    if strays := [entry.file for entry, name in zip(entries, inner, strict=True) if parts[name] is None]:
        raise InputError(
            f"The class folders in {root} hold the parts of a split, but {listing(strays, 3)} lie in none of them. "
            "Move these into a part, or away."
        )
    return [
        _FoundFile(entry.file, (entry.folders[0], *entry.folders[2:]), name)
        for entry, name in zip(entries, inner, strict=True)
    ]


def _doubt_classes(root: Path, entries: Sequence[_FoundFile]) -> None:
    """Folders that all hold the same few folders may be sites, folds or parts under unknown names."""
    tops = _tops(entries)
    inner = [set(_tops(held)) for held in tops.values()]
    shared = set.intersection(*inner)
    if len(tops) > 1 and len(shared) > 1 and 2 * len(shared) >= len(set.union(*inner)):
        _warn(
            f"The classes in {root} are taken to be {listing(tops, 5)}, but each of them holds the folders "
            f"{listing(sorted(shared), 5)}. If those are the classes, name the outer folders train, val and test, or "
            "list the files in a table."
        )


def _class_names(entries: Sequence[_FoundFile]) -> list[str]:
    """`train/Cat` and `test/cat` are one class, but `A` and `a` side by side are two."""
    counts = Counter((entry.split, entry.folders[0]) for entry in entries)
    beside = Counter((split, fold(name)) for split, name in counts)
    distinct = {likeness for (_, likeness), count in beside.items() if count > 1}
    spelling: dict[str, str] = {}
    for (_, name), _ in counts.most_common():
        spelling.setdefault(fold(name), name)
    merged = {name: name if fold(name) in distinct else spelling[fold(name)] for _, name in counts}
    return [merged[entry.folders[0]] for entry in entries]


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)
