"""Each tutorial runs from its own text, in order, and gives the numbers that it states."""

import json
import re
import shlex
import tomllib
from decimal import Decimal

import jax
import pytest
from scipy.stats import norm

from support import ROOT, assert_within_error, jaxrel

pytestmark = pytest.mark.slow

BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.S | re.M)
NUMBER = re.compile(r"\d+(?:\.\d+)?(?:e[-+]?\d+)?")


def read(name):
    return (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")


def about(text, rel=0.0):
    """A stated number, to one unit of its last digit or to a relative error."""
    number = Decimal(text.replace(",", ""))
    return pytest.approx(float(number), rel=rel, abs=10.0 ** number.as_tuple().exponent)


def assert_same_numbers(shown, printed, rel=0.0):
    found = [float(number) for number in NUMBER.findall(printed)]
    assert found == [about(number, rel) for number in NUMBER.findall(shown)], (shown, printed)


def assert_has_rows(excerpt, printed):
    """Each row of the excerpt was printed, with the same label and about the same numbers."""
    for row in excerpt.splitlines():
        label, shown = re.split(r" {2,}", row.strip(), maxsplit=1)
        found = re.search(rf"^ +{re.escape(label)} {{2,}}(.*)", printed, re.M)
        assert found, (label, printed)
        assert_same_numbers(shown, found[1], rel=0.005)


def follow_commands(page, folder):
    """Do what the page says. Returns the output of each command, and what each study replaced."""
    outputs, replaced = [], {}
    for block in BLOCK.finditer(page):
        kind, code = block.groups()
        if kind == "sh":
            for line in code.splitlines():
                program, *arguments = shlex.split(line)
                assert program == "jaxrel"
                outputs.append(jaxrel(*arguments, cwd=folder).stdout)
        elif kind == "toml":
            name = re.search(r"`([\w-]+\.toml)`:\s*\Z", page[: block.start()])[1]
            replaced[name] = (folder / name).read_text(encoding="utf-8")
            (folder / name).write_text(code, encoding="utf-8")
        else:
            assert kind == "text"
            assert_has_rows(code, outputs[-1])
    return outputs, replaced


def test_casting(tmp_path):
    page = read("tutorial-casting")
    (_, _, fitted, _, ran, _, repeated), replaced = follow_commands(page, tmp_path)
    first, derated = (
        json.loads((tmp_path / name / "result.json").read_text(encoding="utf-8"))
        for name in ("results", "results-derated")
    )

    def stated(sentence, rel=0.0):
        """The number that stands in the page where the sentence has #."""
        pattern = re.escape(sentence).replace(r"\#", r"(\d[\d,]*(?:\.\d+)?)")
        return about(re.search(pattern, " ".join(page.split()))[1], rel)

    # The study keeps what `jaxrel new` proposed, and has the line that `jaxrel fit` printed.
    model, draft = first["study"]["model"], tomllib.loads(replaced["link.toml"])["model"]
    assert "CONFIRM" in replaced["link.toml"]
    for key in ("file", "units", "symmetry", "except_planes", "target_pf"):
        assert model[key] == draft[key]
    assert tomllib.loads(re.search(r"^population = .*", fitted, re.M)[0]) == {
        "population": model["population"]
    }
    assert first["volume"] == stated("= # mm³")

    assert first["pf"] == stated("| Probability of failure | # |", rel=0.01)
    assert first["allowable_load"] == stated("| Allowable load | # |")
    assert first["killer_size"]["0.5"] == stated("typically # µm", rel=0.02)
    assert first["warnings"] == []
    assert 100 * first["mesh_error"] == stated("Here it is #%, which", rel=0.01)
    assert first["integration_error"] < 0.01
    assert [region["share"] for region in first["regions"]] == [pytest.approx(1, abs=1e-3)]
    assert first["scan"]["rejecting"] == 1
    for defect in first["scan"]["worst"][:2]:
        row = re.search(rf"^\| {defect['defect']} \| (.*) \|$", page, re.M)[1]
        *figures, life, verdict = row.split(" | ")
        keys = ("size", "depth", "stress_range", "acceptable_size")
        assert [defect[key] for key in keys] == [about(figure, 0.005) for figure in figures]
        assert defect["life"] == (None if life == "infinite" else about(life, 0.01))
        assert defect["verdict"] == verdict.strip("`")

    assert derated["pf"] == stated("Now pf is #")
    assert derated["pf_fit_ci95"][1] < model["target_pf"] < first["pf_fit_ci95"][0]
    assert derated["scan"]["verdict"] == "undecided"
    steep, undecided = derated["warnings"]
    assert "10%" in steep
    assert "P1" in undecided

    for name in re.findall(r"`(results/[\w.]+)`", page):
        assert (tmp_path / name).exists()
    assert "WARNING" not in repeated
    assert repeated.splitlines()[:3] == ran.splitlines()[:3]


@pytest.fixture
def precision_restored():
    """The page turns on 64-bit mode for the whole process, which other tests must not inherit."""
    before = jax.config.jax_enable_x64
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.mark.usefixtures("precision_restored")
def test_design_loop(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, printed = {}, ""
    for kind, code in BLOCK.findall(read("tutorial-design-loop")):
        if kind == "python":
            exec(code, names)
            printed = capsys.readouterr().out
        else:
            assert kind == "text"
            assert NUMBER.sub("#", printed) == NUMBER.sub("#", code)
            is_sampled = "standard error" in code
            assert_same_numbers(code, printed, rel=4 * names["check"].cov if is_sampled else 0.0)

    assert names["first"].beta == pytest.approx(float(names["exact_beta"]), rel=1e-5)
    assert float(names["slope"]) == pytest.approx(float(names["exact_slope"]), rel=1e-5)
    assert names["history"][-50:] == pytest.approx([float(names["exact_diameter"])] * 50, abs=5e-3)
    assert_within_error(names["check"], norm.sf(names["TARGET"]))
    assert (tmp_path / "history.png").exists()
