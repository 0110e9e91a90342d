import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxrel_kernels.random import generator
from jaxrel_kernels.random.generator import Draw, Key

pytestmark = pytest.mark.usefixtures("x64")

# Random123's known answers for Philox4x32-10: counter, key, output.
KNOWN = [
    ("0 0 0 0", "0 0", "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
    ("ffffffff " * 4, "ffffffff " * 2, "408f276d 41c83b0e a20bc7c6 6d5451fd"),
    (
        "243f6a88 85a308d3 13198a2e 03707344",
        "a4093822 299f31d0",
        "d16cfe09 94fdcceb 5001e420 24126ea1",
    ),
]


def draw(index, draws, seed=1, stream=0, **options):
    key = Key(np.uint64(seed), np.uint64(stream))
    return jax.jit(lambda i: generator.draw(key, i, draws, **options))(np.asarray(index, np.uint64))


@pytest.mark.parametrize("narrow", [False, True])
@pytest.mark.parametrize("case", KNOWN)
def test_philox_gives_the_published_answers(case, narrow):
    counter, key, expected = ([int(word, 16) for word in text.split()] for text in case)
    words = generator.philox(np.uint64(counter), np.uint64(key[1] << 32 | key[0]), narrow)
    assert [int(word) for word in words] == expected


@pytest.mark.parametrize("dtype", [jnp.float64, jnp.float32])
def test_normals_have_the_right_moments_tails_and_independence(dtype):
    n = 2**21
    u = np.vstack(draw(np.arange(n), [Draw(True)] * 5 + [Draw(True, 3)], dtype=dtype)).astype(float)
    for power, mean, variance in ((1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)):
        assert np.abs((u**power).mean(axis=1) - mean).max() < 4.5 * np.sqrt(variance / n)
    for level in (1, 2, 3, 4, 4.5):
        due = u.size * stats.norm.sf(level)
        assert abs((u > level).sum() - due) < 4 * np.sqrt(due)
        assert abs((u < -level).sum() - due) < 4 * np.sqrt(due)
    both = np.vstack([u[:, 1:], u[:, :-1]])  # across variables, and from one sample to the next
    for values in (both, both**2):
        assert np.abs(np.corrcoef(values) - np.eye(16)).max() < 4.5 / np.sqrt(n)
    assert stats.kstest(u[0], "norm").pvalue > 1e-3


def test_uniforms_are_uniform_and_never_reach_an_end():
    (below, above), normal = draw(np.arange(2**18), [Draw(False), Draw(True)])
    assert stats.kstest(below, "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(below, normal)[0, 1]) < 4 / 2**9
    np.testing.assert_array_equal(below + above, 1)
    ends = generator.uniforms(jnp.array([0, 2**32 - 1], jnp.uint64), jnp.float64)
    assert ends[0][0] == ends[1][1] == 2.0**-33


def test_the_tails_end_where_the_manual_says():
    zero = jnp.zeros(1, jnp.uint64)
    assert np.hypot(*generator.normal_pair(zero, zero, jnp.float64, False)) == pytest.approx(
        7.54, abs=0.005
    )


def test_a_sample_depends_on_its_seed_stream_and_index_alone():
    needs, index = [Draw(True), Draw(True, 6)], np.array([3, 2**32 + 3, 2**50, 7])
    whole = np.vstack(draw(index, needs))
    np.testing.assert_array_equal(np.vstack(draw(index[::-1], needs))[:, ::-1], whole)
    others = [np.vstack(draw(index, needs, **k)) for k in ({"seed": 2**32 + 1}, {"stream": 1})]
    assert len(np.unique([whole, *others])) == 3 * whole.size


def test_a_gpu_draws_the_same_numbers():
    cpu, gpu = (draw(np.arange(4096), [Draw(True, 4)], on_gpu=n)[0] for n in (False, True))
    np.testing.assert_allclose(cpu, gpu, atol=1e-14)
