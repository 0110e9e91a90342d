"""The text summary of a result, for a terminal, a notebook and the top of a report."""

import math
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from jaxrel.core.exhibits import Sheet
from jaxrel.core.figures import DesignMode, Estimate, Figures
from jaxrel.core.life import Life

METHODS = {
    "monte-carlo": "Monte Carlo",
    "importance-sampling": "importance sampling",
    "subset": "subset simulation",
    "direct": "direct sampling",
    "form": "FORM",
    "sorm": "SORM",
    "response-surface": "a response surface",
    "adaptive-surrogate": "an adaptive surrogate",
    "sobol-indices": "Sobol' indices",
}
CHECKS_TITLE = "Assumed and checked"
MISSED = 1.2  # times its target, from which a design's pf is no rounding of it
_SHOWN_ROWS, _SHOWN_MODES = 30, 12


@dataclass(frozen=True)
class Summary:
    """The parts of a summary, in printed order. `study` holds lines to paste into a study file."""

    sentence: str
    warnings: list[str]
    checks: list[tuple[str, str]]
    rows: list[tuple[str, str]]
    sheets: list[Sheet]
    notes: list[str]
    study: str


def number(value: Any, digits: int = 4) -> str:
    """Format any value of a result with a few significant digits."""
    if isinstance(value, Mapping):
        return ", ".join(f"{key} = {number(item, digits)}" for key, item in value.items())
    if isinstance(value, list | tuple) or np.ndim(value):
        shown = [number(item, digits) for item in value[:6]]
        return f"[{', '.join(shown)}{', ...' if len(value) > 6 else ''}]"
    if isinstance(value, int | np.integer):
        return str(value)
    if not isinstance(value, float | np.floating):
        return "" if value is None else str(value)
    value = float(value)
    if math.isinf(value):
        return "infinite" if value > 0 else "-infinite"
    if 10 ** (digits - 1) <= abs(value) < 1e7:
        return f"{value:,.0f}"
    if 0.99 < value < 1:  # a probability must not round to certainty
        digits += min(int(-math.log10(1 - value)), 11)
    if 0 < abs(value) < 1e-3 or abs(value) >= 1e7:
        mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
        return f"{float(mantissa):.{digits}g}e{int(exponent)}"
    return f"{value:.{digits}g}"


def percent(share: float) -> str:
    return f"{100 * share:.0f}%" if share >= 0.995 else f"{100 * share:.2g}%"


def span(interval: Sequence[float], digits: int = 3) -> str:
    """Format an interval with enough digits to show its width."""
    low, high = interval
    if 0 < high - low < math.inf:
        digits = max(
            digits, min(math.ceil(math.log10(max(abs(low), abs(high)) / (high - low))) + 1, 9)
        )
    return f"{number(low, digits)} to {number(high, digits)}"


def life_unit(at_mean: Mapping[str, Any]) -> str:
    return "schedules" if "schedules" in at_mean else "cycles"


def headline(result: Figures) -> str:
    """State the main result in one sentence."""
    if result.design is not None and result.modes:
        used = {k: m.pf_sampled / max(m.target_pf, 1e-300) for k, m in result.modes.items()}
        mode = result.modes[name := max(used, key=used.__getitem__)]
        if mode.ci95[0] > MISSED * mode.target_pf:
            return (
                f"Sampling puts pf at {span(mode.ci95)}, so the design {number(result.design)} "
                f"misses its target of {number(mode.target_pf, 3)}."
            )
        return (
            f"The best design is {number(result.design)}, with an objective of "
            f"{number(result.objective, 6)}. Sampling puts "
            f"{f'the pf of {name}' if len(result.modes) > 1 else 'its pf'} at {span(mode.ci95)}, "
            f"for a target of {number(mode.target_pf, 3)}."
        )
    if result.sweep is not None:
        pf = [row["pf"] for row in result.sweep if math.isfinite(row.get("pf", math.nan))]
        runs = f", the probability of failure runs from {span((min(pf), max(pf)))}" if pf else ""
        return f"Over a sweep of {len(result.sweep)} points{runs or ', the results are as below'}."
    if result.sobol is not None:
        name = max(result.sobol.total, key=result.sobol.total.__getitem__)
        alone, whole = (
            percent(min(max(own[name], 0), 1)) for own in (result.sobol.first, result.sobol.total)
        )
        return (
            f"The input with the largest total effect on {result.sobol.of} is {name}. It causes "
            f"{alone} of the variance by itself, and {whole} together with other inputs."
        )
    if result.pf is None:
        unit = life_unit(result.at_mean)
        if result.life is not None:
            return f"The median life is {number(result.life.quantiles['0.5'])} {unit}."
        if "life" in result.at_mean:
            life = result.at_mean["life"]
            return f"The life is {number(life)}{'' if life == math.inf else f' {unit}'}."
        return f"The model gives {number(result.at_mean)}."
    if not isinstance(result.pf, float):
        return f"The probability of failure is {result.pf}."
    if result.contradicted_by and result.estimates:
        check = result.estimates[result.contradicted_by]
        return (
            f"A check by {METHODS[result.contradicted_by]} puts the probability of failure at "
            f"{number(check.pf, 3)}, with a 95% interval of {span(check.ci95)}. The "
            f"{number(result.pf, 3)} from {METHODS[result.method]} is not to be trusted."
        )
    if result.method == "evaluation" and "pf" not in result.at_mean:
        return f"With these fixed inputs, the part {'fails' if result.pf else 'does not fail'}."
    if result.pf == 0 and result.ci95 is not None:
        return (
            f"No sample failed: the probability of failure is under {number(result.ci95[1], 2)}, "
            "with 95% confidence."
        )
    odds = f" (1 in {number(float(f'{1 / result.pf:.2g}'))})" if 1e-300 < result.pf < 0.1 else ""
    sentence = f"The probability of failure is {number(result.pf, 3)}{odds}"
    if result.ci95 is not None:
        return f"{sentence}, with a 95% interval of {span(result.ci95)}."
    if result.method in ("form", "sorm"):
        return f"{sentence}, as approximated by {METHODS[result.method]}."
    return f"{sentence}."


def _estimate(estimate: Estimate | DesignMode) -> str:
    if isinstance(estimate, DesignMode):
        sampled = f"{number(estimate.pf_sampled, 3)} ({span(estimate.ci95)})"
        target = number(estimate.target_pf, 3)
        return f"beta {number(estimate.beta)}; sampled pf {sampled}, target {target}"
    interval = "" if estimate.ci95 is None else f" ({span(estimate.ci95)})"
    beta = f", beta {number(estimate.beta)}" if estimate.pf else ""
    share = (
        "" if estimate.share is None else f", in {percent(round(estimate.share, 4))} of failures"
    )
    return f"pf {number(estimate.pf, 3)}{interval}{beta}{share}"


def _mode_rows(modes: Mapping[str, Estimate | DesignMode]) -> Iterator[tuple[str, str]]:
    names = list(modes)
    if len(names) > _SHOWN_MODES:
        names = sorted(names, key=lambda name: modes[name].beta)[:_SHOWN_MODES]
    for name in names:
        yield f"Mode {name}", _estimate(modes[name])
    if len(modes) > len(names):
        yield "", f"and {len(modes) - len(names)} more, none with a higher pf"


def _life_rows(life: Life) -> Iterator[tuple[str, str]]:
    for p in ("0.001", "0.01", "0.1", "0.5", "0.9"):
        if float(p) * life.samples < 1:
            continue
        interval = span(life.quantiles_ci95[p], 4)
        yield f"Life at {percent(float(p))} failed", f"{number(life.quantiles[p])} ({interval})"
    if math.isfinite(life.mean):
        yield "Mean life", f"{number(life.mean)}, std {number(life.std)}"
        yield "log10 of life", f"mean {number(life.log10_mean)}, std {number(life.log10_std)}"
    for what, share in (("zero", life.share_zero), ("infinite", life.share_infinite)):
        if share:
            yield f"Life {what}", f"{percent(share)} of samples, left out of the means"


def rows(result: Figures, more: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    """Yield the (label, text) rows below the headline. `more` holds the model's extra rows."""
    if result.beta is not None and result.pf not in (0, 1):
        yield "Reliability index", f"beta = {number(round(result.beta, 4))}"
    if isinstance(result.cov, float) and math.isfinite(result.cov):
        is_sampled = result.method != "adaptive-surrogate"
        yield "Sampling error" if is_sampled else "Error", f"c.o.v. {percent(result.cov)}"
    yield from _mode_rows(result.modes or {})
    for name, own in (result.constraints or {}).items():
        yield name, f"{number(own.value)} against {number(own.limit)}, slack {number(own.slack)}"
    if result.effective_samples is not None:
        yield "Effective samples", number(result.effective_samples, 3)
    for name, estimate in (result.estimates or {}).items():
        yield f"By {METHODS.get(name, name)}", _estimate(estimate)
    points = result.design_points or []
    for k, point in enumerate(points[:4], 1):
        mode = f" ({point.mode})" if point.mode else ""
        yield f"Design point {k}{mode}", f"beta {number(point.beta)} at {number(point.x)}"
    if len(points) > 4:
        yield "", f"and {len(points) - 4} more"
    if points and isinstance(points[0].beta, float):
        ranked = sorted(points[0].importance.items(), key=lambda item: -item[1])[:8]
        yield "Importance", ", ".join(f"{name} {percent(round(v, 4))}" for name, v in ranked)
    if result.life is not None:
        yield from _life_rows(result.life)
    for name, share in (result.events or {}).items():
        yield name.replace("_", " ").capitalize(), f"probability {number(share, 3)}"
    yield from more.items()
    if result.at_mean and (result.method != "evaluation" or list(result.at_mean) != ["pf"]):
        yield "At the mean inputs", number(result.at_mean)
    run = [METHODS.get(result.method, result.method)]
    if isinstance(result.evaluations, int):
        noun = "evaluation" if result.evaluations == 1 else "evaluations"
        run.append(f"{result.evaluations:,} {noun}")
    if result.seed is not None:
        run.append(f"seed {result.seed}")
    yield (
        "Method",
        "direct, as no input is random" if result.method == "evaluation" else ", ".join(run),
    )
    seconds = result.seconds
    where = f"{result.device.upper()}, {result.precision}"
    yield "Time", f"{seconds.run:.2f} s, and {seconds.compile:.2f} s to compile ({where})"


def cells(sheet: Sheet) -> list[list[str]]:
    """The header and the first rows of a table, as text."""
    body = zip(*(column[:_SHOWN_ROWS] for column in sheet.columns.values()), strict=True)
    table = [list(sheet.columns), *([number(value) for value in row] for row in body)]
    if any(len(column) > _SHOWN_ROWS for column in sheet.columns.values()):
        table.append(["..."] * len(sheet.columns))
    return table


def aligned(table: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in table]


def _wrapped(label: str, words: str) -> str:
    indent = " " * min(len(label), 34)
    return textwrap.fill(
        words, 100, initial_indent=label, subsequent_indent=indent, break_on_hyphens=False
    )


def _labelled(rows: Sequence[tuple[str, str]]) -> list[str]:
    width = min(max(len(label) for label, _ in rows), 30)
    return [_wrapped(f"  {label:{width}}  ", words) for label, words in rows]


def text(summary: Summary) -> str:
    lines = [summary.sentence, *(_wrapped("WARNING: ", w) for w in summary.warnings), ""]
    if summary.checks:
        lines += [CHECKS_TITLE, *_labelled(summary.checks), "", "Figures"]
    lines += _labelled(summary.rows)
    for sheet in summary.sheets:
        lines += ["", sheet.title, *aligned(cells(sheet))]
    if summary.notes:
        lines += ["", *(_wrapped("Note: ", note) for note in summary.notes)]
    if summary.study:
        lines += ["", "For a study file:", "", summary.study]
    return "\n".join(lines)


def html(summary: Summary) -> str:
    def table(body: Iterable[Sequence[str]]) -> str:
        cell = '<td style="text-align: left">{}</td>'
        lines = ("".join(cell.format(escape(c)) for c in row) for row in body)
        return f"<table><tr>{'</tr><tr>'.join(lines)}</tr></table>"

    parts = [f"<p><b>{escape(summary.sentence)}</b></p>"]
    parts += [f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in summary.warnings]
    if summary.checks:
        parts.append(f"<p>{CHECKS_TITLE}</p>{table(summary.checks)}<p>Figures</p>")
    parts.append(table(summary.rows))
    parts += [f"<p>{escape(sheet.title)}</p>{table(cells(sheet))}" for sheet in summary.sheets]
    return "".join(parts + [f"<p>{escape(note)}</p>" for note in summary.notes])
