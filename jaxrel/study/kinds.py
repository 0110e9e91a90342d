"""Build the model from the [model] table. The table's keys are the arguments of the class."""

import importlib
import importlib.util
import re
import sys
import traceback
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from jaxrel.core.errors import InputError, at, choose, suggestion
from jaxrel.core.files import require_file
from jaxrel.core.keys import arguments_of, call
from jaxrel.study import variables
from jaxrel.study.consent import Consent

# Imported on use, so that a small study starts quickly.
KINDS = {
    "expression": "jaxrel.models.expression:Expression",
    "python": "jaxrel.study.kinds:_python",
    "crack-growth": "jaxrel.models.crack_growth.model:CrackGrowth",
    "weakest-link": "jaxrel.models.weakest_link.model:WeakestLink",
    "defects": "jaxrel.models.defects.model:Defects",
    "strain-life": "jaxrel.models.strain_life.model:StrainLife",
    "stress-life": "jaxrel.models.stress_life.model:StressLife",
    "stress-strength": "jaxrel.models.stress_strength:StressStrength",
    "blowhole": "jaxrel.models.blowhole.model:BlowHole",
    "external": "jaxrel.models.external.model:External",
}
_FILE_KEYS = {"file", "mesh", "porosity", "sound", "coarse"}
# The first two keys hold the user's own names. The others name files in each run's folder.
_AS_GIVEN = {"columns", "let", "must_print", "must_not_print"}
_CODE_KEYS = {"function", "law", "geometry", "prepare", "executor"}
_MAY_NAME_INPUTS = {"largest", "sizes"}  # distributions whose parameters may be formulas
PATH_KEYS = _FILE_KEYS | _CODE_KEYS | {"templates", "files", "runs", "folder", "checkpoint"}
_FUNCTION = re.compile(r"(.+\.py):(\w+)")


def _python(function: Any) -> Callable[..., Any]:
    """Return the user's own function as the model.

    Args:
        function: As `file.py:name`. It takes the variables by name and returns the margin.
    """
    if not callable(function):
        raise InputError(f'write function as "file.py:name", not {function!r}.')
    return function


def _load(path: Path, name: str, consent: Consent) -> Callable[..., Any]:
    require_file(path, 16 * 2**20)
    consent.require_for(path)
    spec: Any = importlib.util.spec_from_file_location(f"jaxrel_user_{path.stem}", path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    folder = str(path.parent.resolve())
    if folder not in sys.path:
        sys.path.append(folder)  # so that the file can import its neighbours
    try:
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(f"{place}: {type(error).__name__}: {error}. Correct the file.") from None
    finally:
        del sys.modules[spec.name]  # so that functions are sent to a cluster by value, not by name
    functions = {key: value for key, value in vars(module).items() if callable(value)}
    if name not in functions:
        raise InputError(f"{path} has no function '{name}'. {suggestion(name, functions)}")
    return functions[name]


def _resolved(
    key: str, value: Any, scope: variables.Scope, files: list[Path], consent: Consent
) -> Any:
    """Return `value` with file and function names replaced by paths and functions, at any depth."""
    if key in _AS_GIVEN:
        return value
    if key == "outputs" and isinstance(value, Mapping):  # their files lie in each run's folder
        return {
            name: {
                k: v if k == "file" else _resolved(k, v, scope, files, consent)
                for k, v in table.items()
            }
            if isinstance(table, Mapping)
            else table
            for name, table in value.items()
        }
    if key == "pod" and isinstance(value, Mapping) and value.keys() == {"dist", "values", "cdf"}:
        choose("distribution", value["dist"], ["tabulated"])
        return value  # a probability of detection, unlike a distribution, may end below 1
    if isinstance(value, Mapping) and key and "dist" in value:
        with at(key):
            return variables.distribution(
                value, scope if key in _MAY_NAME_INPUTS else scope._replace(variables=())
            )
    if isinstance(value, Mapping):
        return {k: _resolved(k.lower(), v, scope, files, consent) for k, v in value.items()}
    if isinstance(value, list):
        return [_resolved(key, item, scope, files, consent) for item in value]
    if not isinstance(value, str):
        return value
    code = _FUNCTION.fullmatch(value) if key in _CODE_KEYS else None
    if not code and key not in _FILE_KEYS:
        return value
    files.append(scope.folder / (code[1] if code else value).replace("\\", "/"))
    return _load(files[-1], code[2], consent) if code else files[-1]


def maker_of(kind: str) -> Callable[..., Any]:
    """The class or function whose arguments are the keys of this kind of model."""
    module, name = KINDS[kind].split(":")
    return getattr(importlib.import_module(module), name)


def build(
    table: Mapping[str, Any], consent: Consent, inputs: Collection[str] = ()
) -> tuple[Callable[..., Any], list[Path]]:
    """The model, and the files that it was made from."""
    keys = {key: value for key, value in table.items() if key.lower() not in ("kind", "system")}
    named = [value for key, value in table.items() if key.lower() == "kind"]
    if not named:
        raise InputError(f"the key 'kind' is missing. Choose from: {', '.join(KINDS)}.")
    kind, folder = choose("kind", named[0], KINDS), consent.folder
    if kind == "external":
        consent.require("a solver's command")
    maker = maker_of(kind)
    files: list[Path] = []
    if "folder" in arguments_of(maker):
        keys["folder"] = folder / str(keys.get("folder", ""))
    scope = variables.Scope(variables=inputs, folder=folder)
    return call(maker, _resolved("", keys, scope, files, consent)), files
