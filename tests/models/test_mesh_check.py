"""Doubt about the mesh, singular places and `leave_out`, on results of CalculiX."""

import functools
import re
from dataclasses import replace

import numpy as np
import pytest

import jaxrel as jr
import shapes
from jaxrel.fe.components import AS_MATRIX, largest_von_mises
from jaxrel.part.mesh_error.bound import ROWS
from meshes import bent_bar
from support import ROOT, asks, slow_after

PLATE = shapes.SECOND_CALIBRATION["whole plate"]
QUARTER = shapes.SECOND_CALIBRATION["ellipse"]
AS_MESHED = {"mesh_correction": False}
BAR = shapes.cornered((0, 0), (60, 0), (60, 10), (0, 10))


def pinched(x, normal):
    """A force on a spot of the top face, far smaller than an element."""
    spot = np.exp(-((x - [30, 10, 4]) ** 2).sum(axis=-1, keepdims=True) / 0.5)
    return np.array([0, 1000.0, 0]) * spot


SINGULAR = {
    "sharp inner corner": replace(
        shapes.CALIBRATION["shoulder"],
        outline=shapes.cornered((0, 0), (55, 0), (55, 8), (25, 8), (25, 16), (0, 16)),
    ),
    "support": shapes.Shape(
        *(BAR, 6, 6, shapes.on_ends(lambda *_: (0, -5, 0), 60)),
        depth=8,
        clamped=lambda x: x[:, 0] < 1e-6,
    ),
    "point load": shapes.Shape(BAR, 5, 6, pinched, depth=8, clamped=lambda x: x[:, 1] < 1e-6),
}


@pytest.fixture(scope="module")
def solve(tmp_path_factory):
    def solved(shape, element, fineness, graded=True):
        mesh = shapes.meshed(shape, element, fineness, graded)
        return shapes.solved(shape, mesh, element, tmp_path_factory.mktemp("job"), listing=True)

    return solved


@pytest.fixture(scope="module")
def quarter(solve):
    return functools.cache(functools.partial(solve, QUARTER))


def weakest_link(file, inputs=None, **options):
    model = jr.WeakestLink(file, material="sg-iron", symmetry=1, **AS_MESHED | options)
    return jr.estimate(jr.Problem(model, {"load": 1.0, "R": 0.1, "cycles": 1e7} | (inputs or {})))


def strain_life(file, load=0.5, **options):
    model = jr.StrainLife(file, material="a216-wcb", **AS_MESHED | options)
    return jr.estimate(jr.Problem(model, {"load": load, "R": -1.0}))


def about_mesh(result):
    return " ".join(text for text in result.warnings if "mesh" in text)


def true_error(result, converged):
    return result.details["allowable_load"] / converged.details["allowable_load"] - 1


@pytest.fixture(scope="module")
def converged(quarter):
    return weakest_link(quarter("C3D20", 10))


@pytest.mark.parametrize(("element", "fineness"), [("C3D4", 2), ("C3D4", 3), ("C3D8R", 3)])
def test_a_coarse_mesh_is_warned_of(element, fineness, quarter, converged):
    result = weakest_link(quarter(element, fineness))
    error = true_error(result, converged)
    assert error > 0.1
    assert error < result.details["mesh_error"] < 4 * error
    assert "too low" in about_mesh(result)
    place = np.array(re.search(r"at \((.*?)\)", about_mesh(result))[1].split(","), float)
    assert np.hypot(place[0], place[1] - 7.5) < 3


@pytest.mark.parametrize(
    ("element", "fineness"), [("C3D10", 3), ("C3D20R", 4), ("C3D8", 10), ("C3D4", 20)]
)
def test_a_good_mesh_is_not(element, fineness, quarter, converged):
    result = weakest_link(quarter(element, fineness))
    assert abs(true_error(result, converged)) < 0.02
    assert about_mesh(result) == ""


def test_a_coarse_mesh_is_corrected_or_refused(quarter, converged):
    file, load = quarter("C3D4", 4), {"load": converged.details["allowable_load"]}
    meshed, result = (weakest_link(file, load, mesh_correction=wanted) for wanted in (False, True))
    assert (result.warnings, result.details["pf_as_meshed"]) == ([], pytest.approx(meshed.pf))
    raised = {"load": load["load"] * (1 + result.details["mesh_error"])}
    assert result.pf == pytest.approx(weakest_link(file, raised).pf, rel=0.01)
    assert -0.25 < true_error(result, converged) < 0
    with asks("Refine it around element"):
        weakest_link(quarter("C3D4", 2), mesh_correction=True)


@pytest.mark.slow
def test_the_bound_holds_on_shapes_that_it_was_not_fitted_to(solve):
    errors, bounds = [], []
    for shape in (shapes.HELD_OUT["slot"], shapes.HELD_OUT["two notches"]):
        right = weakest_link(solve(shape, "C3D20", 8), tolerance=0.02)
        for element in shapes.ELEMENTS:
            for fineness in (2, 4) if element in shapes.QUADRATIC else (4, 10):
                result = weakest_link(solve(shape, element, fineness), tolerance=0.02)
                errors.append(true_error(result, right))
                bounds.append(result.details["mesh_error"])
    assert np.mean(np.less_equal(errors, bounds)) >= 0.95


def test_the_page_has_the_weights():
    page = (ROOT / "docs/mesh.md").read_text()
    for kind, row in ROWS.items():
        cells = re.search(rf"(?m)^\| {kind.capitalize()} \|(.*)\|$", page)[1].split("|")
        assert [float(cell.strip() or 0) for cell in cells] == [*row.weights, row.peak]


def test_the_advised_size_is_fine_enough(quarter, converged):
    now, advised = re.search(
        r"from about ([\d.]+) mm to ([\d.]+) mm", about_mesh(weakest_link(quarter("C3D4", 3)))
    ).groups()
    refined = weakest_link(quarter("C3D4", 3 * float(now) / float(advised)))
    assert abs(true_error(refined, converged)) < 0.04
    assert about_mesh(refined) == ""


def test_the_bundled_arm_and_an_exact_field_are_not():
    arm = ROOT / "jaxrel/examples/suspension-arm/arm.frd"
    cases = [{"step": 1}, {"step": 2, "factor": 0.6}]
    results = [weakest_link(arm, {"load": 4.0}, cases=cases, target_pf=1e-4)]
    results += [weakest_link(bent_bar((2, 4, 4), k), {"load": 200.0}) for k in ("hex8", "tet10")]
    for result in results:
        assert (result.warnings, result.details["mesh_error"] < 0.05) == ([], True)


def test_the_estimate_does_not_depend_on_the_axes_or_the_sign(quarter):
    field = jr.read_stress(quarter("C3D4", 3))
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    tensors = -turn @ field.values[:, AS_MATRIX] @ turn.T
    cells = {"tet4": field.mesh.blocks[0].nodes}
    turned = jr.StressField.from_mesh(field.mesh.points @ turn.T + 500, cells, tensors, "node")
    expected = weakest_link(field).details["mesh_error"]
    found = weakest_link(turned, {"load": -1.0}).details["mesh_error"]
    assert found == pytest.approx(expected, rel=0.01)


def test_two_meshes(quarter, converged):
    fine, coarse = quarter("C3D4", 5), quarter("C3D4", 2)
    result = weakest_link(fine, coarse=coarse)
    assert "with the coarse mesh" in result.to_dict()["checks"]["mesh"]
    assert 1 < result.details["mesh_error"] / true_error(result, converged) < 5
    with asks("not clearly the coarser mesh"):
        weakest_link(coarse, coarse=fine)
    with pytest.raises(jr.InputError, match=r"coarse: it reaches from .* Give the same part"):
        weakest_link(fine, coarse=bent_bar((1, 1, 1)))


def test_strain_life(quarter):
    files = quarter("C3D4", 2), quarter("C3D4", 4), quarter("C3D20", 10)
    peaks = [largest_von_mises(jr.read_stress(file).values) for file in files]
    alone, right = strain_life(files[1]), strain_life(files[2])
    for result in (alone, strain_life(files[1], coarse=files[0])):
        assert result.details["mesh_error"] > peaks[2] / peaks[1] - 1 > 0.05
    corrected = strain_life(files[1], mesh_correction=True)
    assert corrected.at_mean["life"] < right.at_mean["life"] < alone.at_mean["life"]
    assert about_mesh(right) == ""


@pytest.mark.parametrize("element", slow_after(1, ["C3D8", "C3D10", "C3D20R"]))
@pytest.mark.parametrize("cause", SINGULAR)
def test_singular_places_are_named_and_can_be_left_out(cause, element, solve):
    file = solve(SINGULAR[cause], element, 4, graded=False)
    for run in (weakest_link, strain_life):
        result = run(file)
        assert cause in result.details["regions"][0]["singular"]
        assert cause in about_mesh(result)
    centre, radius = re.search(
        r"centre = \[(.*?)\], radius = ([\d.]+)", about_mesh(result)
    ).groups()
    ball = {"centre": [*map(float, centre.split(","))], "radius": float(radius)}
    rest = strain_life(file, leave_out=[ball])
    assert not any("removes the highest" in text for text in rest.warnings)
    assert rest.at_mean["life"] >= result.at_mean["life"]
    first = rest.details["regions"][0]
    assert np.linalg.norm([first[axis] for axis in "xyz"] - np.array(ball["centre"])) > 1


def test_a_hole_has_two_hot_regions(solve):
    file = solve(PLATE, "C3D10", 3)
    for result in (weakest_link(file), strain_life(file)):
        first, second = result.details["regions"][:2]
        assert sorted([first["y"], second["y"]]) == pytest.approx([-6, 6], abs=0.3)
        assert first["share"] == pytest.approx(second["share"], abs=0.1)
        assert first["share"] + second["share"] > 0.95
        assert first["singular"] is None


def test_a_blunt_notch_is_a_corner_and_no_support(solve):
    outline = shapes.cornered((0, 0), (40, 0), (40, 10), (26, 10), (20, 7), (14, 10), (0, 10))
    shape = shapes.Shape(outline, 3, 3, shapes.on_ends(shapes.pull, 40), shapes.ALL, depth=2)
    first = weakest_link(solve(shape, "C3D20", 5, graded=False)).details["regions"][0]
    assert (first["x"], first["y"], first["singular"]) == (20, 7, "sharp inner corner")


def test_a_coarse_result_under_another_load(quarter):
    fine, coarse = (jr.read_stress(quarter("C3D20", fineness)) for fineness in (4, 2))
    doubled = replace(coarse, values=2 * coarse.values)
    with asks("the same load"):
        weakest_link(fine, coarse=doubled)
    assert about_mesh(weakest_link(fine, coarse=coarse)) == ""


def test_a_set_of_the_deck_beside_a_frd_file(quarter):
    with pytest.raises(jr.InputError, match="leave_out: this leaves out the whole part"):
        weakest_link(quarter("C3D4", 2), leave_out="part")
