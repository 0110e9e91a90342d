"""Running a study or a deck, then showing and saving the result."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxrel.cli.process import Show, answer_kept
from jaxrel.core.checks import whole
from jaxrel.engine.settings import MAX_SAMPLES
from jaxrel.report import folder
from jaxrel.report.destination import Destination
from jaxrel.runtime import agreement, devices, hosts


def _entry(table: object, key: str) -> object:
    """Return a key's value, whatever its case. The study's own checks come later."""
    entries = table.items() if isinstance(table, dict) else ()
    return next((value for name, value in entries if name.lower() == key), None)


def limit_devices(path: Path, changes: list[str], device: str | None) -> None:
    """Keep JAX off the GPUs if the study has no use for one. A solver may need their memory."""
    from jaxrel.study import source

    table = source.load(path, changes).table
    more = _entry(table, "more")
    for own in [table, *(more if isinstance(more, list) else ())]:
        asked = str(device or _entry(_entry(own, "analysis"), "device") or "auto").lower()
        kind = _entry(_entry(own, "model"), "kind") or _entry(_entry(table, "model"), "kind")
        if asked != "cpu" and (asked != "auto" or str(kind).lower() != "external"):
            return
    devices.keep_off_gpus()


def run_file(
    path: Path, changes: list[str], out: Path | None, show: Show, trust: bool = False, **where: Any
) -> None:
    from jaxrel.study.study import Study

    study = Study.read(path, changes, trust)
    if hosts.count() > 1:
        agreement.require_same(study.facts())
    inputs = [study.folder / name for name in study.checksums]
    destination = Destination(out, inputs) if out and hosts.is_first() else None
    result = study.run(**where)
    if not hosts.is_first():
        return
    text = f"{study.title}\n\n{result}"
    if destination:
        with answer_kept(text):
            folder.write(result, destination, study.title, study.record(destination.folder))
    show(result.to_dict(), text + (f"\n\nReport: {out / 'report.html'}" if out else ""))


def run_deck(path: Path, samples: float | None, out: Path, show: Show, **settings: Any) -> None:
    from jaxrel.study import random2
    from jaxrel.study.deck import read_deck

    deck = read_deck(path)
    if samples is not None:
        deck = replace(deck, samples=whole("--samples", samples, 2, MAX_SAMPLES))
    destination = Destination(out, [path], "random2.json", ("RANDM22", "OUT1", "OUT2"))
    result = random2.run(deck, **settings)
    with answer_kept(str(result)), destination.replaced() as new:
        folder.write_exhibits(result, new)
        destination.write_index(new, result.to_dict())
    written = f"Wrote RANDM22, OUT1, OUT2, pdf.png and cdf.png in {out.resolve()}"
    show(result.to_dict(), f"{result}\n\n{written}")
