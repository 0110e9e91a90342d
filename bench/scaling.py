"""Several processes, checkpoints and a long run.

The RANDOM2 problem through the command line, with each process pinned to its own core. The cost of
checkpoints is the time spent saving, over the whole run's. The exact pf at 200 cycles is 5.5015e-8.
"""

import json
import socket
import subprocess
import sys
import tempfile
import time

import jaxrel as jr
import throughput
from common import ROOT, Row
from jaxrel.runtime.checkpoint import Checkpoint

COMMAND = [
    sys.executable,
    "-m",
    "jaxrel",
    "run",
    ROOT / "jaxrel/examples/random2/random2.toml",
    "--json",
]


def run(count):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = []
    for k in range(count):
        shared = ["--coordinator", address, "--processes", "2", "--process", str(k)] * (count > 1)
        command = ["taskset", "-c", str(k), *COMMAND, "--set", "analysis.samples=1e9", *shared]
        processes.append(
            subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        )
    return json.loads(next(iter([process.communicate()[0] for process in processes])))


def measure():
    one, two = run(1), run(2)
    assert one["pf"] == two["pf"]
    alone, together = one["seconds"]["run"], two["seconds"]["run"]
    yield Row(
        "Two processes against one", f"{together:.1f} against {alone:.1f} s", alone / together, 1.8
    )
    saving, save = [], Checkpoint.save

    def timed(*arguments):
        started = time.perf_counter()
        save(*arguments)
        saving.append(time.perf_counter() - started)

    Checkpoint.save = timed
    problem = jr.Problem(lambda **x: throughput.life(**x) - 200, throughput.INPUTS)
    with tempfile.TemporaryDirectory() as folder:
        long = jr.monte_carlo(problem, samples=1e10, checkpoint=f"{folder}/run")
        shares = [sum(saving) / long.seconds.run]
        saving.clear()
        lives = jr.monte_carlo(
            jr.Problem(throughput.with_life, throughput.INPUTS),
            samples=8e8,
            checkpoint=f"{folder}/lives",
        )
        shares.append(sum(saving) / lives.seconds.run)
    Checkpoint.save = save
    yield Row("Checkpoints, in percent of the run", "counts only", 100 * shares[0], most=2)
    yield Row("The same", "with the life histogram", 100 * shares[1], most=2)
    shown = f"{long.pf:.3e} in {long.seconds.run:.0f} s"
    yield Row(
        "1e10 samples: standard errors from the exact pf",
        shown,
        abs(long.pf - 5.5014745e-8) / (long.pf * long.cov),
        most=4,
    )
