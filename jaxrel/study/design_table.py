"""Convert the [design] table to the arguments of `optimize_design`."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from jaxrel.core.checks import require
from jaxrel.core.errors import InputError, at, choose, suggestion
from jaxrel.core.formula import Formula
from jaxrel.engine.design.constraints import Constraint

_OPTIMIZERS = ("sqp", "adam", "adabelief", "lbfgs", "rmsprop", "sgd")


def of_design(text: str, names: Any) -> Callable[..., Any]:
    formula = Formula(text)
    for name in formula.names:
        if name not in names:
            raise InputError(f"'{name}' is not a design variable. {suggestion(name, names)}")
    return lambda **design: formula(design)


def _constraint(text: str, names: Any) -> Constraint:
    sides = re.split(r"([<>=])=?", text)
    require(len(sides) == 3, 'write a constraint with one <=, >= or ==, as in "h <= 3*b".')
    left, sign, right = sides
    return Constraint(text, of_design(left, names), f"{sign}=", of_design(right, names))


def arguments(
    minimize: str,
    variables: dict[str, Any],
    beta: float | Mapping[str, float] | None = None,
    pf: float | Mapping[str, float] | None = None,
    constraint: str | None = None,
    constraints: list[str] | None = None,
    optimizer: str = "sqp",
    learning_rate: float = 0.05,
) -> dict[str, Any]:
    with at("minimize"):
        objective = of_design(minimize, variables)
    with at("constraints"):
        limits = [_constraint(text, variables) for text in constraints or []]
    name, stepper = choose("optimizer", optimizer, _OPTIMIZERS), None
    if name != "sqp":
        import optax

        stepper = optax.lbfgs() if name == "lbfgs" else getattr(optax, name)(learning_rate)
    return dict(
        objective=objective,
        variables=variables,
        beta=beta,
        pf=pf,
        constraint=constraint,
        constraints=limits,
        optimizer=stepper,
    )
