"""Combine several analyses of one study into one result."""

from dataclasses import replace

from jaxrel.core import summary
from jaxrel.core.exhibits import Attachment, Chart, Exhibit, Sheet
from jaxrel.core.figures import Seconds
from jaxrel.core.findings import Findings, LazyExhibit
from jaxrel.core.result import Result, exhibits_of, findings_of, result_of


def _with_costs(result: Result, more: Result) -> Result:
    first, second = result.seconds, more.seconds
    return replace(
        result,
        evaluations=result.evaluations + more.evaluations,
        seconds=Seconds(first.compile + second.compile, first.run + second.run),
        status=result.status if more.status == "ok" else more.status,
    )


def _name(exhibit: LazyExhibit) -> str:
    return "" if callable(exhibit) else exhibit.name


def _is_shown(exhibit: LazyExhibit) -> bool:
    return isinstance(exhibit, Sheet) and exhibit.shown


def with_sensitivities(result: Result, more: Result) -> Result:
    figures = replace(
        _with_costs(result, more),
        gamma=more.gamma,
        derivatives=more.derivatives,
        derivative_errors=more.derivative_errors,
    )
    own = findings_of(result)
    kept = replace(own, exhibits=[e for e in own.exhibits if _name(e) != "derivatives"])
    added = [e for e in findings_of(more).exhibits if _name(e) in ("gamma", "derivatives")]
    return result_of(figures, kept + Findings(more.warnings, exhibits=added))


def with_more(result: Result, more: Result, title: str) -> Result:
    """Add a further analysis, which keeps its own figures. Plots are not drawn a second time."""
    listed = [*result.details.get("more", []), {"title": title, **more.to_dict()}]
    own, theirs = findings_of(result), findings_of(more)

    def retitled(exhibit: Exhibit) -> Exhibit:
        name = f"more{len(listed)}_{exhibit.name}"
        if isinstance(exhibit, Attachment):
            return replace(exhibit, name=name)
        full_title = title if exhibit.name == "sweep" else f"{title}: {exhibit.title}"
        return replace(exhibit, name=name, title=full_title)

    def drawn() -> list[Exhibit]:
        known = {e.name for e in exhibits_of(result) if isinstance(e, Chart)} - {"sweep"}
        return [retitled(e) for e in exhibits_of(more) if not _is_shown(e) and e.name not in known]

    rows = {title: f"{summary.headline(more)} {theirs.answer}".strip()}
    figures = {label: text for label, text in theirs.rows.items() if own.rows.get(label) != text}
    columns = {"figure": list(figures), "value": list(figures.values())}
    shown = [Sheet("figures", "Figures", columns, True)] if figures else []
    differing = (pair for pair in theirs.checks.items() if pair not in own.checks.items())
    checks = {f"{title}: {topic}": text for topic, text in differing}
    tables = [retitled(e) for e in (*shown, *theirs.exhibits) if not callable(e) and _is_shown(e)]
    warnings = [f"{title}: {text}" for text in more.warnings]
    added = Findings(
        warnings, rows=rows, details={"more": listed}, exhibits=[*tables, drawn], checks=checks
    )
    return result_of(_with_costs(result, more), own + added)
