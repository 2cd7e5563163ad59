"""Writes docs/reference/keys.md from the files in conf/, whose trailing comments say what each key means."""

import re
from collections.abc import Iterator
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs/reference/keys.md"
COMMANDS = ("train", "predict", "evaluate", "effect", "transfer", "reproduce")
HEADER = """\
<!-- Written by `make docs` from conf/. Edit the comments there. -->
# Every config key

Set a key as `KEY=VALUE` after the command. [Configuration](configuration.md) explains how the groups fit together.
"""


def keys_of(file: Path, prefix: str) -> Iterator[tuple[str, str, str]]:
    """Each key's full name, its value as it is written, and its comment."""
    lines = file.read_text("utf-8").splitlines()

    def walk(node: yaml.Node, prefix: str) -> Iterator[tuple[str, str, str]]:
        for key, value in node.value:
            if key.value in ("defaults", "hydra"):
                continue
            if isinstance(value, yaml.MappingNode) and not value.flow_style:
                yield from walk(value, f"{prefix}{key.value}.")
                continue
            line = lines[key.start_mark.line]
            written, _, comment = line.partition(":")[2].partition(" # ")
            yield prefix + key.value, written.strip() or "a list", comment

    if root := yaml.compose("\n".join(lines)):
        yield from walk(root, prefix)


def section(file: Path, title: str, prefix: str) -> str:
    text = file.read_text("utf-8")
    opening = re.match(r"(?:# .*\n)*", text.removeprefix("# @package _global_\n"))[0]
    chosen = [f"`{group}={name}`" for group, name in re.findall(r"- (?:override )?/?(\w+): (\w+)", text)]
    parts = [title, plain(opening.replace("# ", "")).strip()]
    if chosen:
        parts.append(f"It takes {', '.join(chosen)}.")
    rows = [f"| `{key}` | `{value}` | {plain(comment)} |" for key, value, comment in keys_of(file, prefix)]
    if rows:
        parts.append("\n".join(["| Key | Default | Meaning |", "|---|---|---|", *rows]))
    return "\n\n".join(filter(None, parts))


def plain(comment: str) -> str:
    return re.sub(r"([|*_<\[])", r"\\\1", comment)


def page() -> str:
    sections = [section(ROOT / f"conf/{name}.yaml", f"## `bclightning {name}`", "") for name in COMMANDS]
    for group in sorted(folder for folder in (ROOT / "conf").iterdir() if folder.is_dir()):
        sections.append(f"## The group `{group.name}`")
        for file in sorted(group.glob("*.yaml")):
            overlay = file.read_text("utf-8").startswith("# @package _global_")
            title = f"### `{'+' * overlay}{group.name}={file.stem}`"
            sections.append(section(file, title, "" if overlay else f"{group.name}."))
    return "\n\n".join([HEADER.rstrip(), *sections]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
