"""`jaxrel inspect`: describe the contents of a finite element result or a load file."""

from pathlib import Path
from typing import Any

from jaxrel.cli.process import Show
from jaxrel.core.checks import require
from jaxrel.core.summary import aligned, number
from jaxrel.fe.reading import inspect
from jaxrel.loads import files


def _describe_loads(path: Path, format: str, show: Show) -> None:
    found = files.inspect(path, format)
    rows = [["Channel", "Unit", "Points", "Interval (s)", "Least", "Largest", "Mean"]]
    for own in found["channels"]:
        figures = (own[key] for key in ("interval", "min", "max", "mean"))
        texts = ["" if value is None else number(value, 6) for value in figures]
        rows.append([own["name"], own["unit"], f"{own['points']:,}", *texts])
    warnings = [f"WARNING: {text}" for text in found["warnings"]]
    show(found, "\n".join([f"{path}, a load file ({format})", *warnings, *aligned(rows)]))


def describe(path: Path, show: Show, **choices: Any) -> None:
    if format := files.format_of(path):
        for key, value in choices.items():
            require(value is None, f"{path}: this is a load file. Remove --{key}.")
        return _describe_loads(path, format, show)
    found = inspect(path, **choices)

    def counted(counts: dict[str, int], none: str) -> str:
        return ", ".join(f"{name}: {count:,}" for name, count in counts.items()) or none

    rows = {
        "Format": found["format"],
        "Fields": ", ".join(found["fields"]),
        "Stress": f"{found['field']}, by {found['location']}",
        "Step": f"{found['step']} of {found['steps']}",
        "Components": found["components"],
        "Elements": counted(found["cells"], f"none, but {found['values']:,} points"),
        "Volume": number(found["volume"], 6),
        "Extent": " to ".join(map(number, found["bounds"] or [])) or "unknown",
        "Largest principal stress": number(found["max_principal"], 6),
        "Sets": counted(found["sets"], "none"),
        "Left out": counted(found["left_out"], "nothing"),
    }
    lines = [
        f"{path}, in the file's own units",
        *(f"WARNING: {text}" for text in found["warnings"]),
    ]
    lines += aligned([list(row) for row in rows.items()])
    show(found, "\n".join([*lines, *(f"Note: {text}" for text in found["notes"])]))
