"""Text that is the same in a terminal, a notebook and a report, and the templates that escape it for a page."""

import base64
import re
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd

_CLEAR = re.compile(r"([-+])(?=.*[1-9].* to)[\d.]+ to \1(?=.*[1-9])[\d.]+")
"""An interval that leaves out 0."""


class TextTable(NamedTuple):
    """A table whose cells are already text."""

    title: str
    header: list[str]
    rows: list[list[str]]

    def __str__(self) -> str:
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in (self.header, *self.rows)]
        return "\n".join([self.title, *lines])


def number(value: Any, form: str = ".4f") -> str:
    return "" if pd.isna(value) else format(value, form)


@cache
def template(name: str) -> jinja2.Template:
    loader = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
    templates = jinja2.Environment(loader=loader, autoescape=True)
    templates.filters |= {"number": number, "png": lambda png: base64.b64encode(png).decode()}
    templates.tests["clear"] = _CLEAR.fullmatch
    return templates.get_template(name)
