"""Notched parts that gmsh meshes and CalculiX solves, at any fineness and with any element."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from jaxrel.fe.mesh import build_mesh
from jaxrel_kernels.mechanics import elements
from meshes import box, calculix

# gmsh's type numbers, and its nodes in VTK's order.
GMSH = {
    4: ("tet4", range(4)),
    11: ("tet10", [*range(8), 9, 8]),
    5: ("hex8", range(8)),
    17: ("hex20", [*range(8), 8, 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15]),
    6: ("wedge6", range(6)),
    18: ("wedge15", [*range(6), 6, 9, 7, 12, 14, 13, 8, 10, 11]),
}
TETS = ("C3D4", "C3D10")
QUADRATIC = ("C3D10", "C3D20", "C3D20R")
ELEMENTS = (*TETS, "C3D8", "C3D8R", "C3D8I", "C3D20", "C3D20R")


@dataclass(frozen=True)
class Shape:
    """`outline(occ)` draws a face in the x-y plane, which is extruded by `depth` or turned about
    x by `angle`. If neither is given it draws a solid, which takes tets only.

    `radius` is that of the notch, and `size` the elements' size far from it at a fineness of 1.
    A `mapping` from the unit cube gives a structured mesh instead, with about `counts` cells along
    each axis at a fineness of 1.
    `load(x, normal)` is the traction on the surface. `planes` are those of symmetry.
    """

    outline: Callable
    radius: float
    size: float
    load: Callable
    planes: dict = field(default_factory=dict)
    depth: float = 0
    angle: float = 0
    clamped: Callable | None = None
    mapping: Callable | None = None
    counts: tuple = ()
    finest: float = 14  # at which quadratic elements have converged


def polygon(occ, corners):
    """Corners are (x, y), or (x, y, radius) if rounded."""
    ends = []
    for k, (x, y, *radius) in enumerate(corners):
        here = np.array([x, y], float)
        places = [here]
        if radius:
            a, b = (np.array(corners[j % len(corners)][:2]) - here for j in (k - 1, k + 1))
            a, b = a / np.linalg.norm(a), b / np.linalg.norm(b)
            half = math.acos(a @ b) / 2
            centre = here + (a + b) / np.linalg.norm(a + b) * radius[0] / math.sin(half)
            reach = radius[0] / math.tan(half)
            places = [here + a * reach, centre, here + b * reach]
        ends.append([occ.addPoint(*place, 0) for place in places])
    curves = []
    for k, points in enumerate(ends):
        curves += [occ.addCircleArc(*points)] if len(points) == 3 else []
        curves.append(occ.addLine(points[-1], ends[(k + 1) % len(ends)][0]))
    return [(2, occ.addPlaneSurface([occ.addCurveLoop(curves)]))]


def cornered(*corners):
    return lambda occ: polygon(occ, corners)


def holed(length, width, x, y, radius, across=None, low=0):
    """A rectangle less a circle, or less an ellipse that is `across` wide along y."""

    def outline(occ):
        hole = [(2, occ.addDisk(x, y, 0, across or radius, radius, -1, [0, 0, 1], [0, 1, 0]))]
        return occ.cut([(2, occ.addRectangle(0, low, 0, length, width - low))], hole)[0]

    return outline


def ring(inner, outer):
    def outline(occ):
        disks = [[(2, occ.addDisk(0, 0, 0, r, r))] for r in (outer, inner)]
        quarter = [(2, occ.addRectangle(0, 0, 0, 2 * outer, 2 * outer))]
        return occ.intersect(occ.cut(*disks)[0], quarter)[0]

    return outline


def turned(outline):
    return lambda occ: occ.revolve(outline(occ), 0, 0, 0, 1, 0, 0, 2 * math.pi)


def drilled_shaft(occ):
    shaft = occ.addCylinder(0, 0, 0, 35, 0, 0, 12, angle=math.pi / 2)
    return occ.cut([(3, shaft)], [(3, occ.addCylinder(0, -20, 0, 0, 40, 0, 3))])[0]


def on_ends(traction, *ends, axis=0):
    """`traction(x, y, z)` acts on the faces at `ends` that look along +`axis`, and reversed on
    those that look the other way."""

    def load(x, normal):
        there = np.any([np.abs(x[..., axis] - end) < 1e-6 for end in ends], axis=0)
        parts = np.broadcast_arrays(*traction(*np.moveaxis(x, -1, 0)), x[..., 0])[:3]
        return np.stack(parts, axis=-1) * (there * normal[..., axis])[..., None]

    return load


def pressure(radius, centre=(0, 0)):
    def load(x, normal):
        outward = x[..., :2] - centre
        distance = np.linalg.norm(outward, axis=-1)
        bore = (distance < 1.02 * radius) & ((normal[..., :2] * outward).sum(-1) < -distance / 2)
        return -100 * normal * bore[..., None]

    return load


def pull(x, y, z):
    return 100, 0, 0


def bend(x, y, z):
    return 10 * y, 0, 0


def twist(x, y, z):
    return 0, -10 * z, 10 * y


ALL, X, XZ, XY = (dict.fromkeys(axes, 0) for axes in ("xyz", "x", "xz", "xy"))
CALIBRATION = {
    "hole": Shape(holed(50, 20, 0, 0, 5), 5, 16, on_ends(pull, 50), ALL, depth=4),
    "large hole": Shape(holed(60, 20, 0, 0, 10), 10, 18, on_ends(pull, 60), XY, depth=10),
    "small hole": Shape(holed(40, 25, 0, 0, 2), 2, 16, on_ends(pull, 40), ALL, depth=3),
    "edge notch": Shape(holed(40, 15, 0, 15, 4), 4, 12, on_ends(pull, 40), ALL, depth=5),
    "shallow notch, bent": Shape(
        holed(45, 10, 0, 26, 20, low=-10), 12, 12, on_ends(bend, 45), XZ, depth=5
    ),
    "shoulder": Shape(
        cornered((0, 0), (55, 0), (55, 8), (25, 8, 3), (25, 16), (0, 16)),
        *(3, 12, on_ends(pull, 55), ALL),
        depth=4,
    ),
    "beam": Shape(
        cornered((0, -8), (40, -8), (40, 8), (0, 8)), 8, 12, on_ends(bend, 40), XZ, depth=6
    ),
    "ring under pressure": Shape(ring(10, 22), 10, 14, pressure(10), ALL, depth=8),
    "curved beam": Shape(
        ring(8, 20), 8, 12, on_ends(lambda x, y, z: (10 * (14 - y), 0, 0), 0), {"y": 0}, depth=8
    ),
    "grooved tube": Shape(
        holed(30, 14, 0, 14, 3, low=4), 3, 10, on_ends(pull, 30), ALL, angle=math.pi / 2, finest=12
    ),
    "hole, bent out of plane": Shape(
        holed(40, 18, 0, 0, 6), 6, 12, on_ends(lambda x, y, z: (30 * (z - 3), 0, 0), 40), XY, 6
    ),
    "groove, twisted": Shape(
        turned(holed(30, 9, 15, 9, 3)), 3, 12, on_ends(twist, 0, 30), finest=7
    ),
}
SECOND_CALIBRATION = {
    "whole plate": Shape(holed(90, 18, 45, 0, 6, low=-18), 6, 20, on_ends(pull, 0, 90), depth=6),
    "ellipse": Shape(holed(45, 24, 0, 0, 5, 7.5), 3.3, 16, on_ends(pull, 45), ALL, depth=4),
    "bracket": Shape(
        cornered((0, 0), (45, 0), (45, 12), (12, 12, 5), (12, 40), (0, 40)),
        *(5, 12, on_ends(lambda x, y, z: (15 * (y - 6), 0, 0), 45), {"y": 40, "z": 0}),
        depth=6,
    ),
    "stepped tube, bent": Shape(
        cornered((0, 3), (36, 3), (36, 9), (14, 9, 2.5), (14, 14), (0, 14)),
        *(2.5, 10, on_ends(bend, 36), XZ),
        angle=math.pi,
        finest=10,
    ),
    "bore near an edge": Shape(
        holed(40, 20, 14, 0, 7), 7, 14, pressure(7, (14, 0)), {"y": 0, "z": 0}, depth=6
    ),
    "drilled shaft": Shape(drilled_shaft, 3, 12, on_ends(pull, 35), ALL, finest=12),
}


def varied(seed):
    """A shape of random proportions."""
    draw = np.random.default_rng(seed).uniform
    return _plate(seed, draw) if seed < 24 or seed % 3 == 0 else _other(seed, draw)


def _other(seed, draw):
    """A tube with a groove, a ring, a beam, or a plate with a hole near its edge or under shear."""
    radius, size, family = math.exp(draw(0.7, 2.1)), draw(9, 20), seed // 3 % 8
    depth = radius * math.exp(draw(-1.3, 1))
    if family == 0:
        outline = holed(30, 16, 0, 16 + radius * draw(0, 0.5), radius, low=draw(2, 6))
        return Shape(outline, radius, 10, on_ends(pull, 30), ALL, angle=math.pi / 2, finest=9)
    if family == 1:
        return Shape(ring(10, draw(14, 35)), 10, size, pressure(10), XY, 2 * depth)
    if family == 2:
        height = draw(4, 12)
        outline = cornered((0, -height), (50, -height), (50, height), (0, height))
        offset = draw(0, 100) * (seed % 2)
        load = on_ends(lambda x, y, z: (offset + 10 * y, 0, 0), 50)
        return Shape(outline, height, size, load, XZ, height * draw(0.4, 1.5), finest=4)
    if family == 3:
        outline = holed(50, 15, 0, (13 - radius) * draw(0.1, 0.8), radius, low=-15)
        return Shape(outline, radius, size, on_ends(bend if seed % 2 else pull, 50), XZ, depth)
    if family == 4:
        outline = holed(45, 12, 0, 12 + radius * draw(0, 0.7), radius, low=-12)
        return Shape(outline, radius, size, on_ends(bend, 45), XZ, depth)
    if family == 5:  # tension along x, and either sign along y
        across = draw(-100, 60)
        along_x, along_y = on_ends(pull, 40), on_ends(lambda *_: (0, across, 0), 40, axis=1)
        outline = holed(40, 40, 0, 0, radius)
        return Shape(outline, radius, size, lambda *at: along_x(*at) + along_y(*at), ALL, depth)
    if family == 6:
        outline = holed(60, 60, 0, 0, 2 * radius)
        return Shape(outline, 2 * radius, 2 * size, on_ends(pull, 60), XY, depth)
    radius, waist = radius / 2, draw(4, 8)
    top = waist + radius * draw(1.2, 3)
    outline = cornered(
        *[(0, -top), (15, -top), (15, -waist, radius), (45, -waist)],
        *[(45, waist), (15, waist, radius), (15, top), (0, top)],
    )
    return Shape(outline, radius, size / 2, on_ends(bend, 45), XZ, depth, finest=10)


def _plate(seed, draw):
    """With a hole, a notch or a shoulder, pulled or bent."""
    width, family = 20, seed % 6 if seed < 24 else seed // 3 % 6
    radius = width * math.exp(draw(math.log(0.1), math.log(0.55 if family < 4 else 0.25)))
    depth, size = radius * math.exp(draw(-1, 1.2)), draw(10, 22)
    planes = ALL if draw() < 0.5 else XY
    if family < 2:
        outline = holed(60, width, 0, 0, radius)
    elif family < 4:
        outline = holed(60, width, 0, width + radius * draw(0, 0.6), radius)
    else:
        waist = width - radius * draw(1.1, 2)
        outline = cornered(
            (0, 0), (60, 0), (60, waist), (25, waist, radius), (25, width), (0, width)
        )
    # A load that rises towards the edge bends each half of the plate.
    load = pull if seed % 2 == 0 else lambda x, y, z: (10 * y, 0, 0)
    if seed % 12 == 1:
        planes, load = XY, lambda x, y, z: (100 + 200 * z / depth, 0, 0)
    return Shape(outline, radius, size, on_ends(load, 60), planes, depth)


def mapped_hole(radius, width, length, depth, growth):
    """Round the hole, then out to the edges in steps that grow, then through the plate."""

    def mapping(u, v, w):
        inner = radius * np.array([np.cos(np.pi / 2 * u), np.sin(np.pi / 2 * u)])
        outer = np.array([length * np.minimum(2 - 2 * u, 1), width * np.minimum(2 * u, 1)])
        share = np.expm1(growth * v) / np.expm1(growth)
        return *(inner + share * (outer - inner)), depth * w

    return mapping


def mapped_waist(width, notch, reach, depth, low):
    """A strip with a smooth notch in its upper edge, whose cells are shorter towards the notch."""

    def mapping(u, v, w):
        x = 40 * u * (0.3 + 0.7 * u)
        top = width - notch * np.exp(-((x / reach) ** 2))
        return x, low + v * (top - low), depth * w

    return mapping


def structured(seed):
    """A plate with a hole, a strip with a notch, or a ring, of random proportions."""
    draw = np.random.default_rng(seed + 500).uniform
    family, planes = seed % 6, ALL if draw() < 0.5 else XY
    if family < 4:
        radius = 20 * math.exp(draw(math.log(0.1), math.log(0.55)))
        length, depth, growth = 20 * draw(1, 3), radius * math.exp(draw(-1.6, 0.9)), draw(0.01, 3)
        mapping, load = mapped_hole(radius, 20, length, depth, growth), on_ends(pull, length)
        counts = 1, draw(0.7, 2), depth / radius * draw(0.3, 0.8)
        return Shape(
            None, radius, 0, load, planes, depth, mapping=mapping, counts=counts, finest=16
        )
    if family == 4:
        is_bent, depth = seed % 12 == 4, draw(2, 8)
        mapping = mapped_waist(10, draw(0, 4), draw(4, 10), depth, -10 * is_bent)
        load, planes = (on_ends(bend, 40), XZ) if is_bent else (on_ends(pull, 40), planes)
        return Shape(None, 5, 0, load, planes, depth, mapping=mapping, counts=(2, 1.2, 0.3))
    outer, depth = draw(14, 40), draw(2, 10)

    def mapping(u, v, w):
        r = 10 + v * (outer - 10)
        return r * np.cos(np.pi / 2 * u), r * np.sin(np.pi / 2 * u), depth * w

    return Shape(None, 10, 0, pressure(10), planes, depth, mapping=mapping, counts=(1, 1, 0.25))


def _mapped_mesh(shape, element, fineness, most_layers):
    kind = {"C3D4": "tet4", "C3D10": "tet10"}.get(
        element, "hex20" if element in QUADRATIC else "hex8"
    )
    along, across, through = fineness * np.array(shape.counts)
    counts = (
        2 * max(round(along / 2), 1),
        max(round(across), 2),
        np.clip(round(through), 1, most_layers),
    )
    points, cells = box([1, 1, 1], counts, kind)
    points = np.transpose(shape.mapping(*(points + np.array([0.5, 0.5, 0])).T)).round(9)
    slopes = elements.gradient(kind, elements.gauss(kind, 1)[0])[0]
    if np.linalg.det(slopes.T @ points[cells[0]]) < 0:
        cells = cells[:, elements.shape(kind, elements.natural_nodes(kind)[:, [1, 0, 2]]).argmax(1)]
    ids = np.arange(1, len(points) + 1)
    return build_mesh(points, ids, [(kind, cells + 1, np.arange(1, len(cells) + 1))], {})


HELD_OUT = {
    "two notches": Shape(
        lambda occ: occ.cut(holed(50, 16, 0, 16, 3.5)(occ), [(2, occ.addDisk(11, 16, 0, 3, 3))])[0],
        *(3.5, 13, on_ends(pull, 50), ALL),
        depth=4,
    ),
    "slot": Shape(
        cornered((0, 4), (9, 4, 3.9), (9, 0), (55, 0), (55, 17), (0, 17)),
        *(3.9, 14, on_ends(pull, 55), XY),
        depth=5,
    ),
    "plate with a hole, bent": Shape(
        holed(70, 16, 35, 4, 6, low=-16), 6, 16, on_ends(bend, 0, 70), {"z": 0}, depth=4
    ),
    "mapped plate with a hole": Shape(
        *(None, 5, 0, on_ends(pull, 25), ALL, 2.5),
        mapping=mapped_hole(5, 25, 25, 2.5, 2),
        counts=(1, 1.25, 0.25),
        finest=20,
    ),
    "stepped tube": Shape(
        cornered((0, 4), (34, 4), (34, 10), (13, 10, 3), (13, 15), (0, 15)),
        *(3, 11, on_ends(pull, 34), ALL),
        angle=math.pi / 2,
        finest=10,
    ),
    "cavity": Shape(
        lambda occ: occ.cut(
            [(3, occ.addBox(0, 0, 0, 25, 12, 12))], [(3, occ.addSphere(0, 0, 0, 5))]
        ),
        *(5, 10, on_ends(pull, 25), ALL),
        finest=11,
    ),
}


def held_out_at_random():
    return [*map(varied, range(100, 106)), structured(100), structured(102)]


def elements_of(shape):
    return ELEMENTS if shape.depth or shape.angle else TETS


def finest_element(shape):
    return "C3D20" if shape.depth or shape.angle else "C3D10"


def meshed(shape, element, fineness, graded=True, most_layers=5, curved=True):
    """About `fineness` elements span a quarter of the notch. Unless `graded`, all are that size."""
    if shape.mapping:
        return _mapped_mesh(shape, element, fineness, most_layers)
    import gmsh

    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        occ, bricks = gmsh.model.occ, element not in TETS
        near = math.pi / 2 * shape.radius / fineness
        far = max(shape.size / fineness**0.6, near) if graded else near
        face = shape.outline(occ)
        if shape.depth:
            layers = min(max(round(shape.depth / near), 1), most_layers)
            occ.extrude(face, 0, 0, shape.depth, [layers] if bricks else [], recombine=bricks)
        elif shape.angle:
            layers = [min(round(shape.angle * (2 + fineness / 3)), 14)] if bricks else []
            occ.revolve(face, 0, 0, 0, 1, 0, 0, shape.angle, layers, recombine=bricks)
        occ.synchronize()
        options = {"MeshSizeMax": far, "MeshSizeMin": near, "MeshSizeFromCurvature": 4 * fineness}
        options |= {"ElementOrder": 1 + (element in QUADRATIC), "SecondOrderIncomplete": 1}
        options |= {"RecombineAll": bricks, "MinimumCirclePoints": 5, "MinimumCurvePoints": 2}
        options |= {"SecondOrderLinear": not curved}
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(3)
        ids, points, _ = gmsh.model.mesh.getNodes()
        groups = []
        for code, labels, nodes in zip(*gmsh.model.mesh.getElements(3), strict=True):
            kind, order = GMSH[code]
            groups.append((kind, nodes.reshape(len(labels), -1)[:, order], labels))
    finally:
        gmsh.finalize()
    used = np.isin(ids, np.concatenate([nodes.ravel() for _, nodes, _ in groups]))
    return build_mesh(points.reshape(-1, 3)[used].round(9), ids[used], groups, {})


def _forces(mesh, load):
    """Consistent nodal forces."""
    forces, (t, w) = np.zeros_like(mesh.points), np.polynomial.legendre.leggauss(4)
    square = (np.stack(np.meshgrid(t, t), axis=-1).reshape(-1, 2) + 1) / 2
    for block, (rows, numbers) in zip(mesh.blocks, mesh.free_faces(), strict=True):
        for number, face in enumerate(elements.faces(block.kind)):
            nodes = block.nodes[rows[numbers == number]]
            cube = np.roll(np.c_[np.full(16, face.side), square], face.axis, axis=1)

            def weights(at, kind=block.kind):
                return elements.shape(kind, elements.from_cube(kind, at)[0])

            steps = 1e-5 * np.eye(3)[[(face.axis + 1) % 3, (face.axis + 2) % 3]]
            a, b = ((weights(cube + s) - weights(cube - s)) / 2e-5 for s in steps)
            x = mesh.points[nodes]
            normal = np.cross(a @ x, b @ x) * (2 * face.side - 1)
            area = np.linalg.norm(normal, axis=-1, keepdims=True)
            traction = load(weights(cube) @ x, normal / area)
            each = traction * area * np.kron(w, w)[:, None] / 4
            np.add.at(forces, nodes, weights(cube).T @ each)
    return forces


def _supports(shape, points):
    """Which displacements are held: by symmetry, by a clamp, and just enough others."""
    held = np.zeros(points.shape, bool)
    for axis, value in shape.planes.items():
        held[:, "xyz".index(axis)] = np.abs(points[:, "xyz".index(axis)] - value) < 1e-6
    if shape.clamped:
        held[shape.clamped(points)] = True
    turns = np.stack([np.cross(axis, points) for axis in np.eye(3)], axis=-1)
    motions = np.concatenate([np.broadcast_to(np.eye(3), turns.shape), turns], axis=-1)
    for _ in range(6):
        sizes, modes = np.linalg.eigh(motions[held].T @ motions[held])
        if sizes[0] < 1e-6:
            held.flat[np.abs(motions @ modes[:, 0]).argmax()] = True
    return held


def solved(shape, mesh, element, folder, listing=False):
    """The .frd file. With `listing`, a .dat file beside it has the integration points' stress."""
    ids, lines = mesh.point_ids, ["*NODE"]
    lines += [
        f"{k}, {x:.9f}, {y:.9f}, {z:.9f}" for k, (x, y, z) in zip(ids, mesh.points, strict=True)
    ]
    for block in mesh.blocks:
        name = f"C3D{block.nodes.shape[1]}" if "wedge" in block.kind else element
        lines.append(f"*ELEMENT, TYPE={name}, ELSET=PART")
        for words in np.c_[block.ids, ids[block.nodes]].astype(str).tolist():
            lines.append(",\n".join(", ".join(words[i : i + 16]) for i in range(0, len(words), 16)))
    lines += ["*MATERIAL, NAME=IRON", "*ELASTIC", "170000, 0.28"]
    lines += ["*SOLID SECTION, ELSET=PART, MATERIAL=IRON", "*BOUNDARY"]
    lines += [f"{ids[n]}, {k + 1}, {k + 1}" for n, k in np.argwhere(_supports(shape, mesh.points))]
    forces = _forces(mesh, shape.load)
    lines += ["*STEP", "*STATIC", "*CLOAD"]
    lines += [f"{ids[n]}, {k + 1}, {forces[n, k]:.9e}" for n, k in np.argwhere(abs(forces) > 1e-9)]
    lines += ["*EL FILE", "S", *(["*EL PRINT, ELSET=PART", "S"] if listing else []), "*END STEP"]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "part.inp").write_text("\n".join(lines) + "\n")
    return calculix(folder / "part.inp")
