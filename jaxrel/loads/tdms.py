"""National Instruments' TDMS files, through npTDMS."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from jaxrel.core.checks import require
from jaxrel.core.errors import optional_package
from jaxrel.loads.channels import EXPORT_AGAIN, Channel, refusing_complaints

_LABELS = "Error decoding string"  # LabVIEW writes labels in the computer's own code page


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    library = optional_package("nptdms", "loads", "TDMS files")
    # Given a name instead, the library would trust an index file that may be out of date.
    with refusing_complaints("nptdms", _LABELS), path.open("rb") as file:
        opened = library.TdmsFile.open(file)
        is_cut = opened.file_status.incomplete_final_segment
        require(not is_cut, f"its last segment is cut short. {EXPORT_AGAIN}")
        yield opened


def _values(path: Path, group: str, name: str) -> Any:
    with _opened(path) as file:
        return file[group][name][:]


def channels(path: Path) -> list[Channel]:
    with _opened(path) as file:
        return [
            Channel(
                own.name,
                str(own.properties.get("unit_string", "")),
                len(own),
                partial(_values, path, group.name, own.name),
                float(own.properties.get("wf_increment", 0)) or None,
                group.name,
            )
            for group in file.groups()
            for own in group.channels()
            if len(own) and own.dtype.kind in "iuf"
        ]
