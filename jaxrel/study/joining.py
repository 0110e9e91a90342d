"""Several analyses of one study as one result."""

from dataclasses import replace
from typing import Any

from jaxrel.core import summary
from jaxrel.core.exhibits import Attachment, Chart, Exhibit, Sheet
from jaxrel.core.result import Result, Seconds


def _costs(result: Result, more: Result) -> dict[str, Any]:
    first, second = result.seconds, more.seconds
    return {
        "evaluations": result.evaluations + more.evaluations,
        "seconds": Seconds(first.compile + second.compile, first.run + second.run),
        "status": result.status if more.status == "ok" else more.status,
    }


def with_sensitivities(result: Result, more: Result) -> Result:
    def name(exhibit: Any) -> str:
        return getattr(exhibit, "name", "")

    return replace(
        result,
        gamma=more.gamma,
        derivatives=more.derivatives,
        derivative_errors=more.derivative_errors,
        warnings=list(dict.fromkeys(result.warnings + more.warnings)),
        _exhibits=[e for e in result._exhibits if name(e) != "derivatives"]
        + [e for e in more._exhibits if name(e) in ("gamma", "derivatives")],
        **_costs(result, more),
    )


def with_more(result: Result, more: Result, title: str) -> Result:
    """`more` keeps its own figures. A plot that the study already has is not drawn again."""
    listed = [*result.details.get("more", []), {"title": title, **more.to_dict()}]

    def retitled(exhibit: Any) -> Any:
        name = f"more{len(listed)}_{exhibit.name}"
        return (
            replace(exhibit, name=name)
            if isinstance(exhibit, Attachment)
            else replace(
                exhibit,
                name=name,
                title=title if exhibit.name == "sweep" else f"{title}: {exhibit.title}",
            )
        )

    def is_shown(exhibit: Any) -> bool:
        return isinstance(exhibit, Sheet) and exhibit.shown

    def drawn() -> list[Exhibit]:
        known = {e.name for e in result._all_exhibits() if isinstance(e, Chart)} - {"sweep"}
        return [
            retitled(e) for e in more._all_exhibits() if not is_shown(e) and e.name not in known
        ]

    said = {} if more.method == "evaluation" and more._rows else {title: summary.headline(more)}
    rows = said | {k: v for k, v in more._rows.items() if k not in result._rows}
    return replace(
        result,
        details=result.details | {"more": listed},
        warnings=[*result.warnings, *(f"{title}: {text}" for text in more.warnings)],
        _rows=result._rows | rows,
        _exhibits=[*result._exhibits, *(retitled(e) for e in more._exhibits if is_shown(e)), drawn],
        **_costs(result, more),
    )
