"""The cracked plate for CalculiX: one mesh, morphed to each sample, and K from its displacements.

Morphing keeps K smooth in the inputs. A fresh mesh for each sample would add noise that spoils the
finite differences of FORM.
"""

import functools

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import Delaunay

HALF, R, CENTRE = 10.0, 2.5, 3.65
A, D = 0.55, 0.95  # the sizes at which the mesh is made
TIP, POISSON, GRADING = R + A, 0.3, 0.42


def size(z):
    void, hole = np.abs(np.abs(z - CENTRE) - D / 2), np.abs(np.abs(z) - R)
    sizes = [0.003 + GRADING * np.abs(z - TIP), 0.1 + GRADING * void, 0.6 + GRADING * hole]
    return np.min([*sizes, 2.5 + 0 * void], axis=0)


def spaced(curve):
    """Points along a dense curve, each the local size from the last."""
    steps = np.append(0, np.cumsum(np.abs(np.diff(curve)) / size(curve[1:])))
    return np.interp(np.linspace(0, steps[-1], round(steps[-1]) + 1), steps, curve)


@functools.cache
def base_mesh():
    """The upper half, which symmetry allows: corner points, and anticlockwise triangles."""
    t = np.linspace(0, 1, 20_001)
    ends = [(R, TIP), (TIP, CENTRE - D / 2), (CENTRE + D / 2, HALF), (HALF, HALF + HALF * 1j)]
    ends += [(HALF + HALF * 1j, -HALF + HALF * 1j), (-HALF + HALF * 1j, -HALF), (-HALF, -R)]
    curves = [a + (b - a) * t + 0j for a, b in ends]
    curves += [R * np.exp(1j * np.pi * t), CENTRE + D / 2 * np.exp(1j * np.pi * t)]
    points = list(np.unique(np.concatenate([spaced(c) for c in curves]).round(9)))
    rings = TIP + np.geomspace(0.0035, 17, 90)[:, None] * np.exp(1j * np.pi * np.arange(1, 48) / 48)
    for z in rings.ravel():
        inside = max(abs(z.real), z.imag) < HALF and abs(z) > R and abs(z - CENTRE) > D / 2
        if inside and np.abs(np.array(points) - z).min() > 0.85 * size(z):
            points.append(z)
    z = np.array(points)
    triangles = Delaunay(np.c_[z.real, z.imag]).simplices
    middle = z[triangles].mean(axis=1)
    return z, triangles[(np.abs(middle) > R) & (np.abs(middle - CENTRE) > D / 2)]


def morphed(a, d):
    """Nodes, six-node triangles, and the tip's node."""
    z, triangles = base_mesh()
    on_void, on_hole = np.abs(np.abs(z - CENTRE) - D / 2) < 1e-6, np.abs(np.abs(z) - R) < 1e-6
    near_tip, tip = np.abs(z - TIP) < 0.02, np.abs(z - TIP).argmin()
    held = on_void | on_hole | near_tip | (np.maximum(np.abs(z.real), z.imag) > HALF - 1e-6)
    move = np.where(on_void, (z - CENTRE) * (d / D - 1), near_tip * (a - A))
    xy = np.c_[z.real, z.imag]
    shift = RBFInterpolator(xy[held], np.c_[move.real, move.imag][held], kernel="linear")(xy)
    z = z + shift[:, 0] + 1j * shift[:, 1] * (z.imag > 1e-9)
    sides = np.sort(np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=-1)).reshape(-1, 2)
    edges, which = np.unique(sides, axis=0, return_inverse=True)
    middle = z[edges].mean(axis=1)
    for on, centre, radius in ((on_void, CENTRE, d / 2), (on_hole, 0, R)):
        curved = on[edges].all(axis=1)
        middle[curved] = centre + radius * np.exp(1j * np.angle(middle[curved] - centre))
    # Quarter points give the elements at the tip its square-root field.
    at_tip = (edges == tip).any(axis=1)
    middle[at_tip] = (middle[at_tip] + z[tip]) / 2
    return np.append(z, middle), np.c_[triangles, len(z) + which.reshape(-1, 3)], tip


def flank():
    """The corner nodes of the crack's face, from 0.01 to 0.15 mm behind the tip."""
    z = base_mesh()[0]
    return np.flatnonzero((np.abs(z - TIP + 0.08) < 0.07) & (z.imag < 1e-9))


def prepare(folder, a, d, stress):
    z, cells, tip = morphed(a, d)
    lines = ["*NODE", *(f"{k}, {p.real:.10f}, {p.imag:.10f}" for k, p in enumerate(z, 1))]
    lines += ["*ELEMENT, TYPE=CPE6, ELSET=PLATE"]
    lines += [", ".join(map(str, [k, *nodes])) for k, nodes in enumerate(cells + 1, 1)]
    ligaments = (z.imag < 1e-9) & ((z.real >= z[tip].real) | (z.real < 0))
    for name, nodes in (
        ("SYMMETRY", np.flatnonzero(ligaments)),
        ("FLANK", flank()),
        ("TIP", [tip]),
    ):
        lines += [f"*NSET, NSET={name}", *(str(node + 1) for node in nodes)]
    (folder / "mesh.inp").write_text("\n".join(lines) + "\n")
    top = zip(*np.nonzero(z[cells[:, 3:]].imag > HALF - 1e-6), strict=True)
    return {"tension": "\n".join(f"{k + 1}, P{side + 1}, {-stress:.10g}" for k, side in top)}


def opening_k(folder, a, d, E):
    """K from the crack's opening, carried to the tip by a parabola."""
    z, _, tip = morphed(a, d)
    rows = np.loadtxt(folder / "plate.dat", skiprows=3)
    behind = z[tip].real - z[rows[:, 0].astype(int) - 1].real
    k = E / (4 * (1 - POISSON**2)) * rows[:, 2] * np.sqrt(2 * np.pi / behind)
    return np.polyfit(behind, k, 2)[-1]
