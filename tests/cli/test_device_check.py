"""`jaxrel devices --check` covers everything, passes, and can fail."""

import math

import pytest

from jaxrel.cli import hardware
from jaxrel.cli.device_check import rows
from jaxrel.cli.device_check.trial import BOTH, Reading, Trial
from jaxrel.methods import METHODS
from jaxrel.study.kinds import KINDS

pytestmark = [pytest.mark.cpu_only, pytest.mark.usefixtures("card")]
NAMES = [trial.name for trial in rows.trials()]


def test_every_model_and_method_has_a_trial():
    assert {*KINDS, *METHODS} <= {*NAMES}
    without = {"expression", "python", "external"}  # the methods' own gradients cover the first two
    assert {f"gradient of {kind}" for kind in KINDS.keys() - without} <= {*NAMES}


@pytest.fixture(scope="module")
def trials():
    return {trial.name: trial for trial in rows.trials()}


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_it_passes_on_the_cpu_and_in_a_gpus_kernels(trials, name):
    found = list(rows.rows([trials[name]._replace(precisions=("float64",))]))
    assert [(row["device"], row["fault"]) for row in found] == [("cpu", None), ("gpu", None)]


def crash():
    raise RuntimeError("CUDA_ERROR_ILLEGAL_ADDRESS")


@pytest.mark.parametrize(
    ("on_gpu", "said"),
    [
        ([Reading(1.05, 0.01, 100)], "known answer is 1"),
        ([Reading(math.nan, math.nan, 100)], "known answer"),
        ([Reading(1.01, 0.01, 100)], "CPU gives 1"),
        ([Reading(1.0, 0.01, 200)], "200 samples"),
        ([Reading(1.0, 0.01, 100), Reading(1 + 1e-15, 0.01, 100)], "second run"),
        ([], "ILLEGAL_ADDRESS"),
    ],
)
def test_a_wrong_device_is_named_and_the_other_checks_go_on(monkeypatch, on_gpu, said):
    readings, shown = list(on_gpu), []

    def run(settings):
        if settings != {"device": "gpu", "precision": "float64"}:
            return Reading(1.0, 0.01, 100)
        return readings.pop(0) if readings else crash()

    monkeypatch.setattr(rows, "trials", lambda: [Trial("rod", run, lambda: 1.0, precisions=BOTH)])
    with pytest.raises(SystemExit, match="1"):
        hardware.describe(True, False, lambda *both: shown.extend(both))
    assert [row["ok"] for row in shown[0]["checks"]] == [True, True, False, True]
    assert "rod on the gpu in float64" in shown[1]
    assert said in shown[1]
