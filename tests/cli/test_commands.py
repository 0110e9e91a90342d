import json
import os
import pty
import re
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest

from support import ROOT, jaxrel, jaxrel_json, needs, shared_json

EXAMPLES = ROOT / "jaxrel/examples"


def test_help_does_not_import_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxrel", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"jax", "numpy"}


def test_an_example_runs_and_its_saved_result_repeats_it(tmp_path):
    first = jaxrel_json("example", "random2", "--run", cwd=tmp_path)
    out = tmp_path / "random2-results"
    assert {"report.html", "life.png", "life_quantiles.csv"} <= {p.name for p in out.iterdir()}
    saved = json.loads((out / "result.json").read_text())
    assert {"jaxrel", "jax"} <= saved["versions"].keys()
    again = jaxrel_json("run", out / "result.json", "--threads", 1)
    assert first["life"] == saved["life"] == again["life"]
    assert first["pf"] == again["pf"]


def test_an_example_never_overwrites_the_users_work(tmp_path):
    (tmp_path / "random2.toml").write_text("mine")
    assert "differs" in jaxrel("example", "random2", cwd=tmp_path, status=2).stderr
    assert (tmp_path / "random2.toml").read_text() == "mine"


@pytest.mark.parametrize("samples", [40, 1e7])
def test_random2_writes_its_files(tmp_path, samples):
    truth = shared_json("reference/values.json")["random2"]
    deck = EXAMPLES / "random2/NORMAL.INP"
    result = jaxrel_json("random2", deck, "--samples", samples, "--out", tmp_path)
    assert abs(result["life"]["log10_mean"] - truth["log10_life_mean"]) < 4 * 0.246 / samples**0.5
    assert {p.name for p in tmp_path.iterdir()} == {
        "RANDM22",
        "OUT1",
        "OUT2",
        "pdf.png",
        "cdf.png",
        "random2.json",
    }
    (x, density), (_, cdf) = (np.loadtxt(tmp_path / n, skiprows=1).T for n in ("OUT1", "OUT2"))
    assert len(x) == 21
    assert np.trapezoid(density, x) == pytest.approx(1, abs=1e-5)
    # Straight lines between 21 nodes are themselves good to about 0.01.
    for level, life in truth["life_quantiles"].items():
        assert abs(np.interp(np.log10(life), x, cdf) - float(level)) < 0.012 + 2 / samples**0.5


def test_us_units_give_the_same_life(tmp_path):
    ksi = 6.894757
    C = 2.2e-11 / 0.0254 * (ksi * 0.0254**0.5) ** 2.8
    lines = f"1 100\n2.8 0\n{3e-4 / 0.0254} 0\n{C} 0\n{620 / ksi} 9\n21 0 5.0 1e-4 30\n4\n"
    (tmp_path / "deck").write_text(lines)
    result = jaxrel_json("random2", "deck", "--units", "US", "--Y", 2, cwd=tmp_path)
    assert result["at_mean"]["life"] == pytest.approx(4739.2118365 / 2**2.8)


def test_bad_input_exits_with_two_and_one_json_object(tmp_path):
    assert "no such file" in jaxrel_json("run", tmp_path / "none.toml", status=2)["error"]
    (tmp_path / "file").touch()
    done = jaxrel("run", EXAMPLES / "random2/random2.toml", "--out", tmp_path / "file/x", status=2)
    assert "cannot write" in done.stderr


def test_users_text_stays_text(study, tmp_path):
    study("def g(x):\n    print('hello')\n    return {'=<b>$\\\\x$': x, 'b': x + 1}\n", "m.py")
    text = """title = "<script>alert(1)</script>"
model = { kind = "python", function = "m.py:g" }
variables.x = { dist = "normal", mean = 1, std = 1 }
"""
    assert jaxrel_json("run", study(text), "--out", tmp_path)["pf"] > 0.1
    page = (tmp_path / "report.html").read_text()
    assert "&lt;script&gt;alert" in page
    assert "=&lt;b&gt;" in page
    assert "http" not in page.split("base64")[0]


@pytest.mark.usefixtures("ctrl_c")
def test_a_terminal_gets_a_progress_bar_and_ctrl_c_the_estimate():
    ours, theirs = pty.openpty()
    command = ["run", EXAMPLES / "random2/random2.toml", "--set", "analysis.samples=1e14", "--json"]
    with subprocess.Popen(
        [sys.executable, "-m", "jaxrel", *command],
        stdout=subprocess.PIPE,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm"},
    ) as process:
        os.close(theirs)
        seen = b""
        while b"samples, pf" not in seen:
            seen += os.read(ours, 1024)
        process.send_signal(signal.SIGINT)
        result = json.loads(process.stdout.read())
    os.close(ours)
    assert result["status"] == "interrupted"
    assert abs(result["pf"] / 0.0207405 - 1) < 4 * result["cov"]


@pytest.mark.slow
def test_the_notebook_checks_and_measures_each_device(capsys, monkeypatch):
    """The trials in float64 are left to test_device_check.py."""
    fewer = (
        "import runpy; from jaxrel.cli.device_check import rows; every = rows.trials;"
        "rows.trials = lambda: [t._replace(precisions=t.precisions[1:]) for t in every()];"
        "runpy.run_module('jaxrel', run_name='__main__')"
    )

    def without_installing(command, run=subprocess.run, **options):
        if "--check" in command:
            command = [sys.executable, "-c", fewer, *command[3:]]
        return run([sys.executable, "-V"] if "pip" in command else command, **options)

    monkeypatch.setattr(subprocess, "run", without_installing)
    cells = json.loads((ROOT / "docs/gpu-benchmark.ipynb").read_text())["cells"]
    exec("\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"), {})
    printed = capsys.readouterr().out
    assert re.search(r"^(\d\d+) of \1 checks passed", printed, re.M)
    rows = [line.split(" | ") for line in printed.splitlines() if " float" in line]
    rows = [row for row in rows if len(row) == 5]
    assert len(rows) >= 8
    for row in rows[:2]:  # RANDOM2's formula; the pf is by quadrature
        assert float(row[-1].strip(" |")) == pytest.approx(0.02074, rel=0.01)


@pytest.mark.parametrize("command", ["run", "fit", "random2", "inspect"])
def test_a_file_that_cannot_be_reached(command):
    assert "cannot be reached" in jaxrel_json(command, "x" * 300, status=2)["error"]


def test_a_read_only_folder_is_refused_before_the_run(tmp_path):
    drop = "-dac_override,-dac_read_search"
    as_user = ["setpriv", f"--bounding-set={drop}", f"--inh-caps={drop}"] * (os.geteuid() == 0)
    needs(not as_user or shutil.which("setpriv"), "setpriv")
    (tmp_path / "out").mkdir(mode=0o555)
    run = ["run", EXAMPLES / "random2/random2.toml", "--set", "analysis.samples=1e14"]
    command = [*as_user, sys.executable, "-m", "jaxrel", *run, "--out", tmp_path / "out"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=100, check=False)
    assert (done.returncode, "out: cannot write here" in done.stderr) == (2, True)


def test_a_model_that_no_memory_holds(study):
    study(
        "from jax.numpy import *\ndef g(x):\n    return sort(sin(x * arange(2**45)))[9]\n",
        "m.py",
    )
    path = study('model = { kind = "python", function = "m.py:g" }\nvariables.x = 1')
    assert "not enough memory" in jaxrel("run", path, status=1).stderr
