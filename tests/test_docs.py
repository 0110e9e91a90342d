"""The manual's code runs, its links lead somewhere, and it names the whole interface."""

import re

import pytest

import jaxrel as jr
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = [
    pytest.param(kind, code, id=f"{page.stem}-{k}")
    for page in PAGES
    for k, (kind, code) in enumerate(
        re.findall(r"```(python|toml)\n(.*?)```", page.read_text(), re.S)
    )
]


@pytest.mark.parametrize(("kind", "code"), BLOCKS)
def test_code_runs(kind, code, study):
    if kind == "python":
        exec(code, {})
    else:
        assert jr.run_study(study(code)).evaluations > 0


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r'(?:\]\(|src=")([\w./-]+\.(?:md|png))', page.read_text()):
            assert (page.parent / target).exists(), (page, target)


def test_every_public_name_is_documented():
    page = (ROOT / "docs/api.md").read_text()
    assert [
        name for name in jr.__all__ if f"`{name}`" not in page or not getattr(jr, name).__doc__
    ] == []
