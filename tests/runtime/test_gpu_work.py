"""What goes to a GPU, and in which pieces. A second CPU device plays the GPU."""

import math
from collections import Counter
from dataclasses import replace

import jax
import jax.monitoring
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

import jaxrel as jr
from jaxrel.cli.running import limit_devices
from jaxrel.engine.evaluators import fused, launches, sizes
from jaxrel.runtime import compiler, devices, stream
from jaxrel.runtime.runner import Runner
from jaxrel_kernels.reliability import tally
from support import ROOT, random2_inputs

pytestmark = [pytest.mark.cpu_only, pytest.mark.usefixtures("card")]
ROD = jr.Problem(lambda R, S: R - S, {"R": jr.Normal(9, 1), "S": jr.Normal(5, 1)})


@pytest.fixture
def compiled_for_gpu():
    """The names of the programs that are compiled for the GPU, loose JAX operations included."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration") and devices.callers_is_gpu():
            seen.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def asked_of_gpu(monkeypatch):
    """Counts each kernel's calls on the GPU, and the samples that are asked for and computed."""
    counts, usual = Counter(), Runner.ready

    def ready(self, kernel, *arguments, **static):
        def counted(function):
            def call(*values):
                counts[kernel.__name__] += 1
                if kernel is fused.count_kernel:
                    size, chunk = int(np.sum(values[-1][1])), tally.gpu_chunk(static["chunk"])
                    counts.update(asked=size, computed=math.ceil(size / chunk) * chunk)
                return function(*values)

            return call

        made = usual(self, kernel, *arguments, **static)
        if not self.on_gpu:
            return made
        return replace(made, call=counted(made.call), given=lambda a: counted(made.given(a)))

    monkeypatch.setattr(Runner, "ready", ready)
    return counts


@given(st.floats(4, 11), st.floats(2, 9), st.integers(0, 7), st.booleans())
def test_little_is_computed_that_was_not_asked_for(log_samples, log_cost, log_width, is_exact):
    cost, width = 10**log_cost, 10**log_width
    samples = int(min(10**log_samples, 1e13 / cost))
    size = sizes.sizes_for(cost, 4, sizes.cpu_chunk(width))
    first = min(size.smallest, samples // launches.LEAST_BATCHES)
    batches = list(stream.batches(samples, first, size.largest))
    demand, room = launches.Demand(lambda: batches, samples, samples, is_exact), 2**27 // width
    launch = launches.launch_for(demand, cost, room)
    jobs = list(launch.jobs())
    run = [batch for job in jobs for batch in job]
    assert [b.start for b in run] == [0, *np.cumsum([b.size for b in run])[:-1]]
    assert sum(batch.size for batch in run) == samples
    assert is_exact or run == batches
    assert launch.chunk <= min(room, max(2**20, 2.5e11 / cost))
    assert samples <= sum(map(launch.computed, jobs)) <= 1.2 * samples


@pytest.mark.parametrize("goal", [{"samples": 10**4}, {"samples": 10**6}, {"cov": 0.05}])
def test_a_seed_stops_at_the_same_sample_on_both_devices(asked_of_gpu, goal):
    cpu, gpu = (jr.monte_carlo(ROD, device=device, **goal) for device in ("cpu", "gpu"))
    assert (gpu.device, gpu.pf, gpu.samples) == ("gpu", cpu.pf, cpu.samples)
    assert gpu.samples <= asked_of_gpu["asked"]
    assert asked_of_gpu["computed"] <= 1.2 * asked_of_gpu["asked"]


@pytest.mark.slow
def test_lives_events_and_weights_are_the_same_too():
    inputs = random2_inputs() | {"cycles": 1500, "dKth": jr.Normal(15, 2)}
    problem = jr.Problem(jr.CrackGrowth(nodes=8), inputs)
    cpu, gpu = (jr.monte_carlo(problem, cov=0.03, device=d) for d in ("cpu", "gpu"))
    assert (gpu.pf, gpu.samples, gpu.events) == (cpu.pf, cpu.samples, cpu.events)
    assert gpu.life.quantiles == pytest.approx(cpu.life.quantiles)
    assert gpu.life.share_infinite > 0.01
    cpu, gpu = (jr.importance_sampling(ROD, device=d) for d in ("cpu", "gpu"))
    assert (gpu.pf, gpu.samples) == (pytest.approx(cpu.pf, rel=1e-4), cpu.samples)


def test_subset_simulation_takes_one_call_for_each_level(asked_of_gpu):
    options = {"samples": 20_000, "check": False}
    cpu, gpu = (jr.subset_simulation(ROD, device=d, **options) for d in ("cpu", "gpu"))
    assert (gpu.pf, gpu.evaluations) == (pytest.approx(cpu.pf, rel=1e-12), cpu.evaluations)
    assert asked_of_gpu["level_kernel"] == 2 * asked_of_gpu["margins_kernel"] > 0


@pytest.mark.slow
def test_the_defects_model_makes_few_round_trips(asked_of_gpu):
    result = jr.run_study(
        ROOT / "jaxrel/examples/ct-to-life/ct-to-life.toml", ["analysis.device=gpu"]
    )
    assert result.device == "gpu"
    assert asked_of_gpu.total() < 70


@pytest.mark.parametrize("device", ["cpu", "auto"])
def test_a_small_job_leaves_the_gpu_alone(compiled_for_gpu, device):
    strength = jr.Weibull(mean=9, std=1)
    assert 0 < strength.cdf(5.0) < strength.cdf(strength.mean)
    inputs = {"R": strength, "S": jr.LogNormal(mean=5, cov=0.2)}
    problem = jr.Problem(lambda R, S: R - S, inputs, correlation={("R", "S"): 0.3})
    in_numpy = jr.Problem(lambda R, S: float(jnp.hypot(R, 1) - S), inputs, black_box=True)
    for method in (jr.estimate, jr.sorm, jr.subset_simulation, jr.sensitivity):
        assert method(problem, device=device).device == "cpu"
    jr.sobol_indices(ROD, device=device)
    jr.form(in_numpy, check=False, device=device)
    jr.fit_distribution([3.0, 4.1, 5.2, 5.9, 7.5])
    assert compiled_for_gpu == []
    jnp.cumsum(np.ones(len(device) + 97))  # a user's own operation does go there, and is seen
    assert compiled_for_gpu


def test_auto_moves_a_long_run_to_the_gpu(monkeypatch, asked_of_gpu):
    monkeypatch.setattr(compiler, "work_that_repays_a_gpu", lambda steps: 1e8)
    assert jr.monte_carlo(ROD, samples=10**5).device == "cpu"
    cpu, moved = (jr.monte_carlo(ROD, cov=0.01, device=d) for d in ("cpu", "auto"))
    assert (moved.device, moved.pf, moved.samples) == ("gpu", cpu.pf, cpu.samples)
    assert asked_of_gpu["asked"] > moved.samples / 2


def test_many_pieces_take_few_calls(asked_of_gpu):
    def scaled(factor, rows):
        return factor * rows, rows.sum()

    rows = np.arange(4001.0)
    pieces = list(Runner("gpu").pieces(scaled, 2.0, rows, size=10, padding="constant"))
    assert np.concatenate([piece[0] for piece in pieces])[:4001].tolist() == (2 * rows).tolist()
    assert [piece[1] for piece in pieces] == np.add.reduceat(rows, range(0, 4001, 10)).tolist()
    assert asked_of_gpu["scaled"] < 10


def test_inside_a_callers_jit_the_products_keep_their_digits(x64):
    def pf(limit):
        problem = jr.Problem(
            lambda x: limit - (np.ones((128, 128)) @ x).max(), {"x": jr.Normal(0, 1, count=128)}
        )
        return jr.monte_carlo(problem, samples=4096).pf

    lowered = jax.jit(pf).lower(11.0)
    products = [line for line in lowered.as_text().splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
    assert lowered.compile()(math.sqrt(128)) == pytest.approx(ndtr(-1), abs=4 * 0.0057)


def test_jax_may_have_only_a_gpu(monkeypatch):
    """As under JAX_PLATFORMS=cuda."""
    monkeypatch.setattr(devices, "cpus", list)
    assert jr.form(ROD).beta == pytest.approx(math.sqrt(8))
    stress, cycles = [300, 280, 260, 240, 220], [2e5, 4e5, 6e5, 2e6, 1e7]
    fit = jr.fit_weakest_link(stress, cycles, [0, 0, 0, 0, 1], R=0.1, volume=340, free=["Sth"])
    assert 100 < fit.parameters["Sth"] < 120
    with pytest.raises(jr.InputError, match="JAX_PLATFORMS"):
        jr.form(ROD, device="cpu")


@pytest.mark.parametrize(
    ("text", "flag", "is_closed"),
    [
        ('model.kind = "expression"', None, False),
        ('model.kind = "expression"', "cpu", True),
        ('model.kind = "expression"\nAnalysis.Device = "CPU"', None, True),
        ('model.kind = "expression"\nanalysis.device = "cpu"', "gpu", False),
        ('model.kind = "external"', None, True),
        ('model.kind = "external"', "gpu", False),
        ('analysis.device = "cpu"\n[[more]]\nanalysis.device = "gpu"', None, False),
    ],
)
def test_the_command_line_opens_a_gpu_only_if_it_may_use_it(
    study, monkeypatch, text, flag, is_closed
):
    told = {}
    monkeypatch.setattr(jax.config, "update", told.__setitem__)
    limit_devices(study(text), [], flag)
    assert told == ({"jax_platforms": "cpu"} if is_closed else {})
