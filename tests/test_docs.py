"""Every code block of the README and the manual runs, and their links lead somewhere."""

import os
import pathlib
import re
import shutil
import subprocess
import sys

import pytest

import jaxfbsde as fb

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def name(page):
    return page.name


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=name)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    """A page runs from top to bottom in a fresh copy. A block headed by a file name is saved."""
    copy = tmp_path / "jaxfbsde"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__"))
    monkeypatch.chdir(copy)
    monkeypatch.setenv("PATH", str(pathlib.Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("PYTEST_ADDOPTS", "tests/test_noise.py")  # keeps `make test` short
    for inherited in ("MAKEFLAGS", "VENV"):
        monkeypatch.delenv(inherited, raising=False)
    names = {}
    for language, code in blocks(page):
        if file := re.match(r"# (\S+\.\w+)\n", code):
            pathlib.Path(file[1]).write_text(code, "utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            assert language == "sh", f"nothing runs this block:\n{code}"
            done = subprocess.run(["sh", "-ec", code], capture_output=True, text=True)
            assert done.returncode == 0, done.stdout + done.stderr
            assert "make demo" not in code or "u(0, x0)   0.0527" in done.stdout


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    prose = "".join(page.read_text("utf-8").split("```")[::2])
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_api_page_names_all_that_is_exported():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [word for word in fb.__all__ if f"`{word}" not in text] == []
