"""Convert the [variables] table to numbers and distributions."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.checks import is_integer, numbers, require
from jaxrel.core.errors import InputError, at, choose, spelling_hint, suggestion
from jaxrel.core.formula import Formula
from jaxrel.core.keys import arguments_of, call, known_keys
from jaxrel.probability import from_scipy
from jaxrel.probability.conditional import Conditional
from jaxrel.probability.conversion import as_distribution
from jaxrel.probability.distribution import Distribution
from jaxrel.probability.mixture import Mixture
from jaxrel.probability.names import FAMILIES
from jaxrel.probability.truncated import Truncated
from jaxrel.runtime.precision import concrete, float64

OTHER_NAMES = {"gumbel-max": "gumbel", "fr\u00e9chet": "frechet", "student-t": "student"}
_TEXTS = "file", "column", "sheet", "decimal", "unit"


class Scope(NamedTuple):
    """The names that a formula in [variables] may use, and the `folder` for relative paths."""

    design: Mapping[str, Any] = {}
    variables: Collection[str] = ()
    folder: Path = Path()

    def value(self, given: Any) -> Any:
        """A number, which may be spelled `inf` or be a formula of the design variables.

        A formula of other variables stays as it is.
        """
        if not isinstance(given, str):
            return given
        if given.lower() in ("inf", "+inf", "-inf"):
            return float(given)
        try:
            formula = Formula(given)
        except InputError as error:
            raise InputError(f"{given!r} must be a number or a formula: {error}") from None
        known = [*self.design, *self.variables]
        for name in formula.names:
            if name not in known:
                what = "design variable or a variable" if self.design else "variable"
                raise InputError(f"'{name}' is not a number or a {what}. {suggestion(name, known)}")
        if not formula.names:
            with concrete(), float64():  # by default, JAX would round the value to float32
                return np.asarray(formula(self.design))[()]
        return formula(self.design) if set(formula.names) <= self.design.keys() else given

    def number(self, given: Any) -> Any:
        value = self.value(given)
        require(
            not isinstance(value, str),
            "this must be a number. A formula of other variables is allowed only as a "
            "parameter of one of jaxrel's own distributions, such as the mean of a normal "
            "distribution.",
        )
        return value


def _file(table: Mapping[str, Any], folder: Path) -> Path | None:
    given = [value for key, value in table.items() if key.lower() == "file"]
    return folder / str(given[0]).replace("\\", "/") if given else None


def files(table: Mapping[str, Any], folder: Path) -> list[Path]:
    inner = [given for given in table.values() if isinstance(given, Mapping)]
    return [path for own in inner for path in (_file(own, folder), *files(own, folder)) if path]


def _of_scipy(table: dict[str, Any], scope: Scope) -> Distribution:
    require(
        "name" in table,
        'give the name of the SciPy distribution, as in { dist = "scipy", name = "rice", b = 2 }.',
    )
    name, count = table.pop("name"), table.pop("count", None)
    parameters = {key: scope.number(value) for key, value in table.items()}
    found = as_distribution(from_scipy.frozen_by_name(name, parameters))
    assert found is not None
    return found if count is None else found.copies(count)


def _of_family(family: Any, table: dict[str, Any], scope: Scope) -> Distribution:
    given = known_keys(table, [*arguments_of(family), "truncate"])
    for key, part in given.items() if family is Mixture else ():
        if isinstance(part, Mapping):
            with at(key):
                given[key] = distribution(part, scope)
    given |= {key: scope.value(value) for key, value in given.items() if key not in _TEXTS}
    if path := _file(given, scope.folder):
        given["file"] = path
    has_formula = any(isinstance(value, str) for key, value in given.items() if key not in _TEXTS)
    if has_formula and family is not Mixture:
        return Conditional(family, **given)
    return call(family, given)


def distribution(table: Mapping[str, Any], scope: Scope) -> Distribution:
    ours = {k.lower(): v for k, v in table.items() if k.lower() in ("dist", "truncate")}
    rest = {key: value for key, value in table.items() if key.lower() not in ours}
    if "dist" not in ours:
        raise InputError('name the distribution, as in { dist = "normal", mean = 1, std = 0.1 }.')
    spelled = OTHER_NAMES.get(str(ours["dist"]).lower().replace("_", "-"), ours["dist"])
    name = choose("distribution", spelled, [*FAMILIES, "scipy"], spelling_hint)
    whole = _of_scipy(rest, scope) if name == "scipy" else _of_family(FAMILIES[name], rest, scope)
    if "truncate" not in ours:
        return whole
    with at("truncate"):
        if not isinstance(ours["truncate"], Mapping):
            raise InputError("give a table, as in truncate = { low = 0 }.")
        bounds = known_keys(ours["truncate"], ("low", "high"))
        return Truncated(whole, **{key: scope.number(value) for key, value in bounds.items()})


def inputs(
    table: Mapping[str, Any], design: Mapping[str, Any], folder: Path = Path()
) -> dict[str, Any]:
    out, scope = dict[str, Any](), Scope(design, table.keys(), folder)
    for name, given in table.items():
        with at(f"variables.{name}"):
            if isinstance(given, Mapping):
                out[name] = distribution(given, scope)
            else:
                out[name] = numbers("it", scope.number(given), infinite=True)
                if is_integer(given):  # a solver's deck distinguishes 12 from 12.0
                    out[name] = np.array(given)[()]
    return out
