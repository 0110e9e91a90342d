"""The few planes that can decide the life, so that a sample need not search the part."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.core.model import Inputs, ModelContext
from jaxrel.core.outcome import Outcome
from jaxrel.loads.duty import rounded_gain
from jaxrel.loads.load_cycles import LoadCycles, stacked
from jaxrel.part.life.estimates import Setting
from jaxrel.part.life.law import Lives, Planes
from jaxrel.part.life.search import Found, Judge, Search
from jaxrel_kernels.compiling.selection import larger, largest, smaller, smallest

_POOL = 64  # sites by each measure, among which the worst for other inputs is sought
_SWING, _OFFSET = 0.04, 0.7  # steps in the gains from which the worst plane is sought again
_STEPS, _FURTHEST = 3, 10.0  # towards the design point, and its distance
_NEARLY, _EACH = 0.1, 2  # in ln(life); the most planes that are kept for one set of inputs


class Kept(NamedTuple):
    """Planes with their cycles, and the stresses and loads at which rupture may come first."""

    sites: Any
    planes: Planes
    cycles: LoadCycles
    peak_sites: Any
    peak_tensors: Any
    peak_loads: Any

    def with_tensors(self, tensors: Any) -> "Kept":
        planes = self.planes._replace(tensors=tensors[self.sites])
        return self._replace(planes=planes, peak_tensors=tensors[self.peak_sites])

    def lives(self, setting: Setting) -> tuple[Lives, Any]:
        """With the highest static stress."""
        law, table, x = setting
        static = setting.static_stresses(self.peak_tensors, self.peak_loads[:, None])
        return law.lives(table, x, self.planes, self.cycles), largest(static[:, 0])


def outcome_of(setting: Setting, lives: Lives, static: Any, has_modes: bool) -> Outcome:
    law, _, x = setting
    life = smallest(jnp.where(lives.spare > 0, jnp.inf, jnp.exp(lives.log_life.clip(max=80))))
    if (rupture := law.rupture(x, static)) is not None:
        life = jnp.where(rupture <= 0, 0.0, life)
    if "cycles" not in x:
        return Outcome(life=life)
    margin: Any = smallest(larger(lives.log_life - jnp.log(x["cycles"]), lives.spare))
    if rupture is not None:
        margin = {"fatigue": margin, "rupture": rupture} if has_modes else smaller(margin, rupture)
    return Outcome(margin, life=life)


def _pool(search: Search) -> np.ndarray:
    """The sites that are the worst now, and those that any one unit case stresses most."""
    tensors = search.judge.sites.tensors
    measures = [search.estimates, -search.scores, -search.static]
    measures += [*-np.einsum("ncs,ncs->cn", tensors, tensors)] if tensors.shape[1] > 1 else []
    most = min(_POOL, len(tensors))
    return np.unique([np.argpartition(values, most - 1)[:most] for values in measures])


def _direction(judge: Judge) -> tuple[float, ...]:
    """The gains for any size of the load, so roughly that the same plane is the worst."""
    swing, offset = judge.gains
    size = np.abs(swing).max() or 1.0
    steady = (rounded_gain(own / size, _OFFSET) for own in offset)
    if judge.schedule.is_one_pattern:
        steady = iter(np.sign(offset))
    return (*np.round(swing / size / _SWING), *steady)


def likely_failure(
    search: Search, context: ModelContext, completed: Callable[[Inputs], Inputs]
) -> Inputs:
    """Roughly the design point of the planes that are the worst at the means.

    With many inputs or a small pf, it lies far from any tail that is picked at random.
    """
    first, (found, cycles) = search.judge, search.worst

    def inputs(u: np.ndarray) -> Inputs:
        random = context.inputs_at(u[None])
        return completed({**context.means, **{name: own[0] for name, own in random.items()}})

    def margin(u: np.ndarray) -> float:
        judge = Judge(first.law, first.sites, x := inputs(u), first.runner)
        return judge.lives(found.planes, cycles).log_life.min() - np.log(x["cycles"])

    point = np.zeros(context.dimension)
    with np.errstate(all="ignore"):  # far out, an input may have no meaning
        for _ in range(_STEPS):
            here = margin(point)
            slopes = np.array([margin(point + step) for step in np.eye(len(point))]) - here
            ahead = slopes * (slopes @ point - here) / (slopes @ slopes)
            ahead *= _FURTHEST / max(float(np.linalg.norm(ahead)), _FURTHEST)
            if not (np.isfinite(ahead).all() and np.isfinite(margin(ahead))):
                break
            point = ahead
    return inputs(point)


def kept_for(search: Search, others: Sequence[Inputs], earlier: Kept | None = None) -> Kept:
    """The worst planes at the inputs of the search and at the `others`, and any `earlier` ones."""
    first, (found, cycles) = search.judge, search.worst
    finds, counted, judges = [found], [cycles], [first]
    peaks, pool = [first.peak(search.highest(8))], _pool(search) if others else None
    seen = {(site, _direction(first)) for site in found.sites}
    for x in others:
        assert pool is not None
        judges.append(judge := Judge(first.law, first.sites, x, first.runner))
        peaks.append(judge.peak(pool[np.argsort(-judge.scores(pool)[1])]))
        lives = judge.estimated(pool)[0].ranked.min(axis=1)
        top = np.argsort(lives, kind="stable")[: 1 if search.slack < _NEARLY else 2 * _EACH]
        top = pool[top[lives[top] < lives[top[0]] + search.slack]]
        if len(new := np.array([s for s in top if (s, _direction(judge)) not in seen], int)):
            seen |= {(site, _direction(judge)) for site in new}
            new = judge.exact(new, search.slack).sites[:1] if len(new) > 1 else new
            finds.append(judge.exact(new, search.slack, is_careful=True))
            counted.append(judge.merged(finds[-1].planes))
    if earlier:
        finds.insert(0, Found(earlier.sites, earlier.planes, 0.0 * earlier.sites))
        counted.insert(0, earlier.cycles)
        peaks += zip(earlier.peak_sites, earlier.peak_loads, earlier.peak_sites, strict=True)
    every = jax.tree.map(lambda *columns: np.concatenate(columns), *finds)
    cycles, chosen = stacked(counted), {*range(len(earlier.sites) if earlier else 0)}
    for judge in judges:
        lives = judge.lives(every.planes, cycles).ranked
        near = np.argsort(lives, kind="stable")[: _EACH if others else 1]
        chosen |= {*near[~(lives[near] > lives[near[0]] + _NEARLY)]}
    # Sizes that are powers of two let more analyses share a kernel.
    rows = np.resize(sorted(chosen), 1 << (len(chosen) - 1).bit_length())
    distinct = [*{(site, loads.tobytes()): (site, loads) for site, loads, _ in peaks}.values()]
    sites, loads = map(np.array, zip(*distinct, strict=True))
    tensors = first.sites.tensors[sites]
    return Kept(
        every.sites[rows], every.planes.rows(rows), cycles.rows(rows), sites, tensors, loads
    )
