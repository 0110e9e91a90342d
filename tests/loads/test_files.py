"""The files of rigs and loggers, and histories whose rows or sign are not as expected."""

import gc
import re
from functools import partial
from importlib.util import find_spec

import numpy as np
import pytest

import jaxrel as jr
from fe.made import cuts, fuzz
from jaxrel.loads import channels, files
from jaxrel.loads.reading import read_history
from jaxrel.tables.keyed import Tables
from jaxrel.tables.units import UnitSystem
from load_files import write_mdf, write_rpc, write_tdms
from support import asks, jaxrel, jaxrel_json, needs, shared

STRESS = np.random.default_rng(0).normal(40, 50, 1100)
CHANNELS = [("Fx", "kN", STRESS[::-1] / 7), ("gauge 3", "ksi", STRESS / 6.894757)]
WRITERS = {
    "a.rsp": write_rpc,
    "big.rsp": partial(write_rpc, kind=">i2"),
    "floats.tim": partial(write_rpc, kind="<f4"),
    "a.tdms": write_tdms,
    "a.mf4": write_mdf,
    "a.dat": partial(write_mdf, version="3.30"),
}
CRACK = {"C": 1e-11, "m": 3, "a0": 1e-3, "af": 1e-2}


def written(folder, name, own=CHANNELS, **keys):
    is_own = name.endswith((".rsp", ".tim"))
    needs(is_own or (find_spec("nptdms") and find_spec("asammdf")), "the `loads` extra")
    WRITERS[name](folder / name, own, **keys)
    return folder / name


def history(path, **keys):
    return read_history({"file": path, **keys}, Tables(UnitSystem()))


def run(loads, **inputs):
    return jr.estimate(jr.Problem(jr.CrackGrowth(history=loads, units="m MPa"), CRACK | inputs))


@pytest.mark.parametrize("name", WRITERS)
def test_names_units_and_scales(name, tmp_path):
    path = written(tmp_path, name)
    assert history(path, column="gauge 3") == pytest.approx(STRESS, abs=0.005)
    assert history(path, column="fx", factor=-7) == pytest.approx(-STRESS[::-1], abs=0.005)
    found = files.inspect(path, files.format_of(path))["channels"]
    assert [(c["name"], c["unit"], c["points"]) for c in found] == [
        (*own[:2], 1100) for own in CHANNELS
    ]


def test_a_real_file_matches_its_own_header():
    path = shared("data/ordinary/loads/pyrpc3_test1.rsp")
    stated = re.findall(rb"NCODE_STAT1_CHAN_\d\0+([^\0]+)", path.read_bytes())
    found = jaxrel_json("inspect", path)["channels"]
    for own, line in zip(found, stated, strict=True):
        most, least, mean = map(float, line.split(b",")[:3])
        step = max(most, -least) / 32000
        assert (own["max"], own["min"]) == pytest.approx((most, least), abs=step)
        assert own["mean"] == pytest.approx(mean, abs=step / 10)
    assert re.search(r"ACC_76zGlob +m/s\^2 +2,048 +0.004", jaxrel("inspect", path).stdout)


def test_a_life_from_a_file_of_one_channel(tmp_path):
    found = run({"file": written(tmp_path, "floats.tim", [("DMS_7", "N/mm²", STRESS)])})
    assert found.at_mean["life"] == pytest.approx(run(STRESS).at_mean["life"], rel=1e-5)
    assert not found.warnings


def test_the_channel_and_its_factor_are_asked_for(tmp_path):
    path = written(tmp_path, "a.rsp", [("Force X", "kN", STRESS), ("Force Y", "kN", STRESS)])
    with asks("could each be the load"):
        run({"file": path, "factor": 1})
    with asks("is no stress"):
        run({"file": path, "column": "Force Y"})
    with asks("is no stress"):
        run({"file": path, "column": "Force Y"}, load=-1)


def test_channels_of_one_name(tmp_path):
    twins = [("left/F", "MPa", STRESS), ("right/F", "MPa", -STRESS)]
    assert history(written(tmp_path, "a.tdms", twins), column="right/F") == pytest.approx(-STRESS)
    path = written(tmp_path, "a.mf4", [("F", "MPa", STRESS), ("F", "MPa", -STRESS[:50])])
    assert history(path, column="F #2") == pytest.approx(-STRESS[:50])


@pytest.mark.parametrize(
    ("name", "keys", "words"),
    [
        ("a.rsp", {"FRAMES": 2}, "its header declares"),
        ("a.rsp", {"FRAMES": 10**15}, "its header declares"),
        ("a.rsp", {"CHANNELS": 10**9}, "over 10,000 channels"),
        ("a.rsp", {"FILE_TYPE": "HISTOGRAM"}, "Export it as TIME_HISTORY"),
        ("a.rsp", {"SCALE.CHAN_2": ""}, "no number for SCALE.CHAN_2"),
        ("a.tdms", {"scale_type": "Sideways"}, "Unsupported scale"),
        ("a.mf4", {"invalidation_bits": np.arange(1100) == 6}, "point 7, 'gauge 3 [ksi]'"),
        ("a.mf4", {"times": np.arange(1100.0) % 600}, "runs backwards"),
    ],
)
def test_what_would_be_misread_is_refused(name, keys, words, tmp_path):
    with asks(words):
        history(written(tmp_path, name, **keys), column="gauge 3")


@pytest.mark.parametrize("name", ["a.rsp", "a.tdms", "a.mf4"])
def test_a_channel_past_the_limit_is_not_read(name, tmp_path, monkeypatch):
    monkeypatch.setattr(channels, "MOST_POINTS", 1000)
    with asks("over the limit of 1,000"):
        history(written(tmp_path, name), column="gauge 3")


# asammdf's destructor fails on a file whose header it could not read.
@pytest.mark.filterwarnings(
    "ignore::pytest.PytestUnraisableExceptionWarning", "ignore::ResourceWarning"
)
@pytest.mark.parametrize("name", ["a.rsp", "a.tdms", "a.mf4", "a.dat"])
def test_damage(name, tmp_path):
    short = [(name, unit, values[:40]) for name, unit, values in CHANNELS]
    path, read = written(tmp_path, name, short), partial(history, column="gauge 3")
    fuzz(path, read)
    for cut in cuts(path, 25):
        try:
            found = read(cut)
        except jr.InputError:
            continue
        assert found == pytest.approx(read(path))
    gc.collect()


@pytest.mark.parametrize("shift", [0, -200])
def test_a_reversed_sign(shift):
    force = np.array([-100, -20, -90, -30, -100, 10, -80, -10]) + shift
    scatter = {"cycles": 1e5, "C": jr.LogNormal(median=3e-11, sigma=1), "Kc": 60}
    turned, plain = run(force, load=-1.2, **scatter), run(-force, load=1.2, **scatter)
    assert turned.pf == pytest.approx(plain.pf)
    assert turned.at_mean["life"] == pytest.approx(plain.at_mean["life"])
    random = run(force, load=jr.Normal(-1.2, 0.05), cycles=1e5)
    assert random.at_mean["life"] == pytest.approx(run(-force, load=1.2).at_mean["life"])


@pytest.mark.parametrize("stamp", ["{:g}", "{:g} s", "2024-05-01 12:00:{:02d}"])
def test_the_order_of_time(stamp, tmp_path):
    def read(order, **keys):
        rows = "".join(f"{stamp.format(k)},{STRESS[k]}\n" for k in order)
        (tmp_path / "a.csv").write_text(f"Time,Stress\n{rows}")
        return history(tmp_path / "a.csv", **keys)

    assert read(range(12)) == pytest.approx(STRESS[:12])
    assert read(range(11, -1, -1)) == pytest.approx(STRESS[:12])
    with asks("runs backwards at line 5"):
        read([0, 2, 4, 1, 3, 5])
    assert read([2, 3, 0, 1], columns={"ignore": "Time"}) == pytest.approx(STRESS[[2, 3, 0, 1]])


def table(folder, header, *columns):
    rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
    (folder / "t.csv").write_text("\n".join([header, *rows]))
    return folder / "t.csv"


@pytest.mark.parametrize(
    ("heading", "scale"),
    [("p1 [bar]", 1), ("Spannung [V]", 1), ("Pressure [psi]", 1), ("Stress [kPa]", 1e-3)],
)
def test_a_factor_turns_a_signal_into_a_stress(tmp_path, heading, scale):
    path = table(tmp_path, heading, STRESS)
    assert history(path, column=heading, factor=3) == pytest.approx(3 * scale * STRESS)


def test_a_factor_on_what_may_be_a_stress_or_a_pressure(tmp_path):
    path = table(tmp_path, "ch1 [psi]", STRESS)
    with asks("or after its conversion"):
        history(path, column="ch1", factor=3)
    assert history(path, column="ch1 [MPa]", factor=3) == pytest.approx(3 * STRESS)


@pytest.mark.parametrize(
    ("header", "columns", "question"),
    [
        ("Stress max,Stress min", [STRESS + 200, STRESS], "two ends"),
        ("Stress,Sample", [STRESS, np.roll(np.arange(1100), 5)], "runs backwards"),
        ("Stress,Zeitstempel", [STRESS, np.roll(np.arange(1100), 5)], "runs backwards"),
        ("Stress", [np.where(np.arange(1100) == 7, -9999, STRESS)], "no reading"),
        ("Stress,t,Gauge", [STRESS, np.arange(1100) // 2, ["a", "b"] * 550], "several rows"),
    ],
)
def test_a_column_that_is_not_one_signal(tmp_path, header, columns, question):
    with asks(question):
        history(table(tmp_path, header, *columns), column="1")
