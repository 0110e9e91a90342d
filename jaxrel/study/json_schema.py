"""The study file's JSON Schema, for editors. It is made from the signatures that read a study."""

import inspect
import re
import types
import typing
from collections import abc
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jaxrel.core.keys import arguments_of
from jaxrel.core.problem import Problem
from jaxrel.engine.settings import Settings
from jaxrel.loads.duty import DutyKeys
from jaxrel.methods import METHODS, method_named
from jaxrel.methods.optimize_design import optimize_design
from jaxrel.models.crack_growth.plan import InspectionKeys
from jaxrel.part.part import PartKeys
from jaxrel.study import design_table, fitted, kinds, model_keys, variables
from jaxrel.study.study import PROBLEM_KEYS

Schema = dict[str, Any]
_JSON_TYPES = {bool: "boolean", int: "integer", float: "number", str: "string"}
_ENTRY = re.compile(r"^    (\w+(?:, \w+)*): (.*(?:\n        .*)*)", re.M)
_TABLE: Schema = {"type": "object"}
_VALUE: Schema = {"type": ["number", "string", "array"]}  # a text is a formula, or "inf"
_CHOICES = {
    "method": list(METHODS),
    "device": ["auto", "cpu", "gpu"],
    "precision": ["float64", "float32"],
}


def _json_types(annotation: Any) -> set[str] | None:
    """None if any value may do."""
    origin = typing.get_origin(annotation) or annotation
    if origin in (typing.Union, types.UnionType):
        each = [_json_types(a) for a in typing.get_args(annotation) if a is not type(None)]
        known = [names for names in each if names is not None]
        return set().union(*known) if len(known) == len(each) else None
    if origin in _JSON_TYPES:
        return {_JSON_TYPES[origin]}
    if origin in (abc.Mapping, dict):
        return {"object"}
    return {"array"} if origin in (abc.Sequence, list) else None


def _descriptions(thing: object) -> dict[str, str]:
    """Of each argument, from a docstring."""
    entries = _ENTRY.findall(inspect.getdoc(thing) or "")
    return {name: " ".join(text.split()) for names, text in entries for name in names.split(", ")}


_SHARED_TEXTS = _descriptions(Settings) | _descriptions(DutyKeys) | _descriptions(PartKeys)
_SHARED_TEXTS |= _descriptions(InspectionKeys)


def _key(annotation: Any, description: str | None, default: object = None) -> Schema:
    names = _json_types(annotation)
    found: Schema = {"type": sorted(names)} if names else {}
    if description:
        found["description"] = description
    if isinstance(default, bool | int | float | str):
        found["default"] = default
    return found


def _keys(function: Callable[..., Any], described_by: object = None) -> dict[str, Schema]:
    texts = _SHARED_TEXTS | _descriptions(described_by or function)
    return {
        name: _key(p.annotation, texts.get(name), p.default)
        for name, p in arguments_of(function).items()
        if p.kind is not p.VAR_KEYWORD
    }


def _required(function: Callable[..., Any]) -> list[str]:
    return [name for name, p in arguments_of(function).items() if p.default is p.empty]


def _table(keys: Mapping[str, Schema], required: list[str] | None = None) -> Schema:
    found = {"type": "object", "properties": dict(keys), "additionalProperties": False}
    return found | ({"required": required} if required else {})


def _by_value(key: str, tables: Mapping[str, Schema], description: str) -> Schema:
    """A table whose other keys depend on the value of one."""
    return {
        "type": "object",
        "required": [key],
        "properties": {key: {"enum": list(tables), "description": description}},
        "allOf": [
            {"if": {"properties": {key: {"const": name}}, "required": [key]}, "then": table}
            for name, table in tables.items()
        ],
    }


def _distribution() -> Schema:
    limits = _table({"low": _VALUE, "high": _VALUE})
    common = {"dist": {}, "truncate": limits | {"description": "Cut the distribution off here."}}
    tables = {}
    for name, family in variables.FAMILIES.items():
        keys = _keys(family).items()
        own = {k: {"description": v["description"]} if "description" in v else {} for k, v in keys}
        tables[name] = _table(common | own)
    tables |= {other: tables[name] for other, name in variables.OTHER_NAMES.items()}
    tables["scipy"] = {"required": ["name"], "properties": common | {"name": {"type": "string"}}}
    return _by_value("dist", tables, "The family of the distribution.")


def _inner_table(keys: Iterable[str]) -> Schema:
    """Limits the keys of a table, or of each table in a list. It allows any other value."""
    table = {"properties": {key: {} for key in keys}, "additionalProperties": False}
    return table | {"items": table}


def _choice(names: Iterable[str]) -> Schema:
    """Limits a text to these names or a function. It allows a table."""
    return {"anyOf": [{"enum": list(names)}, {"type": "string", "pattern": r"\.py:\w+$"}, _TABLE]}


def _keys_of_model(kind: str) -> dict[str, Schema]:
    keys = _keys(kinds.maker_of(kind))
    inner = model_keys.INNER_KEYS | model_keys.INNER_KEYS_BY_KIND.get(kind, {})
    for name in keys.keys() & inner.keys():
        keys[name] |= _inner_table(inner[name])
    for name, choices in model_keys.CHOICES_BY_KIND.get(kind, {}).items():
        keys[name] |= _choice(choices)
    return keys


def _model() -> Schema:
    system = {"description": _descriptions(Problem).get("system", "Which modes must fail.")}
    tables = {}
    for kind in kinds.KINDS:
        keys = {"kind": {}, "system": system, **_keys_of_model(kind)}
        tables[kind] = _table(keys, _required(kinds.maker_of(kind)))
    return _by_value("kind", tables, "The model.")


def _analysis() -> Schema:
    keys: dict[str, Schema] = {}
    for method in map(method_named, reversed(METHODS)):
        for name, key in _keys(method).items():
            key.pop("default", None)  # it differs between methods
            keys[name] = key
    del keys["problem"]
    keys |= {name: key for name, key in _keys(Problem).items() if name in PROBLEM_KEYS}
    keys["samples"]["description"] += " Some methods count model runs or base samples instead."
    keys["method"] = {"default": "auto", "description": "How pf is estimated."}
    keys["sensitivity"] = _key(bool, "Also give the Gamma indices and the derivatives of pf.")
    return _table(
        {k: v | ({"enum": _CHOICES[k]} if k in _CHOICES else {}) for k, v in keys.items()}
    )


def study_schema() -> Schema:
    """In draft 7, which every editor knows. It has each key in its usual spelling."""
    number = {"type": "object", "additionalProperties": {"type": "number"}}
    one_input = {"if": _TABLE, "then": _distribution(), "else": _VALUE}
    design = _keys(design_table.arguments, optimize_design)
    tables: dict[str, Schema] = {
        "title": {"type": "string"},
        "model": _model(),
        "fit": {"type": "array", "items": _table(_keys(fitted.arguments), ["file"])},
        "variables": {
            "type": "object",
            "description": "Every input of the model: a number or a distribution.",
            "additionalProperties": one_input,
        },
        "correlation": {
            "type": "object",
            "description": "Pearson's coefficients between inputs, as in R.F = 0.3.",
            "additionalProperties": number,
        },
        "analysis": _analysis(),
        "sweep": _TABLE | {"description": "Inputs to vary, each with its list of values."},
        "design": _table(design, _required(design_table.arguments)),
    }
    # A further analysis gives only what it changes.
    changes = _table(tables | dict.fromkeys(("model", "variables"), _TABLE))
    more = {"type": "array", "description": "Further analyses in one report.", "items": changes}
    about = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "A jaxrel study"}
    return about | _table(tables | {"more": more}, ["model"])
