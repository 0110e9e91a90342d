"""Published tests under service loads, predicted through the public models."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import brentq, least_squares

import jaxrel as jr
from meshes import box

TUBE = {
    "s": {"file": jr.StressField.from_points([1.0], [[1.0, 0, 0, 0, 0, 0]])},
    "t": {"file": jr.StressField.from_points([1.0], [[0, 0, 0, 1.0, 0, 0]])},
}
POINT = jr.StressField.from_points([1.0], [1.0])
ZZ = np.eye(6)[2]
STEELS = {
    "M": (206000, 1060.96, 0.186291, 1920.25, -0.126651, 0.816885, -0.642542),
    "R": (208000, 1479.38, 0.152941, 1063.18, -0.0692799, 0.652989, -0.673497),
}


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def limits(folder, every=1):
    """Each test, with the `error` of its equivalent stress. Under 0 is unsafe."""
    first = pd.read_csv(folder / "limits_nishihara.csv").assign(sigma_m=0, tau_m=0)
    first = first.rename(columns={"sigma_af": "f_m1", "tau_af": "t_m1"})
    tests = pd.concat([first, pd.read_csv(folder / "limits_steels.csv")], ignore_index=True)[
        ::every
    ]
    angles = np.linspace(0, 2 * np.pi, 72, endpoint=False)

    def error(row):
        s = row.sigma_m + row.sigma_a * np.sin(angles)
        t = row.tau_m + row.tau_a * np.sin(angles - np.radians(row.phase_deg))
        model = jr.StressLife(
            channels=TUBE, events=[{"history": {"s": s, "t": t}}], miner="elementary"
        )
        curve = dict(fatigue_amplitude=row.f_m1, knee=1, slope=10, mean_sensitivity=0.25)
        return float(model(**curve, shear_ratio=row.t_m1 / row.f_m1).life) ** -0.1 - 1

    return tests.assign(error=[error(row) for row in tests.itertuples()])


def paths(folder, every=1):
    """The non-proportional tests, with predicted over measured life as `plain` and `left_out`.

    The strains are given as elastic stresses, so that the curve is one line for each steel.
    """
    tests = pd.read_csv(folder / "steel_paths_tests.csv")
    strains = dict(list(pd.read_csv(folder / "steel_paths.csv.gz").groupby("test")))
    tests["amplitude"] = [np.ptp(strains[name].axial) / 2 for name in tests.test]
    lines = {
        steel: np.polyfit(np.log(own.amplitude), np.log(2 * own.cycles), 1)
        for steel, own in tests[tests.kind == "axial"].groupby("steel")
    }
    tests = tests[tests.kind == "non-proportional"][::every]

    def ratios(row):
        (slope, log), path, E = lines[row.steel], strains[row.test], 2e5
        history = {"s": E * path.axial.to_numpy(), "t": E / 2.6 * path.shear.to_numpy()}
        model = jr.StrainLife(channels=TUBE, events=[{"history": history}])
        c = dict(E=E, K_prime=1e9, n_prime=0.5, sf=E * np.exp(-log / slope), b=1 / slope)
        c |= dict(ef=1e-12, c=-1.0)
        return [float(model(**c, non_proportional=k).life) / row.cycles for k in (1.0, 2.0)]

    plain, halved = np.array([ratios(row) for row in tests.itertuples()]).T
    width, left_out, factors = plain / halved - 1, np.zeros(len(tests)), np.zeros(len(tests))

    def errors(factor, among):
        return np.log(plain / (1 + (factor - 1) * width))[among]

    for steel in lines:
        own = (tests.steel == steel).to_numpy()
        factors[own] = factor = brentq(lambda k, rest=~own: np.median(errors(k, rest)), 1, 50)
        left_out[own] = np.exp(errors(factor, own))
    return tests.assign(plain=plain, left_out=left_out, factor=factors)


def keyholes(folder, **keys):
    """log10 of predicted over measured life, in the 16 tests with the transmission's history."""
    history = np.loadtxt(folder / "keyhole/transmission.txt") / 999
    model = jr.StrainLife(POINT, history=history, **keys)
    tests = pd.read_csv(folder / "keyhole/variable_amplitude.csv").query(
        "history == 'transmission'"
    )
    names, block = ("E", "K_prime", "n_prime", "sf", "b", "ef", "c"), jr.count_cycles(history)
    lives = [
        model(load=0.03515 * row.extreme_load_N, **dict(zip(names, STEELS[row.steel], strict=True)))
        for row in tests.itertuples()
    ]
    blocks = np.array([own.life for own in lives], float) / block[2].sum()
    return np.log10(blocks / tests.blocks_to_end.to_numpy())


def fkm_example():
    """The amplitude in MPa at the fatigue limit of the guideline's grey iron, in a bent bar."""
    points, cells = box([6, 4, 20], (1, 2, 2), "hex20")
    bar = jr.StressField.from_mesh(points, {"hex20": cells}, np.outer(points[:, 1] / 2, ZZ), "node")
    inputs = {"load": 60, "R": -34 / 60, "cycles": 1e6, "Rm": 210, "Rz": 200, "temperature": 50}
    model = jr.StressLife(bar, material="grey-iron", mesh_correction=False)
    return jr.estimate(jr.Problem(model, inputs)).details["allowable_load"] * 47 / 60


def a357(folder):
    """The tests that broke, with the measured strength over that from Rm as `ratio`."""
    tests = pd.read_csv(folder / "a357_sn.csv").query("runout == 0")
    model = jr.StressLife(POINT, material="cast-aluminium", miner="elementary")
    lives = [
        float(model(load=2 * row.S_MPa / (1 - row.R), R=row.R, Rm=row.UTS_MPa, Rz=1).life)
        for row in tests.itertuples()
    ]
    return tests.assign(ratio=(tests.cycles / lives) ** 0.2)


def printed_steel(folder):
    """ln(predicted over measured strength) of the 316L tests, each fitted without itself.

    The four machined hollows are blunt, and so unlike a pore or a pit.
    """
    tests = pd.read_csv(folder / "316l_step_tests.csv").query("origin != 'machined'")
    sizes, spans = tests.size_um.to_numpy(), 2 * tests.strength_1e6_MPa.to_numpy()
    corners = [[x, y, z] for z in (0, 40) for x, y in ((0, 0), (10, 0), (10, 10), (0, 10))]
    bar = jr.StressField.from_mesh(corners, {"hex8": [range(8)]}, [ZZ] * 8, "node")

    def misfit(c, among):
        predicted = (c[1] ** -2 + np.pi * 1e-6 * sizes * (0.65 / c[0]) ** 2) ** -0.5
        return np.log(predicted / spans)[among]

    def error(k, file):
        dKth, limit = least_squares(misfit, [10, 600], args=[np.arange(len(sizes)) != k]).x
        file.write_text(f"x [mm],y [mm],z [mm],sqrt_area [um]\n0,5,20,{sizes[k]}\n")
        model = jr.Defects(bar, scan={"file": file}, symmetry=1)
        c = dict(R=-1, dKth=dKth, fatigue_range=limit)
        amplitude = brentq(lambda load: float(model(load=load, **c).margin), 50, 500, rtol=1e-4)
        return np.log(2 * amplitude / spans[k])

    with tempfile.TemporaryDirectory() as name:
        return np.array([error(k, Path(name, f"{k}.csv")) for k in range(len(sizes))])
