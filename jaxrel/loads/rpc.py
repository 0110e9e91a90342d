"""MTS RPC-III time histories (.rsp, .rpc, .drv, .tim).

The header is made of 512-byte blocks, each of four records: a key of 32 bytes and a value of 96.
The data follow in groups. A group holds PTS_PER_GROUP points of each channel in turn.
"""

import math
from functools import partial
from pathlib import Path

import numpy as np

from jaxrel.core.checks import require
from jaxrel.core.files import decoded
from jaxrel.loads.channels import EXPORT_AGAIN, MOST_CHANNELS, Channel

_RECORD, _BLOCK = np.dtype([("key", "S32"), ("value", "S96")]), 512
_BYTE_ORDERS = {"BINARY": "<", "BINARY_IEEE_LITTLE_END": "<", "BINARY_IEEE_BIG_END": ">"}
_TYPES = {"SHORT_INTEGER": "i2", "FLOATING_POINT": "f4"}


class _Header:
    def __init__(self, path: Path, records: int) -> None:
        rows = np.fromfile(path, _RECORD, min(records, 20 * MOST_CHANNELS)).tolist()
        pairs = ([part.partition(b"\0")[0].strip() for part in row] for row in rows)
        self._values = {key.upper(): value for key, value in pairs}

    def text(self, key: str, default: str = "") -> str:
        return decoded(self._values.get(key.encode(), b"")) or default

    def number(self, key: str, default: float | None = None) -> float:
        try:
            value = float(self._values.get(key.encode(), default))  # type: ignore[arg-type]
        except (TypeError, ValueError):
            value = math.nan
        require(math.isfinite(value), f"its header has no number for {key}. {EXPORT_AGAIN}")
        return value

    def count(self, key: str, default: int | None = None) -> int:
        value = self.number(key, default)
        require(value >= 1 and value % 1 == 0, f"its header has {key} = {value:g}. {EXPORT_AGAIN}")
        return int(value)

    def choice(self, key: str, among: dict[str, str]) -> str:
        value = self.text(key, next(iter(among))).upper()
        require(value in among, f"its {key} is '{value}'. Export it as {' or '.join(among)}.")
        return among[value]


def _values(groups: np.ndarray, points: int, scale: float) -> np.ndarray:
    values = groups.astype(float).ravel()[:points]
    values *= scale
    return values


def channels(path: Path) -> list[Channel]:
    start = _Header(path, 3).count("NUM_HEADER_BLOCKS") * _BLOCK
    header = _Header(path, start // _RECORD.itemsize)
    header.choice("FILE_TYPE", {"TIME_HISTORY": ""})
    kind = np.dtype(header.choice("FORMAT", _BYTE_ORDERS) + header.choice("DATA_TYPE", _TYPES))
    count, in_group = header.count("CHANNELS"), header.count("PTS_PER_GROUP")
    require(count <= MOST_CHANNELS, f"it has over {MOST_CHANNELS:,} channels. Export fewer.")
    framed = header.count("FRAMES") * header.count("PTS_PER_FRAME")
    shape = -(-framed // in_group), count, in_group
    size, needed = path.stat().st_size, start + math.prod(shape) * kind.itemsize
    require(
        0 <= size - needed < max(count * in_group * kind.itemsize, _BLOCK),
        f"it has {size:,} bytes, but its header declares {needed:,}. {EXPORT_AGAIN}",
    )
    data = np.memmap(path, kind, "r", start, shape)
    points = min(header.count("SAMPLES", framed), framed)  # the rest pads the last frame

    def channel(k: int) -> Channel:
        # Floating-point values are stored in their unit already.
        scale = header.number(f"SCALE.CHAN_{k}") if kind.kind == "i" else 1.0
        read = partial(_values, data[:, k - 1], points, scale)
        name, unit = (header.text(f"{key}.CHAN_{k}") for key in ("DESC", "UNITS"))
        return Channel(name, unit, points, read, header.number("DELTA_T", 0) or None)

    return [channel(k) for k in range(1, count + 1)]
