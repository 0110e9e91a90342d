"""The reliability problems of ../shared, as jaxrel, NumPy and OpenTURNS each take them."""

import functools
import json
import re

import numpy as np
import openturns as ot

import jaxrel as jr
from common import SHARED
from jaxrel.probability.joint import Joint
from jaxrel.runtime.precision import float64
from jaxrel.study.variables import inputs

ot.Log.Show(ot.Log.NONE)


def cases(name):
    found = json.loads((SHARED / f"data/reliability/{name}.json").read_text())
    return {case["name"]: case for case in found}


def problem(case):
    return jr.Problem(
        jr.Expression(case["g"]), inputs(case["variables"], {}), case.get("correlation")
    )


def numpy_margin(case):
    """g of arrays whose last axis is the samples."""
    names = {name: getattr(np, name) for name in "sqrt exp log sin cos abs where".split()}
    names["min"] = lambda *values: functools.reduce(np.minimum, values)
    names["max"] = lambda *values: functools.reduce(np.maximum, values)
    names["sum"] = lambda values: values.sum(axis=0)
    code = compile(case["g"], "g", "eval")
    return lambda values: eval(code, names, values)


def numpy_draw(law, rng, count):
    size = (law.count, count) if law.count else count
    if isinstance(law, jr.Normal):
        return rng.normal(law.mean, law.std, size)
    if isinstance(law, jr.Exponential):
        return rng.exponential(1 / law.parameters["rate"], size)
    if isinstance(law, jr.Uniform):
        return rng.uniform(law.parameters["low"], law.parameters["high"], size)
    if isinstance(law, jr.Gumbel):
        scale = law.std * 6**0.5 / np.pi
        return rng.gumbel(law.mean - np.euler_gamma * scale, scale, size)
    variance = np.log1p((law.std / law.mean) ** 2)
    return rng.lognormal(np.log(law.mean) - variance / 2, variance**0.5, size)


def openturns_law(law):
    p = law.parameters
    return {
        jr.Normal: lambda: ot.Normal(law.mean, law.std),
        jr.LogNormal: lambda: ot.LogNormalMuSigma(law.mean, law.std).getDistribution(),
        jr.Gumbel: lambda: ot.GumbelMuSigma(law.mean, law.std).getDistribution(),
        jr.Uniform: lambda: ot.Uniform(p["low"], p["high"]),
        jr.Exponential: lambda: ot.Exponential(p["rate"]),
    }[type(law)]()


def openturns_event(case):
    """The failure event and the mean. OpenTURNS is handed jaxrel's Nataf correlation."""
    ours = problem(case)
    with float64():
        joint = Joint.of(ours.inputs, ours.correlation)
    laws = [
        openturns_law(law) for law in joint.distributions.values() for _ in range(law.count or 1)
    ]
    law = ot.JointDistribution(laws)
    if joint.correlated:
        matrix, at = (
            np.eye(len(laws)),
            [list(joint.distributions).index(n) for n in joint.correlated],
        )
        matrix[np.ix_(at, at)] = joint.factor @ joint.factor.T
        np.fill_diagonal(matrix, 1)
        law = ot.JointDistribution(laws, ot.NormalCopula(ot.CorrelationMatrix(matrix)))
    if re.search(r"where|sum", case["g"]):
        margin = numpy_margin(case)

        def g(x):
            return margin(dict(zip(joint.distributions, joint.split(np.array(x).T), strict=True)))[
                :, None
            ]

        function = ot.PythonFunction(len(laws), 1, func_sample=g)
    else:
        function = ot.SymbolicFunction(list(joint.distributions), [case["g"].replace("**", "^")])
    output = ot.CompositeRandomVector(function, ot.RandomVector(law))
    return ot.ThresholdEvent(output, ot.LessOrEqual(), 0), law.getMean()


def openturns_form(event, start, solver=ot.Cobyla):
    search = solver()
    search.setStartingPoint(start)
    form = ot.FORM(search, event)
    form.run()
    return form.getResult()
