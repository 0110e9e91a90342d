"""Facts about a CalculiX or Abaqus job that its result omits, from the files beside it."""

import re
from contextlib import suppress
from pathlib import Path

from jaxrel.core.errors import InputError
from jaxrel.fe.field import Job
from jaxrel.fe.formats.source import LOCAL_AXES, mapped

SOFTENED = "** The temperature stands for the porosity."
_RESULTS = ".frd", ".dat", ".fil"
_OF_FRD = {
    rb"MODEL *CHANGE[^\n]*REMOVE": "The job removes elements, but its .frd file still lists them.",
    rb"(EL *FILE|ELEMENT *OUTPUT)[^\n]*GLOBAL *= *NO": LOCAL_AXES,
}
_NUMBER = rb"[ \t]*([\d.]+(?:[eE][-+]?\d+)?)"
_COMMENTS = rb"[^\n]*\n(?:\*\*[^\n]*\n)*"  # the rest of a keyword's line, and any comments
# In a .sta file: the step, increment, attempt, iterations, total time, step time and increment.
_INCREMENT = re.compile(rb"(?m)^ *(\d+) +\d+ +\d+(U?) +\d+ +\S+ +(\S+) +\S+\s*$")


def beside(path: Path, *endings: str) -> Path | None:
    names = (path.with_suffix(e) for ending in endings for e in (ending, ending.upper()))
    return next((name for name in names if name.is_file()), None)


def _contents(path: Path, ending: str) -> bytes:
    with suppress(OSError, InputError):  # an unreadable companion file is not an error in this one
        if found := beside(path, ending):
            return mapped(found)  # type: ignore[return-value]
    return b""


def _unfinished(path: Path, deck: bytes) -> str:
    frd, status = _contents(path, ".frd"), _contents(path, ".sta")
    if frd and b"9999" not in frd[-20:]:
        return f"{path.stem}.frd has no closing line"
    if b"HAS NOT BEEN COMPLETED" in status[-200:]:
        return f"{path.stem}.sta says that the analysis was not completed"
    if not (increments := _INCREMENT.findall(status[-400:])):
        return ""
    step, diverged, reached = increments[-1]
    if diverged:
        return f"the last increment in {path.stem}.sta did not converge"
    steps = re.split(rb"(?im)^\*STEP", deck[:])
    own = b"".join(steps[int(step) : int(step) + 1])
    period = re.search(rb"(?im)^\*STATIC" + _COMMENTS + rb"[^,*\n]*," + _NUMBER, own)
    if period and float(reached) < min(float(period[1]), 1) * 0.9999:  # a linear step ends at 1
        return f"{path.stem}.sta ends at the time {float(reached):g} of {float(period[1]):g}"
    return ""


def job_of(path: Path) -> Job:
    is_named_porous = bool(re.search(r"(?i)(?<![a-z])porous", path.name))
    if path.suffix.lower() not in _RESULTS:
        return Job(is_softened=is_named_porous)
    deck = _contents(path, ".inp")
    cards = b"\n".join(re.findall(rb"\*[A-Za-z*][^\n]*", deck))
    sectors = re.search(rb"(?im)^\*CYCLIC *SYMMETRY[^\n]*\bN *= *(\d+)", cards)
    is_plastic = re.search(rb"(?im)^\*PLASTIC", cards)
    yields = re.findall(rb"(?im)^\*PLASTIC" + _COMMENTS + _NUMBER, deck) if is_plastic else []
    bricks = re.findall(rb"(?im)^\*ELEMENT[^\n]*TYPE *= *C3D8(R?)", cards)
    known = _OF_FRD.items() if path.suffix.lower() == ".frd" else ()
    return Job(
        _unfinished(path, deck),
        int(sectors[1]) if sectors else 1,
        is_named_porous or SOFTENED.encode() in cards,
        any(bricks) if bricks else None,
        min(map(float, yields), default=None),
        tuple(text for pattern, text in known if re.search(rb"(?im)^\*" + pattern, cards)),
    )
