import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as jr
from jaxrel.engine.evaluators import heavy
from support import compilations

GRID = np.linspace(0, 1, 4000)


def costly(a, b, shift):
    life = 1e4 * jnp.exp(a) / jnp.mean(jnp.exp(b.sum() * GRID))
    return jr.Outcome({"short": life - shift, "b": 3 - b[0]}, life=life, events={"low": a < 0})


def test_a_heavy_model_compiles_once_and_counts_as_a_fused_one(monkeypatch):
    inputs = {"a": jr.Gumbel(location=0, scale=0.3), "b": jr.Normal(0, 0.5, count=2), "shift": 3e3}
    problem = jr.Problem(costly, inputs)
    with compilations() as seen:
        staged = jr.monte_carlo(problem, samples=5001)
        weighted = jr.importance_sampling(problem, samples=3000)
    assert [name for name in seen if "outcomes" in name or "count_kernel" in name] == [
        "jit(_outcomes)"
    ]
    assert jr.monte_carlo(problem, samples=5001, threads=1).life.mean == staged.life.mean
    monkeypatch.setattr(heavy, "suits", lambda *_: False)
    fused = jr.monte_carlo(problem, samples=5001)
    assert (staged.pf, staged.events, staged.modes) == (fused.pf, fused.events, fused.modes)
    assert staged.life.quantiles == pytest.approx(fused.life.quantiles)
    assert weighted.pf == pytest.approx(jr.importance_sampling(problem, samples=3000).pf)
