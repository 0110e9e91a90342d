import numpy as np
import pytest

import jaxrel as jr
from support import random2_inputs


def problem(cycles=1500, function=None):
    return jr.Problem(function or jr.CrackGrowth(), random2_inputs() | {"cycles": cycles})


def answer(result):
    return {
        key: value for key, value in result.to_dict().items() if key not in ("seconds", "notes")
    }


@pytest.mark.parametrize(
    ("method", "cycles"), [(jr.monte_carlo, 1500), (jr.importance_sampling, 200)]
)
def test_a_run_that_was_cut_short_resumes_to_the_same_answer(tmp_path, method, cycles):
    options = {"samples": 10**7, "checkpoint": tmp_path / "run"}
    whole = method(problem(cycles), samples=10**7)
    method(problem(cycles), **options | {"samples": 10**6})
    saved = {
        key: value for key, value in np.load(tmp_path / "run").items() if key.endswith("/samples")
    }
    assert list(saved.values()) == [10**6]
    extended = method(problem(cycles), threads=3, **options)
    assert "Resumed" in extended.notes[0]
    assert extended.pf == pytest.approx(whole.pf, rel=1e-12)
    assert answer(method(problem(cycles), **options)) == answer(extended)
    before = (tmp_path / "run").read_bytes()
    assert method(problem(cycles), **options | {"samples": 1000}).samples == 1000
    assert (tmp_path / "run").read_bytes() == before


def test_a_foreign_or_damaged_checkpoint_is_refused_and_left_alone(tmp_path):
    def run(g="3 - x", std=1.0, seed=0):
        return jr.monte_carlo(
            jr.Problem(jr.Expression(g), {"x": jr.Normal(0, std)}),
            samples=1000,
            seed=seed,
            checkpoint=path,
        )

    path = tmp_path / "run"
    run()
    good = path.read_bytes()
    for change in ({"g": "min(3 - x, 4 + x)"}, {"std": 1.001}, {"seed": 1}):
        with pytest.raises(jr.InputError, match="another study"):
            run(**change)
        assert path.read_bytes() == good
    pf, rng = run().pf, np.random.default_rng(0)
    flips = [
        good[:k] + bytes([good[k] ^ 16]) + good[k + 1 :] for k in rng.integers(len(good), size=60)
    ]
    for damaged in (good[:-30], b"text", *flips):
        path.write_bytes(damaged)
        try:
            outcome = run().pf == pf  # a zip has bytes that mean nothing
        except jr.InputError:
            outcome = path.read_bytes() == damaged
        assert outcome


def test_a_checkpoint_of_format_1_opens(tmp_path):
    study = {
        "seed": np.uint64(0),
        "precision": "float64",
        "order": ["x Normal None"],
        "layout": "(('g',), False, ())",
    }
    study |= {
        "input x Normal None 0": 0.0,
        "input x Normal None 1": 1.0,
        "correlation": np.zeros(0),
        "output g": 3.0,
    }
    study["margins"] = 3 - np.random.RandomState(0).standard_normal((64, 1)) * 2.5
    arrays = {f"study/{key}": value for key, value in study.items()}
    arrays |= {
        "plain/samples": 1000,
        "plain/sum counts": [7, 0],
        "plain/history": [[1000, 0.007, 2.457, 0.38, 0.003, 0.014]],
    }
    np.savez(tmp_path / "old.npz", **arrays, **{"jaxrel/format": 1, "jaxrel/names": list(arrays)})
    resumed = jr.monte_carlo(
        jr.Problem(lambda x: 3 - x, {"x": jr.Normal(0, 1)}),
        samples=1000,
        checkpoint=tmp_path / "old.npz",
    )
    assert resumed.pf == 0.007


@pytest.mark.parametrize(
    "margin", [lambda u: (3 - u[:3]).max(), lambda u: 100 - u @ u], ids=["corner", "sphere"]
)
def test_a_shaped_mixture_resumes(tmp_path, margin):
    problem, file = jr.Problem(margin, {"u": jr.Normal(0, 1, count=30)}), tmp_path / "run.npz"
    jr.importance_sampling(problem, samples=2**14, checkpoint=file, check=False)
    resumed = jr.importance_sampling(problem, samples=2**15, checkpoint=file, check=False)
    assert "Resumed" in resumed.notes[0]
    assert resumed.pf == pytest.approx(
        jr.importance_sampling(problem, samples=2**15, check=False).pf
    )
