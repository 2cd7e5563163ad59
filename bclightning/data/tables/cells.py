"""What a text cell means: missing, a number in one of its spellings, or text. Works on whole Arrow columns."""

import unicodedata
from collections import Counter, defaultdict
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Cells: TypeAlias = pa.Array | pa.ChunkedArray

# Spaces of every width, and the invisible characters that exports leave around a value.
PADDING = "".join(map(chr, [*range(0x21), 0xA0, *range(0x2000, 0x200C), 0x202F, 0x3000, 0xFEFF]))
MISSING = frozenset({"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "\\n", "?"})
# These are missing only among numbers. Among words, "None" and "-" are answers.
MISSING_NUMBER = MISSING | {"none", "missing", ".", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}
EXACT_INTEGERS = 2**53
CURRENCIES = "$€£¥₹"

_NOTHING = pa.scalar(None, pa.string())
_CODE = r"^(0\d+|\d+[eE]\d{2,}|\d{2,}[eE]\d+)$"
_SPELLINGS = [
    ("[\N{MINUS SIGN}\N{EN DASH}]", "-"),
    ("\N{RIGHT SINGLE QUOTATION MARK}", "'"),
    (rf"^([-+(]?)[{CURRENCIES}] ?", r"\1"),
    (rf" ?[{CURRENCIES}%](\)?)$", r"\1"),
    (r"^\((\d[^()]*)\)$", r"-\1"),
    (r"^(\d[\d.,' ]*)-$", r"-\1"),
]


def fold(text: object) -> str:
    """The form in which names and labels are compared: without regard to case or spacing."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).strip(PADDING).casefold().split())


def trim(cells: Cells) -> Cells:
    """Cut the padding off each cell, and make the empty ones null."""
    cells = cells if _is_unpadded(cells) else pc.utf8_trim(cells, PADDING)
    empty = pc.equal(cells, "")
    return pc.if_else(empty, _NOTHING, cells) if pc.any(empty).as_py() else cells


def without(cells: Cells, markers: frozenset[str]) -> Cells:
    """Make null the cells that hold one of `markers`."""
    return pc.if_else(pc.is_in(pc.ascii_lower(cells), pa.array(list(markers))), _NOTHING, cells)


def matches(cells: Cells, pattern: str, among: np.ndarray | None = None) -> np.ndarray:
    """Mark the cells in which `pattern` is found, trying only those that `among` marks."""
    if among is None:
        return np.asarray(pc.match_substring_regex(cells, pattern).fill_null(False))
    marked = among.copy()
    if among.any():
        marked[among] = matches(cells.filter(among), pattern)
    return marked


def present(cells: Cells) -> np.ndarray:
    return np.asarray(cells.is_valid())


def to_floats(cells: Cells, decimal: str) -> np.ndarray:
    """Read trimmed cells as float64, with NaN for whatever is not a number under this decimal mark."""
    if decimal == "." and (plain := _plain_floats(cells)) is not None:
        return plain
    if not matches(cells, r"(?i)\d|[^ -~]|inf").any():  # plain words
        return np.full(len(cells), np.nan)
    percent = matches(cells, r"%\)?$")
    if matches(cells, r"[^ -~]").any():
        cells = pc.utf8_normalize(cells, "NFKC")
    if matches(cells, r"[^ -~]|[$%(]|-$").any():
        for pattern, replacement in _SPELLINGS:
            cells = pc.replace_substring_regex(cells, pattern, replacement)
    thousands = "[,' ]" if decimal == "." else "[.' ]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({thousands}\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}})"  # the last is India's grouping
    number = rf"(?i)^[-+]?(({whole}([{decimal}]\d*)?|[{decimal}]\d+)(e[-+]?\d+)?|inf|infinity)$"
    cells = pc.if_else(pc.match_substring_regex(cells, number), cells, _NOTHING)
    cells = pc.replace_substring(pc.replace_substring_regex(cells, thousands, ""), ",", ".")
    cells = pc.if_else(pc.match_substring_regex(cells, r"\..*\."), _NOTHING, cells)
    values = np.asarray(cells.cast(pa.float64()))
    return np.where(percent, values / 100, values)


def codes(cells: Cells, values: np.ndarray) -> np.ndarray:
    """Mark the cells that reading as `values` would damage: 007, 12E45 and integers too long for a float."""
    too_long = matches(cells, r"^[-+]?\d+$", among=np.abs(values) >= EXACT_INTEGERS)
    return too_long | matches(cells, _CODE, among=values == np.floor(values))


def currencies(cells: Cells, among: np.ndarray) -> dict[str, np.ndarray]:
    """Mark the cells that have each currency sign, of those that `among` marks. A sign that none has is left out."""
    if not matches(cells, r"[^ -~]|\$", among).any():
        return {}
    cells = pc.utf8_normalize(cells, "NFKC")
    marked = {sign: matches(cells, f"[{sign}]", among) for sign in CURRENCIES}
    return {sign: rows for sign, rows in marked.items() if rows.any()}


def fractions(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values != np.floor(values))


def tally(cells: Cells, counts: np.ndarray | None = None) -> Counter[str]:
    """Count the forms that trimmed cells take. The tallies of a column's chunks add up to that of the column.

    "." and "," count the numbers that only this decimal mark can read; "either" those whose value depends on it.
    Each cell stands for as many as `counts` says.
    """
    values = _plain_floats(cells)
    filled = present(cells)
    if values is None:
        cells = without(cells, MISSING_NUMBER)
        values = _plain_floats(cells)
    if values is not None:
        point_at = np.asarray(pc.find_substring(cells, ".").fill_null(-1))
        three_places = (point_at > 0) & (np.asarray(pc.binary_length(cells).fill_null(0)) == point_at + 4)
        either = matches(cells, r"^[-+]?[1-9]\d{0,2}\.\d{3}$", among=three_places)
        forms = {".": (point_at >= 0) & ~either, "either": either}
    else:
        by_point = to_floats(cells, ".")
        by_comma = to_floats(cells, ",")
        point = ~np.isnan(by_point)
        comma = ~np.isnan(by_comma)
        values = np.where(point, by_point, by_comma)
        forms = {
            ".": point & ~comma,
            ",": comma & ~point,
            "either": point & comma & (by_point != by_comma),
            "either comma": point & comma & matches(cells, ","),
            "percent": (point | comma) & matches(cells, "%"),
            "word": present(cells) & ~point & ~comma,
            **currencies(cells, point | comma),
        }
    forms |= {"number": ~np.isnan(values), "fraction": fractions(values), "code": codes(cells, values)}
    forms["large"] = np.abs(values) >= EXACT_INTEGERS
    forms["filled"] = filled
    return Counter({form: int((marked if counts is None else counts[marked]).sum()) for form, marked in forms.items()})


def twins(cells: Cells, decimal: str) -> list[str]:
    """Among distinct cells, the first spellings like 1.1 and 1.10 that differ only by zeros after a fraction."""
    values = to_floats(cells, decimal)
    spellings = defaultdict(list)
    for cell in cells.filter(fractions(values)).to_pylist():
        spellings[cell.rstrip("0")].append(cell)
    return next((sorted(alike) for alike in spellings.values() if len(alike) > 1), [])


def shown_decimal(forms: Counter[str]) -> str | None:
    """The decimal mark that most cells show, if any does."""
    return max(".,", key=forms.__getitem__) if forms["."] or forms[","] else None


def _is_unpadded(cells: Cells) -> bool:
    """Whether no byte is a space, a control character or beyond ASCII. It is far quicker than trimming."""
    buffers = (chunk.buffers()[2] for chunk in getattr(cells, "chunks", [cells]))
    return all(np.frombuffer(data, np.int8).min() > ord(" ") for data in buffers if data is not None and data.size)


def _plain_floats(cells: Cells) -> np.ndarray | None:
    """The quick way, for a column that a program wrote."""
    try:
        cells[:20].cast(pa.float64())  # a cast is slow to fail on a long column
        return np.asarray(cells.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None
