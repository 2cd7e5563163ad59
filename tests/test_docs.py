import re

import pytest
from support import ROOT, blobs, command

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_run(page, workdir):
    names = {"__name__": "example"}
    if page.name == "README.md":  # its example leaves these to the reader
        names |= dict(zip("Xy", blobs(), strict=True))
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert any("bclightning" in str(getattr(value, "__module__", "")) for value in names.values())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_example_experiment_composes(workdir, capsys):
    (workdir / "mine/experiment").mkdir(parents=True)
    (workdir / "mine/experiment/fraud.yaml").write_text(blocks(ROOT / "docs/configuration.md", "yaml")[0])
    assert command("train", "--config-dir", "mine", "--cfg", "job", "+experiment=fraud") == 0
    assert "target: is_fraud" in capsys.readouterr().out
