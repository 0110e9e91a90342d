"""Skipping the sites that a bound rules out changes no answer."""

import numpy as np
import pytest

import jaxrel as jr
from jaxrel.loads.counting import rainflow_of
from jaxrel.materials import steel
from jaxrel.models.strain_life import bounds, lives
from jaxrel.models.strain_life.damage import Damage
from jaxrel.models.strain_life.loops import merged
from jaxrel.models.strain_life.memory import Memory
from jaxrel.runtime.runner import Runner
from meshes import box

pytestmark = pytest.mark.usefixtures("x64")
STEEL = steel.preset("a216-wcb")


def tensors(rng, count, steps):
    """Of every size, and with any share of pressure, of one direction and of a steady part."""
    found = rng.normal(size=(count, steps, 6)) * (rng.random((count, 1, 6)) < 0.6)
    found[..., :3] += rng.normal(size=(count, steps, 1)) * rng.choice([0, 1, 3], (count, 1, 1))
    found += rng.normal(size=(count, 1, 6)) * rng.choice([0, 2], (count, 1, 1))
    return found * 10 ** rng.uniform(0, 1.7, (count, 1, 1))


def check(damage, x, sites):
    lazy = lives.LazyLives(damage, x, sites, Runner())
    order = lazy.in_order(5)
    assert lazy.known.mean() < 0.5
    exact = lives.lives(damage, x, sites, Runner()).log_life
    assert (lazy.bound <= exact).all()
    assert list(order) == list(np.argsort(exact)[:5])


@pytest.mark.parametrize(("load", "R"), [(1, -1), (-2, 0.1), (3, 0.7), (0.3, -4)])
@pytest.mark.parametrize("neuber", [True, False])
def test_no_life_is_under_its_bound(load, R, neuber):
    sites = tensors(np.random.default_rng(0), 20_000, 1)
    check(Damage(None, neuber, max_shear=neuber), STEEL | {"load": load, "R": R}, sites)


@pytest.mark.parametrize("seed", range(12))
def test_nor_with_an_outlier_in_any_steel(seed):
    rng = np.random.default_rng(seed)
    sites = tensors(rng, 9000, 1)
    sites[0] *= rng.choice([1, 30, 1000])
    sites[..., :3] += rng.choice([0, -200, 200])
    x = STEEL | {"b": -rng.uniform(0.04, 0.15), "n_prime": rng.uniform(0.06, 0.25)}
    x |= {"load": rng.uniform(-4, 4), "R": rng.choice([-4, -1, 0, 0.7, 0.95, 3])}
    lazy = lives.LazyLives(Damage(None, True, True), x, sites, Runner())
    assert (lazy.bound <= lazy.of_all().log_life).all()


@pytest.mark.slow
def test_nor_under_a_history():
    rng = np.random.default_rng(1)
    loops = merged(Memory.of(rainflow_of(rng.normal(0.3, 0.5, 40), "repeat")))
    check(Damage(loops, True, True), STEEL | {"load": 1.0, "R": -1.0}, tensors(rng, 10_000, 1))


@pytest.mark.slow
def test_nor_for_a_list_of_steps():
    sites = tensors(np.random.default_rng(2), 8000, 4)
    for load in (0.5, -1.0, 3.0):
        check(Damage(None, True, False), STEEL | {"load": load, "R": -1.0}, sites)


def test_a_bound_that_fails_is_dropped(monkeypatch):
    sites, x = tensors(np.random.default_rng(3), 20_000, 1), STEEL | {"load": 1.0, "R": -1.0}
    monkeypatch.setattr(bounds, "of_one_tensor", lambda *_: np.linspace(30, 40, len(sites)))
    lazy = lives.LazyLives(Damage(None, True, True), x, sites, Runner())
    assert np.isfinite(lazy.shortest().log_life).all()


def test_a_large_mesh_has_the_answer_and_the_regions_of_every_site(monkeypatch):
    points, cells = box([60, 20, 20], (40, 15, 15))
    hills = [(-20, 250), (0, 235), (20, 200)]
    stress = np.zeros((len(points), 6))
    for at, height in hills:
        stress[:, 0] += height * np.exp(-((points - [at, 0, 0]) ** 2).sum(axis=1) / 40)
    field = jr.StressField.from_mesh(points, {"hex8": cells}, stress, "node")

    def run():
        model = jr.StrainLife(field, material="a216-wcb", mesh_correction=False)
        return jr.estimate(jr.Problem(model, {"load": 1, "R": -1})).to_dict()

    skipping = run()
    monkeypatch.setattr(lives, "_FEW", len(points))
    whole = run()
    assert len(whole["regions"]) == len(hills)
    assert skipping["at_mean"]["life"] == pytest.approx(whole["at_mean"]["life"], rel=1e-9)
    assert skipping["mesh_error"] == pytest.approx(whole["mesh_error"], abs=1e-3)
    for key in ("regions", "hot_spots"):
        assert [row["life"] for row in skipping[key]] == pytest.approx(
            [row["life"] for row in whole[key]], rel=1e-9
        )
