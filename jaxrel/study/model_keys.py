"""What a model's signature does not tell an editor: its choices, and the keys of inner tables."""

import inspect
from collections.abc import Collection

from jaxrel.fe import cases
from jaxrel.fe.porosity import map_porosity
from jaxrel.loads import counting, event_loads
from jaxrel.materials import fkm, growth_laws
from jaxrel.models import inspections
from jaxrel.models.crack_growth import geometries, levels, stepping
from jaxrel.models.strain_life import model as strain_life
from jaxrel.models.strain_life.findings import Specimen
from jaxrel.models.stress_life.law import MINERS, Tested
from jaxrel.models.weakest_link import law

_FILE = "file", "columns", "sheet", "decimal"
_POPULATION = (
    *("largest", "sizes", "threshold", "scale", "shape", "count", "volume", "measured"),
    *("sqrt_area", "area", "exceedances", "unit", *_FILE),
)
_MESSAGE = "regex", "file"

Names = dict[str, Collection[str]]

# The keys of an inner table, or of each table in a list. Which of them go together is checked when
# the study runs.
INNER_KEYS: Names = {
    "cases": cases.KEYS,
    "residual": cases.KEYS,
    "steps": cases.KEYS,
    "events": ("name", "repeats", *event_loads.KEYS),
    "leave_out": ("set", "centre", "center", "radius", "x", "y", "z"),
    "except_planes": ("x", "y", "z", "normal", "point"),
    "spectrum": ("range", "amplitude", "max", "R", "mean", "min", "cycles", "factor", *_FILE),
    "history": ("column", "factor", *_FILE),
    "threshold": ("R", "dKth", *_FILE),
    "fatigue_limit": ("R", "fatigue_range", *_FILE),
    "population": _POPULATION,
    "porosity": tuple(key for key in inspect.signature(map_porosity).parameters if key != "part"),
    "must_print": _MESSAGE,
    "must_not_print": _MESSAGE,
}
INNER_KEYS_BY_KIND: dict[str, Names] = {
    "defects": {
        "populations": ("set", "population", *_POPULATION),
        "scan": ("x", "y", "z", "sqrt_area", "unit", "translate", "rotate", "scale", *_FILE),
        "tests": ("stress_range", "sqrt_area", "run_out", "unit", *_FILE),
    },
    "strain-life": {"tests": Specimen._fields},
    "stress-life": {"tested": Tested._fields},
}
CHOICES_BY_KIND: dict[str, Names] = {
    "crack-growth": {
        "law": growth_laws.LAWS,
        "geometry": geometries.GEOMETRIES,
        "residue": counting.RESIDUES,
        "compression": levels.COMPRESSIONS,
        "retardation": stepping.RETARDATIONS,
        "misses": inspections.MISSES,
    },
    "weakest-link": {
        "law": law.CONSTANTS,
        "material": law.MATERIALS,
        "residue": counting.RESIDUES,
        "integration": ("refined", "solver"),
    },
    "defects": {
        "law": growth_laws.LAWS,
        "material": fkm.ALLOYS,
        "misses": inspections.MISSES,
        "residue": counting.RESIDUES,
    },
    "strain-life": {
        "material": strain_life.MATERIALS,
        "residue": counting.RESIDUES,
        "stresses": ("elastic", "elastic-plastic"),
        "mean_stress": strain_life.RULES,
        "plane": ("max-shear", "max-damage"),
    },
    "stress-life": {"material": fkm.ALLOYS, "residue": counting.RESIDUES, "miner": MINERS},
    "external": {"on_failure": ("stop", "count")},
}
