"""Runs each trial on each device, and gives a row for each run."""

import math
import time
from collections.abc import Iterable, Iterator
from itertools import product
from typing import Any

from jaxrel.cli.device_check import methods, models
from jaxrel.cli.device_check.trial import Reading, Trial
from jaxrel.engine.settings import Settings
from jaxrel.runtime import devices


def trials() -> list[Trial]:
    return [*methods.trials(), *models.trials()]


def _tried(
    trial: Trial, settings: Settings, reference: Reading | None
) -> tuple[Reading | None, str | None]:
    try:
        found = trial.run(settings)
        fault = trial.fault(found, reference, settings["precision"])
        if not fault and settings["device"] == "gpu" and trial.run(settings) != found:
            fault = "a second run gave another result"
    except Exception as error:  # whatever a driver raises, the other checks still matter
        return None, f"{type(error).__name__}: {error}"
    return found, fault


def rows(chosen: Iterable[Trial]) -> Iterator[dict[str, Any]]:
    """Compare every run with the known answer, and with the first run: the CPU's in float64."""
    kinds = ["cpu", "gpu"] if devices.gpus() else ["cpu"]
    for trial in chosen:
        reference = None
        for k, (device, precision) in enumerate(product(kinds, trial.precisions)):
            started = time.perf_counter()
            found, fault = _tried(trial, Settings(device=device, precision=precision), reference)
            reference = reference if k else found
            yield {
                "name": trial.name,
                "device": device,
                "precision": precision,
                "value": float(found.value) if found and math.isfinite(found.value) else None,
                "seconds": time.perf_counter() - started,
                "ok": not fault,
                "fault": fault,
            }


def line(row: dict[str, Any]) -> str:
    value = "" if row["value"] is None else f"{row['value']:.7g}"
    verdict = "ok" if row["ok"] else f"WRONG: {row['fault']}"
    return f"  {row['name']:32} {row['device']} {row['precision']}  {value:14} {verdict}"
