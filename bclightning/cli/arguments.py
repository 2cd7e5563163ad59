"""Quoting the paths and column names that Hydra's grammar would refuse, split or change."""

import os
import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from bclightning.tracking.credentials import hide_password

_PATHS = re.compile(
    r"data\.(path|root)|input|output|model_dir|cache_dir|encoder\.(weights|name)|hydra\.(run|sweep)\.dir"
)
_NAMES = re.compile(
    r"data\.(target|group|split|time|weight|task|treatment|outcome|image_column|categorical|numeric|drop|text)"
    r"|id|target|group|by|weight|image_column|tracking\.experiment|encoder\.revision"
)
_OTHER_TEXT = ("data.", "read.", "tracking.", "model")

_NUMBER = re.compile(r"[-+]?([\d.][\d._eE+-]*|inf|nan)", re.IGNORECASE)
_WINDOWS_PATH = re.compile(r"([A-Za-z]:|\.\.?|~)\\|\\\\[^\\]|.*[^\\]\\\"?$")
"""A drive, a relative start, a server's name, or a last backslash. Four at the start are written for Hydra."""


def readable(argument: str, several: bool) -> str:
    """The argument as Hydra must get it, and without a password. With `several`, commas part a sweep's values."""
    key, equals, value = argument.partition("=")
    name = key.lstrip("+")
    is_path = bool(_PATHS.fullmatch(name))
    is_name = is_path or bool(_NAMES.fullmatch(name))
    if not (equals and (is_name or name.startswith(_OTHER_TEXT))):
        return argument
    value = hide_password(value)
    if name == "model_dir" and value.startswith("[") and value.endswith("]") and not os.path.lexists(value):
        return f"{key}=[{','.join(_element(one.strip(), True, True) for one in _rejoined(_split(value[1:-1])))}]"
    if not several or name.startswith("hydra.") or value == ",":
        return f"{key}={_element(value, is_name, is_path)}"
    values = _rejoined(_split(value)) if is_path else _split(value)
    if len(values) == 1 and re.match(r"\w+\(", value) and (parsed := _parsed(value)) and parsed.is_sweep_override():
        return f"{key}={value}"
    return f"{key}={','.join(_element(one.strip(), is_name, is_path) for one in values)}"


def _element(text: str, is_name: bool, is_path: bool) -> str:
    if not text:
        return text
    if not is_path and text.startswith("[") and text.endswith("]"):
        return f"[{','.join(_element(item.strip(), is_name, False) for item in _split(text[1:-1]))}]"
    if is_path and _WINDOWS_PATH.match(text):
        # Windows reads the end of "C:\data\" as an escaped quotation mark, which no path there can hold.
        return _quoted(text.removesuffix('"'))
    parsed = _parsed(text)
    if parsed is None or parsed.is_sweep_override():
        return _quoted(text)
    read = parsed.value()
    changed_number = is_name and _NUMBER.fullmatch(text) and str(read) != text  # such as 1.10 or 1e3
    changed_path = is_path and (isinstance(read, list | dict) or ("\\" in text and os.path.lexists(text)))
    return _quoted(text) if changed_number or changed_path else text


def _split(text: str) -> list[str]:
    """At the commas outside brackets and quoted values. A bracket that never closes is a letter like any other."""
    pieces: list[str] = []
    rest = text.split(",")
    while rest:
        length = next((n for n in range(1, len(rest) + 1) if _is_closed(",".join(rest[:n]).strip())), 1)
        pieces.append(",".join(rest[:length]))
        del rest[:length]
    return pieces


def _is_closed(text: str) -> bool:
    if text.startswith(("'", '"')):
        return _parsed(text) is not None
    escapes_comma = text.endswith("\\") and not _WINDOWS_PATH.match(text[:-1])
    return not escapes_comma and all(text.count(left) <= text.count(right) for left, right in ("()", "[]", "{}"))


def _rejoined(pieces: list[str]) -> list[str]:
    """A comma that is part of an existing file's name parts nothing."""
    for length in range(len(pieces), 1, -1):
        if os.path.lexists(whole := ",".join(pieces[:length])):
            return [whole, *_rejoined(pieces[length:])]
    return pieces and [pieces[0], *_rejoined(pieces[1:])]


def _parsed(value: str) -> Override | None:
    try:
        return OverridesParser.create().parse_override(f"key={value}")
    except HydraException:
        return None


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
