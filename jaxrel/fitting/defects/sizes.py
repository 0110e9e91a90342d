"""A population of defects from a scan's list, or from the largest defect of each specimen."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import AnalysisError, choose
from jaxrel.core.findings import Findings, note, warning
from jaxrel.core.fit import Fit
from jaxrel.core.summary import number
from jaxrel.fitting import families, variables
from jaxrel.fitting.defects import charts, tails
from jaxrel.fitting.likelihood import Fitted, Likelihood, beyond, real
from jaxrel.fitting.observations import MOST_SPECIMENS, Observations
from jaxrel.probability.families import Gumbel
from jaxrel_kernels.random.tails import Z95

DATA, TAILS = ("scan", "largest"), ("auto", "exponential", "pareto")
_FEWEST_MAXIMA, _ENOUGH = 4, 20
_WORTH_A_SHAPE = 1.0  # the gain in log likelihood that justifies a parameter, by Akaike's criterion
_VOLUME = "measured_volume"  # the input that replaces a volume that was not given
_SPHERE = 4 / 3 / math.sqrt(math.pi) * 1e-9  # mm3, for a sqrt(area) of 1 um
_MOST_FILLED = 0.6  # of the volume
_TWO_KINDS = "There may be two kinds of defect. Look at the plot, and fit each kind separately."


def _for_a_study(table: Mapping[str, Any], own: variables.Variables) -> dict[str, Any]:
    missing = f"\n# {_VOLUME} = ...   # mm3" if table["volume"] == _VOLUME else ""
    rest = f"\n\n[variables]\n{variables.lines(own)}".rstrip() + missing if own or missing else ""
    study = f"[model]\npopulation = {variables.toml(table)}{rest}"
    return {"study": study, "population": variables.built(table), "inputs": variables.built(own)}


def _tail(excesses: np.ndarray, tail: str) -> tuple[str, dict[str, Fitted], Findings]:
    both = {name: tails.fitted(excesses, name == "pareto") for name in TAILS[1:]}
    gain = both["pareto"].best.value - both["exponential"].best.value
    shape, found = both["pareto"].parameters["shape"], Findings()
    is_heavy, is_light = (gain > _WORTH_A_SHAPE and sign * shape > 0 for sign in (1, -1))
    if tail == "auto":
        tail = "pareto" if is_heavy else "exponential"
    if is_light and tail == "exponential":
        found += note(
            f"A Pareto tail with the shape {shape:.2f} fits better, but it would rule out any "
            "defect above a certain size. The exponential tail is on the safe side."
        )
    if is_heavy and tail == "exponential":
        found += warning(
            f"A Pareto tail with the shape {shape:.2f} fits better, and gives a higher pf."
        )
    if tail == "pareto" and shape < 0:
        found += warning(
            "A negative shape rules out any defect above a certain size, so pf can be 0."
        )
    return tail, both, found


def _of_scan(
    sizes: np.ndarray, volume: float | str, threshold: float | None, tail: str, uncertainty: bool
) -> Fit:
    tried = tails.candidates(sizes) if threshold is None or len(sizes) >= 2 * _ENOUGH else []
    if threshold is not None:
        require(
            len(np.unique(sizes[sizes > threshold])) >= tails.FEWEST_IN_TAIL,
            f"fewer than {tails.FEWEST_IN_TAIL} sizes are over the threshold of "
            f"{threshold:g} um. The largest is {number(sizes.max())} um. Lower the threshold.",
        )
    used = tails.chosen(tried) if threshold is None else tails.candidate(sizes, threshold)
    over = np.sort(sizes[sizes > used.threshold])
    tail, both, found = _tail(over - used.threshold, tail)
    fitted, count = both[tail], used.above
    figures, measured = fitted.figures(), {"count": count, "largest": float(over[-1])}
    if found.notes:  # the tail is on the safe side, so only the lighter one must fit
        figures["goodness"] = both["pareto"].tested()
    what = f"one tail over {number(used.threshold)} um"
    found += Findings(figures["goodness"].warnings(what, f"Raise the threshold. {_TWO_KINDS}"))
    rest = {"count": count, "volume": volume, "measured": measured}
    curves = {k: {"threshold": used.threshold, **own.parameters, **rest} for k, own in both.items()}
    own, values = variables.of_fit(fitted, "defects", uncertainty)
    table = curves[tail] | values
    if uncertainty:
        own[helper := f"defects_fit{len(own) + 1}"] = variables.STANDARD
        table["count"] = f"{count}*exp({count**-0.5:.6g}*{helper})"
        table["measured"] = {"largest": measured["largest"]}
    figures["parameters"] = {"threshold": used.threshold, **fitted.parameters, "count": count}
    figures["ci95"]["count"] = tuple(count * np.exp(np.array([-Z95, Z95]) / math.sqrt(count)))
    found += charts.doubt_table(curves[tail], over[-1])
    figures |= {"failures": None, "run_outs": None} | _for_a_study(table, own)
    how = "the lowest threshold at which a tail fits" if threshold is None else "as given"
    return Fit(
        model=f"{tail} tail",
        **figures,
        fits={
            name: both[name].parameters | {"log_likelihood": both[name].best.value}
            for name in sorted(both, key=lambda name: name != tail)
        },
        warnings=found.warnings,
        notes=found.notes,
        details=found.details,
        _headline=(
            f"The {count:,} largest of {len(sizes):,} defects follow "
            f"{'a Pareto' if tail == 'pareto' else 'an exponential'} tail over "
            f"{number(used.threshold)} um, {how}."
        ),
        _exhibits=[
            charts.exceedances(sizes, curves, tail),
            *charts.thresholds(tried, used),
            *found.exhibits,
        ],
    )


def _by_level(p: dict[str, Any], given: Any) -> Gumbel:
    return Gumbel(location=p["level"] - p["y"] * p["scale"], scale=p["scale"])


def _level_by_ratio(
    rows: Observations, level: float, scale: float, y: float
) -> tuple[float, float]:
    """The standard's interval is symmetric, so it ends too low."""
    free = {"level": real(level, scale), "scale": beyond(0, scale)}
    return Likelihood(_by_level, rows, free, {"y": y}).maximum().by_ratio()["level"]


def _of_largest(sizes: np.ndarray, volume: float | str, period: float, uncertainty: bool) -> Fit:
    require(
        len(np.unique(sizes)) >= _FEWEST_MAXIMA, f"give at least {_FEWEST_MAXIMA} different sizes."
    )
    require(period > 1, "period must be over 1.")
    rows, family, count = Observations.of(sizes), "gumbel", len(sizes)
    fitted = families.fitted(family, rows)
    if isinstance(fitted, str):
        raise AnalysisError(f"Gumbel's law cannot be fitted: {fitted}.")
    fits, found = {family: fitted.parameters}, Findings()
    other = families.fitted("gev", rows) if fitted.tested().rejected else None
    if isinstance(other, Fitted) and other.parameters["shape"] > 0 and not other.tested().rejected:
        family, fitted, fits = "gev", other, {"gev": other.parameters} | fits
        found += warning(
            f"The sizes do not follow Gumbel's law, so a heavier tail is used. {_TWO_KINDS}"
        )
    figures, law = fitted.figures(family == "gumbel"), families.Family(family)
    found += Findings(figures["goodness"].warnings("Gumbel's law", _TWO_KINDS))
    measured = {"count": count, "largest": float(sizes.max())}
    plain = {"largest": law(fitted.parameters), "volume": volume, "measured": measured}
    own, values = variables.of_fit(fitted, "defects", uncertainty)
    table = plain | {"largest": law.table(values)}
    table |= {"measured": {"largest": measured["largest"]}} if uncertainty else {}
    name = f"largest_in_{period:g}_volumes"
    level = figures["parameters"][name] = float(law(fitted.parameters).quantile(1 - 1 / period))
    if family == "gumbel":  # ASTM E2283
        y = -math.log(-math.log1p(-1 / period))
        error = fitted.parameters["scale"] * math.sqrt((1.109 + 0.514 * y + 0.608 * y**2) / count)
        figures["ci95"][name] = level - Z95 * error, level + Z95 * error
        if by_ratio := figures["ci95_likelihood"]:
            by_ratio[name] = _level_by_ratio(rows, level, fitted.parameters["scale"], y)
        found += charts.doubt_table(plain, sizes.max())
    title = "Gumbel's law" if family == "gumbel" else "The generalised extreme value law"
    return Fit(
        model=family,
        **figures | _for_a_study(table, own),
        fits=fits,
        warnings=found.warnings,
        notes=found.notes,
        details=found.details,
        _headline=f"{title} fitted to the largest defect in each of {count:,} volumes.",
        _exhibits=[charts.gumbel_paper(sizes, plain), *found.exhibits],
    )


def _require_room(sizes: np.ndarray, volume: float | None, is_scan: bool) -> None:
    """A list of labelled regions may hold the metal itself, or the air round it."""
    spheres, room = _SPHERE * sizes**3, volume or 0
    most, total = spheres.max(), spheres.sum() if is_scan else np.median(spheres)
    is_apart = len(sizes) > _ENOUGH and most > max(0.02 * room, 100 * (spheres.sum() - most))
    if is_scan and len(sizes) > _ENOUGH and (np.diff(sizes) > 0).any():
        is_apart |= spheres[0] > 1000 * spheres[1:].max()  # label 0 comes first
    require(
        not is_apart and (not volume or total < _MOST_FILLED * volume),
        f"these sizes are not possible. The largest, number {sizes.argmax() + 1:,}, is a sphere of "
        f"{number(most)} mm3, and all fill {number(spheres.sum())} mm3"
        f"{f' of {number(room)}' if volume else ''}. Remove any row that is the metal or the air, "
        "and check `volume` and the units.",
    )


def fit_defects(
    sizes: Any,
    *,
    data: str = "scan",
    volume: float | None = None,
    area: float | None = None,
    threshold: float | None = None,
    tail: str = "auto",
    period: float = 1000.0,
    uncertainty: bool = False,
) -> Fit:
    """Fit a defect population for `Defects` to measured defect sizes.

    For a scan, an exponential or generalised Pareto tail is fitted to the sizes above a threshold.
    For the largest defect of each specimen or section, a Gumbel distribution is fitted.

    Args:
        sizes: The defect sizes, as Murakami's sqrt(area), in micrometres.
        data: `scan` if the sizes are all the defects of a scan. `largest` if each size is the
            largest defect of one specimen or section.
        volume: The scanned volume, or the stressed volume of one specimen, in mm3.
        area: The area of one polished section, in mm2. It replaces `volume`, for `largest` only.
        threshold: The size above which a scan is fitted, in micrometres. By default it is chosen
            from the data.
        tail: The tail of a scan: `exponential`, `pareto` or `auto`. `auto` chooses Pareto only if
            the tail is clearly heavier than exponential.
        period: The return period of ASTM E2283, for `largest`. The fit reports the largest defect
            expected in this many volumes.
        uncertainty: If true, the fitted parameters are random, so that the failure probability
            includes their statistical uncertainty.

    Returns:
        A `Fit`. Pass its `population` to `Defects`.

    Examples:
        >>> import jaxrel as jr
        >>> fit = jr.fit_defects([62, 75, 81, 88, 94, 103, 119, 140], data="largest", volume=100)
        >>> print(f"{fit.parameters['location']:.0f} {fit.parameters['scale']:.0f}")
        84 19
    """
    values = np.ravel(numbers("sizes", sizes))
    require(0 < len(values) <= MOST_SPECIMENS and values.min() >= 0, "sizes must be 0 or more.")
    is_scan, found = choose("data", data, DATA) == "scan", Findings()
    tail = choose("tail", tail, TAILS)
    require(
        is_scan or (threshold is None and tail == "auto"),
        'threshold and tail are for a scan only. Remove them, or set data = "scan".',
    )
    require(
        area is None or not (is_scan or volume),
        'area is for sections (data = "largest"), in place of volume. Do not give it with a scan '
        "or with volume.",
    )
    if area is not None:
        require(numbers("area", area) > 0, "area must be above 0.")
        volume = float(area * values.mean() / 1000)
        found += note(
            "The volume of a section is taken as its area times the mean defect size: "
            f"{number(volume)} mm3."
        )
    if volume is None:
        what = "that was scanned" if is_scan else "in which each size is the largest"
        found += warning(
            f"The volume {what} is not known, and pf is inversely proportional to it. Give it "
            f"in mm3, as in --set volume=250, or as the input {_VOLUME}."
        )
    require(volume is None or numbers("volume", volume) > 0, "volume must be above 0.")
    if area is None:
        _require_room(values, volume, is_scan)
    known = _VOLUME if volume is None else float(volume)
    if is_scan:
        fit = _of_scan(values, known, threshold, tail, uncertainty)
    else:
        fit = _of_largest(values, known, period, uncertainty)
    if (used := fit.parameters.get("count", len(values))) < _ENOUGH:
        found += warning(
            f"The fit is based on only {used} sizes, so its confidence intervals are rough."
        )
    return replace(fit, warnings=found.warnings + fit.warnings, notes=found.notes + fit.notes)
