"""The manual's Python runs, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", ["README.md", "docs/own-data.md"])
def test_the_python_snippets_run_and_find_the_line(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    for snippet in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL):
        exec(snippet, names)
    assert names["result"].lines[0].center.value / names["tau"] == pytest.approx(3.646e6, rel=0.01)


def test_the_snippet_on_importing_finds_t2():
    (snippet,) = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/importing.md").read_text("utf-8"), re.DOTALL
    )
    exec(snippet, names := {})
    t2 = names["analyze_decay"](names["points"]).estimates["t2_echo_s"]
    assert t2.value == pytest.approx(20e-6, rel=0.02)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
