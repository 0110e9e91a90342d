"""Run the command line in a process of its own, without importing JAX again for each command."""

import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

_server = multiprocessing.get_context("forkserver")
# None of these may compute anything, because JAX cannot be forked once it has started a device.
_server.set_forkserver_preload(
    [
        "jaxrel.cli.main",
        "jaxrel.cli.running",
        "jaxrel.cli.preparing",
        "jaxrel.study.study",
        "jaxrel.report.page",
        "jaxrel.report.plots",
        "jaxrel.fe.cases",
        "matplotlib.backends.backend_agg",
        "pint",
    ]
)


def _main(arguments, cwd, environment, streams):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    for number, path in enumerate(streams, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), number)
    sys.argv = ["jaxrel", *arguments]
    runpy.run_module("jaxrel", run_name="__main__")


def run(arguments, cwd):
    """JAX has already read its environment variables, so a later change to them has no effect."""
    with tempfile.TemporaryDirectory() as folder:
        streams = Path(folder, "stdout"), Path(folder, "stderr")
        place = cwd or os.getcwd(), dict(os.environ)
        process = _server.Process(target=_main, args=(arguments, *place, streams))
        process.start()
        process.join()
        printed = (path.read_text() for path in streams)
        return subprocess.CompletedProcess(arguments, process.exitcode, *printed)
