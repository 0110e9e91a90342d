"""What the duty does to the worst plane: its history, its cycles, and their damage."""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy.special import logsumexp, ndtri

from jaxrel.core.exhibits import Axis, Chart, Exhibit, Series, Sheet, Surface
from jaxrel.core.findings import Findings, warning
from jaxrel.core.model import ModelContext
from jaxrel.core.summary import number, percent
from jaxrel.loads.load_cycles import Counted, LoadCycles, stacked
from jaxrel.part.life.assessment import LifeAssessment, life_of
from jaxrel.part.life.estimates import Setting
from jaxrel.part.life.law import OnPlanes, Planes
from jaxrel.part.orientation import signal_of

_PIECE, _TOLERABLE = 2**14, 0.05  # cycles at a time; an error in life
_DRAWN, _CLASSES = 2000, 24  # stretches of the history; bins along each side of the matrix
_SAMPLES, _WIDER, _LEAST_PF = 4096, 2.5, 1e-7


class _Worst(NamedTuple):
    """Every cycle of the worst plane. `weights` and `steady` give the signal from the channels."""

    counted: Counted
    weights: np.ndarray
    steady: float
    shares: np.ndarray
    log_life: float


def _logs(setting: Setting, planes: Planes, cycles: LoadCycles) -> tuple[Array, Array]:
    law, table, x = setting
    damage = law.damage(x, OnPlanes(table, x, planes, law.lateral(x), cycles))
    return damage.logs[0], (cycles.counts * damage.is_harmful)[0]


def _worst(view: LifeAssessment) -> _Worst:
    judge, plane = view.search.judge, view.search.worst[0].planes.rows([0])
    counted = judge.counted(plane, 0)
    run = functools.partial(view.runner.call, _logs, judge.setting, plane)
    pieces = zip(*(run(stacked([piece])) for piece in counted.each(_PIECE)), strict=True)
    logs, counts = (np.concatenate(column)[: len(counted.pairs.counts)] for column in pieces)
    total = logsumexp(logs, b=counts + 1e-300)
    each = plane.tensors[0] @ signal_of(
        plane.axes[0], judge.law.lateral(judge.x) * plane.is_lateral
    )
    swing, offset = judge.gains
    return _Worst(counted, each * swing, each @ offset, counts * np.exp(logs - total), -total)


def _merging(view: LifeAssessment, worst: _Worst) -> Findings:
    merged = view.search.worst[0].lives[0]
    error = float(np.expm1(merged - worst.log_life)) if life_of(merged) < np.inf else 0.0
    findings = Findings(details={"history_error": error})
    if abs(error) > 1e-7:
        every, few = len(worst.shares), np.count_nonzero(view.search.worst[1].counts[0])
        row = f"{every:,} merged into {few:,}; life is within {percent(abs(error))}"
        findings += Findings(rows={"Cycles": row})
    if error > _TOLERABLE:
        findings += warning(
            f"Compared with the sum over every cycle, the life is {percent(error)} too long. "
            "Allow for this in the required life."
        )
    return findings


def _shares(topic: str, names: list[str], shares: np.ndarray) -> Findings:
    title, key = f"Damage by {topic}", f"damage_by_{topic}"
    findings = Findings(details={key: dict(zip(names, shares.tolist(), strict=True))})
    if len(names) == 1:
        return findings
    top = np.argsort(-shares)[:12]
    row = ", ".join(f"{names[k]} {percent(round(shares[k], 3) + 0.0)}" for k in top[:6])
    bars = Series([names[k] for k in top], shares[top], style="bars")
    chart = Chart(key, title, Axis("Share of the damage at the worst point"), Axis(""), [bars])
    sheet = Sheet(key, title, {topic: names, "share": shares})
    return findings + Findings(rows={title: row}, exhibits=[chart, sheet])


def _causes(view: LifeAssessment, worst: _Worst) -> Findings:
    """A cycle belongs to the events of its two ends, and to the channels as its range does."""
    duty, (_, highs, lows, *_) = view.loading.duty, worst.counted.pairs
    assert duty.events is not None
    schedule, names = duty.schedule, duty.events.names
    events = sum(np.bincount(schedule.events[k], worst.shares, len(names)) for k in (highs, lows))
    findings = _shares("event", names, np.asarray(events) / 2)
    if not duty.channels:
        return findings
    parts = (schedule.signal[highs] - schedule.signal[lows]) * worst.weights
    by_case = (worst.shares / (parts.sum(axis=1) + 1e-300)) @ parts
    owners = [duty.channels.index(str(name)) for name in schedule.channels.names]
    return findings + _shares("channel", duty.channels, np.bincount(owners, by_case[: len(owners)]))


def _history(view: LifeAssessment, worst: _Worst, label: str) -> list[Exhibit]:
    events, block = view.loading.duty.events, view.loading.duty.schedule.blocks[0]
    assert events is not None
    stress = block.signal @ worst.weights[: block.signal.shape[1]] + worst.steady
    layers, stretch = [], len(stress) // _DRAWN + 1
    for k, name in enumerate(events.names):
        times = np.flatnonzero(block.events == k)
        # The highest and the lowest point of each stretch draw the same line as all of them.
        rows = np.pad(times, (0, -len(times) % stretch), "edge").reshape(-1, stretch)
        ends = np.stack([stress[rows].argmin(axis=1), stress[rows].argmax(axis=1)], axis=1)
        drawn = np.unique(np.take_along_axis(rows, ends, axis=1))
        layers.append(Series(drawn + 1, stress[drawn], name if len(events.names) <= 8 else ""))
    title, axes = "Stress history at the worst point", (Axis("Point of the events"), Axis(label))
    columns = {"event": np.array(events.names)[block.events], "stress": stress}
    chart = Chart("stress_history", title, *axes, layers, "Each event is drawn once.")
    return [chart, Sheet("stress_history", title, columns)]


def _matrix(view: LifeAssessment, worst: _Worst) -> list[Exhibit]:
    pairs, signal = worst.counted.pairs, view.loading.duty.schedule.signal
    high, low = (signal[k] @ worst.weights + worst.steady for k in (pairs.highs, pairs.lows))
    places, half = ((high + low) / 2, np.abs(high - low) / 2), np.abs(high - low).max() / 2
    edges = np.linspace(-half, half, _CLASSES + 1) + (high.max() + low.min()) / 2
    bins = edges, np.linspace(0, half * (1 + 1e-9), _CLASSES + 1)
    if not half > 1e-9 * np.abs(edges).max():
        return []
    counts, damage = (
        np.histogram2d(*places, bins, weights=w)[0] for w in (pairs.counts, worst.shares)
    )
    means, amplitudes = ((own[1:] + own[:-1]) / 2 for own in bins)
    logs = np.log10(np.where(counts > 0, counts, np.nan)).T
    title, (i, j) = "Rainflow matrix at the worst point", np.nonzero(counts)
    columns = {"mean": means[i], "amplitude": amplitudes[j], "cycles": counts[i, j]}
    layer = Surface(means, amplitudes, logs, "log10 of cycles in one schedule")
    return [
        Chart("rainflow", title, Axis("Mean (MPa)"), Axis("Amplitude (MPa)"), [layer]),
        Sheet("rainflow", title, columns | {"share of damage": damage[i, j]}),
    ]


def _risk_by_life(view: LifeAssessment, context: ModelContext) -> list[Exhibit]:
    """Half of the samples are spread wider, so that the curve reaches small probabilities."""
    from scipy.stats import qmc

    duty, size = view.loading.duty, context.dimension
    normals = ndtri(qmc.Sobol(size, seed=0).random(_SAMPLES).clip(1e-9))
    normals[_SAMPLES // 2 :] *= _WIDER
    wider = (normals**2).sum(axis=1) * (1 - _WIDER**-2) / 2 - size * np.log(_WIDER)
    lives = view.outcomes(duty.in_cycles(context.inputs_at(normals)))[1]
    order = np.argsort(lives)
    pf = np.cumsum(np.exp(-np.logaddexp(0, wider[order])))
    unit, one = [*duty.lives.items()][-1]
    lives, pf = one * lives[order], pf / pf[-1]
    shown = np.flatnonzero((lives > 0) & (lives < np.inf) & (pf > _LEAST_PF) & (pf < 0.99))
    if not len(shown := shown[shown > _CLASSES][::8]):
        return []
    layers = [Series(lives[shown], pf[shown], "pf")]
    if "cycles" in view.x:
        required = np.full(2, one * view.x["cycles"])
        layers.append(Series(required, pf[shown[[0, -1]]], "required life", "guide"))
    title, axes = (
        "Risk against life",
        (Axis(f"Life ({unit})", "log"), Axis("Probability of failure", "log")),
    )
    caption = f"From {_SAMPLES:,} weighted samples. The headline pf is more exact."
    sheet = Sheet("pf_life", title, {unit: lives[shown], "pf": pf[shown]})
    return [Chart("pf_life", title, *axes, layers, caption), sheet]


def explain(view: LifeAssessment, context: ModelContext) -> Findings:
    duty = view.loading.duty
    if not (duty.events or duty.counted):
        return Findings()
    worst = _worst(view)
    findings = _merging(view, worst)
    if duty.counted:
        repeats = life_of(view.search.worst[0].lives[0]) / duty.counted.counts.sum()
        row = {"Repeats of the history": number(repeats)}
        return findings + Findings(rows=row, details={"repeats": float(repeats)})
    is_lateral = view.search.worst[0].planes.is_lateral[0]
    label = "Equivalent stress (MPa)" if is_lateral else "Normal stress (MPa)"
    findings += Findings(exhibits=[lambda: [*_history(view, worst, label), *_matrix(view, worst)]])
    if context.distributions:
        findings = Findings(exhibits=[lambda: _risk_by_life(view, context)]) + findings
    return findings + _causes(view, worst)
