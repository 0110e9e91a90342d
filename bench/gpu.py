"""On a GPU.

`python bench/gpu.py` measures this section in at most 8 minutes. Each program runs in a process of
its own. It repeats a run with more samples, until that takes 2 s longer than its first
size. The rate is that of the added samples, so compiling and reading a mesh are left out. The CPU
is jaxrel on all the host's cores.

jaxrel gets the RANDOM2 life as a user types it. `limit.cu`, in `../shared/speed`, is one kernel
written by hand, with cuRAND's Philox. The other peers draw 16 million samples at a time with their
own generator, and get the life in logarithms, as `limit.cu` has it. torch.compile may draw
its normals in float32 for either precision. A rate counts only if its pf is within five standard
errors of the exact one.
"""

import argparse
import json
import math
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

STARTED = time.monotonic()
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the peers need memory too

import gpu_jobs  # noqa: E402
import run  # noqa: E402
from common import SHARED, Row, faster  # noqa: E402
from jaxrel.runtime import devices  # noqa: E402

SECONDS = 465
PEERS = {"limit.cu": 1, "CuPy": None, "torch.compile": None, "plain JAX": None}  # with targets
LEAST_GAIN = 10  # of a GPU over all the host's cores


def lines_of(job, seconds, limit):
    """Yield what a job prints, as it goes. If it crashes or hangs, the last item says so."""
    command = [sys.executable, gpu_jobs.__file__, job, limit, str(time.time() + seconds)]
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=log, text=True, start_new_session=True
        ) as process,
    ):
        alarm = threading.Timer(seconds, os.killpg, (process.pid, signal.SIGKILL))
        alarm.start()
        try:
            yield from (json.loads(line) for line in process.stdout if line.startswith("{"))
            process.wait()
        finally:
            alarm.cancel()
            if process.poll() is None:  # Ctrl-C does not reach its session
                os.killpg(process.pid, signal.SIGKILL)
        log.seek(0)
        if process.returncode:
            said = log.read().strip().splitlines()
            print(*said[-15:], sep="\n", file=sys.stderr)
            is_late = process.returncode == -signal.SIGKILL
            yield {"fault": "it ran out of time or memory" if is_late or not said else said[-1]}


def rows(found, device):
    """Yield the rows of the table, from each job's lines so far."""
    rates = {
        (job, line["device"], line["precision"]): line["rate"]
        for job, lines in found.items()
        for line in lines
        if "rate" in line
    }
    for job, lines in found.items():
        unit = "solves" if "FORM" in job else "samples"
        for line in lines:
            if "fault" in line:
                yield Row(job, f"Not measured: {line['fault'].replace('|', '/')}", math.nan)
            elif "errors" in line:
                shown = "pf {pf:.8f} from {samples:.3g} samples, against {exact:.8f}".format(**line)
                yield Row(f"{job}, in standard errors", shown, abs(line["errors"]), most=4)
            elif job in PEERS:
                ours = rates.get(("RANDOM2", device, line["precision"]), math.nan)
                what = f"RANDOM2 in {line['precision']}, against {job}"
                yield faster(what, ours, line["rate"], PEERS[job])
            elif line["device"] == device:
                cpu = rates.get((job, "cpu", "float64"), math.nan)
                what = f"{job} in {line['precision']}, against the CPU in float64"
                yield faster(what, line["rate"], cpu, LEAST_GAIN if device == "gpu" else None, unit)


def main():
    parser = argparse.ArgumentParser(description="Measure jaxrel and its peers on a GPU.")
    parser.add_argument("jobs", nargs="*", help=f"only these of: {', '.join(gpu_jobs.JOBS)}")
    parser.add_argument("--limit", type=Path, default=SHARED / "speed/limit.cu")
    parser.add_argument("--page", type=Path, help="write a copy of the benchmark page here")
    options = parser.parse_args()
    devices.keep_the_cpu()
    if unknown := set(options.jobs) - gpu_jobs.JOBS.keys():
        parser.error(f"no such job: {', '.join(unknown)}")
    device, page, notes = "gpu" if devices.gpus() else "cpu", options.page or run.PAGE, []
    if device == "cpu":
        notes = ["**This is a rehearsal without a GPU. Every figure is from the CPU.**"]
    if page == run.PAGE and (notes or options.jobs):  # these must not replace a GPU's whole table
        page = Path(tempfile.mkdtemp(), page.name)
    if page != run.PAGE:
        shutil.copy(run.PAGE, page)
    print(f"Writing {page}", flush=True)
    shares = {job: gpu_jobs.JOBS[job].share for job in options.jobs or gpu_jobs.JOBS}
    found = {}
    for job in list(shares):
        # Time that a job does not use goes to the later ones.
        seconds = (STARTED + SECONDS - time.monotonic()) * shares[job] / sum(shares.values())
        del shares[job]
        for line in lines_of(job, seconds, options.limit):
            print(f"{time.monotonic() - STARTED:4.0f} s  {job}: {line}", flush=True)
            found.setdefault(job, []).append(line)
            text = run.section("gpu", __doc__, [*rows(found, device), *notes])
            run.write(page, "gpu", text)
    print(text)
    run.report_misses(rows(found, device))


if __name__ == "__main__":
    main()
