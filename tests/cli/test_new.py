"""`jaxrel new` writes a study that runs as it stands."""

import tomllib

import numpy as np
import pytest

import jaxrel as jr
import shapes
from fe.made import box
from jaxrel.fe.formats.source import MODE_SHAPE
from jaxrel.study import first_study
from support import ROOT, jaxrel, jaxrel_json


def study_for(file, folder, *options):
    made = jaxrel_json("new", file, *options, cwd=folder)
    text = (folder / made["study"]).read_text(encoding="utf-8")
    assert text.count("# CONFIRM") == len(made["confirm"])
    return made["study"], text, tomllib.loads(text)["model"]


def test_load_cases_are_listed_and_a_changed_study_is_kept(tmp_path):
    arm = ROOT / "jaxrel/examples/suspension-arm/arm.frd"
    name, text, model = study_for(arm, tmp_path, "--out", "studies")
    assert (model["step"], model["symmetry"], model["units"]) == (1, 1, "mm MPa")
    assert "step 2 (time 2): principal stresses from -" in text
    result = jaxrel_json("run", name, cwd=tmp_path)
    assert (result["warnings"], result["peak_stress"]) == ([], pytest.approx(49.94, rel=0.01))

    (tmp_path / name).write_text(text + "# mine")
    assert "exists" in jaxrel("new", arm, "--out", name, cwd=tmp_path, status=2).stderr
    assert (tmp_path / name).read_text().endswith("# mine")


def test_planes_of_symmetry_and_sets(tmp_path):
    shape = shapes.SECOND_CALIBRATION["ellipse"]
    file = shapes.solved(shape, shapes.meshed(shape, "C3D10", 2), "C3D10", tmp_path)
    _, text, model = study_for(file, tmp_path)
    assert model["symmetry"] == 8
    assert "x = 0 and y = 0 and z = 0" in " ".join(text.replace("#", "").split())
    assert "PART: " in text


def test_metres_and_pascals_for_strain_life(tmp_path):
    points, cells = box("hex8", (0.1, 0.02, 0.02))
    np.savez(tmp_path / "a b.npz", points=points, hex8=cells, stress=np.full((27, 1), 2e8))
    name, _, model = study_for("a b.npz", tmp_path, "--model", "strain-life")
    assert model["units"] == "m Pa"
    assert 1e5 < jaxrel_json("run", name, cwd=tmp_path)["at_mean"]["life"] < 1e9


def test_compression_counts_in_the_choice_of_a_step(tmp_path):
    (tmp_path / "a.csv").write_text("case,volume,stress\nA,9,200\nB,9,-300\nC,9,100\n")
    assert study_for("a.csv", tmp_path)[2]["step"] == 2


def test_a_mode_shape_is_never_the_step_with_the_highest_stress(monkeypatch, tmp_path):
    def inspect(path, step, **_):
        questions = [{"text": "which units?"}, *[{"text": MODE_SHAPE}] * (step == 2)]
        stresses = {"min_principal": 0.0, "max_principal": 100.0 * step}
        return {"questions": questions, "step_labels": ["load", "mode"], **stresses}

    monkeypatch.setattr(first_study, "inspect", inspect)
    found = inspect(tmp_path, 2) | {"steps": 2, "step": 2, "questions": [{"line": "step = 1"}]}
    assert first_study._steps(tmp_path, found, {})[0] == 1


def test_names_in_the_file_stay_in_comments(tmp_path):
    (tmp_path / "a.csv").write_text('set,volume,stress\n"x\x0b[analysis]",1,200\nb,1,9\nb,1,9\n')
    assert study_for("a.csv", tmp_path)[2]["file"] == "a.csv"


def test_a_study_of_defects_runs_with_its_cuts(tmp_path):
    link = ROOT / "jaxrel/examples/ct-to-life/link.frd"
    jaxrel("new", link, "--model", "defects", "--out", "a.toml", cwd=tmp_path)
    result = jr.run_study(tmp_path / "a.toml")
    assert result.details["volume"] == pytest.approx(23372, rel=1e-3)
    assert "except on x = 0 and y = 0 and z = 0" in str(result)
