"""The programs that gpu.py times: each prints a line for each rate.

The arguments are the job, the path of limit.cu, and the time by which the job must end.
"""

import json
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

import jaxrel as jr
from jaxrel.runtime import devices
from throughput import INPUTS, life, margin

EXAMPLES = Path(jr.__file__).with_name("examples")
BOTH = "float64", "float32"
SECONDS, GROWTH = 2, (1.3, 8)
CPU_FEWER = 64  # a CPU starts with this many times fewer samples
SIGMAS = [math.sqrt(math.log1p((x.std / x.mean) ** 2)) for x in list(INPUTS.values())[1:]]
MUS = [math.log(x.mean) - s**2 / 2 for x, s in zip(list(INPUTS.values())[1:], SIGMAS, strict=True)]


def fastest():
    return "gpu" if devices.gpus() else "cpu"


def exact_pf():
    """For a given m and a0, the life is lognormal. That leaves two dimensions for quadrature."""
    u, weights = np.polynomial.hermite_e.hermegauss(60)
    m, a0 = 2.8 + 0.14 * u[:, None] + 1e-9, np.exp(MUS[0] + SIGMAS[0] * u)
    median = life(m, a0, *np.exp(MUS[1:]))
    chances = ndtr(np.log(1500 / np.maximum(median, 1e-300)) / np.hypot(SIGMAS[1], m * SIGMAS[2]))
    return float(weights @ chances @ weights / weights.sum() ** 2)


def errors(pf, samples):
    exact = exact_pf()
    return (pf - exact) / math.sqrt(exact * (1 - exact) / samples)


def rate_line(device, precision, rate, pf=None, samples=None):
    """With `samples`, pf is RANDOM2's and is checked. 1e-6 allows for float32's rounding."""
    if samples and not abs(errors(pf, samples)) < 5 and not abs(pf - exact_pf()) < 1e-6:
        return {"fault": f"pf in {precision} is {pf:.7f}, and not {exact_pf():.7f}"}
    return {"device": device, "precision": precision, "rate": rate, "pf": pf}


def timed(run, first):
    """Return the rate, pf and samples of a long run. `run` returns pf and its compile time."""

    def once(samples):
        started = time.perf_counter()
        pf, compiling = run(samples)
        return time.perf_counter() - started - compiling, pf

    run(first)
    short, samples, growth = once(first)[0], first, 4
    while True:
        samples = first * math.ceil(samples / first * growth)
        seconds, pf = once(samples)
        if seconds - short >= SECONDS:
            return (samples - first) / (seconds - short), pf, samples
        growth = np.clip(1.25 * SECONDS / max(seconds - short, 1e-3), *GROWTH)


def to_a_target(problem, samples, **settings):
    """Run RANDOM2 to the c.o.v. that so many samples give, as a run does by default."""
    return jr.monte_carlo(problem, cov=math.sqrt((1 / exact_pf() - 1) / samples), **settings)


def of_jaxrel(make, samples, method=jr.monte_carlo, precisions=("float64",), is_random2=False):
    def run(count, **settings):
        result = method(problem, samples=count, **settings)
        return result.pf, result.seconds.compile

    problem = make()
    places = [*((fastest(), precision) for precision in precisions), ("cpu", "float64")]
    for device, precision in dict.fromkeys(places):
        first = samples if device == "gpu" else samples // CPU_FEWER
        rate, pf, count = timed(partial(run, device=device, precision=precision), first)
        yield rate_line(device, precision, rate, pf, count if is_random2 else None)


def random2():
    return jr.Problem(margin, INPUTS)


def crack():
    inputs = {name.replace("ds", "stress_range"): x for name, x in INPUTS.items()}
    inputs |= {"af": 2e-3, "cycles": 1500, "width": 0.02, "dKth": 5}
    return jr.Problem(jr.CrackGrowth("klesnil-lukas", "center-crack"), inputs)


def link(model, load, inputs, **options):
    inputs = inputs | {"load": jr.Normal(load, 0.05 * load), "R": 0.1, "cycles": 2e6}
    return jr.Problem(model(EXAMPLES / "ct-to-life/link.frd", **options), inputs)


def weakest_link():
    return link(jr.WeakestLink, 24, {}, material="sg-iron")


def defects():
    pores = {"largest": jr.Gumbel(location=80, scale=20), "volume": 100}
    material = dict(dKth=2, fatigue_range=170, C=3e-11, m=4, Kc=20)
    return link(jr.Defects, 10, material, population=pores, law="paris")


def form_solves(count=100_000):
    def beta(cycles):
        problem = jr.Problem(lambda **x: life(**x) - cycles, INPUTS)
        return jr.form(problem, starts=1).beta

    def run(solves):
        for _ in range(solves // count):
            betas = np.asarray(solve(cycles))
        assert abs(betas[-1] / beta(cycles[-1]) - 1) < 1e-5
        assert (np.diff(betas) < 0).all()
        return None, 0

    cycles = np.linspace(200, 1500, count)
    for device in dict.fromkeys([fastest(), "cpu"]):
        with jax.enable_x64(), jax.default_device(devices.select(device)[0]):
            solve = jax.jit(jax.vmap(beta))
            yield rate_line(device, "float64", timed(run, count)[0])


def long_run():
    wanted, seconds = 10**12 if devices.gpus() else 10**9, float(sys.argv[3]) - time.time() - 5
    result = jr.monte_carlo(random2(), samples=wanted, device=fastest(), max_seconds=seconds)
    pf, samples = result.pf, result.samples
    yield {"pf": pf, "exact": exact_pf(), "samples": samples, "errors": errors(pf, samples)}


def limit_cu(samples=5e10):
    source = Path(sys.argv[2])
    if not source.exists():
        sys.exit("limit.cu is missing. Give its path with --limit")
    # The toolkit's own cuRAND header may be missing, and a wheel's serves as well.
    headers = [file for path in sys.path for file in Path(path).glob("nvidia/*/*/curand_kernel.h")]
    with tempfile.TemporaryDirectory() as folder:
        command = ["nvcc", "-O3", "-arch=native", source, "-o", f"{folder}/limit"]
        subprocess.run(command + [f"-Xcompiler=-idirafter,{h.parent}" for h in headers], check=True)
        done = subprocess.run([f"{folder}/limit", str(samples)], stdout=subprocess.PIPE, text=True)
    if done.returncode:
        sys.exit(done.returncode)
    for precision, pf, rate in map(str.split, done.stdout.splitlines()):
        yield rate_line("gpu", precision, float(rate), float(pf), samples)


def fails(exp, u0, u1, u2, u3):
    m = 2.8 + 0.14 * u0
    e, ln_a0 = 1 - m / 2, MUS[0] + SIGMAS[0] * u1
    ln_rate = MUS[1] + SIGMAS[1] * u2 + m * (MUS[2] + math.log(math.pi) / 2 + SIGMAS[2] * u3)
    return (exp(e * math.log(2e-3) - ln_rate) - exp(e * ln_a0 - ln_rate)) / e <= 1500


def of_peer(counter):
    """`counter(precision, chunk)` gives a function for the failures in so many chunks."""
    chunk = 2**24 if devices.gpus() else 2**16
    for precision in BOTH:
        count = counter(precision, chunk)
        found = timed(lambda n, count=count: (int(count(n // chunk)) / n, 0), 16 * chunk)
        yield rate_line(fastest(), precision, *found)


def with_cupy(precision, chunk):
    import cupy

    rng = cupy.random.default_rng(0)

    @cupy.fuse()
    def fused(u0, u1, u2, u3):
        return fails(cupy.exp, u0, u1, u2, u3)

    return lambda chunks: sum(
        fused(*rng.standard_normal((4, chunk), dtype=np.dtype(precision).type)).sum()
        for _ in range(chunks)
    )


def with_torch(precision, chunk):
    import torch

    where = {"dtype": getattr(torch, precision), "device": "cuda" if devices.gpus() else "cpu"}
    torch.manual_seed(0)

    @torch.compile
    def one():
        return fails(torch.exp, *(torch.randn(chunk, **where) for _ in range(4))).sum()

    return lambda chunks: sum(one() for _ in range(chunks))


def with_jax(precision, chunk):
    def add(k, total):
        u = jax.random.normal(jax.random.fold_in(jax.random.key(0), k), (4, chunk), precision)
        return total + fails(jnp.exp, *u).sum()

    jax.config.update("jax_enable_x64", True)
    return jax.jit(lambda chunks: jax.lax.fori_loop(0, chunks, add, 0))


class Job(NamedTuple):
    """A generator of lines, and about how many seconds it may take."""

    lines: Callable
    share: float


JOBS = {
    "RANDOM2": Job(partial(of_jaxrel, random2, 2**30, precisions=BOTH, is_random2=True), 50),
    "limit.cu": Job(limit_cu, 25),
    "plain JAX": Job(partial(of_peer, with_jax), 25),
    "CuPy": Job(partial(of_peer, with_cupy), 25),
    "Importance sampling": Job(partial(of_jaxrel, random2, 2**28, jr.importance_sampling), 35),
    "RANDOM2 to a target c.o.v.": Job(partial(of_jaxrel, random2, 2**28, to_a_target), 30),
    "Crack growth": Job(partial(of_jaxrel, crack, 2**26), 35),
    "Weakest link": Job(partial(of_jaxrel, weakest_link, 2**20), 45),
    "Defects": Job(partial(of_jaxrel, defects, 2**17), 60),
    "1e5 FORM solves under vmap": Job(form_solves, 45),
    "torch.compile": Job(partial(of_peer, with_torch), 45),
    "A long run of RANDOM2": Job(long_run, 70),
}

if __name__ == "__main__":
    devices.keep_the_cpu()
    for line in JOBS[sys.argv[1]].lines():
        print(json.dumps(line), flush=True)
