"""VTK files that list other files: steps (.pvd), blocks (.vtm) and pieces (.pvtu)."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

from jaxrel.core.errors import InputError, at
from jaxrel.core.files import read_text, require_file
from jaxrel.fe.formats import vtk, vtk_pieces, vtk_xml
from jaxrel.fe.formats.source import SIZE_LIMIT, Source, Step, Stored
from jaxrel.fe.formats.vtk_data import Dataset

MAX_FILES = 10_000
_INDEX_LIMIT = 16 * 2**20
# What each kind of file may list, which also rules out a file that lists itself.
_LISTS = {".pvd": (".vtm", ".pvtu"), ".vtm": (".pvtu",), ".pvtu": ()}
_SURFACES = (".vtp", ".pvtp")


def _entries(path: Path) -> list[dict[str, str]]:
    """Return the attributes of each listed file. A block with no `name` inherits its parent's."""
    root, found = ElementTree.fromstring(read_text(path, _INDEX_LIMIT).strip()), []

    def visit(node: ElementTree.Element, name: str) -> None:
        name = node.get("name") or name
        if file := node.get("file") or node.get("Source"):
            found.append(node.attrib | {"file": file.replace("\\", "/"), "name": name})
        for child in node:
            visit(child, name)

    visit(root, "")
    if not 0 < len(found) <= MAX_FILES:
        raise InputError(f"it lists {len(found):,} files. It must list 1 to {MAX_FILES:,}.")
    if root.find(vtk_xml.TIME_INFO) is not None:  # FreeCAD's blocks are steps
        return [entry | {"frame": str(k)} for k, entry in enumerate(found, 1)]
    return found


def _pieces(index: Path, entries: list[dict[str, str]]) -> Iterator[Dataset]:
    for entry in entries:
        path = index.parent / entry["file"]
        suffix = path.suffix.lower()
        if suffix in _SURFACES:
            continue
        if not path.is_file():
            raise InputError(f"it lists {entry['file']}, which is missing. Copy that file too.")
        require_file(path, SIZE_LIMIT)
        with at(entry["file"]):
            is_list = suffix in _LISTS[index.suffix.lower()]
            for piece in _pieces(path, _entries(path)) if is_list else vtk_xml.decode(path):
                yield replace(piece, name=piece.name or entry["name"])


def _grid(index: Path, entries: list[dict[str, str]]) -> Source:
    return vtk.source_of(index.suffix[1:].upper(), vtk_pieces.joined([*_pieces(index, entries)]))


def _load(index: Path, entries: list[dict[str, str]], field: str) -> Stored:
    grid = _grid(index, entries)
    if field not in grid.fields:
        raise InputError(f"{entries[0]['file']} has no field '{field}'. Choose another `step`.")
    return _on_own_mesh(grid, field)


def _series(entries: list[dict[str, str]]) -> list[dict[str, list[dict[str, str]]]]:
    """Group the files by time. A part that occurs again at the same time holds other fields."""
    seen: Counter[tuple[str, ...]] = Counter()
    series: dict[int, dict[str, list[dict[str, str]]]] = {}
    for entry in entries:
        label = (
            f"frame {entry['frame']}" if "frame" in entry else f"time {entry.get('timestep', '')}"
        )
        key = label, *(entry.get(name, "") for name in ("part", "group", "name"))
        series.setdefault(seen[key], {}).setdefault(key[0], []).append(entry)
        seen[key] += 1
    return list(series.values())


def read(path: Path) -> Source:
    entries = _entries(path)
    if path.suffix.lower() != ".pvd" and "frame" not in entries[0]:
        return _grid(path, entries)
    fields: dict[str, list[Step]] = {}
    for series in _series(entries):
        *earlier, (label, listed) = series.items()
        grid = _grid(path, listed)
        for name in grid.fields:
            steps = fields.setdefault(name, [])
            steps += [Step(said, partial(_load, path, own, name)) for said, own in earlier]
            steps.append(Step(label, partial(_on_own_mesh, grid, name)))
    return replace(grid, fields=fields)


def _on_own_mesh(grid: Source, field: str) -> Stored:
    return replace(grid.fields[field][0].load(), mesh=grid.mesh)
