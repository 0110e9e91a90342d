"""Crack geometries against CalculiX.

Y is `K / (stress sqrt(pi a))`. CalculiX solves half of each part, in quadratic tetrahedra that
shrink to a fortieth of the crack's shorter axis at its front. K comes from the opening behind the
front. A tip at a free face is read 10 degrees inside it, where K still has its usual meaning.
Newman and Raju give their formulas as good to 5%. This needs `ccx` on the path.
"""

import math
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import gmsh
import jax
import numpy as np

from jaxrel.models.crack_growth.geometries import GEOMETRIES

E, POISSON, LENGTH, FINENESS, INSIDE = 1000.0, 0.3, 12.0, 40, math.radians(10)
TO_CALCULIX = [0, 1, 2, 3, 4, 5, 6, 7, 9, 8]


@dataclass
class Case:
    """The crack lies in z = 0, with c along x and a along y. The plate is 1 thick."""

    geometry: str
    a: float
    c: float
    width: float = 0.0
    hole: float = 0.0
    bending: bool = False

    @property
    def is_bar(self):
        return self.geometry == "round-bar"

    @property
    def centre(self):
        """A round bar's front is an arc that meets the surface squarely."""
        return np.array([0, self.a - self.radius] if self.is_bar else [self.hole / 2, 0])

    @property
    def radius(self):
        return self.a * (1 - self.a) / (1 - 2 * self.a)

    @property
    def axes(self):
        return np.array([self.radius] * 2 if self.is_bar else [self.c, self.a])

    def front(self, angles):
        return self.centre + self.axes * np.stack([np.cos(angles), np.sin(angles)], axis=-1)

    def ours(self):
        x = {"thickness": 1.0, "diameter": 1.0, "width": self.width, "hole_diameter": self.hole}
        size = np.array(self.a if self.is_bar else [self.a, self.c])
        with jax.enable_x64(True):
            x["bending_share"] = float(self.bending)
            return np.ravel(GEOMETRIES[self.geometry].factor(x, jax.numpy.asarray(size)))


CASES = [
    Case("surface-crack", 0.4, 0.8, 8),
    Case("surface-crack", 0.4, 0.8, 8, bending=True),
    Case("surface-crack", 0.3, 0.2, 8, bending=True),
    Case("corner-crack", 0.3, 0.3, 6),
    Case("corner-crack", 0.5, 1.0, 10),
    Case("corner-crack", 0.5, 1.0, 2.5),
    Case("hole-two-corner-cracks", 0.3, 0.3, 16, 2),
    Case("hole-two-corner-cracks", 0.5, 0.8, 7.2, 2),
    Case("hole-one-corner-crack", 0.5, 0.8, 7.2, 2),
    Case("round-bar", 0.2, 0.2),
    Case("round-bar", 0.35, 0.35, bending=True),
]


def solid(case):
    occ = gmsh.model.occ
    if case.is_bar:
        bar = occ.addCylinder(0, 0.5, 0, 0, 0, LENGTH / 4, 0.5)
        return occ.intersect([(3, bar)], [(3, occ.addBox(0, -1, 0, 1, 3, LENGTH))])[0]
    left = -case.width / 2 if case.geometry == "hole-one-corner-crack" else 0
    right = case.width if case.geometry == "corner-crack" else case.width / 2
    plate = [(3, occ.addBox(left, 0, 0, right - left, 1, LENGTH))]
    if not case.hole:
        return plate
    return occ.cut(plate, [(3, occ.addCylinder(0, -1, 0, 0, 3, 0, case.hole / 2))])[0]


def meshed(case):
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ, (c, a) = gmsh.model.occ, case.axes
    along = {"zAxis": [0, 0, 1], "xAxis": [1, 0, 0] if c >= a else [0, 1, 0]}
    disk = occ.addDisk(*case.centre, 0, max(a, c), min(a, c), **along)
    if not case.is_bar:
        disk = occ.intersect([(2, disk)], [(2, occ.addRectangle(*case.centre, 0, 9, 9))])[0][0][1]
    occ.fragment(solid(case), [(2, disk)])
    occ.synchronize()
    front, small = case.front(np.linspace(0, np.pi / 2, 300)), min(case.a, case.c) / FINENESS

    def size(dim, tag, x, y, z, _):
        distance = math.sqrt(((front - (x, y)) ** 2).sum(axis=1).min() + z * z)
        return min(small + 0.4 * distance, 0.25 if case.is_bar else 0.8)

    gmsh.model.mesh.setSizeCallback(size)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(2)
    tags, places, _ = gmsh.model.mesh.getNodes()
    used, cells = np.unique(gmsh.model.mesh.getElementsByType(11)[1], return_inverse=True)
    gmsh.finalize()
    points = places.reshape(-1, 3)[np.argsort(tags)][np.searchsorted(np.sort(tags), used)]
    return points, cells.reshape(-1, 10)[:, TO_CALCULIX]


def nodal_forces(case, points, cells):
    """Consistent forces on the far end, for a stress of 1 at the cracked side."""
    forces, at_end = np.zeros(len(points)), np.isclose(points[:, 2], points[:, 2].max())
    for cell in cells[at_end[cells[:, :4]].sum(axis=1) == 3]:
        corners, middles = cell[:4][at_end[cell[:4]]], cell[4:][at_end[cell[4:]]]
        area = np.linalg.norm(np.cross(*(points[corners[1:]] - points[corners[0]]))) / 2
        forces[middles] += area / 3 * (1 - 2 * points[middles, 1] if case.bending else 1)
    if case.is_bar or case.bending:  # flat facets miss a little of the force or the moment
        arm = 1 - 2 * points[:, 1] if case.bending else 1
        exact = math.pi / 8 if case.is_bar else case.width / 2
        forces *= exact / ((4 if case.is_bar else 3) if case.bending else 1) / np.sum(forces * arm)
    return forces


def opening(case, points, cells, folder):
    """The crack face's nodes, and how far each moves."""
    in_plane = np.isclose(points[:, 2], 0)
    is_inside = (((points[:, :2] - case.centre) / case.axes) ** 2).sum(axis=1) < 1 - 1e-6
    is_cracked = in_plane & is_inside & (points[:, 0] > case.centre[0] - 1e-9)
    held, face = np.flatnonzero(in_plane & ~is_cracked), np.flatnonzero(is_cracked)
    first, last = held[points[held, 0].argmin()], held[points[held, 0].argmax()]
    supports = [(n, 3) for n in held] + [(last, 2)]
    if case.geometry in ("corner-crack", "hole-one-corner-crack"):
        supports += [(last, 1), (first, 2)]
    else:
        supports += [(n, 1) for n in np.flatnonzero(np.isclose(points[:, 0], 0))]
    forces = nodal_forces(case, points, cells)
    deck = [
        "*NODE",
        *(f"{n},{x:.10g},{y:.10g},{z:.10g}" for n, (x, y, z) in enumerate(points, 1)),
        "*ELEMENT,TYPE=C3D10,ELSET=ALL",
        *(",".join(map(str, [n, *cell + 1])) for n, cell in enumerate(cells, 1)),
        "*NSET,NSET=FACE",
        *map(str, face + 1),
        f"*MATERIAL,NAME=M\n*ELASTIC\n{E},{POISSON}\n*SOLID SECTION,ELSET=ALL,MATERIAL=M",
        "*STEP\n*STATIC\n*BOUNDARY",
        *(f"{n + 1},{axis}" for n, axis in supports),
        "*CLOAD",
        *(f"{n + 1},3,{forces[n]:.10g}" for n in np.flatnonzero(forces)),
        "*NODE PRINT,NSET=FACE\nU\n*END STEP\n",
    ]
    Path(folder, "crack.inp").write_text("\n".join(deck))
    subprocess.run(["ccx", "crack"], cwd=folder, check=True, capture_output=True)
    printed = Path(folder, "crack.dat").read_text().partition("displacements")[2]
    return points[face, :2], np.loadtxt(printed.splitlines()[1:])[:, 3]


def factor_at(case, angle, places, moved):
    """The opening squared is linear in the distance r behind the front, with a slope of K²."""
    angles, short = np.linspace(0, np.pi / 2, 4000), min(case.a, case.c)
    distances = np.linalg.norm(places[:, None] - case.front(angles), axis=2)
    r, aside = distances.min(axis=1) / short, angles[distances.argmin(axis=1)] - angle
    near = (r > 0.8 / FINENESS) & (r < 0.3) & (np.abs(aside) < INSIDE * 0.99)
    r, aside = r[near], aside[near]
    terms = np.stack([r**0, r, 1 / r, aside, aside**2, aside * r], axis=1)
    slope = np.linalg.lstsq(terms, moved[near] ** 2 / r, rcond=None)[0][0] / short
    return math.sqrt(2 * slope / case.a) * E / (4 * (1 - POISSON**2))


def solved(case):
    with tempfile.TemporaryDirectory() as folder:
        found = opening(case, *meshed(case), folder)
    deepest = np.pi / 2 - (INSIDE if "corner" in case.geometry else 0)
    return [factor_at(case, angle, *found) for angle in (deepest, INSIDE)[: len(case.ours())]]


def measure():
    rows = []
    for case in CASES:
        sizes = {"a": case.a, "c": 0 if case.is_bar else case.c, "width": case.width}
        listed = ", ".join(f"{k} {v:g}" for k, v in (sizes | {"hole": case.hole}).items() if v)
        ours, theirs = (", ".join(f"{y:.3f}" for y in ys) for ys in (case.ours(), solved(case)))
        load = "bending" if case.bending else "tension"
        rows.append([f"`{case.geometry}`", load, listed, ours, theirs])
    yield ["Geometry", "Load", "Over the thickness", "Y at a, c", "CalculiX"], rows
