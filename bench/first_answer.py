"""The first answer.

Each row is a whole process with nothing cached, against a process that only imports JAX. The
formulas have three inputs and a pf near 1e-8, and are answered by `auto` to a c.o.v. of 2%, with
its check by subset simulation. OpenTURNS has no `auto`: it runs FORM from the mean and then
importance sampling to the same c.o.v., with no check. The lognormals are all correlated by 0.5.
"""

from functools import partial

from common import Row, peak_megabytes, python, seconds

ROD = """
import jaxrel as jr
R, F, d = jr.LogNormal(mean=300, std=24), jr.Gumbel(mean=53e3, std=4e3), jr.Normal(23, 0.3)
print(jr.estimate(jr.Problem(lambda R, F, d: R - 1.2732 * F / d**2, dict(R=R, F=F, d=d))).pf)
"""
ROD_BY_OPENTURNS = """
import openturns as ot
R, F = ot.LogNormalMuSigma(300, 24), ot.GumbelMuSigma(53e3, 4e3)
inputs = ot.JointDistribution([R.getDistribution(), F.getDistribution(), ot.Normal(23, 0.3)])
g = ot.SymbolicFunction(["R", "F", "d"], ["R - 1.2732 * F / d^2"])
event = ot.ThresholdEvent(ot.CompositeRandomVector(g, ot.RandomVector(inputs)), ot.Less(), 0)
search = ot.AbdoRackwitz()
search.setStartingPoint(inputs.getMean())
form = ot.FORM(search, event)
form.run()
sampling = ot.PostAnalyticalImportanceSampling(form.getResult())
sampling.setBlockSize(1000)
sampling.setMaximumCoefficientOfVariation(0.02)
sampling.run()
print(sampling.getResult().getProbabilityEstimate())
"""
SKEWED = """
import jax.numpy as jnp, jaxrel as jr
R, F, t = jr.Weibull(mean=300, std=12), jr.Gumbel(mean=90, std=8), jr.Uniform(low=0, high=1)
g = lambda R, F, t: R - F**1.01 * (1.2 + 0.1 * jnp.cos(t))
print(jr.estimate(jr.Problem(g, dict(R=R, F=F, t=t))).pf)
"""
CORRELATED = """
import math, sys, jax.numpy as jnp, jaxrel as jr
n = int(sys.argv[1])
std = 0.2 * math.sqrt(n + n * (n - 1) * math.log1p(0.5 * math.expm1(0.04)) / 0.04)
inputs = {f"x{i}": jr.LogNormal(mu=0.0, sigma=0.2) for i in range(n)}
pairs = {(f"x{i}", f"x{j}"): 0.5 for i in range(n) for j in range(i)}
g = lambda **x: 5 * std - sum(map(jnp.log, x.values()))
assert abs(jr.form(jr.Problem(g, inputs, pairs)).beta - 5) < 1e-6
"""
CHANGING = """
import jaxrel as jr
inputs = dict(R=jr.LogNormal(mean=300, std=30), F=jr.Normal(75e3, 5e3))
for k in range({}):
    area = 400 + k / 100
    problem = jr.Problem(lambda R, F: R - F / area, inputs)
    jr.form(problem), jr.monte_carlo(problem, samples=2e6)
"""


def measure():
    rod, theirs, skewed = (float(python(code)) for code in (ROD, ROD_BY_OPENTURNS, SKEWED))
    assert abs(rod / theirs - 1) < 0.1
    rows = [
        (f"A rod: lognormal, Gumbel and normal, pf {rod:.0e}", [ROD], 2.2),
        ("The same by OpenTURNS", [ROD_BY_OPENTURNS], None),
        (f"Weibull, Gumbel and uniform, with a power and a cosine, pf {skewed:.0e}", [SKEWED], 2.2),
        ("FORM on 40 correlated lognormals", [CORRELATED, 40], 4),
        ("FORM on 200 of them", [CORRELATED, 200], 40),
    ]
    jobs = (partial(python, *arguments) for _, arguments, _ in rows)
    bare, *times = seconds(partial(python, "import jax"), *jobs, rounds=5)
    for (what, _, most), time in zip(rows, times, strict=True):
        yield Row(what, f"{time:.2f} against {bare:.2f} s", time / bare, most=most)
    (few, _), (many, _) = (peak_megabytes(CHANGING.format(count)) for count in (20, 1000))
    what = "Peak memory, after 1,000 against 20 new numbers in a closure"
    yield Row(what, f"{many:.0f} against {few:.0f} MB", many / few, most=1.05)
