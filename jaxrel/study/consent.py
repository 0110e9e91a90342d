"""Decides whether a study may run code. A saved result looks like data, so it must be trusted."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from jaxrel.core.errors import InputError
from jaxrel.core.files import checksum


class Consent(NamedTuple):
    """Whether code may run, and the `checksums` that a result saved for the files in `folder`."""

    is_given: bool
    folder: Path
    checksums: Mapping[str, str]

    def require(self, what: str) -> None:
        if not self.is_given:
            raise InputError(
                f"repeating this result would run {what}. If you trust it, add --trust, or "
                "trust=True in Python."
            )

    def require_for(self, code: Path) -> None:
        name = os.path.relpath(code, self.folder)
        self.require(f"the code in {name}")
        if name in self.checksums and self.checksums[name] != checksum(code):
            raise InputError(
                f"{name} has changed since this result was saved, so it was not run. Restore it, "
                "or run the study file."
            )
