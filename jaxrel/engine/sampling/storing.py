"""Converts a run to and from plain arrays, for a checkpoint or for another process.

The layout is that of checkpoints. Only this module knows what each position in the arrays means.
"""

import itertools
from dataclasses import replace

import jax
import numpy as np

from jaxrel.core.figures import Estimate
from jaxrel.engine.evaluators.flags import Flags
from jaxrel.engine.evaluators.outcomes import OutcomeNames
from jaxrel.engine.samplers import Sampler, Weighted
from jaxrel.engine.sampling.totals import Progress, Run, Totals
from jaxrel.runtime.checkpoint import alike
from jaxrel.runtime.hosts import NamedArrays
from jaxrel_kernels.reliability.mixture import Density
from jaxrel_kernels.reliability.sums import LifeSums, Sums

_SUM, _SAMPLER = "sum ", "sampler "
_PLAIN_MIXTURE = 4  # the number of arrays in a mixture with no shaped components


def encoded(sums: Sums) -> NamedArrays:
    plain = {"counts": sums.counts, "weights": sums.weights, "squares": sums.squares}
    arrays = {name: np.asarray(array) for name, array in plain.items() if array is not None}
    if life := sums.life:
        moments = life.excess, life.excess_squared, life.log, life.log_squared
        arrays["moments"] = np.array(moments)
        arrays["largest"] = np.array([-life.shortest, life.longest])
        arrays["histogram"] = np.hstack([life.zero, life.histogram, life.infinite])
    return arrays


def decoded(arrays: NamedArrays) -> Sums:
    life = None
    if "histogram" in arrays:
        (minus_shortest, longest), counts = arrays["largest"], arrays["histogram"]
        excess, excess_squared, log, log_squared = arrays["moments"]
        life = LifeSums(
            excess=excess,
            excess_squared=excess_squared,
            log=log,
            log_squared=log_squared,
            shortest=-minus_shortest,
            longest=longest,
            histogram=counts[1:-1],
            zero=counts[0],
            infinite=counts[-1],
        )
    return Sums(arrays["counts"], arrays.get("weights"), arrays.get("squares"), life)


def _described(sampler: Sampler) -> NamedArrays:
    return {f"{_SAMPLER}{k}": leaf for k, leaf in enumerate(jax.tree.leaves(sampler))}


def _group(saved: NamedArrays, prefix: str) -> NamedArrays:
    return {key: value for key, value in saved.items() if key.startswith(prefix)}


def has_sampler(saved: NamedArrays, sampler: Sampler) -> bool:
    return alike(_group(saved, _SAMPLER), _described(sampler))


def mixture_in(saved: NamedArrays, like: Weighted) -> Weighted:
    """Return the mixture that was saved.

    If it has shaped components of other kinds than `like` has, return `like` instead.
    """
    leaves = [saved[f"{_SAMPLER}{k}"] for k in range(len(_group(saved, _SAMPLER)))]
    own, tree = jax.tree.flatten(like)
    if list(map(np.ndim, leaves)) == list(map(np.ndim, own)):
        return jax.tree.unflatten(tree, leaves)
    if len(leaves) > _PLAIN_MIXTURE:
        return like
    centres, spreads, shares, log_scale = leaves
    return Weighted(Density(centres, spreads, shares, float(log_scale)))


def to_arrays(run: Run, sampler: Sampler) -> NamedArrays:
    totals = run.totals
    assert totals.sums is not None
    sums = encoded(totals.sums)
    sums["replicates"] = np.array([totals.batches, totals.batch_squares])
    return {
        "samples": np.array(totals.samples, np.int64),
        "history": np.array([(n, e.pf, e.beta, e.cov, *e.ci95) for n, e in run.history]),
        **{_SUM + name: array for name, array in sums.items()},
        **_described(sampler),
    }


def _with_own_cautions(flags: np.ndarray, names: OutcomeNames) -> np.ndarray:
    """Start the count of cautions again, if the release that saved the flags had other ones."""
    blank = Flags.named(names, itertools.repeat(0))
    if len(flags) == len(blank.listed()):
        return flags
    after = len(blank.with_system)
    before = len(blank.listed()) - len(blank.cautions) - after
    return np.r_[
        flags[:before], np.zeros(len(blank.cautions), flags.dtype), flags[len(flags) - after :]
    ]


def from_arrays(saved: NamedArrays, empty: Totals) -> Run:
    sums = {key.removeprefix(_SUM): value for key, value in _group(saved, _SUM).items()}
    for name in sums.keys() & {"counts", "weights", "squares"}:
        sums[name] = _with_own_cautions(sums[name], empty.names)
    batches, batch_squares = sums.get("replicates", (0, 0))
    totals = replace(
        empty,
        samples=int(saved["samples"]),
        sums=decoded(sums),
        batches=int(batches),
        batch_squares=float(batch_squares),
    )
    history = [
        Progress(int(samples), Estimate(pf=pf, beta=beta, cov=cov, ci95=(low, high)))
        for samples, pf, beta, cov, low, high in saved["history"].tolist()
    ]
    return Run(totals, history)
