"""Tables: the user's own, and the one that scikit-learn bundles."""

from collections.abc import Sequence
from pathlib import Path

from bclightning import rows
from bclightning.data.loaded import Context, Loaded, existing_path
from bclightning.data.roles import take_roles
from bclightning.data.tables import limits, read_labels, read_table
from bclightning.data.tables.cells import fold
from bclightning.data.tables.columns import column_list
from bclightning.data.tables.origin import Origin
from bclightning.data.tables.packing import PACKED_SUFFIXES
from bclightning.errors import InputError, warn_of_unused


def load_table(
    context: Context,
    path: str | None,
    target: str | None,
    group: str | None = None,
    split: str | None = None,
    categorical: Sequence[str] = (),
    numeric: Sequence[str] = (),
    drop: Sequence[str] = (),
    text: Sequence[str] = (),
    time: str | None = None,
    weight: str | None = None,
) -> Loaded:
    file = existing_path(path, "data.path", "a table's file, such as a CSV")
    text = column_list(text)
    categorical = column_list(categorical)
    frame = read_table(file, context.read, text_columns=text, level_columns=categorical)
    roles = take_roles(frame, target, split, group, time, weight)
    target = roles.target
    most = rows.MAX_CLASSES if context.stream and text else limits.MAX_CLASSES  # a language model takes many classes
    labels = read_labels(frame.pop(target), exact=fold(target) in map(fold, categorical), most=most)
    categorical = [name for name in categorical if fold(name) != fold(target)]
    Origin.of(frame).attach(frame, target=target)
    name = Path(file.stem).stem if file.suffix.lower() in PACKED_SUFFIXES else file.stem
    kinds = {"categorical": categorical, "numeric": numeric, "drop": drop, "text": text}
    return Loaded(name, "table", frame, labels.codes, labels.names, target, column_kinds=kinds, **roles.of_rows)


def load_digits(context: Context, minority: int | None) -> Loaded:
    """1,797 handwritten digits (Alpaydin and Kaynak, UCI): `minority` against the rest, or all ten."""
    from sklearn import datasets

    warn_of_unused(context.read.given_keys, "The digits come with scikit-learn")
    frame, digits = datasets.load_digits(return_X_y=True, as_frame=True)
    if minority not in (None, *range(10)):
        raise InputError(f"data.minority is {minority!r}. Set it to a digit, 0 to 9.")
    labels = read_labels(
        digits if minority is None else digits.map(lambda d: f"digit {d}" if d == minority else "other")
    )
    return Loaded("digits", "table", frame, labels.codes, labels.names)
