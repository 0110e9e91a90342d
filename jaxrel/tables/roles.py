"""The roles that a column can have, and the heading words that identify each role."""

import enum
from dataclasses import dataclass, replace
from typing import Self

from jaxrel.tables.headings import Heading
from jaxrel.tables.units import UnitSystem

_FILLERS = frozenset("of the to at in per for value values measured observed data test x".split())


class Kind(enum.Enum):
    """A kind of unit. Each value is the target unit, in terms of a study's length and stress."""

    STRESS = "{stress}"
    LENGTH = "{length}"
    AREA = "{length}**2"
    VOLUME = "{length}**3"
    INTENSITY = "{stress} {length}**0.5"
    NUMBER = "1"
    CYCLES = "cycles"  # or a time or a distance, which is not converted
    ANY = ""

    def unit(self, system: UnitSystem) -> str:
        return self.value.format(length=system.length, stress=system.stress)


@dataclass(frozen=True)
class Role:
    """A role for a column. Each list of words is one string, with spaces between the words.

    Attributes:
        name: The role's key in `columns`.
        keys: Words that identify the role. Any one of them is enough.
        beside: Other words that the heading may contain. They are harmless, or the reader of the
            column looks for them.
    """

    name: str
    kind: Kind
    keys: str
    beside: str = ""
    is_required: bool = True

    def optional(self) -> Self:
        return replace(self, is_required=False)

    def is_named_by(self, heading: Heading) -> bool:
        return not set(self.keys.split()).isdisjoint(heading.words)

    def unknown_words(self, heading: Heading) -> list[str]:
        known = {*self.keys.split(), *self.beside.split(), *_FILLERS}
        return [
            word
            for word in heading.words
            if word.rstrip("0123456789") not in known and word not in known and not word.isdigit()
        ]


def _aside(name: str, keys: str, beside: str = "") -> Role:
    return Role(name, Kind.ANY, keys, beside, is_required=False)


CUMULATIVE = (
    "cumulative cumulated cum accumulated exceedance exceedances exceeding summenh\u00e4ufigkeit "
    "kumuliert"
)
REVERSALS = "reversals reversal 2nf 2n"
GERMAN_CYCLES = (
    "lastwechsel lastspiele lastspielzahl schwingspiele schwingspielzahl zyklen "
    "bruchlastspielzahl bruchschwingspielzahl"
)
STRESS_WORDS = "stress stresses load loads sigma s spannung"
SIZE_WORDS = "a c 2a 2c a/w 2a/w c/w 2c/w a/t a/d size length depth crack rissl\u00e4nge"

LIFE = Role(
    "cycles",
    Kind.CYCLES,
    f"cycles cycle life lives lifetime n nf {GERMAN_CYCLES} {REVERSALS}",
    "fatigue failure fracture fail number no num load total elapsed count",
)
STRESS = Role(
    "stress",
    Kind.STRESS,
    f"{STRESS_WORDS} amplitude amp range max maximum peak spannungsamplitude oberspannung "
    "force pressure torque moment",
    "applied nominal level alternating cyclic",
)
RATIO = Role("R", Kind.NUMBER, "r ratio", "stress load")
COUNT = Role(
    "count", Kind.NUMBER, "count counts quantity qty anzahl", f"number specimens {CUMULATIVE}"
)
SIZE = Role("a", Kind.LENGTH, SIZE_WORDS, "flaw")

# Columns that are recognised but do not affect a result.
ROW_NUMBER = _aside("row number", "index idx row rownames unnamed no nr number", "names")
LABEL = _aside(
    "specimen",
    "specimen specimens label id test sample probe path curve coupon name",
    "no nr num number",
)
REMARK = _aside("remark", "remark remarks note notes comment comments date operator bemerkung")
TIME = _aside("time", "time t zeit timestamp seconds zeitstempel uhrzeit", "stamp elapsed s /s")
# A column whose heading names one of these quantities is never given another role.
OTHER_QUANTITIES = _aside(
    "",
    "temperature temp frequency freq weight mass humidity speed status "
    "dk rate dadn mean min minimum",
)
