"""Compile the hot kernels for a named GPU, with no card, and print what XLA made of each.

Its arguments are the cards with commas between them, the precision, and any names of kernels.

It needs JAX's CUDA plugin and NVIDIA's compiler on the path, as test_cuda.py arranges.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from itertools import product
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["JAX_NUM_CPU_DEVICES"] = "2"
os.environ["LLVM_DISABLE_SYMBOLIZATION"] = "1"  # its stack traces are slow, and nobody reads them

import jax
import numpy as np
import pytest
from jax.experimental import topologies
from jax.extend.core import jaxpr_as_fun
from scipy import stats

import devices_under_test
import jaxrel as jr
from jaxrel.engine.analysis import start
from jaxrel.engine.evaluators import fused
from jaxrel.engine.evaluators.choice import evaluator_for
from jaxrel.engine.samplers import Plain, Weighted
from jaxrel.part import known
from jaxrel.part.life.estimates import Setting, estimated
from jaxrel.runtime import compiler, devices
from jaxrel.runtime.compiler import on_each
from jaxrel.runtime.precision import whole_products
from jaxrel_kernels.mechanics import spectrum
from jaxrel_kernels.reliability import chains, nearest_point
from jaxrel_kernels.reliability.branches import Branches
from jaxrel_kernels.reliability.mixture import Density

A100 = """platform_name: "CUDA" device_description_str: "NVIDIA A100"
gpu_device_info { cuda_compute_capability { major: 8 minor: 0 }
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 l2_cache_size: 41943040 memory_bandwidth: 2039000000000
  device_memory_size: 79050250240 }"""
RTX_4090 = """platform_name: "CUDA" device_description_str: "NVIDIA GeForce RTX 4090"
gpu_device_info { cuda_compute_capability { major: 8 minor: 9 }
  core_count: 128 fpus_per_core: 128 clock_rate_ghz: 2.52
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 1536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 101376
  shared_memory_per_core: 102400 l2_cache_size: 75497472 memory_bandwidth: 1008000000000
  device_memory_size: 25393692672 }"""
H100 = """platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"
gpu_device_info { cuda_compute_capability { major: 9 minor: 0 }
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 l2_cache_size: 52428800 memory_bandwidth: 3352320000000
  device_memory_size: 85520809984 }"""
CARDS = {"A100": (A100, "sm_80"), "RTX 4090": (RTX_4090, "sm_89"), "H100": (H100, "sm_90a")}
MEMORY = 2**33  # plan for a small card
IN_FLOAT64 = "defects", "blow-hole"  # whatever the precision
LONG = 140  # operations. The sums take fewer, so a longer kernel holds a part of the model
CRACK = {
    "m": jr.Normal(2.8, 0.14),
    "a0": jr.LogNormal(mean=300e-6, std=45e-6),
    "C": jr.LogNormal(mean=2.2e-11, std=0.22e-11),
    "stress_range": jr.Weibull(mean=620, std=62),
    "af": 2e-3,
    "cycles": 1500,
}


def formula(m, a0, C, stress_range, af, cycles):
    e = 1 - m / 2
    return (af**e - a0**e) / (e * C * (stress_range * np.pi**0.5) ** m) - cycles


def on_gpu(function, inputs, precision):
    analysis = start(jr.Problem(function, inputs), device="gpu")
    return evaluator_for(analysis.subject, precision)[0], analysis.key(0)


def counting(function, inputs, precision, sampler=None):
    model, key = on_gpu(function, inputs, precision)
    arguments = model.limit, sampler or Plain(), key, 1.0, (np.uint64(0), np.uint64(0))
    chunk = model.chunk_on(model.runner, sampler)
    return fused.count_kernel, arguments, {"chunk": chunk, "on_gpu": True}, chunk


def walking(precision):
    model, key = on_gpu(formula, CRACK, precision)
    level = chains.Level.first(np.zeros((40960, 4)), np.zeros((40960, 1)))
    move = chains.Move(key, np.uint64(0), np.float64(0.5), np.arange(4096))
    arguments = model.limit, Branches(np.ones(1), (0,), False), level, move
    return fused.level_kernel, arguments, {"chunk": 4096}, 40960


def searching(precision):
    model, _ = on_gpu(formula, CRACK, precision)
    begun = nearest_point.started(np.ones((1024, 4)), np.zeros(1024, int), np.ones(1024), 1e-6)
    return fused.search_kernel, (model.limit, begun), {"chunk": 1024}, 1024


def small_runs(count):
    def pf(mean):
        inputs = {"R": jr.Normal(mean, 1), "S": jr.Normal(5, 1)}
        return jr.monte_carlo(jr.Problem(lambda R, S: R - S, inputs), samples=4096).pf

    return jax.vmap(pf), (np.linspace(6, 8, count),), {}, count * 4096


def planes(precision, **duty):
    field = jr.StressField.from_points(1.0, np.random.default_rng(0).normal(0, 40, (9, 6)))
    model = jr.StrainLife(field, material="a216-wcb", **duty)
    with jax.enable_x64():
        sites = model.points(known.direct_context([], {}))
        setting = Setting(model.law, sites.loading.directions, model.completed({}))
    tensors, kind = np.zeros((2**14, *sites.tensors.shape[1:]), precision), np.dtype(precision)
    setting = jax.tree.map(lambda leaf: np.asarray(leaf, kind), setting)
    return estimated, (setting, tensors, tensors[:, 0, 0]), {"kinds": (1.0,)}, 2**14


def kernels(precision):
    rng = np.random.default_rng(0)
    field = jr.StressField.from_points(1.0, rng.normal(0, 40, (2000, 6)))
    plate = dict(width=20, height=20, hole_diameter=5, d=0.95, x=3.65, y=0, stress=175, KIc=1100)
    rows, history = 2**18, rng.normal(100, 100, 10_000)
    under_history = {name: CRACK[name] for name in CRACK.keys() - {"stress_range"}}
    at_hole = dict(c0=3e-4, thickness=5e-3, hole_diameter=8e-3, width=0.1, yield_strength=900)
    detection = {
        "pod": jr.LogNormal(mean=1e-3, cov=0.5),
        "pod_ceiling": 0.9,
        "misses": "persistent",
    }
    part = jr.read_stress(Path(jr.__file__).with_name("examples") / "ct-to-life/link.frd")
    cuts = {"symmetry": 8, "except_planes": {"x": 0, "y": 0, "z": 0}}
    pores = {"largest": jr.Gumbel(location=80, scale=20), "volume": 100}
    matrix = rng.normal(size=(300, 40))
    return {
        "matrix product": lambda: counting(
            lambda x: 30 - (matrix @ x).max(), {"x": jr.Normal(0, 1, count=40)}, precision
        ),
        "small runs under vmap": lambda: small_runs(2048),
        "monte carlo": lambda: counting(formula, CRACK, precision),
        "importance sampling": lambda: counting(
            formula, CRACK, precision, Weighted(Density.about(np.ones((2, 4)), np.ones(2)))
        ),
        "life histogram": lambda: counting(jr.CrackGrowth(), CRACK, precision),
        "subset": lambda: walking(precision),
        "form": lambda: searching(precision),
        "crack growth": lambda: counting(
            jr.CrackGrowth("klesnil-lukas", "center-crack"),
            CRACK | {"dKth": 5, "width": 0.02},
            precision,
        ),
        "centre crack": lambda: counting(
            jr.CrackGrowth(geometry="center-crack"), CRACK | {"width": 0.02}, precision
        ),
        "load history": lambda: counting(
            jr.CrackGrowth("nasgro", history=history, compression="ignored"),
            under_history | {"dKth": 5, "Cth": 2, "p": 0.5, "q": 0.5, "Kc": 60},
            precision,
        ),
        "sharp threshold": lambda: counting(
            jr.CrackGrowth(history=history, threshold={"R": [0, 0.7], "dKth": [6, 3]}),
            under_history | {"R": 0.1},
            precision,
        ),
        "inspected corner crack": lambda: counting(
            jr.CrackGrowth(geometry="hole-one-corner-crack", inspections=[500], **detection),
            CRACK | at_hole,
            precision,
        ),
        "strain-life of a history": lambda: planes(precision, history=history),
        "weakest link": lambda: counting(
            jr.WeakestLink(field, material="sg-iron"),
            {"load": jr.Normal(1, 0.1), "R": -1, "cycles": 1e6},
            precision,
        ),
        "defects": lambda: counting(
            jr.Defects(
                part,
                population=pores,
                law="nasgro",
                inspections=[1e4],
                pod=jr.Normal(900, 99),
                **cuts,
            ),
            dict(load=jr.Normal(200, 9), R=-1, cycles=1e5, dKth=5, fatigue_range=500, Kc=60)
            | dict(C=1e-11, m=3, p=0.5, q=0.5, Rm=3900),
            precision,
        ),
        "stress spectrum": lambda: (
            spectrum.binned,
            (np.ones(2), np.ones((rows, 2)), np.ones(rows)),
            {},
            rows,
        ),
        "critical plane": lambda: planes(precision, steps=[{"factor": f} for f in (1, 0.2, -1)]),
        "blow-hole": lambda: counting(
            jr.BlowHole(), plate | {"a": jr.Uniform(mean=0.55, std=0.01)}, precision
        ),
    }


def on_meshes():
    examples = Path(jr.__file__).with_name("examples")
    rod = jr.Problem(lambda R, S: R - S, {"R": jr.Weibull(mean=9, std=1), "S": jr.Normal(5, 1)})
    jr.sobol_indices(rod, samples=4096)
    jr.monte_carlo(rod, samples=4096, sampler="sobol")
    jr.adaptive_surrogate(rod)
    jr.run_study(examples / "ct-to-life/ct-to-life.toml")
    jr.run_study(examples / "suspension-arm/suspension-arm.toml")


def on_hard_shapes():
    """A corner and a sphere have their own sampling densities. Each answer is checked too."""

    def corner(mean):
        inputs = {"x": jr.Normal(mean, 1, count=3)}
        return jr.Problem(lambda x: 2 - x, inputs, system="parallel")

    sphere = jr.Problem(lambda x: 45 - (x**2).sum(), {"x": jr.Normal(0, 1, count=8)})
    for problem, exact in ((corner(0.0), stats.norm.sf(2) ** 3), (sphere, stats.chi2.sf(45, 8))):
        result = jr.importance_sampling(problem, check=False)
        assert abs(result.pf / exact - 1) < 4 * result.cov
    inputs = {
        "a": jr.Poisson(mean=4),
        "b": jr.Student(df=5),
        "c": jr.Conditional(jr.Normal, mean="b", std=1),
    }
    jr.monte_carlo(jr.Problem(lambda a, b, c: 9 - a - b - c, inputs), samples=4096)
    return {"a corner under jit": lambda: (lambda mean: jr.form(corner(mean)).beta, (0.0,), {}, 1)}


def in_analyses():
    """Every kernel that some whole analyses run, with a GPU's sizes, by its function's name."""
    found, usual = {}, compiler.kernel_for

    def recorded(function, arguments, static, places):
        name = f"{function.__module__.removeprefix('jaxrel.')}.{function.__name__}"
        if function is fused.count_kernel:
            name += f" for {jax.tree.structure(arguments[1])}"
        if places == devices.gpus():
            found.setdefault(name, lambda: (function, tuple(arguments), dict(static), 1))
        return usual(function, arguments, static, places)

    compiler.kernel_for = recorded
    found |= on_hard_shapes()
    on_meshes()
    compiler.kernel_for = usual
    return found


def registers(ptx, card):
    """The most registers and spilled bytes of any kernel, from NVIDIA's assembler."""
    assembler = Path(find_spec("nvidia.cuda_nvcc").submodule_search_locations[0], "bin/ptxas")
    command = [assembler, "-v", f"-arch={CARDS[card][1]}", "-o", ptx.with_suffix(".cubin"), ptx]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    found = (
        re.findall(pattern, said)
        for pattern in (r"Used (\d+) registers", r"(\d+) bytes spill stores")
    )
    return [max(map(int, numbers), default=0) for numbers in found]


def traced(kernel, arguments, static):
    """The kernel as a function of leaves, traced once for all cards, and those leaves."""
    leaves, tree = jax.tree.flatten(arguments)
    leaves = [compiler.as_argument(leaf) for leaf in leaves]

    def flat(*values):
        return kernel(*jax.tree.unflatten(tree, values), **static)

    with whole_products():
        return jaxpr_as_fun(jax.make_jaxpr(flat)(*leaves)), leaves


def compiled(card, folder, flat, leaves, cards=1):
    """XLA leaves its PTX in the folder."""
    gpus = topologies.get_topology_desc(
        card, platform="cuda", target_config=CARDS[card][0], topology=f"1x1x{cards}"
    ).devices
    everywhere = jax.NamedSharding(jax.sharding.Mesh(gpus, ("device",)), jax.P())
    if cards > 1:
        leaves = [*leaves[:-2], *(np.stack([leaf] * cards) for leaf in leaves[-2:])]
    shapes = [
        jax.ShapeDtypeStruct(np.shape(x), jax.dtypes.result_type(x), sharding=everywhere)
        for x in leaves
    ]
    whole = on_each(flat, gpus, len(leaves), 2) if cards > 1 else flat
    lowered = jax.jit(lambda *values: whole(*values)).lower(*shapes)
    dumping = {"xla_dump_to": folder, "xla_dump_emitter_re": "llvm|ptx"}
    return lowered.compile(compiler.GPU_OPTIONS | dumping)


def build(card, flat, leaves, samples, cards=1):
    with tempfile.TemporaryDirectory() as folder:
        built = compiled(card, folder, flat, leaves, cards)
        paths = [path for path in Path(folder).glob("*.ptx") if path.stat().st_size > 4096]
        ptx = "".join(path.read_text() for path in Path(folder).glob("*.ptx"))
        counts = [registers(path, card) for path in paths] or [(0, 0)]
    text = built.as_text()
    computations = re.split(r"\n(?=%|ENTRY)", text)
    fusions = [part for part in computations if part.startswith("%fused")]
    return {
        "samples": samples,
        "scratch": built.memory_analysis().temp_size_in_bytes,
        "host": bool(re.search(r"callback|infeed|outfeed|is_host_transfer|S\(5\)", text)),
        "tf32": len(re.findall(r"(?m)^(?!.*(?i:highest)).*= \(?f32\[.*(?: dot\(|cublas)", text)),
        "products": len(re.findall(r" dot\(|cublas", text)),
        # XLA keeps a scatter of floats only if no two of them meet, or else runs them one by one.
        "serial scatters": len(re.findall(r' while\(.*op_name="[^"]*scatter', text)),
        "float atomics": len(re.findall(r"(?:atom|red)\.[\w.]*add\.f\d\d", ptx)),
        "generators": sum(str(0xD2511F53) in part for part in computations),
        "long": sum(f"[{samples | 1}]" in part and part.count("\n") > LONG for part in fusions),
        "registers": max(count for count, _ in counts),
        "spills": max(spilled for _, spilled in counts),
    }


def plan_for_a_gpu():
    patch = pytest.MonkeyPatch()
    devices_under_test.provide(patch, card=True)
    devices_under_test.prefer_the_gpu(patch)
    patch.setattr(devices, "memory", lambda _: MEMORY)


def main(kinds, precision, *names):
    plan_for_a_gpu()
    with jax.enable_x64(True):
        made = in_analyses() if names == ("analyses",) else kernels(precision)
        for name in IN_FLOAT64 if precision == "float32" else ():
            del made[name]
        for name in made if names in ((), ("analyses",)) else names:
            *kernel, samples = made[name]()
            flat, leaves = traced(*kernel)
            counts = {name: 1} | ({"four cards": 4} if name == "monte carlo" else {})
            for card, (title, cards) in product(kinds.split(","), counts.items()):
                found = build(card, flat, leaves, samples, cards)
                print(json.dumps({"card": card, "name": title, **found}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
