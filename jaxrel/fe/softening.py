"""A deck for CalculiX or Abaqus whose elasticity follows the porosity.

Both solvers let E depend on temperature, and interpolate a nodal temperature to the integration
points. So the porosity goes in as the temperature.
"""

import os
import re
from pathlib import Path

import numpy as np

from jaxrel.core.errors import InputError, at, choose
from jaxrel.core.files import write_text
from jaxrel.fe.formats.calculix_job import SOFTENED
from jaxrel.fe.formats.deck import cards, expanded
from jaxrel.fe.porosity import Porosity, stiffness

_ROWS = 61
_THERMAL = ("TEMPERATURE", "EXPANSION", "HEATTRANSFER", "COUPLEDTEMPERATURE-DISPLACEMENT")


def _table(data: str, options: dict[str, str], highest: float) -> str:
    try:
        modulus, poisson, *_ = (
            float(w) for w in data.upper().replace("D", "E").split(",") if w.strip()
        )
    except ValueError:
        modulus = poisson = 0.0
    if "\n" in data or modulus <= 0 or not options.get("TYPE", "ISO").upper().startswith("ISO"):
        raise InputError("*ELASTIC must be isotropic, with one line of E and Poisson's ratio.")
    levels = np.linspace(0, max(highest, 0.01), _ROWS)
    return "*ELASTIC\n" + "\n".join(
        f"{modulus * stiffness(p):.9g}, {poisson:.6g}, {p:.8f}" for p in levels
    )


def _softened(text: str, porosity: Porosity, material: str | None) -> str:
    pieces = ["*" + piece for piece in re.split(r"\n[ \t]*\*", text)[1:]]
    parsed = [next(cards("\n" + piece)) for piece in pieces]
    keywords = [keyword for keyword, _, _ in parsed]
    for keyword, options, _ in parsed:
        if keyword in _THERMAL or (
            keyword == "INITIALCONDITIONS" and "TEMP" in options.get("TYPE", "").upper()
        ):
            raise InputError(
                f"the porosity is passed to the solver as the temperature, but *{keyword} "
                "also uses the temperature. Remove that keyword."
            )
    names = [options.get("NAME", "") for keyword, options, _ in parsed if keyword == "MATERIAL"]
    if not names or "ELASTIC" not in keywords or "STEP" not in keywords:
        raise InputError(
            "the deck needs a material with *ELASTIC, and a *STEP. Give the whole job."
        )
    if material is None and len(names) > 1:
        raise InputError(f"say which `material` is the casting: {', '.join(names)}.")
    chosen, current = choose("material", material, names) if material else names[0], None
    instances = [options.get("NAME", "") for keyword, options, _ in parsed if keyword == "INSTANCE"]
    if len(instances) > 1:
        raise InputError("the deck has several instances. Write it without parts and assemblies.")
    is_softened = False
    for k, (keyword, options, data) in enumerate(parsed):
        current = options.get("NAME", "") if keyword == "MATERIAL" else current
        if keyword == "ELASTIC" and current == chosen:
            pieces[k] = _table(data, options, porosity.by_node.max())
            is_softened = True
    if not is_softened:
        raise InputError(f"the material {chosen} has no *ELASTIC. Add it, or choose another one.")
    prefix = "".join(f'"{name}".' if " " in name else f"{name}." for name in instances)
    rows = (
        f"{prefix}{node}, {value:.8f}"
        for node, value in zip(porosity.node_ids, porosity.by_node, strict=True)
    )
    card = "\n".join([SOFTENED, "*INITIAL CONDITIONS, TYPE=TEMPERATURE", *rows])
    pieces.insert(keywords.index("STEP"), card)
    return "\n".join(piece.rstrip() for piece in pieces) + "\n"


def write_porous_deck(
    deck: str | os.PathLike[str],
    porosity: Porosity,
    out: str | os.PathLike[str],
    *,
    material: str | None = None,
) -> None:
    """Write a copy of an Abaqus or CalculiX input deck in which porosity lowers the stiffness.

    Young's modulus becomes `E = E0 (1 - porosity / 0.5)**2.5`, where `E0` is the modulus in the
    deck. The porosity is passed to the solver as the nodal temperature, so the deck must not use
    temperature itself. Included files are copied into the new deck.

    Args:
        deck: The path of the input deck of the part without porosity. It needs an isotropic
            `*ELASTIC` material and a `*STEP`.
        porosity: The porosity at the deck's nodes, as `map_porosity` returns it.
        out: The path of the new deck. It must differ from `deck`.
        material: The name of the casting's material. It is needed if the deck has several.

    Returns:
        None. The new deck is written to `out`.

    Examples:
        >>> import pathlib, tempfile
        >>> import jaxrel as jr
        >>> text = '''*NODE
        ... 1, 0, 0, 0
        ... 2, 3, 0, 0
        ... 3, 0, 2, 0
        ... 4, 0, 0, 5
        ... *ELEMENT, TYPE=C3D4
        ... 1, 1, 2, 3, 4
        ... *MATERIAL, NAME=STEEL
        ... *ELASTIC
        ... 200000, 0.3
        ... *STEP'''
        >>> with tempfile.TemporaryDirectory() as name:
        ...     folder = pathlib.Path(name)
        ...     deck, table, out = folder / "in.inp", folder / "pores.csv", folder / "out.inp"
        ...     _ = deck.write_text(text)
        ...     _ = table.write_text('''element,porosity
        ... 1,0.1''')
        ...     jr.write_porous_deck(deck, jr.map_porosity(table, deck), out)
        ...     print("*INITIAL CONDITIONS, TYPE=TEMPERATURE" in out.read_text())
        True
    """
    deck, out = Path(deck), Path(out)
    if deck.resolve() == out.resolve():
        raise InputError(f"{out}: this would overwrite the original deck. Choose another name.")
    text = expanded(deck, deck.parent, [])
    with at(deck):
        text = _softened(text, porosity, material)
    write_text(out, text)
