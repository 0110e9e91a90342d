"""A fit's variables, written once as a study's tables. That gives its lines and its inputs."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxrel.fitting.likelihood import Fitted, Free
from jaxrel.probability.conditional import Conditional
from jaxrel.probability.names import FAMILIES

Variables = dict[str, Any]
STANDARD = {"dist": "normal", "mean": 0, "std": 1}


def toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value) if isinstance(value, str) else f"{value:.8g}"


def lines(variables: Mapping[str, Any]) -> str:
    return "\n".join(f"{name} = {toml(value)}" for name, value in variables.items())


def built(value: Any) -> Any:
    """The value, with a distribution in place of each table that describes one."""
    if not isinstance(value, Mapping):
        return value
    own = {key: built(item) for key, item in value.items() if key != "dist"}
    if "dist" not in value:
        return own
    has_formula = value["dist"] != "mixture" and any(isinstance(v, str) for v in own.values())
    family = FAMILIES[value["dist"]]
    return Conditional(family, **own) if has_formula else family(**own)


def _sum(constant: float, slopes: Any, scores: Sequence[str]) -> str | float:
    pairs = zip(slopes, scores, strict=False)
    terms = "".join(
        f" + {k:.8g}*{score}" for k, score in pairs if abs(k) > 1e-9 * abs(slopes).max()
    )
    return f"{constant:.10g}{terms}".replace("+ -", "- ") if terms else float(f"{constant:.10g}")


def _formula(free: Free, t: float, slopes: np.ndarray, scores: Sequence[str]) -> str | float:
    if free.link == "linear":
        return _sum(free.at(t), free.size * slopes, scores)
    if free.link == "log":
        power = str(_sum(0, slopes, scores)).removeprefix("0 ").strip("+ ")
        rest = f"{free.at(t) - free.offset:.8g}*exp({power})"
    else:
        rest = f"{free.size:.8g}/(1 + exp({_sum(-t, -slopes, scores)}))"
    return f"{free.offset:.8g} + {rest}".replace("+ -", "- ") if free.offset else rest


def of_fit(
    fitted: Fitted, name: str, uncertainty: bool, inputs: Sequence[str] = ()
) -> tuple[Variables, dict[str, Any]]:
    """Return the variables that a fit needs, and its other parameters as numbers or formulas.

    The parameters in `inputs` are variables themselves. With `uncertainty` they are random, and the
    other parameters depend on them and on standard normal variables `name_fit1` and so on.
    """
    values, free = fitted.parameters, fitted.likelihood.free
    if not uncertainty:
        return {key: values.pop(key) for key in inputs}, values
    keys = [*inputs, *(key for key in free if key not in inputs)]
    order = [list(free).index(key) for key in keys]
    root = np.linalg.cholesky(fitted.covariance[np.ix_(order, order)])
    variables, formulas, scores = Variables(), {}, list[str]()
    for k, (key, t, slopes) in enumerate(zip(keys, fitted.centre[order], root, strict=True)):
        own = free[key]
        if key not in inputs:
            scores.append(f"{name}_fit{k + 1 - len(inputs)}")
            variables[scores[-1]], formulas[key] = STANDARD, _formula(own, t, slopes, scores)
        elif own.link == "linear":
            mean, std = _formula(own, t, slopes, scores), own.size * slopes[k]
            variables[key] = {"dist": "normal", "mean": mean, "std": std}
            scores.append(f"({key} - ({mean}))/{std:.8g}")
        else:
            mu, shift = _sum(math.log(own.size) + t, slopes, scores), own.offset
            variables[key] = {"dist": "lognormal", "mu": mu, "sigma": slopes[k]}
            variables[key] |= {"location": shift} if shift else {}
            scores.append(f"(ln({key} + {-shift + 0:g}) - ({mu}))/{slopes[k]:.8g}")
    return variables, {key: formulas[key] for key in free if key in formulas}
