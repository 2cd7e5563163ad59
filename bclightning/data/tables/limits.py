"""The sizes beyond which a table is refused, or its levels are pooled."""

from bclightning.errors import InputError

MAX_FILE_BYTES = 4 * 2**30  # for a file that is held in memory, once unpacked
MAX_CELLS = 500_000_000  # likewise, and for the encoded matrix
MAX_COLUMNS = 100_000
MAX_LEVELS = 50
MAX_CLASSES = 100


def check_bytes(size: int, *, so_far: bool = False) -> None:
    if size > MAX_FILE_BYTES:
        holds = "unpacks to at least" if so_far else "holds"
        raise InputError(
            f"It {holds} {size / 2**30:.1f} GiB, and the limit is {MAX_FILE_BYTES / 2**30:g} GiB. "
            "Keep fewer rows or columns."
        )


def check_shape(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"The table has {columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Keep fewer columns, with one row for each sample."
        )
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"The table has {rows:,} rows by {columns:,} columns, and the limit is {MAX_CELLS:,} cells. "
            "Keep fewer rows or columns."
        )
