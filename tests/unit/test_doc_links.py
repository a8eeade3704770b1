"""Every relative link in the Markdown pages resolves to a file, and every anchor to a heading."""

import re
from collections import Counter
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
CODE_BLOCK = re.compile(r"^ *```.*?^ *```$", re.MULTILINE | re.DOTALL)
CODE_SPAN = re.compile(r"`[^`]*`")
HEADING = re.compile(r"^#{1,6} +(.+)$", re.MULTILINE)
LINK = re.compile(r"\[([^\]]*)\]\(([^)\s]+)[^)]*\)")


def read_without_code_blocks(page):
    return CODE_BLOCK.sub("", page.read_text(encoding="utf-8"))


def list_anchors(page):
    """Return the heading anchors as GitHub generates them: a repeated heading gets -1, -2 and so on."""
    titles = (LINK.sub(r"\1", title).strip().lower() for title in HEADING.findall(read_without_code_blocks(page)))
    slugs = Counter(re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles)
    return {f"{slug}-{index}" if index else slug for slug, count in slugs.items() for index in range(count)}


def is_link_valid(link, page):
    url = urlsplit(link)
    if url.scheme or url.netloc:
        return True
    target = page.parent / unquote(url.path) if url.path else page
    if url.fragment and target.suffix == ".md":
        return target.is_file() and unquote(url.fragment) in list_anchors(target)
    return target.exists()


def find_broken_links(page):
    links = LINK.findall(CODE_SPAN.sub("", read_without_code_blocks(page)))
    return [link for _, link in links if not is_link_valid(link, page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_every_link_resolves(page):
    assert find_broken_links(page) == []


def test_missing_file_or_heading_is_detected_and_code_is_ignored(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# Use `plot`, twice\n## Limits\n## Limits\n"
        "```sh\n# comment\n[code](gone.md)\n```\n`[code](gone.md)`\n"
        "[a](#use-plot-twice) [b](page.md#limits-1) [c](https://example.org/gone.md)\n"
        "[d](#comment) [over two\nlines](gone.md#limits) ![e](gone.png) [`f`](#limits-2)\n",
        encoding="utf-8",
    )
    assert find_broken_links(page) == ["#comment", "gone.md#limits", "gone.png", "#limits-2"]
