"""Users' images and videos: a folder for each class, or a table of paths."""

from collections.abc import Sequence
from pathlib import PurePath

from bclightning.data.finding import SUFFIXES, listed_files
from bclightning.data.folders import folder_labels, list_class_folders
from bclightning.data.image_files import CLIPS, read_all, wanted_reader
from bclightning.data.loaded import Context, Loaded, existing_path
from bclightning.data.reader import SIZE
from bclightning.data.repeats import warn_of_repeated_ids
from bclightning.data.roles import take_roles
from bclightning.data.tables import find_column, read_labels, read_table
from bclightning.data.tables.cells import fold
from bclightning.data.tables.columns import column_list
from bclightning.errors import InputError, warn_of_unused
from bclightning.rows import MAX_CLASSES


def load_images(
    context: Context,
    path: str | None,
    target: str | None = None,
    image_column: str = "path",
    group: str | None = None,
    split: str | None = None,
    size: int = SIZE,
    skip_bad_images: bool = False,
    time: str | None = None,
    weight: str | None = None,
    frames: int | None = None,
    stride: int = 1,
    clips: int = CLIPS,
    categorical: Sequence[str] = (),
) -> Loaded:
    """The loader of `data=images`, whose config describes the arguments. With `frames`, the files are videos.

    As for a table, naming the target in `categorical` keeps labels such as A and a apart.
    """
    reader = wanted_reader(context, "images", size, frames, stride, clips)
    source = existing_path(path, "data.path", "a folder of class folders, or a table of image paths")
    exact = column_list(categorical)
    if any(fold(name) != fold(target) for name in exact):
        raise InputError(f"data.categorical is {exact}. For images it can only name the column of data.target.")
    if source.is_dir():
        frame = list_class_folders(source, reader.kind)
        unused = {
            "target": target is not None and fold(target) != "class",
            "image_column": fold(image_column) != "path",
            "split": "split" in frame and split is not None and fold(split) != "split",
            "categorical": bool(exact),
        }
        warn_of_unused(
            [f"data.{key}" for key, is_unused in unused.items() if is_unused] + context.read.given_keys,
            f"{source} is a folder, whose own folders give the classes and any split",
            "Leave that out, or set data.path to a table that lists the files.",
        )
        target = "class"
        split = "split" if "split" in frame else split
        names = frame["path"].tolist()
        files = [source / name for name in names]
    else:
        frame = read_table(source, context.read, text_columns=[image_column], level_columns=exact)
        names = frame[find_column(frame, image_column, "data.image_column")].fillna("").astype(str).tolist()
        _refuse_other_kind(names, reader.kind)
        files = listed_files(source.parent, names, reader.kind)
    take_roles(frame.copy(), target, split, group)  # a wrong column should not wait for the images
    rows, reader, kept = read_all(context, files, reader, None if skip_bad_images else "data.skip_bad_images")
    frame = frame.iloc[kept].copy()
    target, of_rows = take_roles(frame, target, split, group, time, weight)
    warn_of_repeated_ids(frame.drop(columns=target), of_rows.get("groups"))
    if source.is_dir():
        labels = folder_labels(frame[target].tolist())
    else:
        labels = read_labels(frame[target], exact=bool(exact), most=MAX_CLASSES)
    return Loaded(
        source.resolve().stem,
        reader.kind,
        rows,
        labels.codes,
        labels.names,
        target,
        [names[position] for position in kept],
        reader=reader,
        **of_rows,
    )


def _refuse_other_kind(names: Sequence[str], kind: str) -> None:
    other = "videos" if kind == "images" else "images"
    foreign = set(SUFFIXES[other]) - set(SUFFIXES[kind])
    count = sum(PurePath(name).suffix.lower() in foreign for name in names)
    if count > len(names) / 2:
        remedy = "Set data.frames to the frames of a clip, such as 16" if kind == "images" else "Leave data.frames out"
        raise InputError(f"{count:,} of the table's {len(names):,} files are {other}. {remedy}.")
