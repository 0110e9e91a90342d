"""The mesh of an Abaqus or CalculiX input deck."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from jaxrel.core.errors import InputError, at
from jaxrel.core.files import read_text
from jaxrel.fe.formats.source import TEXT_LIMIT, Source, unsupported_solid
from jaxrel.fe.mesh import build_mesh
from jaxrel_kernels.mechanics.elements import NODES

_KINDS = {count: kind for kind, count in NODES.items()}
_SOLID = re.compile(r"(?:DC|C)3D(\d+)[A-Z]*")
_INPUT = re.compile(r"(?im)^[ \t]*\*(?!\*)([^\n]*?),\s*input\s*=\s*(\"[^\"\n]*\"|[^,\n]*)(.*)$")
_FLATTEN = (
    "Give a result file, or a flat deck with every node and element listed (in Abaqus/CAE: "
    "'Do not use parts and assemblies in input files')."
)
_UNPLACEABLE = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT"}
_MAX_INCLUDES = 10_000
_MAX_SET = 20_000_000


@dataclass
class _Part:
    nodes: list[np.ndarray] = field(default_factory=list)
    cells: list[tuple[str, np.ndarray, np.ndarray]] = field(default_factory=list)
    sets: dict[str, list[np.ndarray]] = field(default_factory=dict)


def expanded(path: Path, folder: Path, seen: list[Path], chain: tuple[Path, ...] = ()) -> str:
    """Return the deck's text without comments, and with its included files inserted."""
    seen.append(path)
    if path.resolve() in chain or len(seen) > _MAX_INCLUDES or len(chain) > 20:
        raise InputError(f"{path} is included in a loop. Remove that *INCLUDE.")

    def insert(match: re.Match[str]) -> str:
        keyword = match[1].split(",")[0].strip().upper()
        if keyword not in ("INCLUDE", "NODE", "ELEMENT"):
            return match[0]
        name = match[2].strip().strip('"').replace("\\", "/")
        # Solvers look in the job's folder, and some pre-processors beside the including file.
        target = folder / name if (folder / name).exists() else path.parent / name
        text = expanded(target, folder, seen, (*chain, path.resolve()))
        return text if keyword == "INCLUDE" else f"*{match[1]}{match[3]}\n{text}"

    text = re.sub(r"\n[ \t]*\*\*.*", "", "\n" + read_text(path, TEXT_LIMIT))
    return _INPUT.sub(insert, text)


def cards(text: str) -> Iterator[tuple[str, dict[str, str], str]]:
    """Each keyword, with its options and its data lines."""
    for card in re.split(r"\n[ \t]*\*", text)[1:]:
        head, _, data = card.partition("\n")
        while head.rstrip().endswith(",") and "=" in data.partition("\n")[0]:
            more, _, data = data.partition("\n")
            head += more
        keyword, *rest = head.split(",")
        pairs = (option.partition("=") for option in rest)
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        yield "".join(keyword.split()).upper(), options, data.strip()


def _numbers(text: str, kind: type) -> np.ndarray:
    try:
        return np.array(text.replace(",", " ").split(), kind)
    except (ValueError, OverflowError) as error:
        word = str(error).rpartition(": ")[2]
        raise InputError(f"{word} is not a number of the kind needed here. Correct it.") from None


def _nodes(options: dict[str, str], data: str) -> np.ndarray:
    if options.get("SYSTEM", "R").upper() != "R":
        raise InputError(f"nodes in a cylindrical or spherical system cannot be placed. {_FLATTEN}")
    lines = [line for line in data.upper().replace("D", "E").split("\n") if line.strip()]
    try:
        table = np.loadtxt(lines, delimiter=",", usecols=range(4), ndmin=2, comments=None)
    except ValueError:
        # A coordinate that is left out is zero.
        padded = ([word.strip() or "0" for word in f"{line},,,".split(",")[:4]] for line in lines)
        rows = [_numbers(",".join(words), float) for words in padded]
        if any(len(row) != 4 for row in rows):
            raise InputError("the numbers of a node must be separated by commas.") from None
        table = np.array(rows)
    if (table[:, 0] % 1).any():
        raise InputError("a line does not start with a node id. Correct it.")
    return table


def _elements(name: str, data: str) -> tuple[str, np.ndarray, np.ndarray]:
    solid = _SOLID.fullmatch(name)
    if not solid:
        if not name:
            raise InputError("the option TYPE is missing. Add it.")
        # A full line that ends in a comma continues on the next line.
        records = re.sub(r"((?:[^,\n]*,){16})[ \t]*\n", r"\1", data).split("\n")
        ids = _numbers(" ".join(record.split(",")[0] for record in records), np.int64)
        return name, ids, ids
    count = int(solid[1])
    if count not in _KINDS or count == 27:  # the centre nodes of C3D27 are optional
        raise unsupported_solid(name)
    numbers = _numbers(data, np.int64)
    if len(numbers) % (count + 1):
        raise InputError(f"some {name} lacks an id or one of its {count} nodes. Complete the deck.")
    table = numbers.reshape(-1, count + 1)
    return _KINDS[count], table[:, 1:], table[:, 0]


def _members(options: dict[str, str], data: str, part: _Part) -> list[np.ndarray]:
    if "GENERATE" in options:
        ranges = [[*_numbers(line, np.int64), 1][:3] for line in data.split("\n") if line.strip()]
        if any(len(r) < 3 or r[2] < 1 or r[1] < r[0] for r in ranges):
            raise InputError("GENERATE needs a first id, a last id and a positive increment.")
        if sum((int(last) - int(first)) // stride for first, last, stride in ranges) > _MAX_SET:
            raise InputError(f"it generates over {_MAX_SET:,} ids. Narrow the range.")
        return [np.arange(first, last + 1, stride) for first, last, stride in ranges]
    words = [word.strip().strip('"') for word in re.split(r"[,\n]", data) if word.strip()]
    has_names = re.search(r"[^\d\s,]", data)
    known = {name.upper(): ids for name, ids in part.sets.items()} if has_names else {}
    members, numbers = [], []
    for word in dict.fromkeys(words):
        local = word.rpartition(".")[2]  # the id or set of an instance is 'instance.name'
        if local.upper() in known:
            members.append(np.unique(np.concatenate(known[local.upper()])))
        elif local.isdecimal():
            numbers.append(local)
        else:
            raise InputError(f"'{word}' is neither an element id nor a set defined above.")
    return [*members, _numbers(" ".join(numbers), np.int64)]


def _moved(nodes: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Translate an instance's nodes, and then rotate them about an axis through two points."""
    from scipy.spatial.transform import Rotation

    if len(moves) not in (0, 3, 10):
        raise InputError("give a translation, and then two points of an axis and an angle.")
    points = nodes[:, 1:] + (moves[:3] if len(moves) else 0)
    if moves[9:].any():
        axis = moves[6:9] - moves[3:6]
        turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * np.radians(moves[9]))
        points = moves[3:6] + turn.apply(points - moves[3:6])
    return np.c_[nodes[:, 0], points]


def _add_instance(model: _Part, part: _Part) -> None:
    for what, mine, theirs in (
        ("node", [n[:, 0] for n in model.nodes], [n[:, 0] for n in part.nodes]),
        ("element", [c[2] for c in model.cells], [c[2] for c in part.cells]),
    ):
        if mine and theirs and np.isin(np.concatenate(mine), np.concatenate(theirs)).any():
            raise InputError(f"several instances use the same {what} ids. {_FLATTEN}")
    model.nodes += part.nodes
    model.cells += part.cells
    for name, members in part.sets.items():
        model.sets.setdefault(name, []).extend(members)


def read(path: Path) -> Source:
    model = current = _Part()
    parts: dict[str, _Part] = {}
    moves = np.zeros(0)
    spelling: dict[str, str] = {}  # names ignore case, and keep their first spelling
    for keyword, options, data in cards(expanded(path, path.parent, [])):
        with at(f"*{keyword}"):
            members = []
            if keyword in _UNPLACEABLE or (keyword == "SYSTEM" and data):
                raise InputError(
                    "the nodes or elements that this keyword generates cannot be placed. "
                    f"{_FLATTEN}"
                )
            if keyword == "PART":
                current = parts[options.get("NAME", "").upper()] = _Part()
            elif keyword == "INSTANCE":
                moves = _numbers(data, float)
                if options.get("PART", "").upper() not in parts:
                    raise InputError(f"the part '{options.get('PART')}' is not defined above.")
                part = parts[options["PART"].upper()]
                sets = {name: list(ids) for name, ids in part.sets.items()}
                current = _Part(list(part.nodes), list(part.cells), sets)
            elif keyword in ("ENDPART", "ENDINSTANCE"):
                if keyword == "ENDINSTANCE":
                    current.nodes = [_moved(nodes, moves) for nodes in current.nodes]
                    _add_instance(model, current)
                current = model
            elif keyword == "NODE" and data:
                # Nodes of the assembly itself are reference points, with ids of their own.
                if current is not model or not parts:
                    current.nodes.append(_nodes(options, data))
            elif keyword == "ELEMENT" and data:
                current.cells.append(_elements(options.get("TYPE", "").upper(), data))
                members = [current.cells[-1][2]]
            elif keyword == "ELSET":
                members = _members(options, data, current)
            if members and (name := options.get("ELSET")):
                name = spelling.setdefault(name.upper(), name)
                current.sets.setdefault(name, []).extend(members)
    if current is not model:
        raise InputError("a *PART or *INSTANCE is never ended. Complete the deck.")
    nodes = np.concatenate([np.zeros((0, 4)), *model.nodes])
    merged = {name: np.concatenate(members) for name, members in model.sets.items()}
    return Source("input deck", build_mesh(nodes[:, 1:], nodes[:, 0], model.cells, merged))
