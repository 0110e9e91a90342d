"""Real loads.

The errors are the largest over seeded random cases, with their sign: over 0 is too long a life.
Merging is tried on 8 spectra of 3,000 levels and 8 histories of 10,000 points for each of five
laws with thresholds, against NumPy's sum over every cycle. damocles's NASGRO rate is integrated by
quadrature. pyLife's loops are those of its second pass, by Neuber's rule with no binning, and their
lives add by Miner's rule. Histories are read from a file with one column.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxrel as jr
from common import ROOT, Row, growth, seconds

sys.path += [str(ROOT / "tests"), str(ROOT / "tests" / "models")]

import made_loads as loads

CRACK = {"m": 3, "a0": 1e-3, "af": 2e-2, "dKth": 3.0, "R": 0.1, "cycles": 1e7}
RANDOM = {"C": jr.LogNormal(mean=1e-11, cov=0.2), "load": jr.Normal(1, 0.05)}
POINT = jr.StressField.from_points([1.0], [1.0])


def worst(what, errors, most):
    error = max(errors, key=abs)
    return Row(f"{what}, in %", f"{error:+.3%} in {len(errors)} cases", 100 * abs(error), most=most)


def against_damocles(R):
    from damocles.nasgro import NasgroLaw
    from scipy.integrate import quad
    from test_crack_loads import ALLOY

    law, stress = NasgroLaw(6.35e-10, 2.5, 1, 1, 0.8, 2.2, kc=35.16), 18 * (1 + 2 * (0.8 - R))
    right = quad(lambda a: 1 / law.rate(stress * np.sqrt(np.pi * a), R, a), 5e-4, 0.01)[0]
    return float(jr.CrackGrowth("nasgro")(**ALLOY, R=R, stress_range=stress).life) / right - 1


def against_pylife(seed):
    from pylife.materiallaws.notch_approximation_law import ExtendedNeuber
    from pylife.stress.rainflow.fkm_nonlinear import FKMNonlinearDetector
    from pylife.stress.rainflow.recorders import FKMNonlinearRecorder

    rng, steel = np.random.default_rng(seed), loads.STEEL
    history = loads.random_history(rng, 600) * rng.uniform(300, 900) * rng.choice([-1, 1])
    law = ExtendedNeuber(steel["E"], steel["K_prime"], steel["n_prime"], K_p=1e6)
    recorder = FKMNonlinearRecorder()
    detector = FKMNonlinearDetector(recorder, law, binner=None)
    detector.process_hcm_first(history).process_hcm_second(history)
    loops = recorder.collective.query("run_index == 2")
    if not np.isclose((loops.loads_max - loops.loads_min).max(), np.ptp(history)):
        return None
    right = loads.life_of_loops(list(zip(loops.S_a, loops.S_m, strict=True)), steel)
    ours = jr.StrainLife(POINT, material="a216-wcb", history=history)(load=1.0).life
    return float(ours) / right - 1


def history_of(points):
    return 300 * loads.random_history(np.random.default_rng(1), points)


def read(kind, folder, points):
    """Prints the seconds to read and count a history, and to merge its cycles."""
    started, history = time.perf_counter(), {"file": f"{folder}/{points}.csv"}
    if kind == "crack growth":
        jr.CrackGrowth(history=history)
    else:
        jr.StrainLife(POINT, material="a216-wcb", history=history)
    print(time.perf_counter() - started)


def monte_carlo_cost(law, history):
    ranges, R, counts = loads.random_cycles(np.random.default_rng(0), 128)
    rows = [dict(range=300 * s, R=r, cycles=n) for s, r, n in zip(ranges, R, counts, strict=True)]
    problems = [
        jr.Problem(jr.CrackGrowth(law, **load), CRACK | RANDOM)
        for load in ({"history": history}, {"spectrum": rows})
    ]
    long, short = seconds(*(lambda p=p: jr.monte_carlo(p, samples=2**17) for p in problems))
    what = f"Monte Carlo on 1e7 points against 128 levels, `{law}` with a threshold"
    return Row(what, f"{long:.3g} against {short:.3g} s", long / short, most=2)


def measure():
    from test_crack_loads import LAWS, merging_error
    from test_strain_life_loads import memory_error

    errors = [merging_error(name, seed)[0] for name in LAWS for seed in range(100, 116)]
    yield worst("Crack growth, merged against unmerged", errors, 1)
    errors = [memory_error(seed)[0] for seed in range(100, 120)]
    yield worst("Strain-life, merged against unmerged", errors, 1)
    errors = [against_damocles(R) for R in np.linspace(-1, 0.8, 10)]
    yield worst("NASGRO against damocles, R from -1 to 0.8", errors, 0.5)
    errors = [against_pylife(seed) for seed in range(30)]
    yield worst("Notch memory against pyLife", [e for e in errors if e is not None], 3)
    yield (
        f"In {errors.count(None)} of {len(errors)} histories pyLife does not close the loop from "
        "the lowest load to the highest, which a repeated history must have. These are left out."
    )

    with tempfile.TemporaryDirectory() as folder:
        for points in (10**6, 10**7):
            history = history_of(points)
            lines = map("{:.3f}".format, history.tolist())
            Path(folder, f"{points}.csv").write_text("\n".join(["stress", *lines]))
        for kind in ("crack growth", "strain-life"):
            call = f"import real_loads; real_loads.read({kind!r}, {folder!r}, {{}})"
            yield from growth(f"a history of 1e7 points against 1e6, {kind}", call, 10**6, 10**7)
    for law in ("paris", "klesnil-lukas"):
        yield monte_carlo_cost(law, history)
