"""An output folder holds one run, and nothing else in it is ever lost."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxrel as jr
from jaxrel.core.exhibits import Attachment
from jaxrel.core.figures import Figures
from jaxrel.core.findings import Findings
from jaxrel.core.result import result_of
from jaxrel.report import folder, page
from jaxrel.report.destination import Destination
from support import jaxrel, jaxrel_json


@pytest.fixture
def save(tmp_path, monkeypatch):
    """Save a run whose files each hold its title."""
    monkeypatch.setattr(page, "page", lambda _, saved, __: saved["title"])

    def saved(title, *names, inputs=(), write=None):
        files = [Attachment(name, write or (lambda path: path.write_text(title))) for name in names]
        result = result_of(Figures(), Findings(exhibits=files))
        folder.write(result, Destination(tmp_path, inputs), title, {})

    return saved


def contents(place):
    files = {path.name: path.read_text() for path in place.iterdir() if path.is_file()}
    return {k: json.loads(v)["title"] if k == "result.json" else v for k, v in files.items()}


def run_of(title, *names):
    return dict.fromkeys([*names, "result.json", "report.html"], title)


def test_a_run_replaces_the_earlier_one_and_nothing_else(save, tmp_path):
    save("A", "a.csv", "both.csv", "edited.csv", "read.csv")
    for name in ("notes.csv", "edited.csv"):
        (tmp_path / name).write_text("mine")
    save("B", "both.csv", inputs=[tmp_path / "read.csv"])
    kept = {"notes.csv": "mine", "edited.csv": "mine", "read.csv": "A"}
    assert contents(tmp_path) == run_of("B", "both.csv") | kept
    assert all(path.is_file() for path in tmp_path.iterdir())


@pytest.mark.parametrize("is_input", [False, True])
def test_a_clash_loses_neither_the_users_file_nor_either_run(save, tmp_path, is_input):
    save("A")
    (tmp_path / "defects.csv").write_text("mine")
    with pytest.raises(jr.InputError, match="an input" if is_input else "did not write"):
        save("B", "defects.csv", inputs=[tmp_path / "defects.csv"] * is_input)
    assert contents(tmp_path) == run_of("A") | {"defects.csv": "mine"}
    assert contents(*tmp_path.glob("unsaved-*")) == run_of("B", "defects.csv")


@pytest.mark.parametrize("name", ["result.json", "report.html"])
@pytest.mark.parametrize("text", ["mine", "[1]", '{"versions": {}}'])
def test_another_programs_result_is_refused_before_the_run(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(jr.InputError, match=f"{name} would be overwritten"):
        Destination(tmp_path)


def test_a_full_disk_leaves_the_earlier_run_whole(save, tmp_path):
    def write(_):
        raise OSError(28, "No space left on device")

    save("A", "a.csv")
    with pytest.raises(jr.InputError, match="No space"):
        save("B", "a.csv", write=write)
    assert contents(tmp_path) == run_of("A", "a.csv")
    assert contents(*tmp_path.glob("unsaved-*")) == {"result.json": "B"}


@pytest.mark.parametrize("steps", range(8))
def test_a_kill_at_any_step_never_mixes_two_runs(save, tmp_path, monkeypatch, steps):
    def fatal(usual):
        def step(path, *target, **options):
            changed = [path, *target][-1]
            if changed.parent == tmp_path and changed.name[0] != "." and not next(left, False):
                raise SystemExit
            return usual(path, *target, **options)

        return step

    save("A", "a.csv", "both.csv")
    left = iter([True] * steps)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):  # noqa: PT012
        for name in ("unlink", "replace"):
            patch.setattr(Path, name, fatal(getattr(Path, name)))
        save("B", "b.csv", "both.csv")
    assert len(set(contents(tmp_path).values())) <= 1
    save("C", "both.csv")
    assert contents(tmp_path) == run_of("C", "both.csv")


def test_a_result_that_lists_no_files_is_left_alone(save, tmp_path):
    old = {"title": "A", "versions": {"jaxrel": "0.1.0"}}
    files = {"report.html": "cGxvdA==", "life.png": "plot", "my-copy.png": "plot"}
    for name, text in (files | {"result.json": json.dumps(old)}).items():
        (tmp_path / name).write_text(text)
    with pytest.raises(jr.InputError, match="cannot tell them from yours"):
        save("B")
    assert contents(tmp_path) == files | {"result.json": "A"}


def test_a_study_never_overwrites_its_own_table(study, tmp_path):
    table = "x\n" + "\n".join(map(str, np.linspace(1, 2, 50)))
    study(table, "convergence.csv")
    text = 'model = { kind = "expression", g = "1.9 - x" }\nanalysis.method = "monte-carlo"\n'
    path = study(text + 'variables.x = { dist = "samples", file = "convergence.csv" }')
    said = jaxrel("run", path, "--out", tmp_path, status=2).stderr
    assert "convergence.csv is an input" in said
    assert "The probability of failure is" in said
    assert (tmp_path / "convergence.csv").read_text() == table


def test_saved_files_hold_no_absolute_path(study, tmp_path):
    (tmp_path / "s.csv").write_text("range,cycles,humidity\n100,1,7\n")
    model = f'kind = "crack-growth"\nspectrum = {{ file = "{(tmp_path / "s.csv").as_posix()}" }}'
    path = study(f"[model]\n{model}\n[variables]\nC = 7e-12\nm = 3\na0 = 1e-3\naf = 0.02\n")
    assert jaxrel_json("run", path, "--out", tmp_path / "out")["warnings"]
    for name in ("result.json", "report.html"):
        assert tmp_path.name not in (tmp_path / "out" / name).read_text()
    assert jaxrel_json("run", tmp_path / "out/result.json")["at_mean"]["life"] > 0
