"""EchoNet-Dynamic (Ouyang et al., 2020): first frames or clips. A low ejection fraction is the minority."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from bclightning.data.image_files import CLIPS, read_all, wanted_reader
from bclightning.data.loaded import Context, Loaded, existing_path
from bclightning.data.reader import SIZE
from bclightning.data.roles import take_roles
from bclightning.data.tables import ReadOptions, find_column, numeric_column, read_labels, read_table
from bclightning.errors import InputError, listing, warn_of_unused

EF_THRESHOLD = 40
CLASSES = ("other", "low EF")
PHANTOM_NOTICE = (
    "This is a drawn phantom, not EchoNet: its results say nothing about hearts. For the real data, sign the "
    "agreement at https://echonet.github.io/dynamic/ and set data.root or ECHONET_ROOT."
)
_STILL_VIDEOS = 1000
_BEATING_VIDEOS = 600


def load_echonet(
    context: Context,
    root: str | None,
    ef_threshold: float = EF_THRESHOLD,
    split: str | None = None,
    size: int = SIZE,
    skip_bad_videos: bool = False,
    phantom_videos: int | None = None,
    frames: int | None = None,
    stride: int = 1,
    clips: int = CLIPS,
    group: str | None = None,
    phantom: str | None = None,
) -> Loaded:
    """The loader of `data=echonet`, whose config describes the arguments."""
    reader = wanted_reader(context, "videos", size, frames, stride, clips)
    if root is not None and phantom is not None:
        raise InputError("data.phantom and data.root (or ECHONET_ROOT) are both set. Set one of them to null.")
    if root is None:
        from bclightning.data.phantom import phantom_root  # its libraries are slow to import

        context.say(PHANTOM_NOTICE)
        phantom = phantom or ("still" if frames is None else "beating")
        if phantom_videos is None:
            phantom_videos = _STILL_VIDEOS if phantom == "still" else _BEATING_VIDEOS
        folder = phantom_root(context, phantom_videos, phantom)
    else:
        if phantom_videos not in (None, _STILL_VIDEOS):  # the config's default
            warn_of_unused(["data.phantom_videos"], "The videos come from data.root (or ECHONET_ROOT)")
        folder = existing_path(root, "data.root (or ECHONET_ROOT)", "the folder with FileList.csv and Videos/")
    frame, names, files = read_file_list(folder, context.read)
    if (repeated := pd.Series([file.name for file in files]).duplicated().to_numpy()).any():
        raise InputError(f"FileList.csv lists {listing(np.array(names)[repeated])} more than once. Keep one row each.")
    ef = ejection_fractions(frame)
    take_roles(frame.copy(), "EF", split, group)  # a wrong column should not wait for the videos
    rows, reader, kept = read_all(context, files, reader, None if skip_bad_videos else "data.skip_bad_videos")
    roles = take_roles(frame.iloc[kept].copy(), "EF", split, group)
    labels = read_labels(ef_classes(ef[kept], ef_threshold))
    is_phantom = (folder / "PHANTOM").exists()
    return Loaded(
        "echonet-phantom" if is_phantom else _name(folder, files, ef),
        "videos",
        rows,
        labels.codes,
        labels.names,
        identifiers=[names[position] for position in kept],
        notice=PHANTOM_NOTICE if is_phantom else "",
        restricted=not is_phantom,
        reader=reader,
        **roles.of_rows,
    )


def ejection_fractions(file_list: pd.DataFrame) -> np.ndarray:
    ef = numeric_column(file_list, find_column(file_list, "EF", "the header of FileList.csv"))
    if ef.min() < 0 or not 1 < ef.max() <= 100:
        raise InputError(f"EF in FileList.csv runs from {ef.min():g} to {ef.max():g}. Give percentages, 0 to 100.")
    return ef


def ef_classes(ef: np.ndarray, threshold: float) -> pd.Series:
    return pd.Series(np.where(ef < threshold, CLASSES[1], CLASSES[0]), name=f"EF < {threshold:g}")


def echonet_root(source: Path) -> Path | None:
    """The folder in EchoNet's layout, if `source` is one or its FileList.csv."""
    if source.is_dir():
        return source if any(entry.name.lower() == "filelist.csv" for entry in source.iterdir()) else None
    return source.parent if source.name.lower() == "filelist.csv" else None


def _name(folder: Path, files: list[Path], ef: np.ndarray) -> str:
    """Only the published file list is EchoNet. Other data in its layout takes its folder's name."""
    published = len(files) == 10_030 and np.allclose([ef.min(), ef.max()], [6.9, 97.0], atol=0.5)
    if published and all(re.fullmatch(r"0X[0-9A-F]+", file.stem, re.IGNORECASE) for file in files):
        return "echonet"
    own = folder.resolve().name
    return "own-videos" if own.lower().startswith("echonet") or not own else own


def read_file_list(root: Path, options: ReadOptions) -> tuple[pd.DataFrame, list[str], list[Path]]:
    """FileList.csv, its video names as they are written, and their files."""
    inside = {entry.name.lower(): entry for entry in root.iterdir()} if root.is_dir() else {}
    if "filelist.csv" not in inside or "videos" not in inside:
        raise InputError(f"{root} does not hold FileList.csv and Videos/. Name the folder that does.")
    frame = read_table(inside["filelist.csv"], options, text_columns=["FileName"])
    column = frame[find_column(frame, "FileName", "the header of FileList.csv")]
    if blank := int(column.isna().sum()):
        raise InputError(f"{blank:,} rows of FileList.csv have no FileName. Fill them in or remove them.")
    names = column.astype(str).tolist()
    videos = {file.name.lower(): file for file in inside["videos"].iterdir()}
    wanted = [name if name.lower().endswith(".avi") else f"{name}.avi" for name in names]
    return frame, names, [videos.get(name.lower()) or inside["videos"] / Path(name).name for name in wanted]
