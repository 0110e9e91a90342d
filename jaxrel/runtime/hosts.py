"""Several processes as one: joining them, and sharing out batches."""

import functools
import io
import math
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from itertools import islice, tee
from typing import Any, Protocol, TypeVar

import jax
import numpy as np

from jaxrel.core.checks import require, whole
from jaxrel.core.errors import AnalysisError
from jaxrel.runtime import stream
from jaxrel.runtime.stream import Batch

T = TypeVar("T")
NamedArrays = dict[str, np.ndarray]
_HEARTBEAT = 20  # seconds before a silent host counts as lost
_ROOM = 2**20  # bytes, which most exchanges fit
_TURN = 24  # batches for each host between exchanges


def join(coordinator: str | None, processes: int | None, process: int | None, slurm: bool) -> None:
    """Call this before JAX computes anything."""
    given = [value is not None for value in (coordinator, processes, process)]
    if not slurm and not any(given):
        return
    require(
        not any(given) if slurm else all(given),
        "give --coordinator, --processes and --process together, or --slurm alone.",
    )
    options: dict[str, Any] = {"cluster_detection_method": "slurm"}
    if not slurm:
        host, _, port = str(coordinator).rpartition(":")
        require(
            bool(host) and port.isdigit(),
            "give --coordinator as HOST:PORT, the address of process 0.",
        )
        count = whole("--processes", processes, 1, 100_000)
        options = {
            "coordinator_address": coordinator,
            "coordinator_bind_address": coordinator,
            "num_processes": count,
        }
        options |= {
            "process_id": whole("--process", process, 0, count - 1),
            "cluster_detection_method": "deactivate",
        }
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    try:
        jax.distributed.initialize(heartbeat_timeout_seconds=_HEARTBEAT, **options)
    except (RuntimeError, ValueError, KeyError) as error:
        raise AnalysisError(
            f"could not join the other processes ({error}). Check the address; --slurm needs srun."
        ) from None


def count() -> int:
    return jax.process_count() if jax.distributed.is_initialized() else 1


def is_first() -> bool:
    return count() == 1 or jax.process_index() == 0


def _gathered(data: bytes) -> list[bytes]:
    """Every process's bytes. An exchange stalls the kernels, so sizes travel with the data."""
    from jax.experimental.multihost_utils import process_allgather

    message, room = np.uint64(len(data)).tobytes() + data, _ROOM
    while True:
        try:
            rows = np.asarray(process_allgather(np.frombuffer(message[:room].ljust(room), "u4")))
        except (RuntimeError, ValueError) as error:
            raise AnalysisError(
                "another process was lost. Run again with the same --checkpoint to go on."
            ) from error
        ends = [8 + int(row[:2].view(np.uint64)[0]) for row in rows]
        if max(ends) <= room:
            return [row.tobytes()[8:end] for row, end in zip(rows, ends, strict=True)]
        room = 2 ** math.ceil(math.log2(max(ends)))  # each new size is a compilation


def from_first(data: bytes) -> bytes:
    return _gathered(data)[0] if count() > 1 else data


def meet() -> float:
    """Wait for every process, and return the seconds that it took."""
    started = time.perf_counter()
    from_first(b"")
    return time.perf_counter() - started


def _packed(results: list[NamedArrays]) -> bytes:
    """Each sum for all the batches, without the columns that are all zero, as most bins are."""
    buffer, arrays = io.BytesIO(), dict[str, Any]()
    for name in results[0] if results else ():
        used = np.flatnonzero(
            functools.reduce(np.logical_or, (sums[name] != 0 for sums in results))
        )
        arrays[name] = np.stack([sums[name][used] for sums in results])
        arrays[f"{name} places"] = np.append(used, len(results[0][name])).astype(np.int32)
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def _unpacked(data: bytes) -> Iterator[NamedArrays]:
    with np.load(io.BytesIO(data)) as file:
        arrays = dict(file)
    names = [name for name in arrays if not name.endswith(" places")]
    for k in range(len(arrays[names[0]]) if names else 0):
        sums = {name: np.zeros(arrays[f"{name} places"][-1], arrays[name].dtype) for name in names}
        for name in names:
            sums[name][arrays[f"{name} places"][:-1]] = arrays[name][k]
        yield sums


class Codec(Protocol[T]):
    """How a batch's result travels between processes: as named arrays of one dimension."""

    def to_arrays(self, result: T, /) -> NamedArrays: ...

    def from_arrays(self, arrays: NamedArrays, /) -> T: ...


def shared_out(
    work: Callable[[list[Batch]], list[T]],
    batches: Iterable[Batch],
    threads: int,
    devices: int,
    codec: Codec[T],
) -> Generator[tuple[Batch, T], None, None]:
    """Each batch and its result, in order, on every process.

    A batch is run whole by one device, so its result does not depend on how many there are. `work`
    takes up to one batch for each local device.
    """
    hosts, (every, ours) = count(), tee(batches)
    own = islice(ours, jax.process_index() if hosts > 1 else 0, None, hosts)
    groups = iter(lambda: list(islice(own, devices)), [])
    ahead = _TURN if hosts > 1 else 0
    with closing(stream.in_order(work, zip(groups), threads, ahead)) as done:
        results = (result for group in done for result in group)
        if hosts == 1:
            yield from zip(every, results, strict=True)
            return
        while turn := list(islice(every, _TURN * hosts)):
            message = _packed([codec.to_arrays(result) for result in islice(results, _TURN)])
            parts = [_unpacked(data) for data in _gathered(message)]
            for k, batch in enumerate(turn):
                yield batch, codec.from_arrays(next(parts[k % hosts]))
