"""Distributions fitted to lives, strengths or flaw sizes, and ranked."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from jaxrel.core.checks import numbers, require
from jaxrel.core.errors import AnalysisError, choose
from jaxrel.core.exhibits import Axis, Chart, Exhibit, Series, Sheet
from jaxrel.core.fit import Fit
from jaxrel.fitting import variables
from jaxrel.fitting.families import MIXTURES, NAMES, WITH_ENDS, Family, fitted
from jaxrel.fitting.likelihood import Fitted
from jaxrel.fitting.observations import Observations
from jaxrel.fitting.weibayes import weibayes

_POSITIVE, _SIGNED = ("weibull", "lognormal", "gumbel", "beta"), ("normal", "gumbel", "gumbel-min")
_FURTHER = "normal", "gumbel-min", "frechet", "gev", *MIXTURES
_GROUPS = {"all": NAMES, "mixture": MIXTURES}
_FEW_FAILURES = 10  # with fewer, the normal approximation of the likelihood is poor
_MOST_POINTS, _MOST_CURVES = 1600, 5


def _observed(values: Any, run_outs: Any, counts: Any, after: Any, entry: Any) -> Observations:
    rows = Observations.of(values, run_outs, counts)
    x, given = rows.low, {"after": after, "entry": entry}
    after, entry = (None if v is None else np.atleast_1d(numbers(k, v)) for k, v in given.items())
    for name, column in (("after", after), ("entry", entry)):
        if column is not None:
            require(column.shape == x.shape, f"the values and `{name}` must be of one length.")
            require(column <= x, f"`{name}` must not be above its value, in any row.")
    low = x if after is None else np.where(rows.ran_out, x, after)
    rows = rows._replace(low=low if entry is None else np.maximum(low, entry), entry=entry)
    return rows.where((rows.counts > 0) & ~(rows.ran_out & (x == 0)))


def _figures(family: str, found: Fitted, rows: Observations) -> dict[str, Any]:
    """A family's entry in `Fit.fits`."""
    values, value = found.parameters, found.best.value
    if family in WITH_ENDS:
        own = {"ci95": found.by_ratio(), "goodness": found.tested(rows)}
        value, *_ = replace(found.likelihood, rows=rows).derivatives(found.best.at)
    else:
        whole = found.figures(by_ratio=len(values) < 3 and family != "beta")
        own = {key: whole[key] for key in ("ci95", "ci95_likelihood", "goodness") if whole[key]}
    table = Family(family).table({**values, **found.likelihood.fixed})
    scores = {"log_likelihood": float(value), "aic": float(2 * len(values) - 2 * value)}
    return {**values, **found.likelihood.fixed, **own, **scores, "study": variables.toml(table)}


def _positions(rows: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Return the failures and their plotting positions: the Kaplan-Meier mid-steps."""
    rows = rows.where(np.lexsort((rows.ran_out, rows.middles)))
    x, failed, at_risk = rows.middles, ~rows.ran_out, np.cumsum(rows.counts[::-1])[::-1]
    if rows.entry is not None:
        order = np.argsort(rows.entry)
        later = np.r_[np.cumsum(rows.counts[order][::-1])[::-1], 0]
        at_risk = at_risk - later[np.searchsorted(rows.entry[order], x, "right")]
    after = np.cumprod(1 - failed * rows.counts / at_risk)
    middle = 1 - (after + np.append(1, after[:-1])) / 2
    ranks = (failed.sum() - 1) * special.ndtr(np.linspace(-5, 5, _MOST_POINTS))
    kept = np.unique(np.round(ranks).astype(int))
    return x[failed][kept], middle[failed][kept]


def _exhibits(
    found: Mapping[str, Fitted], fits: Mapping[str, Any], rows: Observations, label: str
) -> list[Exhibit]:
    points, p = _positions(rows)
    is_log, layers = points[0] > 0, []
    x = (np.geomspace if is_log else np.linspace)(points[0], points[-1], 200)
    for name in list(fits)[:_MOST_CURVES]:
        curve = Family(name)({**found[name].parameters, **found[name].likelihood.fixed})
        style: Any = "dashed" if fits[name]["goodness"].rejected else "line"
        layers.append(Series(x, curve.cdf(x), name, style))
    layers.append(Series(points, p, "data", "points", colour=6))
    limits = p[0] / 3, min(3 * p[-1], p[-1] + (1 - p[-1]) * 2 / 3)
    along = Axis(label, "log" if is_log else "linear")
    papers: dict[Any, str] = {"weibull": "Weibull", "normal": "lognormal" if is_log else "normal"}
    charts: list[Exhibit] = []
    for paper, title in papers.items():
        up = Axis("Probability of a smaller value", paper, limits)
        caption = "The data reject any family that is dashed."
        charts.append(Chart(f"{paper}_paper", f"On {title} paper", along, up, layers, caption))
    least = min(fit["aic"] for fit in fits.values())
    columns = {
        "family": list(fits),
        "AIC over the least": [round(fit["aic"] - least, 2) for fit in fits.values()],
        "test of fit": ["rejected" if f["goodness"].rejected else "passed" for f in fits.values()],
        "for a study file": [fit["study"] for fit in fits.values()],
    }
    return [*charts, Sheet("ranking", "Ranking", columns, True)]


def _ranked(
    families: Sequence[str] | None, rows: Observations, high: float | None
) -> tuple[dict[str, Fitted], dict[str, dict[str, Any]], list[str]]:
    """The fits, their figures with the best first, and notes on the families that are left out."""
    found, fits, notes = dict[str, Fitted](), dict[str, dict[str, Any]](), list[str]()

    def add(names: Sequence[str]) -> None:
        for name in (name for name in names if name not in found):
            if isinstance(own := fitted(name, rows, high), str):
                notes.append(f"The {name} distribution is left out: {own}.")
            else:
                found[name], fits[name] = own, _figures(name, own, rows)

    for word in families or ():
        add(_GROUPS.get(word := choose("family", word, [*NAMES, *_GROUPS]), [word]))
    if not families:
        is_positive = rows.middles.min() > 0
        add(_POSITIVE if is_positive else _SIGNED)
        if not fits or min(fits.values(), key=lambda fit: fit["aic"])["goodness"].rejected:
            add(_FURTHER if is_positive else ("gev", "normal-mixture"))
    if not fits:
        raise AnalysisError(f"no family fits. {' '.join(notes)}")
    order = sorted(fits, key=lambda name: (fits[name]["goodness"].rejected, fits[name]["aic"]))
    return found, {name: fits[name] for name in order}, notes


def _best(
    found: Mapping[str, Fitted],
    fits: dict[str, Any],
    rows: Observations,
    name: str,
    uncertainty: bool,
) -> Fit:
    (best, first), *others = fits.items()
    test, fixed, notes = first["goodness"], found[best].likelihood.fixed, []
    close = (
        k for k, fit in others if fit["aic"] < first["aic"] + 2 and not fit["goodness"].rejected
    )
    if rivals := " or the ".join(close):
        notes.append(
            f"The data cannot tell the {best} from the {rivals}: they fit about equally well, but "
            "their tails differ."
        )
    if best in WITH_ENDS or "high" in found[best].parameters:
        notes.append(f"The {best} distribution rules out any value beyond its fitted ends.")
    own, values = variables.of_fit(found[best], name, uncertainty)
    own[name] = Family(best).table({**values, **fixed})
    warnings = test.warnings(
        f"the {best} distribution", "Look at the plots for a second population."
    )
    if rows.failures < _FEW_FAILURES:
        warnings.append(f"With only {rows.failures} failures, the confidence intervals are rough.")
    closest = f"No family fits. The {best} distribution comes closest."
    return Fit(
        model=best,
        parameters=found[best].parameters | dict(fixed),
        **{
            key: first.get(key) for key in ("ci95", "ci95_likelihood", "log_likelihood", "goodness")
        },
        failures=rows.failures,
        run_outs=rows.run_outs,
        fits=fits,
        study=variables.lines(own),
        inputs=variables.built(own),
        warnings=warnings,
        notes=notes,
        _headline=closest if test.rejected else f"The {best} distribution fits best.",
    )


def fit_distribution(
    values: Any,
    run_outs: Any = None,
    *,
    counts: Any = None,
    families: Sequence[str] | None = None,
    high: float | None = None,
    name: str = "x",
    after: Any = None,
    entry: Any = None,
    shape: float | None = None,
    uncertainty: bool = False,
) -> Fit:
    """Fit probability distributions to lives, strengths or flaw sizes, by maximum likelihood.

    Each family is fitted and tested. Those that pass are ranked by the Akaike information criterion
    (AIC), ahead of those that the data reject.

    Args:
        values: The lives or sizes, in any one unit. The fitted distribution has the same unit.
        run_outs: True for each value that is a run-out (right-censored): the true value is only
            known to be larger. By default there are no run-outs.
        counts: The number of specimens that have each value. The default is 1.
        families: The families to fit, by their names in a study, or `"mixture"` or `"all"`. By
            default the usual ones are fitted, and more if the data reject the best of them.
        high: The upper bound of the beta distribution, in the unit of `values`. It is fitted unless
            you give it. The lower bound is always 0.
        name: The name of the fitted variable in the result's `inputs` and `study`.
        after: For failures that were found by inspection, the life at which each specimen was last
            seen intact. The failure then lies between `after` and `values`.
        entry: The life at which each part came under observation (delayed entry). A part that
            failed before then would not be in the list.
        shape: The Weibull shape, if it is known. Only the scale is then fitted (Weibayes), which
            needs no failure at all.
        uncertainty: Whether the result's `study` and `inputs` include the statistical uncertainty
            of the fitted parameters.

    Returns:
        A `Fit` for the best family. `inputs[name]` is that distribution, and `fits` holds the
            parameters of every family that was fitted.

    Examples:
        >>> import jaxrel as jr
        >>> lives = [5e3, 2e4, 3.5e4, 5e4, 8e4]
        >>> fit = jr.fit_distribution(lives, run_outs=[True, False, False, False, False])
        >>> round(fit.fits["weibull"]["shape"], 3)
        2.266
    """
    rows = _observed(values, run_outs, counts, after, entry)
    bare = name if name.isidentifier() and name.isascii() else "x"
    if shape is not None:
        require(not (families or high), "`shape` is a Weibull's. Remove `families` and `high`.")
        fit = weibayes(rows, shape, bare, uncertainty)
    else:
        require(
            len(np.unique(rows.middles[~rows.ran_out])) > 1,
            "a fit needs at least two different failures. Check the run-out marks, or give the "
            "Weibull shape that you know from similar parts, as in --set shape=2.",
        )
        top = np.where(rows.ran_out, rows.low, rows.high).max()
        require(high is None or numbers("high", high) > top, "high must be above every value.")
        words = [families] if isinstance(families, str) else families
        found, fits, notes = _ranked(words, rows, high)
        fit = _best(found, fits, rows, bare, uncertainty)
        fit = replace(fit, notes=notes + fit.notes, _exhibits=[*_exhibits(found, fits, rows, name)])
    return replace(fit, inputs={name if k == bare else k: v for k, v in fit.inputs.items()})
