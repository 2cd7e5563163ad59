"""Declaring a setting with its rule, and reading a group of them from plain values."""

import difflib
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import field, fields
from numbers import Integral, Real
from pkgutil import resolve_name
from typing import Any, NamedTuple, TypeVar

from bclightning.errors import InputError

T = TypeVar("T")


class Rule(NamedTuple):
    holds: Callable[[Any], bool]
    remedy: str
    """Completes "Set it to ..."."""

    def otherwise(self, *allowed: Any) -> "Rule":
        words = " or ".join("null" if value is None else str(value) for value in allowed)
        return Rule(lambda value: self.holds(value) or one_of(*allowed).holds(value), f"{self.remedy}, or {words}")

    def check(self, key: str, value: Any) -> None:
        if not self.holds(value):
            raise InputError(f"{key} is {value!r}. Set it to {self.remedy}.")


def whole(least: int) -> Rule:
    return Rule(lambda value: _is(value, Integral) and value >= least, f"a whole number, {least} or more")


def number(low: float, high: float = math.inf, remedy: str = "") -> Rule:
    remedy = remedy or (f"a number, {low:g} or more" if high == math.inf else f"a number from {low:g} to {high:g}")
    return Rule(lambda value: _is(value, Real) and low <= value <= high, remedy)


def one_of(*allowed: Any) -> Rule:
    words = ", ".join(map(str, allowed[:-1])) + " or " * (len(allowed) > 1) + str(allowed[-1])
    return Rule(lambda value: isinstance(value, str | int | None) and value in allowed, words)


def list_of(item: Rule, remedy: str) -> Rule:
    return Rule(lambda value: isinstance(value, list | tuple) and all(map(item.holds, value)), remedy)


def _is(value: Any, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


ANY = Rule(lambda value: True, "")
"""For a value that is checked where it is used."""
POSITIVE = number(1e-12, remedy="a number above 0")
SWITCH = Rule(lambda value: isinstance(value, bool), "true or false")
TEXT = Rule(lambda value: isinstance(value, str | int) and value != "", "a name")
COLUMNS = Rule(
    lambda value: TEXT.holds(value) or list_of(TEXT, "").holds(value), "a list of columns, such as [a,b]; [] for none"
)


def setting(default: Any, rule: Rule = ANY) -> Any:
    return field(default=default, metadata={"rule": rule})


def section(kind: type | str, **rules: Rule) -> Any:
    """A group of settings that is a dataclass, with `rules` beside those of its own fields.

    A heavy class is given as "module:Class", and is imported only after the settings before it have passed.
    """

    def resolved() -> Any:
        return resolve_name(kind) if isinstance(kind, str) else kind

    return field(default_factory=lambda: resolved()(), metadata={"section": resolved, "rules": rules})


def open_section(**rules: Rule) -> Any:
    """Arguments for a callable that checks their names itself."""
    return field(default_factory=dict, metadata={"rules": rules})


def read_settings(kind: type[T], values: Any, prefix: str = "", rules: Mapping[str, Rule] | None = None) -> T:
    """Build the dataclass `kind` from nested plain values. Lists become tuples, and a key that it lacks is an error.

    A field with the metadata `rest` takes the keys that the others do not. A class with a method `check_given` is
    shown which keys were given.
    """
    if isinstance(values, kind):
        return values
    known = {one.name: one for one in fields(kind) if one.init}  # type: ignore[arg-type]
    if not isinstance(values, Mapping):
        example = f"{prefix}{next(iter(known))}"
        raise InputError(f"{prefix[:-1]} is {values!r}, but it is a group of settings. Set them as in {example}=VALUE.")
    read: dict[str, Any] = {}
    if rest := next((name for name, one in known.items() if one.metadata.get("rest")), None):
        del known[rest]
        read[rest] = {name: value for name, value in values.items() if name not in known}
    elif unknown := [name for name in values if name not in known]:
        raise InputError(_no_such_setting(prefix, str(unknown[0]), kind))
    for name, one in known.items():
        if name in values:
            read[name] = _read_value(values[name], prefix + name, one.metadata, (rules or {}).get(name))
    settings = kind(**read)
    if hasattr(settings, "check_given"):
        settings.check_given(read)
    return settings


def _read_value(value: Any, key: str, declared: Mapping[str, Any], rule: Rule | None) -> Any:
    if "section" in declared:
        return read_settings(declared["section"](), {} if value is None else value, f"{key}.", declared["rules"])
    if "rules" in declared:
        Rule(lambda group: isinstance(group, Mapping), "a group of settings").check(key, value)
        for name in declared["rules"].keys() & value.keys():
            declared["rules"][name].check(f"{key}.{name}", value[name])
    (rule or declared.get("rule", ANY)).check(key, value)
    return tuple(value) if isinstance(value, list) else value


def nearest(name: str, known: Iterable[str]) -> str:
    """A question that suggests the most alike of the `known` keys, or nothing if none is alike."""

    def likeness(key: str) -> float:
        parts = [key, key.rpartition(".")[2]]
        inside = 0.7 * any(word in parts[1].split("_") for word in name.rpartition(".")[2].split("_"))
        return max(inside, *(difflib.SequenceMatcher(None, name, part).ratio() for part in parts))

    best = max(known, key=likeness, default="")
    return f" Did you mean {best}?" if best and likeness(best) >= 0.6 else ""


def _no_such_setting(prefix: str, name: str, kind: Any) -> str:
    meant = getattr(kind, "MEANT", {}).get(name)
    suggestion = f" Did you mean {meant}?" if meant else nearest(name, _keys(kind, prefix))
    siblings = ", ".join(prefix + one.name for one in fields(kind) if one.init)
    return f"There is no setting {prefix}{name}.{suggestion} There are {siblings}."


def _keys(kind: Any, prefix: str) -> list[str]:
    keys = []
    for one in fields(kind):
        inner = _keys(one.metadata["section"](), f"{prefix}{one.name}.") if "section" in one.metadata else []
        keys += inner or [prefix + one.name, *(f"{prefix}{one.name}.{name}" for name in one.metadata.get("rules", ()))]
    return keys
