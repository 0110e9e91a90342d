"""Run the benchmarks and write docs/benchmarks.md: `python bench/run.py [NAME ...]`.

With names, only those sections are measured again.
"""

import compileall
import importlib
import platform
import re
import sys

import jax

from common import ROOT, Row
from jaxrel.runtime import devices

SECTIONS = [
    "first_answer",
    "throughput",
    "formulas",
    "distributions",
    "overhead",
    "examples",
    "untuned",
    "rare_events",
    "intervals",
    "fit_trials",
    "big_files",
    "frd_reading",
    "weakest_link",
    "mesh_check",
    "defects",
    "crack_growth",
    "retardation",
    "crack_geometries",
    "real_loads",
    "critical_planes",
    "duty_cycles",
    "blowhole",
    "slow_models",
    "design",
    "scaling",
    "gpu_estimate",
]
PAGE = ROOT / "docs" / "benchmarks.md"
HEAD = """# Benchmarks

`pip install ".[bench]" && python bench/run.py` measures every figure here and writes this page.
Give it names, as in `python bench/run.py throughput`, to measure only those sections again.

Each ratio compares two programs in one run. They take turns, and each counts with its best of a few
rounds. Both have the same cores and work in float64, and compilation is left out, unless a section
says otherwise. On a shared machine, timings change by a tenth or more between runs, and sometimes
by a third. Each section names its hardware. jaxrel's kernels are vectorised, so its lead is smaller
on a processor with AVX2 than on one with AVX-512.
"""


def hardware():
    cpu = f"{devices.cores()} cores of {devices.processor()}"
    gpu = devices.gpus()[0].device_kind if devices.gpus() else "no GPU"
    return f"{cpu}, {gpu}; Python {platform.python_version()}, jax {jax.__version__}"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def report_misses(found):
    for row in found:
        if isinstance(row, Row) and row.miss():
            print(row.miss(), file=sys.stderr)


def section(name, about, found):
    """`about` is a module's docstring: a title and a method. `found` has rows, and any Markdown."""
    title, _, method = about.partition("\n\n")
    rows = [row.cells() for row in found if isinstance(row, Row)]
    parts = [f"<!-- {name} -->\n## {title.rstrip('.')}", method.strip()]
    if rows:
        parts.append(table(["", "Measured", "Ratio or value"], rows))
    verb = "Compiled" if name == "gpu_estimate" else "Measured"
    parts += [
        item if isinstance(item, str) else table(*item)
        for item in found
        if not isinstance(item, Row)
    ]
    return "\n\n".join([*parts, f"{verb} on {hardware()}."]) + "\n"


def write(page, name, new):
    old = re.split(r"\n(?=<!-- \w+ -->)", page.read_text())[1:] if page.exists() else []
    sections = {text.split()[1]: text for text in old} | {name: new}
    page.write_text("\n".join([HEAD, *(sections[n] for n in [*SECTIONS, "gpu"] if n in sections)]))


def main(names):
    for package in ("jaxrel", "kernels"):  # as installing does, and has done for JAX
        compileall.compile_dir(ROOT / package, quiet=1)
    for name in names or SECTIONS:
        module = importlib.import_module(name)
        found = list(module.measure())
        report_misses(found)
        new = section(name, module.__doc__, found)
        print(new, flush=True)
        write(PAGE, name, new)


if __name__ == "__main__":
    main(sys.argv[1:])
