"""Counting a schedule, and reading its events."""

import numpy as np
import pytest

import jaxrel as jr
from duties import CURVE, cycles_of, damage_of, signals, written_out
from jaxrel.loads.schedule import Channels, Schedule, blocks_of
from load_files import write_rpc
from support import asks

FX, FY = ({"file": jr.StressField.from_points(1.0, [size]), "per": "1 kN"} for size in (30.0, 10.0))
LOADS = np.array([[0, 0], [4, -3], [-1, 2], [2.5, 1], [-2, 0.5]])
RIGHT = 1 / damage_of(LOADS @ [30, 10], CURVE, "haibach")


def kinds_of_signal(rng):
    time = np.arange(rng.integers(2, 300))
    yield signals(rng, 1, 200)[:, 0]
    yield rng.integers(-3, 4, len(time)).astype(float)  # with ties and flats
    yield (-1.0) ** time * np.exp(-time / 80) + rng.normal()
    yield (-1.0) ** time


@pytest.mark.parametrize("seed", range(20))
def test_the_cycles_are_those_of_the_whole_schedule(seed):
    rng = np.random.default_rng(seed)
    every = [*kinds_of_signal(rng)]
    events = [every[k][:, None] for k in rng.integers(0, 4, rng.integers(1, 5))]
    repeats = rng.integers(1, 6, len(events))
    weights = np.array([[1.0], [-2.0]])
    pairs = Schedule(Channels(("F",), False), blocks_of(events, repeats)).pairs(weights)
    for row, (weight,) in enumerate(weights):
        theirs = cycles_of(weight * written_out(events, repeats)[:, 0])
        ours = (
            column[pairs.rows == row] for column in (pairs.amplitudes, pairs.means, pairs.counts)
        )
        sums = [[n @ (a**p * np.exp(m / 3)) for p in (1, 5)] for a, m, n in (ours, theirs)]
        assert sums[0] == pytest.approx(sums[1], rel=1e-4)


def run(*events, channels=None, inputs=None, **keys):
    model = jr.StressLife(channels=channels or {"Fx": FX, "Fy": FY}, events=events, **keys)
    return jr.estimate(jr.Problem(model, CURVE | (inputs or {})))


def saved(folder, header, values=LOADS, **options):
    options = {"delimiter": ",", "comments": ""} | options
    np.savetxt(folder / "road.csv", values, "%.6g", header=header, **options)
    return {"file": folder / "road.csv"}


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("Fx [kN],Fy [kN]", LOADS),
        ("fy (N),FX (N)", 1000 * LOADS[:, ::-1]),
        ("Fx,Fy", LOADS),
        ("Fx (daN),Fy (kips)", LOADS * [100, 0.224809]),
        ("Time_s,Fx_N,Fy (lbs)", np.c_[np.arange(5), LOADS * [1000, 224.809]]),
        ("Forces in N\nFx,Fy", 1000 * LOADS),
        ("Time [s],Fx_kN,Fy_kN,Speed [km/h]", np.c_[np.arange(5), LOADS, np.arange(5)]),
        ("t,Fx [lbf],Fy [kN]", np.c_[np.arange(5), LOADS * [224.809, 1]][::-1]),
    ],
)
def test_columns_are_matched_by_name_and_converted(tmp_path, header, values):
    assert run(saved(tmp_path, header, values)).at_mean["schedules"] == pytest.approx(RIGHT, 1e-4)


def test_a_rig_file_and_a_moment(tmp_path):
    write_rpc(tmp_path / "rig.rsp", [("Fx", "N", 1000 * LOADS[:, 0]), ("My", "kNm", LOADS[:, 1])])
    result = run({"file": tmp_path / "rig.rsp"}, channels={"Fx": FX, "My": FY | {"per": "1000 Nm"}})
    assert result.at_mean["schedules"] == pytest.approx(RIGHT, rel=0.005)


def test_every_load_has_a_channel_and_every_channel_a_load(tmp_path):
    more = saved(tmp_path, "Fx [kN],Fy [kN],Mz [Nm]", np.c_[LOADS, LOADS[:, 0]])
    with asks("'Mz [Nm]' may be loads"):
        run(more)
    assert run(more | {"columns": {"ignore": "Mz [Nm]"}}).at_mean["life"] == pytest.approx(RIGHT)
    for heading in ("T [Nm]", "Fz [lb]", "Fz [t]", "Mz [ft-lb]", "Weight [kN]"):
        with asks(f"'{heading}' may be loads"):
            run(saved(tmp_path, f"Fx [kN],Fy [kN],{heading}", np.c_[LOADS, LOADS[:, 0]]))
    with asks("cannot be converted to kN"):
        run(saved(tmp_path, "Fx (t),Fy (t)"))
    for columns in ({"ignore": "Fy"}, {"Fx": "Fy", "ignore": "Fx"}):
        with asks('zero = ["Fy"]'):
            run(saved(tmp_path, "Fx,Fy") | {"columns": columns})
    fewer = saved(tmp_path, "Fx [kN]", LOADS[:, :1])
    for event in (fewer, {"history": {"Fx": LOADS[:, 0]}}):
        with asks('zero = ["Fy"]'):
            run(event)
    alone = 1 / damage_of(30 * LOADS[:, 0], CURVE, "haibach")
    assert run(fewer | {"zero": ["Fy"]}).at_mean["life"] == pytest.approx(alone)
    with asks('per = "1 kN"'):
        run(fewer, channels={"Fx": {"file": FX["file"]}})


TYPED = {"history": {"Fx": LOADS[:, 0], "Fy": LOADS[:, 1]}}


@pytest.mark.parametrize(
    ("event", "keys", "message"),
    [
        (TYPED | {"repeats": 0.1}, {}, "make the schedule longer"),
        (TYPED | {"repeats": 0}, {}, "every event has repeats = 0"),
        ({"history": {"Fx": [1, 2], "Fy": [1, 2, 3]}}, {}, "the same length"),
        ({"history": {"Fx": [1, 1], "Fy": 2}}, {}, "never change"),
        ({"history": {"Fx": [1, 2], "Fz": [1, 2]}}, {}, "unknown key 'Fz'"),
        (TYPED | {"zero": True}, {}, "zero as a list"),
        (TYPED, {"channels": [FX]}, "`channels` as a table"),
        (
            TYPED,
            {
                "channels": {"Fx": FX | {"negative": {"file": FY["file"]}}, "Fy": FY},
                "inputs": {"Fx": -1},
            },
            "Fx must be 0 or more",
        ),
        (TYPED, {"schedule": "km"}, "a number and its unit"),
        (TYPED, {"history": [0, 1]}, "cannot go with channels"),
        (TYPED, {"channels": {"Fx": FX | {"per": "1,5 kN"}, "Fy": FY}}, "decimal point"),
        (TYPED, {"inputs": {"cycles": 1e6}}, "schedules takes the place of cycles"),
        (TYPED, {"schedule": "5 km", "inputs": {"km": 9, "schedules": 2}}, "give the life once"),
        ({"history": {"slope": [0, 1]}}, {"channels": {"slope": FX}}, "name of an input already"),
    ],
)
def test_slips(event, keys, message):
    with asks(message):
        run(event, **keys)


@pytest.mark.parametrize(
    ("schedule", "unit", "one"), [("10,000 km", "km", 1e4), ("2.5 h", "hours", 2.5)]
)
def test_a_life_in_the_unit_of_the_schedule(schedule, unit, one):
    for factor in (0.99, 1.01):
        result = run(TYPED, schedule=schedule, inputs={unit: factor * one * RIGHT})
        assert result.at_mean[unit] == pytest.approx(one * RIGHT)
        assert result.pf == (factor > 1)


def test_a_channel_under_contact():
    """The stress is tensile for either sign, so it returns to 0 between the two loads."""
    contact = FX | {"negative": {"file": jr.StressField.from_points(1.0, [50.0])}}
    result = run({"history": [4, -1]}, channels={"Fx": contact})
    right = 1 / damage_of(np.array([120.0, 0, 50, 0]), CURVE, "haibach")
    assert result.at_mean["schedules"] == pytest.approx(right, rel=1e-4)
