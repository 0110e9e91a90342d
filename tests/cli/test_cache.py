"""The command line's cache of compiled kernels."""

import jax
import pytest

from jaxrel.cli import cache
from support import jaxrel_json

STUDY = """
model = {{ kind = "expression", g = "{g}" }}
variables.x = {{ dist = "normal", mean = 0, std = 1 }}
analysis = {{ method = "monte-carlo", samples = 2e7 }}
"""


@pytest.fixture
def chosen(monkeypatch, tmp_path):
    """What `enable` tells JAX, for a given value of its variable."""

    def enable(folder):
        told = {}
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", folder)
        monkeypatch.setattr(jax.config, "update", told.__setitem__)
        cache.enable()
        return told

    return enable


@pytest.mark.parametrize("folder", ["gs://bucket/cache", ""])
def test_a_remote_folder_or_none_is_left_to_jax(chosen, tmp_path, folder):
    assert "jax_compilation_cache_dir" not in chosen(folder)
    assert not list(tmp_path.iterdir())


def test_a_local_folder_has_a_limit(chosen):
    assert chosen("kernels")["jax_compilation_cache_max_size"] == cache.MAX_BYTES


def test_the_cache_stays_under_its_limit(study, tmp_path, monkeypatch):
    folder, limit = tmp_path / "cache", 500_000
    folder.mkdir()
    for k in range(4):
        (folder / f"old{k}-cache").write_bytes(bytes(limit // 2))
        (folder / f"old{k}-atime").write_bytes(bytes(8))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_MAX_SIZE", str(limit))
    assert jaxrel_json("run", study(STUDY.format(g="3 - x")), fresh=True)["pf"] > 0
    kernels = list(folder.glob("*-cache"))
    assert any(not path.name.startswith("old") for path in kernels)
    assert sum(path.stat().st_size for path in kernels) <= limit
