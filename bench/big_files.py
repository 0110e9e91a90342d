"""Large CT lists and load files.

Each job runs in a fresh process at two sizes, and its time includes compiling. The CT list has six
columns, and is read, checked and fitted as by `jaxrel fit`. The load files hold two channels of
filtered noise, of which one is read, converted to MPa and counted by rainflow.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import signal

import jaxrel as jr
from common import ROOT, growth
from jaxrel.fitting.tables.choice import fit_table

sys.path.append(str(ROOT / "tests"))

import load_files

WRITERS = {
    "RPC-III": load_files.write_rpc,
    "TDMS": load_files.write_tdms,
    "MDF": load_files.write_mdf,
}


def fit(path):
    started = time.perf_counter()
    fit_table(Path(path), {"volume": 1e5}, model="defects")
    print(time.perf_counter() - started)


def count(path):
    started = time.perf_counter()
    jr.CrackGrowth(history={"file": path, "column": "gauge"}, units="m MPa")
    print(time.perf_counter() - started)


def write_scan(path, rows, random):
    sizes = 20 + random.exponential(30, rows)
    columns = np.c_[1 : rows + 1, sizes, np.pi / 6 * sizes**3, random.uniform(0, 46, (rows, 3))]
    header = "Label,Diameter [um],Volume [um^3],X [mm],Y [mm],Z [mm]"
    np.savetxt(path, columns, ["%d", *["%.6g"] * 5], ",", header=header, comments="")


def measure():
    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for rows in (10**5, 10**6):
            write_scan(Path(folder, f"{rows}.csv"), rows, random)
        call = f"import big_files; big_files.fit('{folder}/{{}}.csv')"
        yield from growth("a CT list of 1e6 rows against 1e5", call, 10**5, 10**6)
        for name, write in WRITERS.items():
            for points in (10**6, 10**7):
                noise = signal.lfilter(*signal.butter(4, 0.1), random.normal(0, 20, (2, points)))
                write(Path(folder, str(points)), [("gauge", "ksi", noise[0]), ("F", "N", noise[1])])
            call = f"import big_files; big_files.count('{folder}/{{}}')"
            yield from growth(f"{name} with 1e7 points against 1e6", call, 10**6, 10**7)
