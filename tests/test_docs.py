import pkgutil
import re
import runpy

import pytest
from support import ROOT, command

import bclightning

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=name)
def test_python_examples_run(page, workdir):
    names = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert any("bclightning" in str(getattr(value, "__module__", "")) for value in names.values())


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_example_experiment_composes(workdir, capsys):
    (workdir / "mine/experiment").mkdir(parents=True)
    (workdir / "mine/experiment/fraud.yaml").write_text(blocks(ROOT / "docs/reference/configuration.md", "yaml")[0])
    assert command("train", "--config-dir", "mine", "--cfg", "job", "+experiment=fraud") == 0
    assert "target: is_fraud" in capsys.readouterr().out


def test_the_page_of_keys_is_current():
    written = runpy.run_path(str(ROOT / "docs/tools/config_keys.py"))["page"]()
    assert (ROOT / "docs/reference/keys.md").read_text("utf-8") == written, "Run: make docs"
    assert "| `decision.recall` | `null` | the share of positive cases to catch |" in written


def test_the_reference_lists_every_exported_name():
    listed = re.findall(r"^\| `(bclightning[\w.]+)` \|", (ROOT / "docs/reference/api.md").read_text("utf-8"), re.M)
    assert {f"bclightning.{name}" for name in bclightning.__all__} <= set(listed)
    assert all(pkgutil.resolve_name(name).__doc__ for name in listed)
