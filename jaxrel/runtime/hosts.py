"""Runs on several processes: exchanging data, and dividing the batches among them."""

import functools
import io
import math
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from itertools import chain, islice, tee
from typing import Any, TypeVar

import jax
import numpy as np

from jaxrel.core.errors import AnalysisError
from jaxrel.runtime import devices, stream
from jaxrel.runtime.stream import Batch, Job

T = TypeVar("T")
NamedArrays = dict[str, np.ndarray]
_ROOM = 2**20  # bytes; most exchanges fit in this size
_TURN = 24  # jobs that each host runs between exchanges


def count() -> int:
    return jax.process_count() if jax.distributed.is_initialized() else 1


def is_first() -> bool:
    return count() == 1 or jax.process_index() == 0


@functools.cache
def _one_device_each() -> jax.sharding.Mesh:
    backend = devices.host()[0].platform
    first = {device.process_index: device for device in reversed(jax.devices(backend))}
    return jax.sharding.Mesh(np.array([first[k] for k in sorted(first)]), ("process",))


def _unchanged(rows: jax.Array) -> jax.Array:
    return rows


def _from_all(row: np.ndarray) -> np.ndarray:
    """Gather one row from each process.

    The data goes between CPUs if JAX has them, so the hosts may have any number of GPUs.
    """
    mesh = _one_device_each()
    split, everywhere = (jax.NamedSharding(mesh, spec) for spec in (jax.P("process"), jax.P()))
    rows = jax.make_array_from_process_local_data(split, row[None])
    return np.asarray(jax.jit(_unchanged, out_shardings=everywhere)(rows).addressable_data(0))


def gathered(data: bytes) -> list[bytes]:
    """Return the bytes of every process.

    Each exchange stalls the kernels, so the sizes are sent together with the data.
    """
    message, room = np.uint64(len(data)).tobytes() + data, _ROOM
    while True:
        try:
            rows = _from_all(np.frombuffer(message[:room].ljust(room), "u4"))
        except (RuntimeError, ValueError) as error:
            raise AnalysisError(
                "the connection to another process was lost. To continue, run again with the "
                "same --checkpoint."
            ) from error
        ends = [8 + int(row[:2].view(np.uint64)[0]) for row in rows]
        if max(ends) <= room:
            return [row.tobytes()[8:end] for row, end in zip(rows, ends, strict=True)]
        room = 2 ** math.ceil(math.log2(max(ends)))  # each new size needs a compilation


def from_first(data: bytes) -> bytes:
    return gathered(data)[0] if count() > 1 else data


def meet() -> float:
    """Wait for every process, and return the seconds spent waiting."""
    started = time.perf_counter()
    from_first(b"")
    return time.perf_counter() - started


def saved(arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def loaded(data: bytes) -> NamedArrays:
    with np.load(io.BytesIO(data)) as file:
        return dict(file)


def _packed(results: list[NamedArrays]) -> bytes:
    """Pack the sums of all the batches.

    Columns that are all zero, as most bins are, are omitted.
    """
    arrays = {}
    for name in results[0] if results else ():
        used = np.flatnonzero(
            functools.reduce(np.logical_or, (sums[name] != 0 for sums in results))
        )
        arrays[name] = np.stack([sums[name][used] for sums in results])
        arrays[f"{name} places"] = np.append(used, len(results[0][name])).astype(np.int32)
    return saved(arrays)


def _unpacked(data: bytes) -> Iterator[NamedArrays]:
    arrays = loaded(data)
    names = [name for name in arrays if not name.endswith(" places")]
    for k in range(len(arrays[names[0]]) if names else 0):
        sums = {name: np.zeros(arrays[f"{name} places"][-1], arrays[name].dtype) for name in names}
        for name in names:
            sums[name][arrays[f"{name} places"][:-1]] = arrays[name][k]
        yield sums


def shared_out(
    work: Callable[[list[Job]], list[list[T]]],
    jobs: Iterable[Job],
    threads: int,
    at_once: int,
    encode: Callable[[T], NamedArrays],
    decode: Callable[[NamedArrays], T],
) -> Generator[tuple[Batch, T], None, None]:
    """Yield each batch with its result, in order, on every process.

    Each job runs entirely on one device, so its results do not depend on the number of devices.
    `work` takes up to `at_once` jobs, one for each local device. A result travels between
    processes as named 1-D arrays.
    """
    hosts, (every, ours) = count(), tee(jobs)
    own = islice(ours, jax.process_index() if hosts > 1 else 0, None, hosts)
    groups = iter(lambda: list(islice(own, at_once)), [])
    ahead = _TURN if hosts > 1 else 0
    with closing(stream.in_order(work, zip(groups), threads, ahead)) as done:
        results = chain.from_iterable(done)
        if hosts == 1:
            yield from zip(chain.from_iterable(every), chain.from_iterable(results), strict=True)
            return
        while turn := list(islice(every, _TURN * hosts)):
            latest = chain.from_iterable(islice(results, _TURN))
            parts = [_unpacked(data) for data in gathered(_packed([*map(encode, latest)]))]
            for k, job in enumerate(turn):
                for batch in job:
                    yield batch, decode(next(parts[k % hosts]))
