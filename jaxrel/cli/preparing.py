"""`jaxrel fit` and `jaxrel porosity`: turn measurements and fields into a study's inputs."""

from pathlib import Path
from typing import Any

from jaxrel.cli.process import Show, answer_kept
from jaxrel.core.exhibits import Sheet
from jaxrel.core.files import prepare_folder, write_text
from jaxrel.report import folder
from jaxrel.report.destination import Destination


def fit(path: Path, changes: list[str], out: Path | None, show: Show, **choices: Any) -> None:
    from jaxrel.study.fits.choice import fit_table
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
    from jaxrel.fe.porosity import map_porosity
    from jaxrel.fe.reading import read_mesh
    from jaxrel.fe.softening import write_porous_deck
    from jaxrel.fe.vtu import write_vtu

    prepare_folder(out)
    mesh = read_mesh(part)
    mapped = map_porosity(source, mesh, **placing)
    if mapped.by_element is not None:
        mapped.warnings.append(
            f"{source.name} gives the porosity of each element. The files written here hold the "
            "mean at each node, which lowers the peaks, so a life from them may be too long. "
            f"In the study, prefer {source.name} itself as `porosity`."
        )
    files = [out / f"{part.stem}-porous{ending}" for ending in (".inp", "-nodes.csv", ".vtu")]
    if part.suffix.lower() == ".inp":
        write_porous_deck(part, mapped, files[0], material=material)
    else:
        del files[0]
    write_text(
        files[-2],
        folder.to_csv(Sheet("", "", {"node": mapped.node_ids, "porosity": mapped.by_node})),
    )
    write_vtu(files[-1], mesh, {"porosity": mapped.by_node})
    found = {"coverage": mapped.coverage, "highest": float(mapped.by_node.max())}
    found |= {"warnings": mapped.warnings, "notes": mapped.notes, "files": list(map(str, files))}  # type: ignore[dict-item]
    lines = [*(f"WARNING: {text}" for text in mapped.warnings), *mapped.notes]
    lines += [
        f"Wrote {', '.join(map(str, files))}",
        f'In the study, set porosity = "{files[-2].name}"',
    ]
    show(found, "\n".join(lines))
