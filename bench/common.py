"""Timing, and the rows of the benchmark page."""

import math
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command line does

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
CORES = len(os.sched_getaffinity(0))


class Row(NamedTuple):
    """One figure. Its target is `least` or `most`, if it has one."""

    what: str
    measured: str
    ratio: float | None = None
    least: float | None = None
    most: float | None = None

    def cells(self):
        ratio = (
            ""
            if self.ratio is None or math.isnan(self.ratio)
            else f"{float(f'{self.ratio:.3g}'):,g}"
        )
        return [self.what, self.measured, ratio]

    def miss(self):
        """A line for the terminal if the figure misses its target. The page shows no targets."""
        if self.ratio is not None and math.isnan(self.ratio):
            return f"Missed: {self.what}: {self.measured}"
        if self.least and self.ratio < self.least:
            return f"Missed: {self.what}: {self.ratio:.3g} is under {self.least:g}"
        if self.most and self.ratio > self.most:
            return f"Missed: {self.what}: {self.ratio:.3g} is over {self.most:g}"
        return None


def seconds(*jobs, rounds=3):
    """The best time of each job. They take turns, so that a busy spell hits them all."""
    best = [float("inf")] * len(jobs)
    for _ in range(rounds):
        for k, job in enumerate(jobs):
            started = time.perf_counter()
            job()
            best[k] = min(best[k], time.perf_counter() - started)
    return best


def faster(what, ours, peer, least=None, unit="samples"):
    """A row from two rates."""
    scale, prefix = (1e6, "million ") if max(ours, peer) > 1e6 else (1, "")
    rates = (f"{float(f'{rate / scale:.3g}'):,g}" for rate in (ours, peer))
    return Row(what, "{} against {} ".format(*rates) + f"{prefix}{unit}/s", ours / peer, least)


def on_every_core(failures, chunks):
    """The mean of `failures(rng)` over so many chunks, with one thread on each core.

    SFC64 is NumPy's quickest generator.
    """
    import numpy as np  # only now, so that OpenBLAS has seen its setting

    def part(seed):
        rng = np.random.Generator(np.random.SFC64(seed))
        return sum(failures(rng) for _ in range(chunks // CORES))

    with ThreadPoolExecutor(CORES) as pool:
        return sum(pool.map(part, range(CORES))) / (chunks // CORES * CORES)


def python(code, *arguments, **options):
    """What a fresh interpreter prints."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


def peak_megabytes(code):
    """The peak memory of a fresh interpreter, and the lines that it printed."""
    report = "\nprint([s for s in open('/proc/self/status') if 'VmHWM' in s][0].split()[1])"
    *lines, peak = python(code + report, cwd=ROOT / "bench").splitlines()
    return int(peak) / 1024, lines


def growth(what, call, small, large):
    """Rows for the time and the memory of `call` at two sizes, each in a fresh process."""
    (less, [quick]), (more, [slow]) = (peak_megabytes(call.format(n)) for n in (small, large))
    quick, slow = float(quick), float(slow)
    yield Row(f"Time, {what}", f"{slow:.3g} against {quick:.3g} s", slow / quick, most=11)
    shown = f"{more:,.0f} against {less:,.0f} MB"
    yield Row("Peak memory, for the same two sizes", shown, more / less, most=11)
