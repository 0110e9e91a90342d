import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrel_kernels.reliability import sums, tally

pytestmark = pytest.mark.usefixtures("x64")


def seen(xp, i):
    life = xp.where(i % 11 == 0, xp.inf, (i % 97) * 10.0)
    return sums.Observed([i % k == 0 for k in (2, 3, 5, 7, 13)], life)


def fused(on_gpu):
    def run(start, count):
        return tally.tally(lambda i: seen(jnp, i), start, count, 100.0, chunk=64, on_gpu=on_gpu)

    return lambda start, count: jax.jit(run)(np.uint64(start), np.uint64(count))


def in_numpy(start, count):
    return sums.summed(seen(np, np.arange(start, start + count)), 100.0)


@pytest.mark.parametrize(
    "add_up", [fused(False), fused(True), in_numpy], ids=["cpu", "gpu", "numpy"]
)
@pytest.mark.parametrize(("start", "count"), [(0, 1), (5, 1000), (2**32 - 70, 256)])
def test_sums_match_numpy_over_any_range(start, count, add_up):
    found = add_up(start, count)
    flags, life, _ = seen(np, np.arange(start, start + count))
    ratio = life[(life > 0) & (life < np.inf)] / 100
    assert list(found.counts) == [flag.sum() for flag in flags]
    terms = [ratio - 1, (ratio - 1) ** 2, np.log(ratio), np.log(ratio) ** 2]
    moments = found.life.excess, found.life.excess_squared, found.life.log, found.life.log_squared
    np.testing.assert_allclose(moments, np.sum(terms, axis=1), rtol=1e-12)
    inner = np.histogram(ratio * 100, sums.bin_edges())[0]
    assert abs(found.life.histogram.astype(int).cumsum() - inner.cumsum()).sum() <= count
    assert (found.life.zero, found.life.infinite) == ((life == 0).sum(), np.isinf(life).sum())
