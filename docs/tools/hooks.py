"""MkDocs hook: on the site, each name that the reference lists is followed by its docstring."""

import re

from mkdocs.structure.pages import Page

LISTED = re.compile(r"^\| `(bclightning[\w.]+)` \|", re.MULTILINE)


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.src_uri != "reference/api.md":
        return markdown
    sections = []
    for section in re.split(r"^(?=## )", markdown, flags=re.MULTILINE):
        sections.append(LISTED.sub(r"| [`\1`][\1] |", section))
        sections.extend(f"::: {name}\n" for name in LISTED.findall(section))
    return "\n".join(sections)
