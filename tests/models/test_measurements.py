"""The life models against published tests. `bench/verification.py` uses every test of each set."""

import numpy as np
import pytest

import service_tests
from service_tests import rms
from support import shared

pytestmark = pytest.mark.slow


@pytest.fixture
def folder():
    return shared("data/service")


def test_fatigue_limits_in_bending_and_torsion(folder):
    tests = service_tests.limits(folder, every=2)
    assert rms(tests.error) < 0.1
    assert rms(tests.error[tests.material == "cast"]) < 0.06
    assert tests.error.min() > -0.2


def test_non_proportional_paths(folder):
    tests = service_tests.paths(folder, every=4)
    assert tests.plain.median() > 2
    assert 1 / 1.5 < tests.left_out.median() < 1.5
    assert tests.left_out.between(0.5, 2).mean() > 0.7


def test_keyhole_specimens(folder):
    assert rms(service_tests.keyholes(folder)) == pytest.approx(0.546, abs=5e-4)
    assert rms(service_tests.keyholes(folder, mean_stress="swt")) < 0.546


def test_the_estimate_from_rm_is_a_little_under_a357(folder):
    assert 1 < np.median(service_tests.a357(folder).ratio) < 1.25


def test_printed_steel_by_its_defects(folder):
    assert rms(service_tests.printed_steel(folder)) == pytest.approx(0.107, abs=1e-3)
