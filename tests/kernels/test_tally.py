import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrel_kernels.reliability import tally

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("native", [False, True])
@pytest.mark.parametrize(("start", "count"), [(0, 1), (5, 1000), (2**32 - 70, 256)])
def test_sums_match_numpy_over_any_range(start, count, native):
    def seen(xp, i):
        life = xp.where(i % 11 == 0, xp.inf, (i % 97) * 10.0)
        return tally.Observed([i % k == 0 for k in (2, 3, 5, 7, 13)], life)

    def run(start, count):
        return tally.tally(lambda i: seen(jnp, i), start, count, 100.0, chunk=64, native=native)

    sums = jax.jit(run)(np.uint64(start), np.uint64(count))
    flags, life, _ = seen(np, np.arange(start, start + count))
    ratio = life[(life > 0) & (life < np.inf)] / 100
    assert list(sums["counts"]) == [flag.sum() for flag in flags]
    terms = [ratio - 1, (ratio - 1) ** 2, np.log(ratio), np.log(ratio) ** 2]
    np.testing.assert_allclose(sums["moments"], np.sum(terms, axis=1), rtol=1e-12)
    inner = np.histogram(ratio * 100, tally.bin_edges())[0]
    assert abs(sums["histogram"][1:-1].astype(int).cumsum() - inner.cumsum()).sum() <= count
    assert list(sums["histogram"][np.array([0, -1])]) == [(life == 0).sum(), np.isinf(life).sum()]
