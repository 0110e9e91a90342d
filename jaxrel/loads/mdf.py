"""ASAM MDF files (.mf4, .mdf, .dat), through asammdf."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel.core.checks import require
from jaxrel.core.errors import optional_package
from jaxrel.loads.channels import Channel, refusing_complaints

_MOST_UNPACKED = 16 * 2**30


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    library = optional_package("asammdf", "loads", "MDF files")
    with refusing_complaints("asammdf", harmless="comment"), path.open("rb") as stream:
        # By name, the library mends a copy of a file that its logger did not close. But it then
        # fails to clean up after a damaged one.
        source = path if stream.read(7) == b"UnFinMF" else stream
        with library.MDF(source, process_bus_logging=False) as file:
            yield file


def _values(path: Path, group: int, index: int) -> np.ndarray:
    with _opened(path) as file:
        records = file.groups[group].channel_group
        require(
            records.cycles_nr * records.samples_byte_nr <= _MOST_UNPACKED,
            f"a group of channels unpacks to over {_MOST_UNPACKED >> 30} GB. Export fewer.",
        )
        signal = file.get(group=group, index=index, ignore_invalidation_bits=True)
    require(
        signal.samples.ndim == 1 and signal.samples.dtype.kind in "iuf",
        f"'{signal.name}' holds text or arrays. Choose a channel of numbers.",
    )
    require(
        not (np.diff(signal.timestamps) < 0).any(),
        f"the time of '{signal.name}' runs backwards. Export each recording on its own.",
    )
    is_invalid = signal.invalidation_bits
    return signal.samples if is_invalid is None else np.where(is_invalid, np.nan, signal.samples)


def channels(path: Path) -> list[Channel]:
    with _opened(path) as file:
        return [
            Channel(
                own.name,
                file.get_channel_unit(group=k, index=index),
                group.channel_group.cycles_nr,
                partial(_values, path, k, index),
                group=getattr(group.channel_group, "acq_name", ""),
            )
            for k, group in enumerate(file.groups)
            for index, own in enumerate(group.channels)
            if index != file.masters_db.get(k)
        ]
