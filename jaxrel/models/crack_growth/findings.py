"""What a crack-growth result shows besides its life: size against cycles, and risk."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.core.exhibits import Axis, Chart, Exhibit, Series, Sheet
from jaxrel.core.model import Findings
from jaxrel.core.summary import number, percent
from jaxrel_kernels.compiling.program import Program
from jaxrel_kernels.compiling.retune import retuned
from jaxrel_kernels.random import generator

_CHUNK = 1024
_PATHS = 2048


class History(NamedTuple):
    """One sample: its life, the chance that inspections miss it, and its sizes on the way."""

    life: Any
    missed: Any
    cycles: Any
    sizes: Any


def _histories(fixed: Any, index: Any, *, program: Program, native: bool) -> History:
    def batch(fixed: Any, noise: Any) -> History:
        return jax.vmap(lambda one: program(fixed[1], fixed[0].place(one)), -1)(noise)

    key = generator.Key(jnp.uint64(0), jnp.uint64(7))
    noise = generator.draw(key, index, fixed[0].draws(normal=False), jnp.float64, native)
    return (batch if native else retuned(batch))(fixed, noise)


def _sample(
    function: Callable[..., History], joint: Any, runner: Any, most: int
) -> tuple[np.ndarray, np.ndarray, History]:
    """Lives and chances of a miss for as many samples as are cheap, and the first few paths."""
    with jax.enable_x64(True):
        program, consts, _ = Program.trace(function, joint.shapes(float))
    count = int(np.clip(1e10 / program.operations, _CHUNK, most)) // _CHUNK * _CHUNK
    ready = runner.call(type(joint).for_sampling, joint) if joint.needs_set_up else joint
    arguments = _histories, (ready, consts), np.arange(count, dtype=np.uint64)
    lives, paths = [], list[History]()
    for piece in runner.pieces(*arguments, size=_CHUNK, program=program, native=runner.native):
        lives.append([np.nan_to_num(piece.life, posinf=np.inf), np.nan_to_num(piece.missed, nan=1)])
        paths += [piece] * (len(paths) < _PATHS // _CHUNK)
    life, missed = np.hstack(lives)
    return life, missed, History(*map(np.concatenate, zip(*paths, strict=True)))


def _growth_chart(paths: History, random: bool) -> list[Exhibit]:
    grows = np.isfinite(paths.life) & (paths.life > 0)
    if not grows.any():
        return []
    cycles = np.linspace(0, np.quantile(paths.life[grows], 0.97), 200)
    top, layers, columns = np.quantile(paths.sizes[grows, -1], 0.9, axis=0), [], {"cycles": cycles}
    for tip, name in enumerate(("depth a", "half length c") if len(top) > 1 else ("size a",)):
        each = [
            np.interp(cycles / life, n / n[-1], sizes[:, tip], right=10 * top[tip])
            if moving
            else np.full(200, sizes[0, tip] if life > 0 else 10 * top[tip])
            for moving, life, n, sizes in zip(
                grows, paths.life, paths.cycles, paths.sizes, strict=True
            )
        ]
        low, middle, high = np.quantile(each, [0.05, 0.5, 0.95], axis=0, method="nearest")
        band = np.minimum(low, top[tip]), np.minimum(high, top[tip])
        middle = np.where(middle <= 1.001 * top[tip], middle, np.nan)
        layers += [Series(cycles, middle, f"{name}, 5% to 95%", "band", *band, tip)] * random
        layers.append(Series(cycles, middle, f"{name}{', median' * random}", colour=tip))
        columns |= {f"{name} 5%": band[0], name: middle, f"{name} 95%": band[1]}
    never = f"{percent(np.isinf(paths.life).mean())} of cracks arrest." * bool(
        np.isinf(paths.life).any()
    )
    axes = Axis("Cycles"), Axis("Crack size (in the unit of a0)", "log")
    return [
        Chart("crack_growth", "Crack growth", *axes, layers, never),
        Sheet("crack_growth", "Crack growth", columns),
    ]


def _risk_chart(
    life: np.ndarray, missed: np.ndarray, times: np.ndarray, sampled: Any
) -> list[Exhibit]:
    usable = life[np.isfinite(life) & (life > 0)]
    if not len(usable):
        return []
    first = sampled.quantile(sampled.share_zero + 10 / sampled.samples) if sampled else usable.min()
    cycles = np.geomspace(min(first, usable.min()) / 1.05, np.quantile(usable, 0.99) * 1.05, 300)
    order = np.argsort(life)
    failed = np.searchsorted(life[order], cycles, "right")
    columns = {"cycles": cycles, "pf": failed / len(life)}
    if len(times):
        columns["pf with inspections"] = np.append(0, np.cumsum(missed[order]))[failed] / len(life)
    elif sampled:
        columns["pf"] = sampled.cdf(cycles)
    layers = [Series(cycles, columns["pf"], "without inspections" * bool(len(times)))]
    if len(times):
        layers.append(Series(cycles, columns["pf with inspections"], "with inspections"))
        inside = times[(times >= cycles[0]) & (times <= cycles[-1])]
        layers.append(
            Series(
                inside,
                np.interp(inside, cycles, columns["pf with inspections"]),
                "inspections",
                "points",
            )
        )
    caption = f"From {sampled.samples if sampled and not len(times) else len(life):,} samples."
    axes = Axis("Cycles", "log"), Axis("Probability of failure", "log")
    return [
        Chart("risk", "Risk against cycles", *axes, layers, caption),
        Sheet("risk", "Risk against cycles", columns),
    ]


def explain(
    found: Findings,
    function: Callable[..., History],
    times: np.ndarray,
    means: dict[str, Any],
    joint: Any,
    result: Any,
    runner: Any,
) -> None:
    if result.at_mean["life"] == 0:
        found.warnings.append(
            "At the mean inputs the crack starts beyond its end. Check a0, af and Kc."
        )
    sample = functools.cache(
        lambda: _sample(function, joint, runner, 2**18 if len(times) else _PATHS)
    )
    if len(times):
        found.notes.append(
            "Inspections are independent, and a crack that is found does not fail. The life is "
            "without them."
        )
    if len(times) and "cycles" in joint.fixed:
        life = sample()[0]
        count = int((life <= means["cycles"]).sum())
        row = f"pf {number(count / len(life), 3)}, c.o.v. {percent(max(count, 1) ** -0.5)}"
        found.rows["Without inspections"] = (
            row if count >= 10 else "too rare to show here: remove them and run again"
        )
        found.details["pf_without_inspections"] = count / len(life) if count >= 10 else None

    def charts() -> list[Exhibit]:
        life, missed, paths = sample()
        random = bool(joint.laws)
        return _growth_chart(paths, random) + (
            _risk_chart(life, missed, times, result.life) if random else []
        )

    found.exhibits.append(charts)
