"""Which settings differ between the jobs of a sweep. A job cannot tell from its own overrides, so a file keeps them."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from filelock import FileLock
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override

from bclightning.files import read_json, write_json
from bclightning.settings.stored import effective

_FILE = "swept.json"


def note_overrides(sweep: Path, overrides: Iterable[str]) -> dict[str, str]:
    """Take in the overrides of a sweep's command or of one job, and return those of them that vary in the folder.

    A key varies if a command sweeps it, or if its value is not that of the folder's first command.
    """
    parsed = OverridesParser.create().parse_overrides(list(overrides))
    last = {one.key_or_group: one for one in parsed if effective({_group(one): None})}
    values = {key: _value(one) for key, one in last.items() if not one.is_sweep_override()}
    with FileLock(sweep / ".swept.lock"):
        first = values
        before = None
        with suppress(FileNotFoundError, ValueError, LookupError, TypeError):  # it only names runs, so it starts anew
            stored = read_json(sweep / _FILE)
            first, before = dict(stored["first"]), set(stored["varied"])
        varied = (before or set()) | {key for key in last if key not in values or values[key] != first.get(key)}
        if varied != before:
            write_json(sweep / _FILE, {"first": first, "varied": sorted(varied)})
    return {key: value for key, value in values.items() if key in varied}


def _group(override: Override) -> str:
    return override.key_or_group.replace("/", ".").partition(".")[0]


def _value(override: Override) -> str:
    if override.is_delete():
        return "unset"
    value = override.value()
    return value if isinstance(value, str) else override.get_value_element_as_str()
