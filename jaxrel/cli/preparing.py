"""`jaxrel fit` and `jaxrel porosity`: turn measurements and fields into a study's inputs."""

from pathlib import Path
from typing import Any

from jaxrel.cli.process import Show, answer_kept
from jaxrel.core.exhibits import Sheet
from jaxrel.core.files import relative, write_text
from jaxrel.report import folder
from jaxrel.report.destination import Destination

_WHOLE = 0.99  # of the nodes; a few may lie just outside a grid


def fit(path: Path, changes: list[str], out: Path | None, show: Show, **choices: Any) -> None:
    from jaxrel.fitting.tables.choice import fit_table
    from jaxrel.study.source import changed

    destination = Destination(out, [path]) if out else None
    result = fit_table(path, changed({}, changes), **choices)
    if destination:
        with answer_kept(str(result)):
            folder.write(result, destination, f"Fit to {path.name}", {})
    show(result.to_dict(), f"{result}" + (f"\n\nReport: {out / 'report.html'}" if out else ""))


def porosity(
    source: Path, part: Path, out: Path, material: str | None, show: Show, **placing: Any
) -> None:
    from jaxrel.fe.porosity import ask_outside, map_porosity
    from jaxrel.fe.reading import read_mesh
    from jaxrel.fe.softening import write_porous_deck
    from jaxrel.fe.vtu import write_vtu

    names = [f"{part.stem}-porous{ending}" for ending in (".inp", "-nodes.csv", ".vtu")]
    names = names[part.suffix.lower() != ".inp" :]
    destination = Destination(out, [source, part], f"{part.stem}-porous.json", names)
    mesh = read_mesh(part)
    mapped, files = map_porosity(source, mesh, **placing), [out / name for name in names]
    # The files would give any gap a porosity of 0, and a study could no longer ask about it.
    if mapped.gaps is not None and mapped.coverage < _WHOLE:
        ask_outside(mapped)
    table = files[-2].name
    if mapped.by_element is not None:
        table = relative(source, out)
        mapped.notes.append(
            f"The files written here hold the mean of the elements at each node, which lowers the "
            f"peaks. So the study takes {source.name} itself."
        )
    found: dict[str, Any] = {"coverage": mapped.coverage, "highest": float(mapped.by_node.max())}
    found |= {"warnings": mapped.warnings, "notes": mapped.notes}
    with destination.replaced() as new:
        if len(names) == 3:
            write_porous_deck(part, mapped, new / names[0], material=material)
        columns = {"node": mapped.node_ids, "porosity": mapped.by_node}
        write_text(new / names[-2], folder.to_csv(Sheet("", "", columns)))
        write_vtu(new / names[-1], mesh, {"porosity": mapped.by_node})
        destination.write_index(new, found)
    found["files"] = list(map(str, files))
    lines = [*(f"WARNING: {text}" for text in mapped.warnings), *mapped.notes]
    lines += [
        f"Wrote {', '.join(map(str, files))}",
        f'In the study, set porosity = "{table}"',
    ]
    show(found, "\n".join(lines))
