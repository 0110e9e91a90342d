import gc
import os
import signal
import tempfile

import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Commands under test share one cache of compiled kernels, and leave the user's own alone.
_cache = tempfile.TemporaryDirectory()
os.environ["XDG_CACHE_HOME"] = _cache.name

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_addoption(parser):
    choices = "cpu", "gpu", "simulated-gpu"
    parser.addoption("--device", choices=choices, default="cpu", help="Where `auto` computes.")
    parser.addoption("--optimise", action="store_true", help="Compile the tests' own JAX as usual.")


def _compile_quickly():
    """Most of a test's own `jit` runs once, so optimising it would take most of the test's time.

    jaxrel's tuned kernels, and the processes that tests start, are still optimised as for a user.
    """
    import jax

    from jaxrel.runtime import compiler

    quick, usual = "--xla_backend_optimization_level=0", {"xla_backend_optimization_level": 3}
    if jax.__version_info__ < (0, 11):
        quick += " --xla_cpu_use_fusion_emitters=false"
        usual["xla_cpu_use_fusion_emitters"] = True
    compiler._TUNED_OPTIONS |= usual
    jax.config.update("jax_traceback_in_locations_limit", 0)  # only a profiler reads them
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XLA_FLAGS", quick, prepend=" ")
        jax.numpy.ones(1)  # XLA reads its flags once


def pytest_configure(config):
    if config.getoption("device") == "gpu":
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers share it
    else:
        os.environ["JAX_PLATFORMS"] = "cpu"
    import jax

    from jaxrel.runtime import devices

    devices.keep_the_cpu()
    jax.config.update("jax_num_cpu_devices", 2)  # one of them can play a GPU
    if config.getoption("device") != "gpu" and not config.getoption("optimise"):
        _compile_quickly()
    # Tracing makes many objects and little garbage.
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_unconfigure():
    _cache.cleanup()


def pytest_collection_modifyitems(config, items):
    # These take minutes each, so at the end they would leave the other workers idle.
    items.sort(key=lambda item: item.path.name != "test_cuda.py")
    if config.getoption("device") != "cpu":
        items[:] = [item for item in items if not item.get_closest_marker("cpu_only")]


@pytest.fixture(autouse=True, scope="session")
def _device(pytestconfig):
    import devices_under_test

    device = pytestconfig.getoption("device")
    with pytest.MonkeyPatch.context() as patch:
        devices_under_test.provide(patch, card=device == "simulated-gpu")
        if device != "cpu":
            devices_under_test.prefer_the_gpu(patch)
        yield


@pytest.fixture
def card(monkeypatch):
    """A simulated GPU beside the CPU."""
    import devices_under_test

    devices_under_test.provide(monkeypatch, card=True)


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture
def study(tmp_path):
    """Write a study file, and return its path."""

    def write(text, name="study.toml", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


@pytest.fixture
def ctrl_c():
    """A shell tells its background jobs, and so their children, to ignore Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
