"""Results, checkpoints and journals that a released version wrote still open, and still agree."""

import gzip
import json
import shutil
from pathlib import Path

import pytest

import jaxrel as jr
from support import asks, needs

# What a run says about itself, and what only the saved file has.
NOT_THE_ANSWER = {"seconds", "notes", "title", "format", "study", "folder", "files", "versions"}


@pytest.fixture
def stored(tmp_path, request):
    release = getattr(request, "param", "5f4ffca")
    folder = shutil.copytree(Path(__file__).parent / "stored" / release, tmp_path / "stored")
    for packed in folder.glob("*.gz"):
        packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
    return folder


def saved_answer(folder):
    saved = json.loads((folder / "result.json").read_text())
    if saved["method"] == "importance-sampling":
        del saved["evaluations"]  # which now include those of its check
    return {key: value for key, value in saved.items() if key not in NOT_THE_ANSWER}


def assert_agrees(new, old, tolerance, place="result"):
    """Every old key is still there, with the same value."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_agrees(new[key], value, tolerance, f"{place}.{key}")
    elif isinstance(old, list):
        assert len(new) == len(old), place
        for k, pair in enumerate(zip(new, old, strict=True)):
            assert_agrees(*pair, tolerance, f"{place}[{k}]")
    elif isinstance(old, float):
        near_zero = tolerance if "design_points" in place else 0
        assert new == pytest.approx(old, rel=tolerance, abs=near_zero), place
    else:
        assert new == old, place


# A design point is found to 1e-6, and the samples about it move with it.
TOLERANCES = [("crack", 1e-11), ("modes", 1e-5)]


@pytest.mark.parametrize(("name", "tolerance"), TOLERANCES)
def test_a_result_repeats(stored, name, tolerance):
    again = jr.run_study(stored / name / "result.json")
    assert_agrees(again.to_dict(), saved_answer(stored / name), tolerance)


@pytest.mark.parametrize(("name", "tolerance"), TOLERANCES)
def test_a_checkpoint_opens_whole_and_goes_on(stored, name, tolerance):
    study, checkpoint = stored / f"{name}.toml", f"analysis.checkpoint={name}.npz"
    opened = jr.run_study(study, [checkpoint])
    assert f"after {opened.samples:,} samples" in opened.notes[0]
    assert_agrees(opened.to_dict(), saved_answer(stored / name), tolerance)
    longer = "analysis.samples=300000"
    resumed = jr.run_study(study, [checkpoint, longer])
    assert "Resumed" in resumed.notes[0]
    assert resumed.pf == pytest.approx(jr.run_study(study, [longer]).pf, rel=tolerance)


def test_a_journal_spares_every_run(stored):
    needs(shutil.which("awk"), "awk")
    again = jr.run_study(stored / "solver/result.json", trust=True)
    (warning,) = again.warnings  # which the first release did not give
    assert "one direction only" in warning
    expected = saved_answer(stored / "solver") | {"solver_runs": 0, "warnings": [warning]}
    assert_agrees(again.to_dict(), expected, 1e-9)


def test_a_journal_of_format_1_is_tied_to_its_files_from_then_on(stored):
    needs(shutil.which("awk"), "awk")
    for _ in range(2):
        assert jr.run_study(stored / "solver.toml").details["solver_runs"] == 0
    lines = (stored / "runs/journal.jsonl").read_text().splitlines()[1:]
    assert 2 * sum('"sum"' in line for line in lines) == len(lines)


@pytest.mark.parametrize("stored", ["fb4c3e2"], indirect=True)
@pytest.mark.parametrize(
    ("name", "choice"), [("steps", "step=-1"), ("inspected", "independent"), ("threshold", "dKth")]
)
def test_a_result_repeats_with_the_choices_of_its_release(stored, name, choice):
    again = jr.run_study(stored / name / "result.json")
    saved = saved_answer(stored / name)
    assert_agrees(again.to_dict(), {k: saved[k] for k in saved.keys() & {"pf", "life"}}, 1e-9)
    assert again.at_mean.get("life", 0) == pytest.approx(saved["at_mean"].get("life", 0), rel=1e-9)
    assert choice in " ".join(again.warnings + again.notes)
    with asks("Check this line"):
        jr.run_study(stored / f"{name}.toml")


@pytest.mark.parametrize("stored", ["fb4c3e2"], indirect=True)
def test_an_old_checkpoint_of_another_formula_is_refused(stored):
    study, checkpoint = stored / "tail.toml", "analysis.checkpoint=tail.npz"
    with asks("from another study"):
        jr.run_study(study, [checkpoint, 'model.g="if(T > 3, -1, R - S)"'])
    assert jr.run_study(study, [checkpoint]).pf == saved_answer(stored / "tail")["pf"]
