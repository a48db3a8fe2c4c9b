"""Every Python block of the README and the manual runs, and prints the text block that follows it."""

import doctest
import re
import runpy
from pathlib import Path

import pytest

from hyipa.model import automaton

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.S)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page(page, capsys, monkeypatch, tmp_path):
    (tmp_path / "dsl").symlink_to(ROOT / "dsl")
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), names)
        assert capsys.readouterr().out == shown


def test_the_examples_in_docstrings():
    assert tuple(doctest.testmod(automaton)) == (0, 8)


def test_the_gallery_is_current():
    assert (ROOT / "docs/gallery.md").read_text("utf-8") == runpy.run_path(ROOT / "docs/make_gallery.py")[
        "page"
    ]()


def anchors(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)
    return {
        re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
        for title in re.findall(r"(?m)^#+ (.*)", prose)
    }


def test_every_link_leads_somewhere():
    lost = []
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)
        for file, anchor in re.findall(r"\]\((?!https?:)([\w./-]*)(?:#([\w-]+))?\)", prose):
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                lost.append((page.name, file, anchor))
    assert not lost
