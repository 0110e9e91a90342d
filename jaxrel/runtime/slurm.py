"""Reads the position and the GPUs of a Slurm task from the environment that `srun` sets."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from jaxrel.core.errors import InputError

_FIRST_PORT, _PORTS = 61440, 4096  # the range that JAX uses
_STEPS_A_JOB = 16  # steps of one job that run at the same time each need their own port


class Task(NamedTuple):
    """One Slurm task.

    `cards` indexes the GPUs that the task can see, or is None for all of them. `sharers` is the
    number of tasks on each of those GPUs.
    """

    coordinator: str
    processes: int
    process: int
    cards: list[int] | None
    sharers: int


def _first_host(nodes: str) -> str:
    """Return the first host in a list such as `gpu[01-04,07],login`."""
    return re.sub(r"\[(\w+)[^\]]*\]", r"\1", nodes).split(",")[0]


def _tasks_here(env: Mapping[str, str]) -> int:
    """Return the number of tasks on this node.

    Slurm gives a list such as `2(x3),1`, which means two tasks on each of three nodes, and then one
    task on the next node.
    """
    listed = env.get("SLURM_STEP_TASKS_PER_NODE") or env.get("SLURM_TASKS_PER_NODE", "")
    counts = [
        int(tasks)
        for tasks, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", listed)
        for _ in range(int(nodes or 1))
    ]
    node = int(env.get("SLURM_NODEID", 0))
    if node < len(counts):
        return counts[node]
    return -(-int(env["SLURM_NTASKS"]) // int(env.get("SLURM_STEP_NUM_NODES", 1)))


def _visible_cards(env: Mapping[str, str]) -> int:
    if "CUDA_VISIBLE_DEVICES" in env:
        names = env["CUDA_VISIBLE_DEVICES"].split(",")
        return sum(name.strip() not in ("", "-1", "NoDevFiles") for name in names)
    return int(env.get("SLURM_GPUS_ON_NODE", 0)) or len(list(Path("/dev").glob("nvidia[0-9]*")))


def _sees_only_its_own(env: Mapping[str, str], visible: int) -> bool:
    """Whether the task sees only its own GPUs, as with `--gpus-per-task` or `--gpu-bind`."""
    asked = re.findall(r"gpu[^,]*?(\d+)(?:,|$)", env.get("SLURM_TRES_PER_TASK", ""))
    asked += re.findall(r"(\d+)$", env.get("SLURM_GPUS_PER_TASK", ""))
    return str(visible) in asked or visible < int(env.get("SLURM_GPUS_ON_NODE", 0))


def _cards(env: Mapping[str, str]) -> tuple[list[int] | None, int]:
    tasks, visible, place = _tasks_here(env), _visible_cards(env), int(env["SLURM_LOCALID"])
    if tasks == 1 or not visible:
        return None, 1
    if _sees_only_its_own(env, visible):
        # Slurm can bind several tasks to one GPU, by --ntasks-per-gpu or by --gpu-bind.
        on_node = int(env.get("SLURM_GPUS_ON_NODE", 0)) or tasks * visible
        return None, max(int(env.get("SLURM_NTASKS_PER_GPU", 1)), -(-tasks * visible // on_node))
    if visible < tasks:
        return [place % visible], -(-tasks // visible)
    return list(range(place * visible // tasks, (place + 1) * visible // tasks)), 1


def task(env: Mapping[str, str]) -> Task:
    try:
        step = int(env["SLURM_JOB_ID"]) * _STEPS_A_JOB + int(env.get("SLURM_STEP_ID", 0))
        port = env.get("JAX_COORDINATOR_PORT", _FIRST_PORT + step % _PORTS)
        address = f"{_first_host(env['SLURM_STEP_NODELIST'])}:{port}"
        count, process = int(env["SLURM_NTASKS"]), int(env["SLURM_PROCID"])
        return Task(env.get("JAX_COORDINATOR_ADDRESS", address), count, process, *_cards(env))
    except KeyError as error:
        raise InputError(
            f"--slurm needs the environment variable {error.args[0]}, which srun sets. Start "
            "jaxrel with srun, even inside a batch script."
        ) from None
    except ValueError as error:
        raise InputError(
            f"--slurm cannot read one of the SLURM_ environment variables ({error}). Check their "
            "values."
        ) from None
