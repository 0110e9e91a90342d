"""Connects this process to the other processes of a run, and selects its GPUs."""

import os
from typing import Any

import jax

from jaxrel.core.checks import require, whole
from jaxrel.core.errors import AnalysisError
from jaxrel.runtime import slurm

_HEARTBEAT = 20  # seconds before a silent host counts as lost
_MOST_PROCESSES = 100_000
# The share of a GPU's memory that a task may plan for. JAX reads either name, and refuses both.
_MEMORY_SHARE = "XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"
_USUAL_SHARE = 0.75
_LOOPBACK = "localhost", "127.0.0.1"


def _bind_address(coordinator: str, everywhere: bool) -> str:
    """Return the address on which process 0 listens. The user's own setting may omit the port."""
    host, _, port = coordinator.rpartition(":")
    if given := os.environ.get("JAX_COORDINATOR_BIND_ADDRESS"):
        has_port = ":" in given and not given.endswith("]")
        return given if has_port else f"{given}:{port}"
    return f"[::]:{port}" if everywhere and host not in _LOOPBACK else coordinator


def join(
    coordinator: str | None, processes: int | None, process: int | None, under_slurm: bool
) -> None:
    """Connect to the other processes. Call this before JAX computes anything."""
    given = [value is not None for value in (coordinator, processes, process)]
    if not under_slurm and not any(given):
        return
    require(
        not any(given) if under_slurm else all(given),
        "give --coordinator, --processes and --process together, or give --slurm without them.",
    )
    options: dict[str, Any] = {}
    if under_slurm:
        task = slurm.task(os.environ)
        coordinator, processes, process = task.coordinator, task.processes, task.process
        if task.cards is not None and not os.environ.get("JAX_LOCAL_DEVICE_IDS"):
            options["local_device_ids"] = task.cards
        if task.sharers > 1 and not os.environ.keys() & {*_MEMORY_SHARE}:
            os.environ[_MEMORY_SHARE[0]] = f"{_USUAL_SHARE / task.sharers:.3g}"
    host, _, port = str(coordinator).rpartition(":")
    require(
        bool(host) and port.isdigit(), "give --coordinator as HOST:PORT, the address of process 0."
    )
    count = whole("--processes", processes, 1, _MOST_PROCESSES)
    options |= {
        "coordinator_address": coordinator,
        # A node often resolves its own name to a loopback address, which other nodes cannot reach.
        "coordinator_bind_address": _bind_address(str(coordinator), everywhere=under_slurm),
        "num_processes": count,
        "process_id": whole("--process", process, 0, count - 1),
        "cluster_detection_method": "deactivate",
    }
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.config.update("jax_enable_preemption_service", False)  # the service would intercept SIGTERM
    try:
        jax.distributed.initialize(heartbeat_timeout_seconds=_HEARTBEAT, **options)
    except (RuntimeError, ValueError) as error:
        raise AnalysisError(
            f"could not join the other processes at {coordinator} ({error}). Check the address."
        ) from None
