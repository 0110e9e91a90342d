"""The manual's code runs, its links lead somewhere, and it names the whole interface."""

import enum
import inspect
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec

import pytest

import jaxrel as jr
import manual
from jaxrel.cli import examples
from support import ROOT, assert_shows, needs

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = "design", "crack-growth", "blowhole"


def blocks():
    for page in PAGES:
        for k, block in enumerate(manual.BLOCK.finditer(page.read_text(encoding="utf-8"))):
            marks = [pytest.mark.slow] if block["example"] or page.stem in SLOW_PAGES else []
            if not page.stem.startswith("tutorial"):
                yield pytest.param(block, id=f"{page.stem}-{k}", marks=marks)


@pytest.mark.parametrize("block", list(blocks()))
def test_code_runs_and_prints_what_the_page_shows(block, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if block["kind"] == "python":
        if block["example"]:
            examples.copy(block["example"], tmp_path)
        exec(block["code"], {})
        return
    text, result = manual.run(block, tmp_path)
    assert result.evaluations > 0
    if block["output"]:
        assert_shows(block["output"], text)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r'(?:\]\(|src=")([\w./-]+\.(?:md|png))', page.read_text()):
            assert (page.parent / target).exists(), (page, target)


def test_every_public_name_is_documented():
    page = (ROOT / "docs/api.md").read_text()
    assert [
        name for name in jr.__all__ if f"`{name}`" not in page or not getattr(jr, name).__doc__
    ] == []


@pytest.mark.parametrize("name", jr.__all__)
def test_it_explains_each_argument_and_has_an_example(name):
    thing = getattr(jr, name)
    text = inspect.getdoc(thing)
    assert ">>> " in text  # which runs as a doctest
    if isinstance(thing, type) and issubclass(thing, Exception | enum.Enum):
        return
    arguments = [k for k in inspect.signature(thing).parameters if not k.startswith("_")]
    assert [k for k in arguments if not re.search(rf"^    \**{k}: ", text, re.M)] == []


@pytest.mark.slow
def test_the_site_builds_and_a_browser_typesets_its_equations(tmp_path):
    needs(find_spec("mkdocs"), 'MkDocs (pip install ".[docs]")')
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-3000:]
    reference = "".join(page.read_text("utf-8") for page in tmp_path.glob("reference/*.html"))
    assert [name for name in jr.__all__ if f'.{name}"' not in reference] == []
    assert not re.search(r'id="jaxrel[\w.]*\._', reference)  # no private member
    needs(shutil.which("chromium"), "chromium")
    options = "--headless --no-sandbox --dump-dom --no-first-run --disable-background-networking"
    offline, page = "--host-resolver-rules=MAP * ~NOTFOUND", tmp_path / "weakest-link.html"
    profile = f"--user-data-dir={tmp_path / 'profile'}"
    command = ["chromium", *options.split(), offline, profile, page.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    assert "<mfrac>" in shown
    assert "\\frac" not in shown
