"""An estimate for GPUs.

**These are not measurements: no kernel has run on a card.** XLA compiles each sampling kernel for
the card, and the instructions in its PTX are counted for one sample. A called function and each
turn of a loop count every time. A division or a root counts as ten operations, and a 64-bit integer
operation as two. Both sides of a branch count, and the slow path for huge angles does not. Memory
is every array of samples that a kernel reads or writes. The arithmetic of the final sums is left
out.

The bound is the least of the card's peak rates over these counts. For the A100 they are 4.9e12
float64, 9.7e12 float32 and 9.7e12 integer operations and 2.0e12 bytes a second. For the RTX 4090
they are 0.65e12, 41e12, 21e12 and 1.0e12. A real card will be slower: it also waits on latency, on
launches and on the histogram's atomic adds. This needs `JAXREL_CUDA_COMPILER`, as the tests do.
"""

import json
import os
import re
import sys
import tempfile
from collections import Counter
from pathlib import Path

from common import ROOT, python

KINDS = "float64", "float32", "integer", "bytes"
PEAKS = {
    "A100": dict(zip(KINDS, (4.87e12, 9.75e12, 9.75e12, 2.039e12), strict=True)),
    "RTX 4090": dict(zip(KINDS, (0.645e12, 41.3e12, 20.6e12, 1.008e12), strict=True)),
}
KERNELS = {
    "monte carlo": "The RANDOM2 formula",
    "importance sampling": "The same by importance sampling",
    "life histogram": "Paris's law, with the life histogram",
    "centre crack": "A centre crack",
    "crack growth": "A centre crack with a threshold",
}
ONLY_MOVES = {"mov", "ld", "st", "bra", "ret", "call", "selp"}
SLOW, SLOW_COST = {"div", "sqrt", "rcp"}, 10
FUSION = re.compile(r"%([\w.-]+) = (.*?) fusion\(.*kind=(\w+), calls=(%[\w.-]+)")
FUNCTION = re.compile(r"\.(?:entry|func)\s+(?:\([^)]*\)\s*)?(\w+)\([^;{]*\{(.*?)\n\}", re.S)
WIDTHS = {"pred": 1, "u8": 1}


def instructions(functions, name):
    counts = Counter()
    for operation in re.findall(r"^\s+(?:@!?%p\d+ )?([a-z][\w.]+)\s", functions[name], re.M):
        verb, *rest = operation.split(".")
        cost = SLOW_COST if verb in SLOW and "approx" not in rest else 1
        if verb in ONLY_MOVES:
            continue
        if "f64" in rest or "f32" in rest:
            counts["float64" if "f64" in rest else "float32"] += cost
        else:
            counts["integer"] += 2 if operation.endswith("64") else 1
    for called in re.findall(r"call\.uni\s+(?:\(\w+\),\s*)?(\w+)", functions[name]):
        if "slowpath" not in called:
            counts += instructions(functions, called)
    return counts


def work(text, functions, chunk):
    """Of one sample, from the optimised HLO and the PTX of its kernels."""
    parts = {part.split()[0]: part for part in re.split(r"\n(?=%|ENTRY)", text)}

    def sample_bytes(shapes):
        total = 0
        for kind, sizes in re.findall(r"(\w+)\[([\d,]+)\]", shapes):
            if str(chunk) in sizes.split(","):
                total += WIDTHS.get(kind) or int(kind[1:]) // 8
        return total

    def of_loop(body):
        counts = Counter()
        for line in parts[body].splitlines():
            if found := FUSION.search(line):
                name, shape, kind, callee = found.groups()
                counts["bytes"] += sample_bytes(parts[callee].partition("\n")[0])
                if kind == "kLoop" and f"[{chunk}]" in shape:
                    counts += instructions(functions, re.sub(r"\W", "_", name))
            elif found := re.search(r' while\(.*body=(%[\w.-]+).*trip_count":{"n":"(\d+)', line):
                counts += Counter({k: n * int(found[2]) for k, n in of_loop(found[1]).items()})
        return counts

    return of_loop(re.search(r" while\(.*body=(%[\w.-]+)", parts["ENTRY"])[1])


def count(card, precision):
    """Print the work of each kernel. It runs in a process that has the CUDA compiler."""
    sys.path.append(str(ROOT / "tests/runtime"))
    import cards  # first, since it sets what JAX reads when it is imported
    import jax

    cards.plan_for_a_gpu()
    with jax.enable_x64(True):
        made = cards.kernels(precision)
        for name in KERNELS:
            *kernel, samples = made[name]()
            with tempfile.TemporaryDirectory() as folder:
                text = cards.compiled(card, folder, *cards.traced(*kernel)).as_text()
                ptx = "\n".join(path.read_text() for path in Path(folder).glob("*.ptx"))
            found = FUNCTION.findall(ptx)
            print(json.dumps(work(text, dict(found), samples | 1)), flush=True)


def measure():
    env = os.environ | {
        "PYTHONPATH": os.environ["JAXREL_CUDA_COMPILER"],
        "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
    }
    rows = []
    for card, precision in (("A100", "float64"), ("RTX 4090", "float32")):
        code = f"import gpu_estimate; gpu_estimate.count({card!r}, {precision!r})"
        lines = python(code, env=env, cwd=ROOT / "bench").splitlines()
        for title, counts in zip(KERNELS.values(), map(json.loads, lines), strict=True):
            rates = {kind: PEAKS[card][kind] / n for kind, n in counts.items()}
            limit = min(rates, key=rates.get)
            numbers = [f"{counts.get(kind, 0):,}" for kind in KINDS]
            rows.append(
                [title, f"{card}, {precision}", *numbers, f"{rates[limit] / 1e9:.2g} ({limit})"]
            )
    yield ["", "Card", *KINDS, "Estimated bound, 1e9 samples/s"], rows
