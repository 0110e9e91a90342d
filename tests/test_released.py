"""What users rely on: the names in `released.txt`, and the results that they have stored."""

import dataclasses
import inspect
import json
from pathlib import Path

import typer
from scipy import stats

import jaxrel as jr
from jaxrel.cli.main import app
from jaxrel.core.keys import arguments_of
from jaxrel.engine.settings import Settings
from support import assert_within_error


def arguments(thing):
    """The keys of a model are spelled out. Those of the methods are listed once, as settings."""
    is_model = isinstance(thing, type) and issubclass(thing, jr.Model)
    return list(arguments_of(thing) if is_model else inspect.signature(thing).parameters)


def surface():
    """For each function, class and command: its arguments in order, or its fields, or its flags."""
    found = {"settings": list(Settings.__annotations__)}
    for name in jr.__all__:
        thing = getattr(jr, name)
        if thing in (jr.Result, jr.Fit):
            found[name] = [f.name for f in dataclasses.fields(thing) if f.name[0] != "_"]
        elif thing is jr.Reason:
            found[name] = [f"{reason.name}={reason.value}" for reason in thing]
        elif thing in (jr.InputError, jr.AnalysisError, jr.Distribution, jr.StressField):
            found[name] = []
        else:
            found[name] = arguments(thing)
    for name in ("from_points", "from_mesh"):
        found[f"StressField.{name}"] = list(
            inspect.signature(getattr(jr.StressField, name)).parameters
        )
    for name, command in typer.main.get_command(app).commands.items():
        found[f"jaxrel {name}"] = [flag for p in command.params for flag in p.opts if "--" in flag]
    return found


def test_the_public_surface_changes_only_on_purpose():
    """Add to the file what is new. Remove a name only with an upgrade step."""
    lines = Path(__file__).with_name("released.txt").read_text().splitlines()
    pairs = (line.split(":") for line in lines)
    assert surface() == {name: words.split() for name, words in pairs}


def test_a_result_of_format_1_repeats(tmp_path):
    study = {
        "model": {"kind": "expression", "g": "R - S"},
        "variables": {"R": {"dist": "normal", "mean": 5, "std": 1}, "S": 3},
        "analysis": {"method": "monte-carlo", "samples": 100000, "seed": 3},
    }
    saved = {"pf": 0.02, "title": "Old", "format": 1, "study": study, "folder": "..", "files": {}}
    (tmp_path / "result.json").write_text(json.dumps(saved))
    result = jr.run_study(tmp_path / "result.json")
    assert (result.samples, result.seed) == (100000, 3)
    assert_within_error(result, stats.norm.sf(2))
