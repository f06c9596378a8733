import pkgutil
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

import sale_botorch

ROOT = Path(__file__).parents[1]
README, API = ROOT / "README.md", ROOT / "docs" / "api.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
LINK = re.compile(r'\]\(([^)\s]+)[^)]*\)|(?:src|href)="([^"]+)"')


def python_blocks(page):
    blocks = FENCE.findall(page.read_text(encoding="utf-8"))
    return [code for language, code in blocks if language == "python"]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """The fragments that GitHub gives a page's headings."""
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(link, page):
    url = urlsplit(link)
    if url.scheme or url.netloc:
        return True
    target = page.parent / unquote(url.path) if url.path else page
    if url.fragment and target.suffix == ".md":
        return target.is_file() and unquote(url.fragment) in anchors(target)
    return target.exists()


def test_the_examples_of_the_readme_run_in_order(tmp_path, monkeypatch):
    blocks = python_blocks(README)
    assert blocks, "README.md has no python block"
    (tmp_path / "readme.py").write_text("\n".join(blocks), encoding="utf-8")
    monkeypatch.setenv("MPLBACKEND", "Agg")
    # A process of its own, so that an example may seed, plot or start workers as a user's would.
    subprocess.run([sys.executable, "readme.py"], cwd=tmp_path, check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    links = [markdown or html for markdown, html in LINK.findall(text)]
    assert [link for link in links if not resolves(link, page)] == []


def test_the_reference_mentions_every_public_name():
    found = pkgutil.walk_packages(sale_botorch.__path__, "sale_botorch.")
    modules = [sale_botorch, *(import_module(module.name) for module in found)]
    public = {name for module in modules for name in getattr(module, "__all__", ())}
    assert {"infer", "LogDensityGP", "generation_strategy"} <= public
    mentioned = re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", prose(API))))
    assert sorted(public - set(mentioned)) == []
