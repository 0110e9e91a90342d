"""Call a function with a user's table of keys, with clear errors for those that are invalid."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar, Unpack, get_args, get_origin

from pydantic import ConfigDict, TypeAdapter, ValidationError

from jaxrel.core.checks import Parameter
from jaxrel.core.errors import InputError, suggestion

T = TypeVar("T")
_SELF_CHECKING = Any, object, Parameter  # arguments whose own checks give better messages
STRICT = ConfigDict(strict=True, arbitrary_types_allowed=True)
_WORDS = {
    "dict_type": "a table",
    "float_type": "a number",
    "int_type": "a whole number",
    "string_type": "text in quotes",
    "bool_type": "true or false",
    "list_type": "a list",
}


def known_keys(table: Mapping[str, Any], known: Collection[str]) -> dict[str, Any]:
    """`table` with each key spelled as in `known`, whatever its case or hyphens."""
    spelled = {name.lower(): name for name in known}
    out: dict[str, Any] = {}
    for key, value in table.items():
        name = key if key in known else spelled.get(key.lower().replace("-", "_"))
        if name is None:
            raise InputError(f"unknown key '{key}'. {suggestion(key, known)}")
        if name in out:
            raise InputError(f"'{name}' is given twice. Keep one.")
        out[name] = value
    return out


def refusal(error: ValidationError, key: str | None = None) -> InputError:
    first = error.errors()[0]
    place = key or ".".join(map(str, first["loc"]))
    if first["type"] == "missing":
        return InputError(
            f"there is no [{place}] table. Add one. `jaxrel example` lists example studies."
        )
    wanted = dict.fromkeys(_WORDS[e["type"]] for e in error.errors() if e["type"] in _WORDS)
    shown = repr(first["input"])[:60]
    if not wanted:
        return InputError(f"{place} cannot be {shown}. See the manual for its form.")
    words = " or ".join(wanted) if key else next(iter(wanted))
    return InputError(f"{place} must be {words}, not {shown}.")


def arguments_of(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The arguments, with the keys of an unpacked `TypedDict` in place of `**keys`."""
    arguments = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if get_origin(parameter.annotation) is not Unpack:
            arguments[name] = parameter
            continue
        (group,) = get_args(parameter.annotation)
        for key, annotation in group.__annotations__.items():
            kind = parameter.KEYWORD_ONLY
            arguments[key] = inspect.Parameter(key, kind, default=None, annotation=annotation)
    return arguments


def call(function: Callable[..., T], table: Mapping[str, Any]) -> T:
    """Call `function` with a table. Its signature is the schema, so the two always agree."""
    parameters = arguments_of(function)
    given = known_keys(table, parameters)
    for name, parameter in parameters.items():
        if name not in given and parameter.default is parameter.empty:
            raise InputError(f"the key '{name}' is missing. Add it.")
        if name in given and parameter.annotation not in _SELF_CHECKING:
            counts = parameter.annotation in (int, int | None)
            if counts and isinstance(given[name], float) and given[name].is_integer():
                given[name] = int(given[name])  # TOML reads 1e3 as a float
            try:
                TypeAdapter(parameter.annotation, config=STRICT).validate_python(given[name])
            except ValidationError as error:
                raise refusal(error, name) from None
    return function(**given)
