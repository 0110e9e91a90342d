"""`jaxrel new`: write a starting study for a finite element result."""

from pathlib import Path
from typing import Any

from jaxrel.cli.process import Show
from jaxrel.core.errors import InputError
from jaxrel.core.files import prepare_folder, write_text
from jaxrel.study.entries import MARK
from jaxrel.study.first_study import first_study


def write_study(result: Path, out: Path | None, show: Show, **choices: Any) -> None:
    """Write the study file. A file that the user has changed is never overwritten."""
    study = out or Path()
    if study.suffix.lower() != ".toml":
        study /= f"{result.stem}.toml"
    text, to_confirm = first_study(result, study.parent, **choices)
    if study.exists() and (study.is_dir() or study.read_bytes() != text.encode()):
        raise InputError(f"{study} already exists. Move it, or name another file with --out.")
    prepare_folder(study.parent)
    write_text(study, text)
    lines = [f"Wrote {study}. Check these entries, which are marked {MARK}:"]
    lines += [f"  {entry}" for entry in to_confirm]
    name = f'"{study}"' if " " in str(study) else study
    lines.append(f"Then run it with: jaxrel run {name} --out results")
    show({"study": str(study), "confirm": to_confirm}, "\n".join(lines))
