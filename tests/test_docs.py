"""Every Python example in the README and the manual runs, and every relative link leads somewhere."""

import re
import sys
from pathlib import Path
from types import ModuleType
from urllib.parse import unquote, urlsplit

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCED = re.compile(r"^( *)(`{3,})([^\n`]*)\n(.*?)^ *\2 *$", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"""\]\(([^)\s]+)[^)]*\)|^\[[^\]^]+\]: +(\S+)|(?:src|href)="([^"]+)\"""", re.MULTILINE)


def examples(page):
    """The page's Python blocks, padded so that a traceback gives the page's own line numbers."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, block.start(4)) + re.sub(f"(?m)^{block[1]}", "", block[4])
        for block in FENCED.finditer(text)
        if block[3].split()[:1] == ["python"]
    ]


def run_examples(page, monkeypatch):
    # A registered module, as dataclasses need. Its name is a script's, so that its functions can go to workers.
    script = ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", script)
    for source in examples(page):
        exec(compile(source, str(page), "exec"), vars(script))


def prose(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"(?m)^#+ +(.*?) *$", prose(page))
    slugs = [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]
    return {f"{slug}-{n}" if (n := slugs[:place].count(slug)) else slug for place, slug in enumerate(slugs)}


def broken_links(page):
    broken = []
    for link in map("".join, LINK.findall(re.sub(r"`[^`\n]*`", "", prose(page)))):
        url = urlsplit(link)
        if url.scheme or url.netloc:
            continue
        target = page.parent / unquote(url.path) if url.path else page
        if not target.exists() or (url.fragment and target.suffix == ".md" and url.fragment not in anchors(target)):
            broken.append(link)
    return broken


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    try:
        run_examples(page, monkeypatch)
    finally:
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_relative_links_lead_somewhere(page):
    assert broken_links(page) == []


def test_a_faulty_page_is_caught(tmp_path, monkeypatch):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `fit`, twice\n```python\nx = 0\n```\n```sh\n[not](a-link)\n```\n- item\n  ```python\n  1 / x\n  ```\n"
        "[good](page.md#a-fit-twice) [bad](#nowhere) ![gone](map.png) `terms[0](code)`\n"
    )
    assert broken_links(page) == ["#nowhere", "map.png"]
    with pytest.raises(ZeroDivisionError) as caught:
        run_examples(page, monkeypatch)
    assert caught.traceback[-1].lineno + 1 == 10
