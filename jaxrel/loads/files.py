"""Recognise a load file by its first bytes, and open or describe it."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.core.files import parsing, require_file
from jaxrel.loads import mdf, rpc, tdms
from jaxrel.loads.channels import EXPORT_AGAIN, SIZE_LIMIT, LoadFile

_FORMATS = {
    "RPC-III": (rb"FORMAT[\0 ]", rpc.channels),
    "TDMS": (rb"TDSm", tdms.channels),
    "MDF": (rb"(MDF {5}|UnFinMF )\d\.", mdf.channels),
}


def format_of(path: Path) -> str | None:
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return None
    with path.open("rb") as file:
        start = file.read(512)
    is_text = b"\0" not in start and b"\n" in start
    found = (name for name, (magic, _) in _FORMATS.items() if re.match(magic, start))
    return None if is_text else next(found, None)


def open_load_file(path: Path, format: str) -> LoadFile:
    require_file(path, SIZE_LIMIT)
    with parsing(path, EXPORT_AGAIN):
        return LoadFile.of(path, format, _FORMATS[format][1](path))


def inspect(path: Path, format: str) -> dict[str, Any]:
    """The channels with their extremes and means, and why any of them cannot be used."""
    file, channels, warnings = open_load_file(path, format), [], []
    for heading, own in file.channels.items():
        figures = dict.fromkeys(("min", "max", "mean"))
        try:
            values = file.numbers(heading)
            with np.errstate(over="ignore"):
                figures = {key: float(getattr(values, key)()) for key in figures}
        except InputError as error:
            warnings.append(str(error))
        facts = {key: getattr(own, key) for key in ("name", "unit", "points", "interval")}
        channels.append(facts | figures)
    return {"format": format, "channels": channels, "warnings": warnings}
