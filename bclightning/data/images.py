"""Users' images: a folder for each class, or a table of paths."""

from pathlib import Path

import pandas as pd

from bclightning.data.finding import SUFFIXES, files_below, listed_files
from bclightning.data.image_files import read_all
from bclightning.data.loaded import Context, Loaded, existing_path
from bclightning.data.tables import find_column, read_labels, read_table
from bclightning.data.tabular import take_roles, take_times_and_weights
from bclightning.errors import InputError, listing
from bclightning.synthesis.splits import PARTS


def load_images(
    context: Context,
    path: str | None,
    target: str | None = None,
    image_column: str = "path",
    group: str | None = None,
    split: str | None = None,
    size: int = 112,
    skip_bad_images: bool = False,
    time: str | None = None,
    weight: str | None = None,
) -> Loaded:
    source = existing_path(path, "data.path", "a folder of class folders, or a table of image paths")
    if source.is_dir():
        folder, frame = source, _list_folders(source)
        target, image_column, split = "class", "path", "split" if "split" in frame else split
    else:
        folder, frame = source.parent, read_table(source, context.read, text_columns=[image_column])
    names = frame[find_column(frame, image_column, "data.image_column")].fillna("").astype(str).tolist()
    take_roles(frame.copy(), target, split, group)  # a wrong column should not wait for the images
    skip_option = None if skip_bad_images else "data.skip_bad_images"
    rows, kept = read_all(context, listed_files(folder, names), "images", size, skip_option)
    frame = frame.iloc[kept].copy()
    times, weights = take_times_and_weights(frame, target, split, group, time, weight)
    target, split_names, groups = take_roles(frame, target, split, group)
    labels = read_labels(frame[target])
    return Loaded(
        source.resolve().stem,
        "images",
        rows,
        labels.codes,
        labels.names,
        target,
        [names[position] for position in kept],
        split_names,
        groups,
        times=times,
        weights=weights,
    )


def _list_folders(root: Path) -> pd.DataFrame:
    """Images in ROOT/CLASS/, or in ROOT/train|val|test/CLASS/."""
    files = [file.relative_to(root) for file in files_below(root, "images")]
    if not files:
        raise InputError(f"{root} holds no images ({', '.join(SUFFIXES['images'])}). Correct data.path.")
    parts = {file.parts[0]: PARTS.get(file.parts[0].lower()) for file in files}
    others = [name for name, part in parts.items() if part is None]
    if others and PARTS["train"] in parts.values():
        raise InputError(
            f"{root} has a training folder, and beside it {listing(others)}, which is no part of a split. Move that "
            "away, or name it val or test. If these folders are the classes, rename the training folder."
        )
    depth = int(not others)
    if loose := [file for file in files if len(file.parts) < depth + 2]:
        raise InputError(f"{listing(loose)} in {root} lie in no class folder. Move them to a folder for each class.")
    frame = pd.DataFrame({"path": [file.as_posix() for file in files], "class": [file.parts[depth] for file in files]})
    return frame.assign(split=[file.parts[0] for file in files]) if depth else frame
