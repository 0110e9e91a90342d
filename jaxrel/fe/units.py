"""The units of an FE result, which most formats do not record."""

import math
import re
from dataclasses import dataclass

from jaxrel.core.errors import InputError
from jaxrel.tables import split_unit

_PSI = 4.4482216152605 / 25.4**2
MM_PER = {"um": 1e-3, "mm": 1.0, "cm": 10.0, "m": 1e3, "in": 25.4, "ft": 304.8}
MPA_PER = {"Pa": 1e-6, "kPa": 1e-3, "MPa": 1.0, "GPa": 1e3, "psi": _PSI, "ksi": 1e3 * _PSI}
MPA_PER |= {"psf": _PSI / 144, "barye": 1e-7}  # used by Ansys's unit systems in feet and in cm
MOST_STRESS = 5000  # MPa
_MOST_PSI = 3e5  # about 2,000 MPa; the same number in Pa would be negligible
_LEAST_SIZE, _MOST_SIZE = 2, 20_000  # mm
_SAME_UNIT = 1e-3  # files round their conversion factors
_SPELLINGS = {name.lower(): name for name in (*MM_PER, *MPA_PER)} | {
    "inch": "in",
    "metre": "m",
    "meter": "m",
    "\u00b5m": "um",
    "\u03bcm": "um",
}


@dataclass(frozen=True)
class Units:
    length: str = "mm"
    stress: str = "MPa"

    def __str__(self) -> str:
        return f"{self.length} and {self.stress}"


def _units_named(text: str) -> list[str]:
    """The unit that each word of `text` spells, or '' for a word that spells none."""
    text = re.sub(r"\bn\s*/\s*(m?)m\W{0,2}[2\u00b2]", r" \1pa ", text.lower())
    words = re.findall(r"[^\W\d_\u00b2\u00b3]+", text)
    return [_SPELLINGS.get(word, "") for word in words if word != "and"]


def without_unit(name: str) -> tuple[str, str]:
    """A column's name and its unit, from 'volume [mm^3]' or 'volume_mm3'."""
    suffixed = re.fullmatch(r"([^/]+)[_ ]([^\W\d_]+)\^?[23\u00b2\u00b3]?", name)
    if suffixed and suffixed[2].lower() in _SPELLINGS:
        return suffixed[1].strip(), suffixed[2]
    return split_unit(name)


def stated_units(name: str) -> list[str]:
    """The units that a column's name states. One that cannot be converted is refused."""
    unit = without_unit(name)[1]
    named = [] if re.fullmatch(r"(?i)(un)?av(g|eraged?).*|abs", unit) else _units_named(unit)
    if not all(named):
        raise InputError(
            f"the unit of the column '{name}' is not known. Convert the column to one of "
            f"{', '.join(MM_PER | MPA_PER)}, or remove the brackets from its name."
        )
    return named


def parse_units(text: str | None) -> Units:
    if text is None:
        return Units()
    named = ["m", "Pa"] if str(text).strip().lower() == "si" else _units_named(str(text))
    lengths, stresses = ([name for name in named if name in known] for known in (MM_PER, MPA_PER))
    if len(named) != 2 or len(lengths) != 1 or len(stresses) != 1:
        raise InputError(
            f'units = {text!r} must name a length and a stress, such as "m Pa". Lengths: '
            f"{', '.join(MM_PER)}. Stresses: {', '.join(MPA_PER)}."
        )
    return Units(lengths[0], stresses[0])


def units_of_size(mm: float, mpa: float) -> Units | None:
    """The units that are so many mm and MPa, if both have a name."""
    length, stress = (
        [name for name, size in known.items() if math.isclose(size, value, rel_tol=_SAME_UNIT)]
        for known, value in ((MM_PER, mm), (MPA_PER, mpa))
    )
    return Units(length[0], stress[0]) if length and stress else None


def likely_units(stated: list[str], size: float, peak: float) -> Units:
    """The usual system in which a part of this size and stress is plausible."""
    is_small, is_high = size < _LEAST_SIZE, peak > MOST_STRESS
    length = "m" if is_small or (is_high and size < _MOST_SIZE / MM_PER["m"]) else "mm"
    if is_high and not is_small and peak < _MOST_PSI:
        length = "in"
    length = next((name for name in stated if name in MM_PER), length)
    usual = "psi" if length == "in" else "Pa"
    return Units(length, next((n for n in stated if n in MPA_PER), usual if is_high else "MPa"))


def doubts(units: Units, size: float, peak: float) -> list[str]:
    """What is unlikely in a part's size and largest stress component, both in the file's units."""
    size, peak = size * MM_PER[units.length], peak * MPA_PER[units.stress]
    found = []
    if not _LEAST_SIZE <= size <= _MOST_SIZE:
        found.append(f"Read as {units}, the part is {size:.3g} mm across.")
    if peak and not 1e-3 <= peak <= MOST_STRESS:
        found.append(f"Read as {units}, the stress peaks at {peak:.3g} MPa.")
    return found
