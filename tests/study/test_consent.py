"""A saved result runs no code unless it is trusted, and never code that has changed."""

import json

import pytest

import jaxrel as jr
from jaxrel.study.study import Study
from support import jaxrel, jaxrel_json

CODE = "open(__file__ + '.ran', 'w').close()\ndef g(x):\n    return 3 - x\n"
REST = '\nvariables.x = { dist = "normal", mean = 0, std = 1 }\nanalysis.method = "form"'
PYTHON = {"kind": "python", "function": "m.py:g"}


@pytest.mark.parametrize(
    "tables",
    [
        {"model": PYTHON},
        {"model": {"kind": "crack-growth", "LAW": "m.py:g"}},
        {"model": {"Kind": "External", "command": ["touch", "m.py.ran"]}},
        {"model": {"kind": "expression", "g": "1"}, "more": [{"model": PYTHON}]},
    ],
)
def test_nothing_runs_without_trust(study, tmp_path, tables):
    study(CODE, "m.py")
    saved = {"format": 1, "study": tables, "folder": ".", "files": {}}
    with pytest.raises(jr.InputError, match="add --trust"):
        jr.run_study(study(json.dumps(saved), "Result.JSON"))
    assert not (tmp_path / "m.py.ran").exists()


def test_trust_runs_only_the_code_that_was_saved(study, tmp_path):
    code, path = (
        study(CODE, "m.py"),
        study('model = { kind = "python", function = "m.py:g" }' + REST),
    )
    saved = study(json.dumps(Study.read(path).record(tmp_path)), "result.json")
    assert jaxrel_json("run", saved, "--trust")["beta"] == pytest.approx(3)
    (tmp_path / "m.py.ran").unlink()
    code.write_text(CODE + "# edited")
    assert "m.py has changed" in jaxrel("run", saved, "--trust", status=2).stderr
    assert not (tmp_path / "m.py.ran").exists()
