"""The channels and events of a first study, from a folder of load files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxrel.core.checks import require
from jaxrel.core.errors import InputError
from jaxrel.core.files import relative
from jaxrel.loads import event_loads, files, reading
from jaxrel.study.entries import Entry
from jaxrel.tables.cells import bare

_TABLES = ".csv", ".txt", ".tsv", ".xlsx", ".xls", ".ods"


def _loads_by_file(loads: Path) -> dict[Path, list[str]]:
    require(loads.exists(), f"{loads} does not exist. Give a folder of load files, or one file.")
    paths = sorted(loads.iterdir()) if loads.is_dir() else [loads]
    paths = [p for p in paths if p.suffix.lower() in _TABLES or files.format_of(p) or p == loads]
    found = {path: event_loads.loads_in(reading.history_table({"file": path})) for path in paths}
    if not any(found.values()):
        raise InputError(f"{loads} has no file with a column of loads, such as 'Fx [kN]'.")
    return {path: headings for path, headings in found.items() if headings}


def duty_entries(loads: Path, folder: Path, labels: Sequence[str]) -> list[Entry]:
    """`labels` are those of the result's steps, which go to the channels in their order."""
    by_file, headings = _loads_by_file(loads), dict[str, str]()
    for heading in (heading for own in by_file.values() for heading in own):
        headings.setdefault(bare(event_loads.name_in(heading)), heading)
    names = {key: event_loads.name_in(heading) for key, heading in headings.items()}
    channels = {}
    for step, (key, heading) in enumerate(headings.items(), 1):
        unit = event_loads.unit_in(heading)
        channels[names[key]] = {"step": step, "per": f"1 {unit}" if unit else 1}
    require(
        len(headings) <= len(labels),
        f"the loads have {len(headings)} channels ({', '.join(names.values())}), but the result "
        f"has {len(labels)} steps. Solve a unit load case for each channel, or give a folder with "
        "only the loads of this part.",
    )
    events: list[dict[str, Any]] = []
    for path, own in by_file.items():
        present = {bare(event_loads.name_in(heading)) for heading in own}
        zero = [name for key, name in names.items() if key not in present]
        events.append(
            {"file": relative(path, folder), "repeats": 1, **({"zero": zero} if zero else {})}
        )
    steps = tuple(f"step {k}: {label}" for k, label in enumerate(labels, 1))
    has_more = len(labels) > len(channels)
    return [
        Entry(
            "channels",
            channels,
            "For each channel, the step that holds its unit load case, and the load that this step "
            "was solved for. These are guesses, from the order of the columns.",
            True,
            listing=steps,
        ),
        Entry(
            "residual",
            {"step": len(channels) + 1},
            "A stress that is always there, such as that of a preload. The result has "
            f"{'a step' if has_more else 'no step'} beyond those of the channels.",
            has_more,
            has_more,
        ),
        Entry(
            "events",
            events,
            "The events in their order, and how often each comes in one schedule.",
            True,
        ),
        Entry("schedule", "10000 km", "What one schedule stands for.", active=False),
    ]
