"""Every example, through the command line, and one report in a real browser."""

import re
import shutil
import subprocess

import pytest

from jaxrel.core.questions import deferred
from jaxrel.study.study import Study
from support import jaxrel, jaxrel_json, needs


def example(name, folder):
    return jaxrel_json("example", name, "--run", "--out", "out", cwd=folder)


def test_the_list():
    assert {"random2", "blowhole", "suspension-arm", "steel-casting"} <= jaxrel_json("example")[
        "examples"
    ].keys()


@pytest.mark.slow
def test_the_arm_and_its_report_in_a_browser(tmp_path):
    result = example("suspension-arm", tmp_path)
    assert result["pf"] > 1e-4
    assert result["allowable_load"] < 4
    assert not result["warnings"]
    found = jaxrel_json("inspect", "arm.frd", cwd=tmp_path)
    assert (found["steps"], found["volume"]) == (2, pytest.approx(result["volume"], rel=1e-4))
    browser = shutil.which("chromium")
    needs(browser, "chromium")
    options = "--headless --no-sandbox --use-angle=swiftshader --enable-unsafe-swiftshader"
    options += f" --dump-dom --print-to-pdf={tmp_path / 'report.pdf'}"
    options += " --disable-background-networking --disable-component-update --no-first-run"
    offline, page = "--host-resolver-rules=MAP * ~NOTFOUND", (tmp_path / "out/report.html").as_uri()
    command = [browser, *options.split(), offline, f"--user-data-dir={tmp_path / 'profile'}", page]
    shown = subprocess.run(command, capture_output=True, text=True, check=True, timeout=200).stdout
    shown = re.sub(r"<script>.*?</script>", "", shown, flags=re.S)
    order = [
        shown.index(part) for part in ("The probability of failure is", "<canvas", "<h2>Inputs")
    ]
    assert order == sorted(order)
    assert not re.search(r'(src|href)="http', shown)
    printed = (tmp_path / "report.pdf").read_bytes()
    assert b"/Subtype /Image" in printed
    assert 2 <= len(re.findall(rb"/Type /Page\b", printed)) <= 6


@pytest.mark.slow
def test_the_knuckle(tmp_path):
    """Brute force on 18 planes gives a median of 358 schedules, and pf 0.040."""
    result = example("knuckle", tmp_path)
    assert (result["pf"], result["warnings"]) == (pytest.approx(0.040, rel=0.1), [])
    assert result["life"]["quantiles"]["0.5"] == pytest.approx(358, rel=0.04)
    shares = {"highway": 0.02, "cobbles": 0.89, "kerb": 0.08}
    assert result["damage_by_event"] == pytest.approx(shares, abs=0.015)
    for name in ("life_map.vtu", "rainflow.csv", "stress_history.csv", "pf_life.csv"):
        assert (tmp_path / "out" / name).exists()
    (tmp_path / "knuckle.toml").unlink()
    assert jaxrel_json("new", "knuckle.frd", "--loads", ".", cwd=tmp_path)["confirm"]
    with deferred() as questions:
        study = Study.read(tmp_path / "knuckle.toml", [], False)
        duty = study.problem().function.duty
    assert (duty.channels, duty.motion.has_residual, questions) == (["Fx", "Fy", "Fz"], True, [])


@pytest.mark.slow
def test_the_steel_casting(tmp_path):
    result = example("steel-casting", tmp_path)
    assert result["at_mean"]["life"] < result["sound_life"] / 2
    assert result["critical"]["porosity"] > 0.05
    assert (tmp_path / "out/life_map.vtu").exists()
    assert "Safe stress" in jaxrel("run", "reliability.toml", cwd=tmp_path).stdout


@pytest.mark.slow
def test_the_blowhole_study(tmp_path):
    result = example("blowhole", tmp_path)
    position, toughness, stress = result["more"]
    assert (position["worst_position"]["x"], position["worst_position"]["y"]) == pytest.approx(
        (3.65, 0)
    )
    assert result["gamma"]["E"] == 0
    assert toughness["sweep"][3]["pf"] == pytest.approx(0.16541, rel=0.05)
    assert all("pf" in row for row in stress["sweep"])


def test_calculix_in_the_loop(tmp_path):
    needs(shutil.which("ccx"), "CalculiX")
    result = example("calculix-plate", tmp_path)
    assert result["at_mean"]["KI"] == pytest.approx(1047, rel=0.02)
    assert result["pf"] == pytest.approx(0.163, rel=0.15)
    assert (result["method"], result["warnings"]) == ("adaptive-surrogate", [])
    assert result["solver_runs"] == result["evaluations"] < 50


@pytest.mark.parametrize(("name", "allowed"), [("cast-section", 0.1), ("pore-size", 0.05)])
@pytest.mark.slow
def test_the_designs_meet_their_targets(tmp_path, name, allowed):
    """The first is by FORM, and the second by sampling."""
    assert example(name, tmp_path)["modes"]["g"]["pf_sampled"] == pytest.approx(1e-4, rel=allowed)


@pytest.mark.slow
def test_inspections_lower_the_risk(tmp_path):
    result = example("surface-crack", tmp_path)
    assert 0 < result["pf"] < result["pf_without_inspections"] / 2
