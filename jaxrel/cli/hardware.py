"""`jaxrel devices`: list the devices, and check and time each of them."""

import sys
from typing import Any

import jax

from jaxrel.cli.process import Show, say
from jaxrel.runtime import devices

_WRONG = "a device gives wrong answers. Do not use it."


def _checks() -> list[dict[str, Any]]:
    from jaxrel.cli.device_check import rows

    found = []
    for row in rows.rows(rows.trials()):
        say(rows.line(row), sys.stderr)  # at once, since all of them take minutes
        found.append(row)
    return found


def describe(check: bool, bench: bool, show: Show) -> None:
    gpus = [gpu.device_kind for gpu in devices.gpus()]
    found: dict[str, Any] = {"jax": jax.__version__, "cores": devices.cores(), "gpus": gpus}
    lines = [f"JAX {jax.__version__}", f"CPU: {devices.cores()} cores"]
    lines += [f"GPU {k}: {kind}" for k, kind in enumerate(gpus)]
    if not gpus:
        card = "There is an NVIDIA driver, but this JAX cannot use it"
        found["hint"] = f"{card if devices.has_unused_card() else 'No GPU'}. {devices.GPU_REMEDY}"
        lines.append(found["hint"])
    if check:
        found["checks"] = checks = _checks()
        lines.append(f"\n{sum(row['ok'] for row in checks)} of {len(checks)} checks passed.")
        lines += [
            "  {name} on the {device} in {precision}: {fault}".format(**row)
            for row in checks
            if not row["ok"]
        ]
    if bench:
        from jaxrel.cli import benchmark

        found["bench"] = list(benchmark.rows())
        lines.append(f"\n{benchmark.table(found['bench'])}")
    if all(row["ok"] for key in ("checks", "bench") for row in found.get(key, ())):
        return show(found, "\n".join(lines))
    show(found | {"error": _WRONG}, "\n".join(lines))
    say(f"Error: {_WRONG}", sys.stderr)
    raise SystemExit(1)
