"""The units of an FE result, which most formats do not record."""

import math
import re

from jaxrel.core.errors import InputError
from jaxrel.tables import split_unit, units
from jaxrel.tables.units import UnitSystem

USUAL = UnitSystem("mm", "MPa")
MOST_STRESS = 5000  # MPa
_MOST_PSI = 3e5  # about 2,000 MPa; the same number in Pa would be negligible
_LEAST_SIZE, _MOST_SIZE = 2, 20_000  # mm
_SAME_UNIT = 1e-3  # files round their conversion factors
_RECORDED = "um mm cm m in ft", "Pa kPa MPa GPa psi ksi psf barye"


def _length_or_stress(text: str) -> str | None:
    """The unit of a stress, or the length in the unit of a length, an area or a volume."""
    unit = re.sub(r"^(\w+)\*\*[23]$", r"\1", units.normal(text))
    is_known = units.is_familiar(unit) and (units.is_length(unit) or units.is_stress(unit))
    return unit if is_known else None


def without_unit(name: str) -> tuple[str, str]:
    """A column's name and its unit, from 'volume [mm^3]' or 'volume_mm3'."""
    suffixed = re.fullmatch(r"([^/]+)[_ ](\S+)", name)
    if suffixed and _length_or_stress(suffixed[2]):
        return suffixed[1].strip(), suffixed[2]
    return split_unit(name)


def stated_units(name: str) -> list[str]:
    """The unit that a column's name states, if any. One that cannot be converted is refused."""
    unit = without_unit(name)[1]
    if re.fullmatch(r"(?i)(un)?av(g|eraged?).*|abs|[\W\d]*", unit):
        return []
    if found := _length_or_stress(unit):
        return [found]
    raise InputError(
        f"the unit of the column '{name}' is not known. Convert the column to a usual unit of "
        "length or stress, or remove the brackets from its name."
    )


def units_of_size(mm: float, mpa: float) -> UnitSystem | None:
    """The units that are so many mm and MPa, if both have a name."""
    length, stress = (
        [
            n
            for n in names.split()
            if math.isclose(units.factor(n, to) or 0, size, rel_tol=_SAME_UNIT)
        ]
        for names, to, size in zip(_RECORDED, USUAL, (mm, mpa), strict=True)
    )
    return UnitSystem(length[0], stress[0]) if length and stress else None


def likely_units(stated: list[str], size: float, peak: float) -> UnitSystem:
    """The usual system in which a part of this size and stress is plausible."""
    is_small, is_high = size < _LEAST_SIZE, peak > MOST_STRESS
    length = "m" if is_small or (is_high and size < _MOST_SIZE / 1000) else "mm"
    if is_high and not is_small and peak < _MOST_PSI:
        length = "in"
    length = next(filter(units.is_length, stated), "mm" if "mm" in "".join(stated) else length)
    usual = "psi" if length == "in" else "Pa"
    return UnitSystem(length, next(filter(units.is_stress, stated), usual if is_high else "MPa"))


def doubts(system: UnitSystem, size: float, peak: float) -> list[str]:
    """What is unlikely in a part's size and largest stress component, both in the file's units."""
    size, peak, found = size * system.mm, peak * system.mpa, []
    if not _LEAST_SIZE <= size <= _MOST_SIZE:
        found.append(f"Read as {' and '.join(system)}, the part is {size:.3g} mm across.")
    if peak and not 1e-3 <= peak <= MOST_STRESS:
        found.append(f"Read as {' and '.join(system)}, the stress peaks at {peak:.3g} MPa.")
    return found
