"""Telling segmentation masks from the scans that they lie beside."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from bclightning.data.faults import BadFile
from bclightning.data.pixels import decode

_MASK_WORD = re.compile(
    r"(\w*mask|msk|seg|segm|segmentation|segmented|label|labelmap|lbl|lab|gt|groundtruth|ground|truth"
    r"|ann|anno|annot|annotation|contour|manual|superpixel)s?"
)
_IMAGE_WORD = re.compile(r"(image|img|im|scan|photo|picture|frame|video|original|orig|raw|input|sat|rgb)s?")


def masks_among(root: Path, files: Sequence[Path]) -> set[Path]:
    """Those of `files`, which are relative to `root`, that are masks.

    A word such as "mask" is never enough, since it may name a class. A file also needs a scan of its own name beside
    it, a folder needs the scans beside it, and failing that they must look like masks.
    """
    inside: dict[Path, list[Path]] = defaultdict(list)
    for file in files:
        inside[file.parent].append(file)
    masks = set()
    children: dict[Path, dict[str, list[Path]]] = defaultdict(lambda: defaultdict(list))
    for folder, held in inside.items():
        masks |= _mask_files(root, held)
        for above in (folder, *folder.parents)[:-1]:
            children[above.parent][above.name] += held
    for parent, folders in children.items():
        named = [name for name in folders if _has(_MASK_WORD, name)]
        if not named:
            continue
        scans = [file for name, held in folders.items() if name not in named for file in held]
        beside_scans = (parent in inside and parent != Path()) or any(map(names_images, folders))
        for name in named:
            if beside_scans or _differ_as_masks(root, folders[name], scans):
                masks.update(folders[name])
    return masks


def names_images(name: str) -> bool:
    """Whether a folder's name says only that it holds pictures."""
    return bool(words_of(name)) and all(map(_IMAGE_WORD.fullmatch, words_of(name)))


def _mask_files(root: Path, neighbours: Sequence[Path]) -> set[Path]:
    named = {file for file in neighbours if _has(_MASK_WORD, file.stem)}
    scans = [file for file in neighbours if file not in named]
    # Any other word, such as `roi` or `matte`, may mark the twins of scans. These must also look like masks.
    counts = Counter(word for file in scans for word in set(words_of(file.stem)) if _may_mark(word))
    marks = [re.compile(word) for word, count in counts.items() if len(scans) / 20 <= count < len(scans)]
    if not (named or marks):
        return set()
    cases = {_case(words_of(file.stem)) for file in scans}

    def twins(files: Iterable[Path], mark: re.Pattern[str]) -> set[Path]:
        return {file for file in files if _has(mark, file.stem) and not cases.isdisjoint(_cases_of(file, mark))}

    masks = twins(named, _MASK_WORD)
    for suspects in (named - masks, *(twins(scans, mark) for mark in marks)):
        if _differ_as_masks(root, sorted(suspects), [file for file in scans if file not in suspects]):
            masks |= suspects
    return masks


def _may_mark(word: str) -> bool:
    """Numbers do not, nor the letters of a hexadecimal name."""
    return not re.fullmatch(r"\d+|[a-f]+", word) and not _IMAGE_WORD.fullmatch(word)


def _cases_of(mask: Path, mark: re.Pattern[str]) -> list[tuple[str, ...]]:
    """What the scan of `case_mask_2` may be called: `case_2` or `case`."""
    words = words_of(mask.stem)
    last = max(at for at, word in enumerate(words) if mark.fullmatch(word))
    before = [word for word in words[:last] if not mark.fullmatch(word)]
    cases = [_case(before + words[last + 1 :]), _case(before), _case(before[:-1])]
    return [case for case in cases if case]


def _case(words: Sequence[str]) -> tuple[str, ...]:
    return tuple(word for word in words if not _IMAGE_WORD.fullmatch(word))


def _differ_as_masks(root: Path, suspects: Sequence[Path], scans: Sequence[Path]) -> bool:
    """Among line drawings, which all look like masks, none is taken for one."""
    return bool(scans) and _look_like_masks(root, suspects) and not _look_like_masks(root, scans)


def _look_like_masks(root: Path, files: Sequence[Path]) -> bool:
    """Whether a sample has a few flat shades, but for JPEG's ripples. Empty masks alone prove nothing."""
    shapes = False
    for file in files[:: len(files) // 8 + 1]:
        try:
            values = decode(root / file, "images").max(0)
        except BadFile:
            return False
        counts = np.sort(np.unique(values, return_counts=True)[1])
        extreme = (values < 16) | (values > 239)
        if counts[-8:].sum() < 0.99 * values.size and not (values.max() > 239 and extreme.mean() > 0.98):
            return False
        shapes |= len(counts) > 1
    return shapes


def _has(mark: re.Pattern[str], name: str) -> bool:
    return any(map(mark.fullmatch, words_of(name)))


def words_of(name: str) -> list[str]:
    """`case1_LungMask` is case, 1, lung and mask."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
