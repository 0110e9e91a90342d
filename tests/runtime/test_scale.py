"""The same answer from any number of devices and processes."""

import json
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import jaxrel as jr
from jaxrel.runtime import devices, hosts
from support import ROOT, jaxrel_json, random2_inputs

STUDY = ROOT / "jaxrel/examples/random2/random2.toml"


def answer(result):
    return {key: result[key] for key in ("pf", "samples", "life", "ci95")}


def pair(*arguments, cwd, second=()):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "jaxrel", "run", STUDY, "--json", "--threads", "1", *arguments]
    command += ["--coordinator", address, "--processes", "2", "--process"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    ends = ["0"], ["1", *second]
    return [subprocess.Popen([*command, *end], cwd=cwd, **pipes) for end in ends]


@pytest.mark.slow
def test_four_devices_and_two_processes_give_the_answer_of_one(tmp_path, monkeypatch):
    alone = answer(jr.run_study(STUDY).to_dict())
    first, second = (process.communicate(timeout=200)[0] for process in pair(cwd=tmp_path))
    assert (answer(json.loads(first)), second) == (alone, "")
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "4")
    assert answer(jaxrel_json("run", STUDY, fresh=True)) == alone


@pytest.mark.slow
def test_a_killed_worker_loses_nothing(tmp_path):
    processes = pair("--set", "analysis.samples=1e13", "--checkpoint", "run.npz", cwd=tmp_path)
    deadline = time.monotonic() + 200
    while not (tmp_path / "run.npz").exists() and time.monotonic() < deadline:
        time.sleep(0.05)
    processes[1].kill()
    for process in processes:
        process.communicate(timeout=200)
    assert processes[0].returncode != 0
    with np.load(tmp_path / "run.npz") as saved:
        (done,) = (saved[key] for key in saved if key.endswith("/samples"))
    longer = f"analysis.samples={done + 10**7}"
    resumed = jaxrel_json("run", STUDY, "--set", longer, "--checkpoint", "run.npz", cwd=tmp_path)
    assert "Resumed" in resumed["notes"][0]
    assert answer(resumed) == answer(jr.run_study(STUDY, [longer]).to_dict())


@pytest.mark.cpu_only
def test_a_missing_gpu_is_an_error_and_an_unused_one_a_hint(monkeypatch):
    problem = jr.Problem(lambda x: 1 - x, {"x": jr.Normal(0, 1)})
    with pytest.raises(jr.InputError, match="cuda13"):
        jr.form(problem, device="gpu")
    monkeypatch.setattr(devices, "has_unused_card", lambda: True)
    assert "cuda13" in jr.monte_carlo(problem).notes[0]


def test_float32_warns_where_it_loses_the_answer():
    inputs = {"s": jr.LogNormal(mean=620e6, cov=0.1), "C": 2e-41}
    risky = jr.monte_carlo(
        jr.Problem(lambda s, C: 1 / (C * s**4.2) - 1500, inputs), samples=10**4, precision="float32"
    )
    assert "float32" in risky.warnings[0]
    sound = jr.Problem(jr.CrackGrowth(), random2_inputs() | {"cycles": 1500})
    assert not jr.monte_carlo(sound, precision="float32").warnings


@pytest.mark.slow
def test_sigterm_ends_a_shared_run(tmp_path):
    processes = pair("--set", "analysis.samples=1e13", "--checkpoint", "run.npz", cwd=tmp_path)
    try:
        while not (tmp_path / "run.npz").exists() and processes[0].poll() is None:
            time.sleep(0.05)
        processes[0].terminate()
        assert processes[0].wait(30) == -signal.SIGTERM
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def test_exchanges_of_any_size_arrive_whole(monkeypatch):
    for size in (0, 5, 2**20 - 8, 2**20 - 7, 3 * 2**20):
        theirs = np.random.default_rng(size).bytes(size)
        message = np.uint64(size).tobytes() + theirs

        def gather(ours, message=message):
            return np.stack([ours, np.frombuffer(message[: ours.nbytes].ljust(ours.nbytes), "u4")])

        monkeypatch.setattr(hosts, "_from_all", gather)
        assert hosts.gathered(b"abc") == [b"abc", theirs]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("--set=analysis.seed=77", "analysis.seed"),
        pytest.param("--set=variables.cycles=1400", "variables.cycles", marks=pytest.mark.slow),
        pytest.param("--checkpoint=run.npz", "checkpoint", marks=pytest.mark.slow),
    ],
)
def test_processes_with_different_studies_refuse(tmp_path, change, named):
    for process in pair(cwd=tmp_path, second=[change]):
        assert named in json.loads(process.communicate(timeout=200)[0])["error"]
        assert process.returncode == 2


IN_PYTHON = """
import sys, jax, numpy as np, jaxrel as jr
from jaxrel.runtime import agreement
from jaxrel.runtime.joining import join

k = int(sys.argv[2])
join(sys.argv[1], 2, k, False)

def tried(function=lambda x: 2 - x, std=1, black_box=False, method=jr.monte_carlo, **options):
    problem = jr.Problem(function, {"x": jr.Normal(0, std)}, black_box=black_box)
    try:
        print(method(problem, **{"samples": 4000} | options).pf)
    except jr.InputError as error:
        print(error)

tried(threads=1 + k)
tried(seed=k)
tried(std=1 + 1e-6 * k)
tried(lambda x: jax.numpy.where(x > 30 + k, 1, 2 - x))
tried(lambda x: 2 - x * (1 + k), black_box=True)
tried(samples=4000 + k)
tried(method=[jr.monte_carlo, jr.importance_sampling][k])
agreement.release = lambda: str(k)
tried()
"""


def test_so_do_different_calls_in_python():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        command = [sys.executable, "-c", IN_PYTHON, f"127.0.0.1:{probe.getsockname()[1]}"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    processes = [subprocess.Popen([*command, str(k)], **pipes) for k in (0, 1)]
    alone = jr.monte_carlo(jr.Problem(lambda x: 2 - x, {"x": jr.Normal(0, 1)}), samples=4000)
    named = "seed", "input x", "model", "model", "samples", "method", "version of jaxrel"
    for process in processes:
        lines = process.communicate(timeout=200)[0].splitlines()
        pf, *refusals = (line for line in lines if "Gloo" not in line)
        assert float(pf) == alone.pf
        for what, said in zip(named, refusals, strict=True):
            assert f"differ in the {what}" in said
