"""Units as engineers type them. pint converts them, and is loaded only if one needs it."""

import functools
import re
from typing import Any, NamedTuple

from jaxrel.core.errors import InputError

_PREFIXES = dict(nano="n", micro="u", milli="m", centi="c", kilo="k", mega="M", giga="G") | {"": ""}
_SPELLINGS = {
    **{name.lower(): name for name in ("Pa", "kPa", "MPa", "GPa", "daN", "kN", "MN", "N", "Hz")},
    **{"lb": "lbf", "lbs": "lbf", "kips": "kip"},
    **{name: name for name in ("psi", "ksi", "bar", "lbf", "kip", "kgf", "m", "mm", "cm", "nm")},
    **dict.fromkeys(["um", "\u00b5m", "\u03bcm", "micron", "microns"], "um"),
    **dict.fromkeys(["in", "inch", "inches"], "in"),
    **{
        f"{prefix}{name}{plural}": f"{letter}{symbol}"
        for prefix, letter in _PREFIXES.items()
        for name, symbol in (("metre", "m"), ("meter", "m"), ("pascal", "Pa"), ("newton", "N"))
        for plural in ("", "s")
    },
    **dict.fromkeys(["ft", "foot", "feet"], "ft"),
    **{name: name for name in ("psf", "barye")},  # Ansys's stresses, in feet and in cm
    "ms": "millisecond",
    **dict.fromkeys(["mil", "mils"], "thou"),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], "hour"),
    **dict.fromkeys(["s", "sec", "secs", "seconds"], "second"),
    **dict.fromkeys(["cycle", "cycles", "cyc", "lastwechsel", "lw", "zyklus"], "1"),
    **dict.fromkeys(["%", "percent", "pct"], "percent"),
}
_MISPRINTS = dict.fromkeys(["MPa m**-0.5", "MPa/m**0.5"], "MPa m**0.5")
_ROOT = r"(?:sqrt|root|\u221a) ?(?:\(\s*([^\W\d]+)\s*\)|([^\W\d]+))"
_WORD = r"[^\W\d_]+|%"
_LONGEST = 40  # characters of a unit
_SHAPE = re.compile(r"[ */()]*(?:(?:[^\W\d]+|1)(?:\*\*-?\d(?:\.\d+)?(?!\d))?(?:[ */()]+|$))+")


class UnitSystem(NamedTuple):
    length: str = "m"
    stress: str = "MPa"

    def __str__(self) -> str:
        return f"{self.length} {self.stress}"

    @property
    def mm(self) -> float:
        return factor(self.length, "mm") or 0.0

    @property
    def mpa(self) -> float:
        return factor(self.stress, "MPa") or 0.0


# Units that people use for a whole study. GPa and micrometres are not among them.
STUDY_LENGTHS, STUDY_STRESSES = ("m", "mm", "in"), ("MPa", "Pa", "ksi", "psi")


def is_length(unit: str) -> bool:
    """The usual units are known without pint, which takes half a second to load."""
    return unit in STUDY_LENGTHS or (unit not in STUDY_STRESSES and bool(factor(unit, "m")))


def is_stress(unit: str) -> bool:
    return unit in STUDY_STRESSES or (unit not in STUDY_LENGTHS and bool(factor(unit, "MPa")))


def is_dimensional(text: str) -> bool:
    """Whether a unit is that of a stress or a size. A distance driven is none."""
    words = set(re.findall(_WORD, normal(text)))
    return is_familiar(text) and not words & {"km", "hour", "second", "millisecond"}


def system_of(text: str) -> UnitSystem:
    typed = re.sub(r"(?i)[,;]|\band\b|(?<=[a-z])-", " ", re.sub(r"\s*/\s*", "/", str(text)))
    words = ["m", "Pa"] if typed.strip().lower() == "si" else [*map(normal, typed.split())]
    lengths, stresses = list(filter(is_length, words)), list(filter(is_stress, words))
    if len(words) != 2 or len(lengths) != 1 or len(stresses) != 1:
        raise InputError(f'units = {text!r} must name a length and a stress, such as "m MPa".')
    return UnitSystem(lengths[0], stresses[0])


def _with_powers(text: str) -> str:
    text = re.sub(_ROOT, lambda m: f" {m[1] or m[2]}**0.5", text, flags=re.IGNORECASE)
    text = re.sub(r"(?i)\b(?:sq|square)[ _.]+([^\W\d_]+)", r"\1^2", text)
    text = re.sub(r"(?i)\b(?:cu|cubic)[ _.]+([^\W\d_]+)", r"\1^3", text)
    for typed, plain in zip(
        "\u00b2\u00b3\u00bd\u00b7\u22c5\u00d7", ("^2", "^3", "^.5", *"   "), strict=True
    ):
        text = text.replace(typed, plain)
    text = re.sub(r"(?<=[A-Za-z])[.-](?=[A-Za-z ])|_", " ", re.sub(r"(?i)[ _]per[ _]", "/", text))

    def power(match: re.Match[str]) -> str:
        value = float(match["top"].replace(",", ".")) / float(match["bottom"] or 1)
        return f"**{value:g}"

    number = r"(?P<top>-?\d*[.,]?\d+)(?:/(?P<bottom>2))?"
    return re.sub(rf"(?<=[^\W\d])(?:\^|\*\*)?(?P<open>[({{])?{number}(?(open)[)}}])", power, text)


@functools.lru_cache(maxsize=1024)
def normal(text: str) -> str:
    """Return a unit in pint's spelling, as 'MPa m**0.5' for 'MPa sqrt(m)'. Cycles have no unit."""
    text = re.sub(r"(?i)^(mpa|ksi)(?=mm?\b|mm?\d|in)", r"\1 ", text.strip())
    text = re.sub(r"^((?:[kKM]|da)?N)(mm?)$", r"\1 \2", text)  # a moment, and no nanometre
    spelled = re.sub(_WORD, lambda m: _SPELLINGS.get(m[0].lower(), m[0]), _with_powers(text))
    spelled = re.sub(r" ?/ ?1$", "", " ".join(spelled.split()))
    return {"N/mm**2": "MPa", "N/m**2": "Pa", "-": "1", **_MISPRINTS}.get(spelled, spelled)


@functools.lru_cache(maxsize=1024)
def is_familiar(text: str) -> bool:
    """Whether the text is certainly a unit. pint would also read 'a' as years, 'S' as siemens."""
    words = re.findall(_WORD, normal(text))
    return bool(words) and set(words) <= set(_SPELLINGS.values()) and is_well_formed(normal(text))


def is_well_formed(unit: str) -> bool:
    """Whether the text is a plain unit expression, so that pint evaluates no arithmetic."""
    return len(unit) <= _LONGEST and bool(_SHAPE.fullmatch(unit))


def named_in(unit: str, among: tuple[str, ...]) -> str | None:
    return next((word for word in re.findall(_WORD, unit) if word in among), None)


def exists(unit: str) -> bool:
    return is_familiar(unit) or factor(normal(unit), f"{normal(unit)} 1") is not None


@functools.cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("psf = force_pound / foot**2")
    return registry


@functools.cache
def factor(unit: str, wanted: str) -> float | None:
    """Return the factor between two `normal` units, or None if the conversion is impossible."""
    if unit == wanted:
        return 1.0
    if not is_well_formed(unit):
        return None
    try:
        return float(_registry().Quantity(1.0, unit).to(wanted).magnitude)
    except Exception:  # pint raises many kinds of exception for text that is not a unit
        return None
