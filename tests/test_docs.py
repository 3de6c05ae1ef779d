"""The examples in the README and in docs/ run, and the links there lead somewhere."""

import re
import shutil
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^ *```(\w*)[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
LOCAL_LINK = re.compile(r"\]\((?!\w+:)([^)#\s]+)")


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def python_blocks(text):
    """Return each block's source, padded so that a traceback gives its line on the page."""
    return [
        "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2])
        for block in BLOCK.finditer(text)
        if block[1] == "python"
    ]


@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(read(page))])
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for source in python_blocks(read(page)):
        exec(compile(source, ROOT / page, "exec"), namespace)


def test_no_python_block_is_overlooked():
    for page in PAGES:
        opened = re.findall(r"(?:```|~~~) *py", read(page), re.IGNORECASE)
        assert len(python_blocks(read(page))) == len(opened), page


def test_links_lead_to_files():
    broken = [
        f"{page}: {target}"
        for page in PAGES
        for target in LOCAL_LINK.findall(BLOCK.sub("", read(page)))
        if not ((ROOT / page).parent / target).exists()
    ]
    assert not broken
